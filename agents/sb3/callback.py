"""Logging what training does to users and items."""

import warnings

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Figure, TensorBoardOutputFormat

from agents.sb3 import history
from agents.sb3.selection_tally import SelectionTally
from popbias_gym import _checks
from popbias_gym.envs.wrappers import SELECTION_KEYS, is_one_frame
from popbias_gym.reporting.tensorboard_tags import (
    FIGURE_TAG,
    MEASUREMENT_PREFIX,
    SCALAR_TAGS,
    selections_figure,
)

_MEANS = ("welfare", "click_rate", "repaired", "regret")
_POINTS_PER_FIGURE = 10


class WelfareCallback(BaseCallback):
    """Logs regret, welfare, click rate, Gini and repaired slates, under the benchmark's tags.

    Each is a mean for a round since the last point, whatever the reward, except Gini, which is that
    of an episode's selections so far, averaged over envs; an item that has left still counts. Every
    tenth point and the last come with a figure of the first env's selections by quality. A
    dynamics' `measurements` are logged as they stand, averaged over envs. With `comparator="none"`
    there is no regret.

    It also notes on the model which envs it trains on, and the statistics of `VecNormalize`, so
    that any file saved from then on has all that `SB3Ranker` needs.

    Args:
        log_every: Steps between points, counted over all envs.
    """

    def __init__(self, *, log_every: int = 2_048) -> None:
        super().__init__()
        self.log_every = _checks.whole_number("log_every", log_every, 1, 2**62)

    def _on_training_start(self) -> None:
        env = self.training_env
        if not env.has_attr("problem"):
            raise ValueError("WelfareCallback needs a PopularityBias env; drop it for other envs")
        history.record(self.model)
        self._slate_size = env.get_attr("problem", 0)[0].slate_size
        self._sums, self._rounds, self._points = np.zeros(len(_MEANS)), 0, 0
        formats = self.logger.output_formats
        draws = any(isinstance(output, TensorBoardOutputFormat) for output in formats)
        keys = getattr(env.observation_space, "spaces", {})
        self._tally: SelectionTally | None = None
        if all(key in keys for key in SELECTION_KEYS) and is_one_frame(env.observation_space):
            self._tally = SelectionTally(env, self.model._last_obs, with_quality=draws)
        else:
            warnings.warn(
                "a wrapper hides the selections or stacks frames, so WelfareCallback logs no Gini "
                "and no figure",
                stacklevel=1,
            )

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        rows = [
            (
                info["expected_utility"],
                info["position"] < self._slate_size,
                info["repaired"],
                info.get("regret", np.nan),
            )
            for info in infos
        ]
        self._sums += np.sum(rows, axis=0)
        self._rounds += len(infos)
        if self._tally is not None:
            self._tally.add(self.locals["new_obs"], self.locals["dones"], infos)
        if self._rounds >= self.log_every:
            self._log_means()
            self._points += 1
            if self._points % _POINTS_PER_FIGURE == 0:
                self._log_figure()
            self._write()
        return True

    def _on_training_end(self) -> None:
        if self._rounds or self._points % _POINTS_PER_FIGURE:
            self._log_figure()
        if self._rounds:
            self._log_means()
        self._write()

    def _write(self) -> None:
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def _log_means(self) -> None:
        for name, total in zip(_MEANS, self._sums.tolist(), strict=True):
            if not np.isnan(total):
                self.logger.record(SCALAR_TAGS[name], total / self._rounds)
        measured = self.training_env.get_attr("_measurements")
        for name in measured[0]:
            mean = np.mean([each[name] for each in measured if name in each])
            self.logger.record(MEASUREMENT_PREFIX + name, float(mean))
        if self._tally is not None:
            self.logger.record(SCALAR_TAGS["gini"], self._tally.mean_gini())
        self._sums[:], self._rounds = 0.0, 0

    def _log_figure(self) -> None:
        if self._tally is None or not self._tally.quality:
            return
        figure = selections_figure(self._tally.quality, self._tally.counts(0), self._tally.labels)
        text_formats = ("stdout", "log", "json", "csv")
        self.logger.record(FIGURE_TAG, Figure(figure, close=True), exclude=text_formats)
