"""An agent that learns a model of its users, and plans with it."""

import io
import sys
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback, Schedule
from stable_baselines3.common.utils import LinearSchedule, safe_mean
from torch import Tensor

from agents.planning.prices import GRID_SIZE, CountGrid, Scores, price_curves
from agents.sb3 import history, loading
from agents.sb3.dynamics_prices import new_buffer
from agents.sb3.experience import Experience, Rounds
from agents.sb3.learned_choice import as_array
from agents.sb3.planner_policy import Items, PlannerPolicy
from agents.sb3.replay import SuccessorBuffer
from agents.sb3.vec_env import before_reset
from popbias_gym import _checks
from popbias_gym.envs import origin
from popbias_gym.ranking.predictor import last_round

# Steps between updates: this many at first, and later a share of all so far.
_ROLLOUT, _ROLLOUT_SHARE = 1_024, 0.02
_BATCH_SIZE = 512
# In each update: the states to plan from. For each: the users to average over.
_PLANS, _USERS = 24, 24
_PLANS_KEPT, _PLANS_IN_BATCH = 384, 48


class SlatePlanner(BaseAlgorithm):
    """Learns from observations and rewards what each selection is worth in later rounds.

    It fits what each item is worth to a user and how likely it is to be selected. On that model it
    solves each item's own decision problem, as the `planner` ranker does on the truth, and trains a
    network to give the resulting prices. It shows the best slate by utility plus price.

    Under a dynamics it learns a second price, by temporal differences: what a selection is worth
    through its effect on the extra observations and on which items are available.

    Args:
        env: An env or an SB3 vector env. It is asked only for the kind of choice model, and whether
            it has a dynamics.
        gamma: The discount for a round, below 1. At 0 it does not plan.
        learning_rate: A number or a schedule. By default it falls from 0.01 to 0.001.
        gradient_steps: For each update. There is one every 1,024 steps, and fewer after 50,000.
        exploration: The share of training's slates that are random, after the first update.
        policy: For SB3's `load`, as is `_init_setup_model`.
    """

    policy: PlannerPolicy

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.999,
        learning_rate: float | Schedule | None = None,
        gradient_steps: int = 48,
        exploration: float = 0.05,
        seed: int | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        device: torch.device | str = "cpu",
        policy: type[PlannerPolicy] = PlannerPolicy,
        _init_setup_model: bool = True,
    ) -> None:
        self.gamma = _checks.number("gamma", gamma, 0, 1 - 1e-6)
        self.gradient_steps = _checks.whole_number("gradient_steps", gradient_steps, 1, 10**6)
        self.exploration = _checks.number("exploration", exploration, 0, 1)
        super().__init__(
            policy,
            env,
            LinearSchedule(0.01, 0.001, 1.0) if learning_rate is None else learning_rate,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        if _init_setup_model:
            if self.env is None or not self.env.has_attr("problem"):
                raise ValueError(f"SlatePlanner needs a PopularityBias env, not {env!r}")
            self.policy_kwargs = {
                "choice": self.env.get_attr("problem", 0)[0].choice,
                "has_dynamics": bool(self.env.get_attr("_overrides", 0)[0]),
            }
            self._setup_model()

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        spaces = self.observation_space, self.action_space
        policy: Any = self.policy_class(*spaces, self.lr_schedule, **self.policy_kwargs)
        self.policy = policy.to(self.device)
        self._experience = Experience(np.random.default_rng(self.seed))
        self._plans: deque[Tensor] = deque(maxlen=_PLANS_KEPT)
        self._turnover = _Turnover()
        self._visits: SuccessorBuffer | None = None

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str = "SlatePlanner",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Play and learn for `total_timesteps` steps. It logs every `log_interval` updates."""
        if self.env is None:
            raise ValueError("learn needs an env; use SlatePlanner.load(path, env=env)")
        if self._vec_normalize_env is not None:
            raise ValueError("SlatePlanner scales its own inputs; remove the VecNormalize wrapper")
        if self._visits and (reset_num_timesteps or self._last_obs is None):
            self._visits.start_episodes()
        total, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        history.record(self)
        if self.gamma and self.policy.dynamics_pricer and not self._visits:
            self._visits = new_buffer(self.env, self.device)
        callback.on_training_start(locals(), globals())
        while self.num_timesteps < total and self._collect(total, callback):
            self._update_current_progress_remaining(min(self.num_timesteps, total), total)
            self.train()
            if log_interval and self._n_updates % log_interval == 0:
                self.dump_logs()
        callback.on_training_end()
        return self

    def _collect(self, total: int, callback: BaseCallback) -> bool:
        """Play until the next update is due. False if a callback ends the training."""
        assert self.env is not None
        experience, policy = self._experience, self.policy
        steps = max(_ROLLOUT, _ROLLOUT_SHARE * self.num_timesteps)
        end, played = min(total, self.num_timesteps + steps), []
        callback.on_rollout_start()
        while self.num_timesteps < end:
            before: Any = self._last_obs
            best, items, _ = policy(before)
            actions = self._explore(best, items)
            new_obs: Any
            new_obs, rewards, dones, infos = self.env.step(actions)
            self._last_obs, self._last_episode_starts = new_obs, dones
            self.num_timesteps += self.n_envs
            self._update_info_buffer(infos, dones)

            after = before_reset(new_obs, dones, infos)
            played.append(_as_rounds(items, after, rewards))
            chosen = experience.rng.integers(self.n_envs)
            experience.states.add(tuple(part[chosen, None] for part in items))
            self._turnover.watch(before, after, policy)
            if self._visits:
                self._visits.add(before, after, np.zeros(actions.shape), rewards, dones, infos)
            callback.update_locals(locals())
            if not callback.on_step():
                return False
        experience.rounds.add(tuple(map(torch.cat, zip(*played, strict=True))))
        callback.on_rollout_end()
        return True

    def _explore(self, slates: np.ndarray, items: Items) -> np.ndarray:
        rng = self._experience.rng
        random = rng.random(len(slates)) < (self.exploration if self._n_updates else 1.0)
        for row in np.flatnonzero(random):
            keys = rng.random(items.counts.shape[1]) - items.available[row].cpu().numpy()
            slates[row] = keys.argsort()[: slates.shape[1]]
        return slates

    def train(self) -> None:
        """One update: refit the model of users, plan on it, and fit the prices."""
        policy = self.policy
        self._update_learning_rate(policy.optimizer)
        if not self._n_updates:
            self._standardise()
        if self.gamma and policy.layout.changes:
            self._plan()
        dynamics_losses = self._dynamics_losses()
        for _ in range(self.gradient_steps):
            losses = self._user_losses(self._experience.sample_rounds(_BATCH_SIZE))
            if self._plans:
                losses["price_loss"] = self._price_loss()
            losses |= next(dynamics_losses, {})
            policy.optimizer.zero_grad()
            torch.stack(list(losses.values())).sum().backward()
            policy.optimizer.step()
            for name, loss in losses.items():
                self.logger.record_mean(f"train/{name}", loss.item())
        self._n_updates += 1
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    def _standardise(self) -> None:
        users, rounds = self.policy.users, self._experience.sample_rounds(8 * _BATCH_SIZE)
        spread, users.mean = torch.std_mean(rounds.features.flatten(0, 1), dim=0)
        users.spread = torch.where(spread > 0, spread, 1.0)
        if rounds.rewards.any():
            users.reward_scale = rounds.rewards[rounds.rewards != 0].square().mean().sqrt()

    def _user_losses(self, rounds: Rounds) -> dict[str, Tensor]:
        users = self.policy.users
        utility, disposition = users(rounds.features, rounds.counts)
        chances, outcomes = users.chances(disposition, rounds.shown), rounds.selected
        averaged = (origin.read(self.action_space) or {}).get("reward") == "expected_utility"
        predicted = (utility * (chances.detach() if averaged else outcomes)).sum(1)
        reward_loss = (predicted - rounds.rewards / users.reward_scale).square().mean()
        choice_loss = users.loss(disposition, rounds.shown, outcomes)
        return {"reward_loss": reward_loss, "choice_loss": choice_loss}

    def _dynamics_losses(self) -> Iterator[dict[str, Tensor]]:
        users, pricer = self.policy.users, self.policy.dynamics_pricer
        if not (self._visits and pricer):
            return iter(())
        items = Items(*self._experience.states.sample(_USERS * 4))
        with torch.no_grad():
            ordinary = users(items.features, items.counts)[0].median().item()
        return pricer.losses(self._visits, self.gamma, users.reward_scale.item(), ordinary)

    def _price_loss(self) -> Tensor:
        rows = self._experience.rng.integers(len(self._plans), size=_PLANS_IN_BATCH)
        utility, counts, prices = torch.stack([self._plans[row] for row in rows], dim=1)
        return torch.nn.functional.smooth_l1_loss(self.policy.pricer(utility, counts), prices)

    @torch.no_grad()
    def _plan(self) -> None:
        """Work out the leaders' prices in some imagined states, against the present prices."""
        policy, model = self.policy, self.policy.users.choice_model()
        # The model of users holds only for counts that training has met.
        top = self._experience.sample_rounds(8 * _BATCH_SIZE).counts.flatten().quantile(0.99)
        grid = CountGrid(1.2 * top.item() + 1, self._turnover.decay)
        grid_counts = top.new_tensor(grid.counts)
        discount = self.gamma * self._turnover.survival
        for _ in range(_PLANS):
            items = self._experience.imagine(_USERS)
            [mean_utility], [ids] = policy.leaders(items.typical)
            counts = items.counts[0, ids]
            utility, disposition = policy.users(items.features, items.counts)
            utility[:, ids] += policy.pricer(mean_utility[None], counts[None])
            features = items.features[:, ids, None].expand(-1, -1, GRID_SIZE, -1)
            by_count = policy.users(features, grid_counts.expand(features.shape[:3]))
            curves = price_curves(
                model,
                Scores(as_array(utility), as_array(disposition)),
                items.available.cpu().numpy(),
                ids.cpu().numpy(),
                Scores(*map(as_array, by_count)),
                grid,
                discount,
            )
            prices = counts.new_tensor(grid.read(curves, as_array(counts)))
            self._plans.append(torch.stack([mean_utility, counts, prices]))

    def dump_logs(self) -> None:
        """Write the log, under the tags of SB3's own algorithms."""
        seconds = max((time.time_ns() - self.start_time) / 1e9, sys.float_info.epsilon)
        if episodes := self.ep_info_buffer:
            self.logger.record("rollout/ep_rew_mean", safe_mean([each["r"] for each in episodes]))
            self.logger.record("rollout/ep_len_mean", safe_mean([each["l"] for each in episodes]))
        steps = self.num_timesteps - self._num_timesteps_at_start
        self.logger.record("time/fps", int(steps / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_experience", "_plans", "_turnover", "_visits"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    @classmethod
    def load(cls, path: str | Path | io.BufferedIOBase, *args: Any, **kwargs: Any) -> Self:
        """SB3's `load`, once the file has passed its checksums. It holds pickles, so trust it."""
        attributes, _ = loading.read_model(path)
        if not issubclass(attributes["policy_class"], PlannerPolicy):
            raise ValueError(f"{path} is not a SlatePlanner; load it with its own algorithm")
        return super().load(path, *args, **kwargs)


class _Turnover:
    """Estimates, from pairs of observations, how fast counts fade and how often items leave."""

    def __init__(self) -> None:
        self._counts_before = self._counts_after = 0.0
        self._items = self._departures = 0

    def watch(self, before: dict[str, Any], after: dict[str, Any], policy: PlannerPolicy) -> None:
        stayed = after["item_age"] > 0 if "item_age" in after else np.True_
        self._items += stayed.size
        self._departures += stayed.size - int(stayed.sum())
        if "recent_selections" in after:
            unselected = stayed & (after["selection_counts"] == before["selection_counts"])
            was, now = (policy.counts(each)[unselected] for each in (before, after))
            self._counts_before += was.sum(dtype=np.float64)
            self._counts_after += now.sum(dtype=np.float64)

    @property
    def decay(self) -> float:
        return self._counts_after / self._counts_before if self._counts_before else 1.0

    @property
    def survival(self) -> float:
        return 1 - self._departures / self._items


def _as_rounds(items: Items, after: dict[str, Any], rewards: np.ndarray) -> Rounds:
    slates, shown, selected = last_round(after, items.counts.shape[1])
    at = np.arange(len(slates))[:, None], np.where(shown, slates, 0)
    outcomes = shown, selected, rewards.astype(np.float32)
    tensors = (torch.as_tensor(each, device=items.counts.device) for each in outcomes)
    return Rounds(items.features[at], items.counts[at], *tensors)
