"""Train a linear scorer with TorchRL, by REINFORCE on each round's reward (pip install torchrl).

python examples/torchrl_reinforce.py
"""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymWrapper, check_env_specs, default_info_dict_reader
from torchrl.modules import IndependentNormal, ProbabilisticActor

from popbias_gym.envs.wrappers import FloatBoxes, ScoreActions

N_ITEMS, N_FEATURES, HORIZON = 20, 4, 200

sizes: dict = {"n_items": N_ITEMS, "n_features": N_FEATURES, "horizon": HORIZON}
env = gym.make("popbias_gym:PopularityBias-v0", scenario="confounded", **sizes)
env = GymWrapper(FloatBoxes(ScoreActions(env)))
env.set_info_dict_reader(default_info_dict_reader(["regret"]))
check_env_specs(env)
env.set_seed(0)
torch.manual_seed(0)


class Scorer(torch.nn.Module):
    """The mean and the standard deviation of each item's score."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(N_FEATURES))

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        scores = features.unflatten(-1, (N_ITEMS, N_FEATURES)) @ self.weights
        return scores, torch.full_like(scores, 0.3)


actor = ProbabilisticActor(
    TensorDictModule(Scorer(), ["quality_features"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    default_interaction_type="random",
)
optimizer = torch.optim.Adam(actor.parameters(), lr=0.1)

regrets = []
for _ in range(15):
    with torch.no_grad():
        rounds = env.rollout(HORIZON, actor)
    rewards = rounds["next", "reward"].squeeze(-1)
    log_prob = actor.get_dist(rounds).log_prob(rounds["action"])
    optimizer.zero_grad()
    (-(rewards - rewards.mean()) * log_prob).mean().backward()
    optimizer.step()
    regrets.append(rounds["next", "regret"].sum().item())

print(f"Regret in the first episode: {regrets[0]:.0f}. In the last: {regrets[-1]:.0f}.")
