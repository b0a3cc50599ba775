"""One training from start to finish: its envs, seeds, budget of steps, progress and folder."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from agents.sb3.callback import WelfareCallback
from agents.sb3.training_folder import TrainingFolder
from agents.sb3.vec_env import PopularityBiasVecEnv
from popbias_gym import PopularityBiasEnv, _checks
from popbias_gym._files import PathLike
from popbias_gym.envs import origin
from popbias_gym.parallel.progress import progress_bar

N_ENVS = 16
# Seeds from here on are not among those that a benchmark is likely to be given.
FIRST_EPISODE_SEED = 2**32
# An agent learns little from one long episode in each env, whose start it meets untrained. So each
# env plays so many, unless that would leave them shorter than so many rounds.
_EPISODES, _LEAST_ROUNDS = 3, 1_000


class Discounts(NamedTuple):
    """An agent's default γ in each kind of world where actions have lasting effects. Elsewhere, 0.

    Attributes:
        with_ids: Under a dynamics, where users' ids are shown.
        without_ids: Under any other dynamics.
        fading: Where popularity fades or items leave.
    """

    with_ids: float
    without_ids: float
    fading: float

    def of(self, env: PopularityBiasEnv) -> float:
        problem = env.problem
        if env._overrides:
            return self.with_ids if problem.shows_ids else self.without_ids
        return self.fading if problem.popularity_half_life or problem.item_lifetime else 0.0


@dataclass(frozen=True)
class Trainer:
    """Trains one algorithm, as a function `train(env_keywords, steps, seed)`.

    Attributes:
        settings: Gives the algorithm's keywords for a vector env.
        wrapper: For the vector env, if the algorithm's actions are not slates.
    """

    name: str
    algorithm: Any
    discounts: Discounts
    settings: Callable[[VecEnv], dict[str, Any]] = lambda _: {}
    wrapper: Callable[[VecEnv], VecEnv] = lambda envs: envs

    def __call__(
        self,
        env_keywords: Mapping[str, Any],
        steps: int,
        seed: int = 0,
        *,
        gamma: float | None = None,
        callback: Any = None,
        out: PathLike | None = None,
        progress: bool = False,
        **settings: Any,
    ) -> BaseAlgorithm:
        """A model trained for at most `steps` steps, in whole rollouts.

        Args:
            env_keywords: Those of the env. Unless they set `horizon`, long episodes are cut short.
            gamma: The discount. By default, the agent's own for this kind of world.
            callback: One of SB3's, or a list of them.
            out: A folder for `model.zip`, a checkpoint and TensorBoard's logs. The same call
                resumes there, and one with more steps trains on.
            progress: Whether to show a progress bar.
            settings: Keywords of the algorithm, in place of this trainer's.
        """
        with _one_thread(), ExitStack() as stack:
            model = self.new_model(env_keywords, steps, seed, gamma, **settings)
            total = _whole_rollouts(model, steps)
            callbacks = [WelfareCallback(), *_listed(callback)]
            folder = None
            if out is not None:
                recipe = {"agent": self.name, **_described(model)}
                folder = stack.enter_context(TrainingFolder(out, recipe, settings))
                model = folder.resumed(model, total)
                callbacks.append(folder.checkpoints)
            if (done := model.num_timesteps) < total:
                # A resumed training meets new episodes.
                [offset] = np.random.SeedSequence([model.seed, done]).generate_state(1).tolist()
                model.env.seed(FIRST_EPISODE_SEED + offset)
                bar = progress_bar(f"Training {self.name}", total, completed=done, show=progress)
                callbacks.append(_Progress(stack.enter_context(bar)))
                if folder:
                    stack.enter_context(folder.logging(model))
                joined = CallbackList(callbacks)
                model.learn(total - done, joined, reset_num_timesteps=not done)
                # They hold the callback itself, and that cycle would keep the replay buffer alive.
                joined.locals.clear()
            if folder:
                folder.finish(model, total)
        return model

    def new_model(
        self,
        env_keywords: Mapping[str, Any],
        steps: int,
        seed: int,
        gamma: float | None = None,
        **settings: Any,
    ) -> Any:
        """The untrained model, in its vector env."""
        steps = _checks.whole_number("steps", steps, 1, 10**12)
        seed = _checks.whole_number("seed", seed, 0, 2**32 - 1)
        keywords = {**env_keywords, "comparator": "none"}
        env = PopularityBiasEnv(**keywords)
        gamma = _checks.number("gamma", self.discounts.of(env) if gamma is None else gamma, 0, 1)
        length = None if keywords.get("horizon") else _episode_length(env, steps)
        bare = PopularityBiasVecEnv(N_ENVS, max_episode_steps=length, **keywords)
        envs = self.wrapper(VecMonitor(bare))
        options = {"device": "cpu", **self.settings(envs), **settings}
        return self.algorithm(env=envs, gamma=gamma, seed=seed, **options)


def _episode_length(env: PopularityBiasEnv, steps: int) -> int:
    return min(env.problem.horizon, max(_LEAST_ROUNDS, math.ceil(steps / (N_ENVS * _EPISODES))))


def _whole_rollouts(model: BaseAlgorithm, steps: int) -> int:
    """SB3 finishes each rollout that it starts, which would overrun the budget."""
    rollout = N_ENVS
    if isinstance(model, OnPolicyAlgorithm):
        rollout *= model.n_steps
    elif isinstance(model, OffPolicyAlgorithm):
        rollout *= model.train_freq.frequency  # type: ignore[union-attr]
    if steps < rollout:
        raise ValueError(f"steps={steps} is less than one rollout; use at least {rollout}")
    return int(steps - steps % rollout)


def _described(model: Any) -> dict[str, Any]:
    """What tells this training from another of the same agent."""
    record = origin.read(model.action_space) or {}
    [problem], [dynamics] = (model.env.get_attr(name, 0) for name in ("problem", "_dynamics"))
    return {
        "seed": model.seed,
        "dynamics": dynamics and dynamics.full_label,
        "world": record["world"],
        "reward": record["reward"],
        "horizon": problem.horizon,
        "gamma": model.gamma,
        "fingerprint": record["fingerprint"],
    }


def _listed(callback: Any) -> list[BaseCallback]:
    given = callback if isinstance(callback, list) else [callback] * (callback is not None)
    return [one if isinstance(one, BaseCallback) else ConvertCallback(one) for one in given]


@contextmanager
def _one_thread() -> Iterator[None]:
    """The networks are too small to gain from more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Progress(BaseCallback):
    def __init__(self, advance: Callable[[], None]) -> None:
        super().__init__()
        self._advance = advance

    def _on_step(self) -> bool:
        for _ in range(self.training_env.num_envs):
            self._advance()
        return True
