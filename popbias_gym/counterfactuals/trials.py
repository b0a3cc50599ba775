"""Playing rankers in one drawn world, and measuring each episode."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym._limits import MAX_INITIAL_COUNT
from popbias_gym.benchmarking.runs import new_ranker
from popbias_gym.fitting.choice_models import CHOICES
from popbias_gym.fitting.fitted_world import FittedWorld
from popbias_gym.model.inequality import gini
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.episode import Episode, RankerError, run_episode
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.worlds.world import World

METRICS = ("click_rate", "welfare", "gini")
# A learner's episodes vary widely. Two in each world tell that noise from the log's uncertainty.
EPISODES = 2
# Most rankers that learn show it within this many rounds, which spares a whole episode.
_PROBE_ROUNDS = 200

Maker = Callable[[], Any]


class Trial(NamedTuple):
    """One drawn world, as rankers play it.

    Attributes:
        seed: The first episode's; the others follow.
        start: Each item's count in round 1, shape (N,).
        covered_count: The largest count that the log covers well, counted as `start` is.
    """

    world: World
    seed: int
    start: FloatArray
    covered_count: float

    @classmethod
    def of(cls, drawn: FittedWorld, horizon: int, seed: int) -> "Trial":
        timeline = drawn.timeline
        start = (timeline.initial_counts() - drawn.least_count).round().clip(0, MAX_INITIAL_COUNT)
        covered = np.quantile(timeline.counts(drawn.model.half_life), 0.995) - drawn.least_count
        world = replace(drawn.world, horizon=horizon, observe="both")
        return cls(world, seed, start, float(covered))

    def episode(self, make: Maker, seed: int) -> tuple[Episode, Ranker]:
        """An episode of a new ranker, and that ranker."""
        with global_seeds(seed):
            ranker, options = new_ranker(make), {"selection_counts": self.start}
            return run_episode(ranker, self.world, seed, options=options), ranker


class Outcome(NamedTuple):
    """What one ranker did in one world.

    Attributes:
        values: Of `METRICS`, shape (episodes, 3).
        showings: How often it put each item in each position, shape (N, M).
        share_beyond: The share of its showings whose count the log hardly covers.
        needs_world: Whether it was given the truth; `needs_ids` and `needs_features` likewise.
    """

    values: FloatArray
    showings: IntArray
    share_beyond: float
    needs_world: bool
    needs_ids: bool
    needs_features: bool


def play_trial(players: dict[str, tuple[Maker, int]], trial: Trial) -> dict[str, Outcome | str]:
    """Each ranker's outcome, or else what it did wrong.

    Args:
        players: By label, what makes each ranker, and how many episodes it plays.
    """
    outcomes: dict[str, Outcome | str] = {}
    for label, (make, n_episodes) in players.items():
        try:
            outcomes[label] = play_ranker(trial, make, n_episodes)
        except RankerError as error:
            outcomes[label] = str(error)
    return outcomes


def learns(make: Maker, trial: Trial) -> bool:
    """Whether a ranker's slates change when its users see other counts and select otherwise."""
    counts = np.arange(float(trial.world.n_items))
    for horizon in sorted({min(_PROBE_ROUNDS, trial.world.horizon), trial.world.horizon}):
        world = replace(trial.world, horizon=horizon)
        contrary = replace(world, theta=-world.theta, intercept=world.intercept + 2)
        one, _ = trial._replace(world=world, start=counts).episode(make, trial.seed)
        other, _ = trial._replace(world=contrary, start=counts[::-1]).episode(make, trial.seed)
        if not np.array_equal(one.slate, other.slate):
            return True
    return False


def play_ranker(trial: Trial, make: Maker, n_episodes: int) -> Outcome:
    """Raises a `RankerError` if the ranker fails."""
    world, values, beyond = trial.world, [], []
    showings = np.zeros((world.n_items, world.slate_size), np.int64)
    for seed in range(trial.seed, trial.seed + n_episodes):
        episode, ranker = trial.episode(make, seed)
        slates, selected = episode.slate.astype(np.int64), episode.selected.copy()
        counts = counts_when_shown(slates, selected, trial.start.copy(), world.decay)
        selections = np.bincount(slates[selected], minlength=world.n_items)
        rate = chances_of_a_click(world, episode, counts).mean()
        values.append((rate, episode.expected_utility.mean(), gini(selections)))
        beyond.append((counts > trial.covered_count).mean())
        np.add.at(showings, (slates, np.arange(world.slate_size)), 1)
    needs = ranker.needs_world, ranker.needs_ids, ranker.needs_features
    return Outcome(np.array(values), showings, float(np.mean(beyond)), *needs)


def chances_of_a_click(world: World, episode: Episode, counts: FloatArray) -> FloatArray:
    """Each round's chance of a selection, which is far less noisy than whether it had one.

    Args:
        counts: Those of the items shown, faded if popularity fades; shape (T, M).
    """
    assert episode.user is not None
    users, index = np.unique(episode.user, return_inverse=True)
    scores = np.array([world.user_scores(user) for user in users.tolist()])
    quality, ceiling = (scores[index[:, None], part, episode.slate] for part in range(2))
    disposition = quality + np.minimum(world.increments.earned(counts), ceiling) + world.intercept
    choice, starts = CHOICES[world.choice], np.arange(0, counts.size + 1, world.slate_size)
    bias = world.rank_bias if world.examination is None else np.log(world.examination)
    chances = choice.chances(disposition.ravel(), np.tile(bias, len(counts)), starts)
    return choice.chance_of_any(chances, starts)


@kernel
def counts_when_shown(
    slates: IntArray, selected: FlagArray, counts: FloatArray, decay: float
) -> FloatArray:
    """The faded count of each item shown, shape (T, M). `counts` (N,) is overwritten."""
    result, updated = np.empty(slates.shape), np.zeros(len(counts))
    for index in range(len(slates)):
        for position in range(slates.shape[1]):
            item = slates[index, position]
            result[index, position] = count = counts[item] * decay ** (index - updated[item])
            counts[item], updated[item] = count * decay + selected[index, position], index + 1
    return result
