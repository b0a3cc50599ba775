"""What `SlateQ` and `TopKReinforce` share: checks, the replay buffer, logging and loading."""

import io
import warnings
from pathlib import Path
from typing import Any, Self

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import MaybeCallback
from torch import Tensor

from agents.sb3 import history, loading
from agents.sb3.item_layout import ItemLayout
from agents.sb3.replay import SuccessorBuffer, Transitions
from popbias_gym import Problem, _checks
from popbias_gym.envs import origin

_MAX_GRADIENT_NORM = 10.0
# From round to round, consequences are too many steps away for values to carry them one at a time.
_ROUNDS_IN_RETURN = 20


class ReplayAgent(OffPolicyAlgorithm):
    """An off-policy algorithm that credits a round's return to the items selected in it.

    A subclass gives its `losses`, and calls `_setup_model`.

    Args:
        return_steps: Rewards that a return sums before it takes an estimate for the rest.
        follow_users: Whether the state after a round is that user's next visit, rather than the
            next round. By default it is, wherever ids are shown.
        options: Those of SB3's `OffPolicyAlgorithm`.
    """

    replay_buffer: SuccessorBuffer
    _VISITS_IN_RETURN = 1

    def __init__(
        self,
        policy: type[BasePolicy],
        env: Any,
        *,
        gamma: float,
        return_steps: int | None,
        follow_users: bool | None,
        **options: Any,
    ) -> None:
        gamma = _checks.number("gamma", gamma, 0, 1 - 1e-6)
        for name in ("buffer_size", "batch_size"):
            _checks.whole_number(name, options[name], 1, 10**9)
        super().__init__(
            policy,
            env,
            gamma=gamma,
            replay_buffer_class=SuccessorBuffer,
            support_multi_env=True,
            sde_support=False,
            **options,
        )
        if self.env is None:
            return
        shows_ids = "user" in getattr(self.observation_space, "spaces", {})
        follows = shows_ids if follow_users is None else _checks.flag("follow_users", follow_users)
        if follows and not shows_ids:
            raise ValueError('follow_users needs users\' ids; set observe="both", or drop it')
        self.replay_buffer_kwargs = {"follow_users": follows}
        if return_steps is None:
            return_steps = self._VISITS_IN_RETURN if follows else _ROUNDS_IN_RETURN
        self.return_steps = _checks.whole_number("return_steps", return_steps, 1, 10_000)

    def _problem(self) -> Problem:
        name = type(self).__name__
        if self.env is None or not self.env.has_attr("problem"):
            raise ValueError(f"{name} needs a PopularityBias env, not {self.env!r}")
        ItemLayout(name, self.observation_space, self.action_space)  # Before the buffer is made.
        if (origin.read(self.action_space) or {}).get("reward") == "expected_utility":
            warnings.warn(
                f'{name} credits a reward to the item selected, and reward="expected_utility" is '
                'paid for the whole slate; train it with reward="utility"',
                stacklevel=1,
            )
        return self.env.get_attr("problem", 0)[0]

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        """The terms that a gradient step lowers, by their names in the log."""
        raise NotImplementedError

    def train(self, gradient_steps: int, batch_size: int) -> None:
        policy = self.policy
        self._update_learning_rate(policy.optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.transitions(
                batch_size, self.gamma, self.return_steps, self._vec_normalize_env
            )
            losses = self.losses(batch)
            policy.optimizer.zero_grad()
            torch.stack(list(losses.values())).sum().backward()
            torch.nn.utils.clip_grad_norm_(policy.parameters(), _MAX_GRADIENT_NORM, foreach=True)
            policy.optimizer.step()
            self._after_gradient_step()
            for name, loss in losses.items():
                self.logger.record_mean(f"train/{name}", loss.item())
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    def _after_gradient_step(self) -> None:
        pass

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Play and learn for `total_timesteps` steps. It logs every `log_interval` episodes."""
        if self.env is None:
            raise ValueError(f"learn needs an env; use {type(self).__name__}.load(path, env=env)")
        if reset_num_timesteps or self._last_obs is None:
            self.replay_buffer.start_episodes()
        name = tb_log_name or type(self).__name__
        return super().learn(
            total_timesteps, callback, log_interval, name, reset_num_timesteps, progress_bar
        )

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        started = super()._setup_learn(*args, **kwargs)
        history.record(self)
        return started

    @classmethod
    def load(cls, path: str | Path | io.BufferedIOBase, *args: Any, **kwargs: Any) -> Self:
        """SB3's `load`, once the file has passed its checksums. It holds pickles, so trust it."""
        attributes, _ = loading.read_model(path)
        if not cls._wrote(attributes):
            raise ValueError(f"{path} is not a {cls.__name__}; load it with its own algorithm")
        return super().load(path, *args, **kwargs)

    @classmethod
    def _wrote(cls, attributes: history.Attributes) -> bool:
        raise NotImplementedError
