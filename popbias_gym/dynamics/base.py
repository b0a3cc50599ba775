"""The model in plain NumPy, to be read beside Section 3 of the paper and changed by subclassing.

`Dynamics` says what a user may be shown, what each item is worth to them, and how its popularity
pulls. `play_round` takes it from there. The compiled code in `popbias_gym/model` is a faster twin
of this file, and a test holds their trajectories equal.
"""

from collections import defaultdict
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym.model.choice import Cascade, PositionBased, Softmax
from popbias_gym.model.slates import best_available
from popbias_gym.worlds.history import History
from popbias_gym.worlds.world import World


class User(NamedTuple):
    """The user of a round. The arrays are read-only.

    Attributes:
        id: None where users are endless.
        quality_features: x_q, shape (N, d_q); d_q is 0 where only ids are observed.
        popularity_features: x_p, shape (N, d_p).
        quality: The world's own quality of each item for this user, shape (N,).
        ceiling: b, the most that popularity can add for this user, shape (N,).
    """

    id: int | None
    quality_features: FeatureArray
    popularity_features: FeatureArray
    quality: FloatArray
    ceiling: FloatArray


def linear_scores(
    world: World, x_q: FeatureArray, x_p: FeatureArray
) -> tuple[FloatArray, FloatArray]:
    """A user's `quality` and `ceiling`, where they follow from features (Assumption 3)."""
    quality = x_q.dot(world.theta)
    if world.interaction is not None:  # Beyond the paper: a quality that is not linear.
        quality += (x_q.astype(float) * np.roll(x_q, 1, axis=1)).dot(world.interaction)
    return quality, x_p.dot(world.phi)


class Dynamics:
    """How users and items behave over an episode. As it stands, it is the world's own model.

    Override any of the methods, and pass the subclass as `dynamics=`. Each episode has two fresh
    copies, the ranker's and the comparator's, which meet the same users and draws.

    Attributes:
        needs_ids: If true, it is refused where users are endless and so have no ids.
        world: The world that is played.
        round: The present round, from 0.
        rng: A generator that the episode's seed fixes. Both copies start with the same, and part
            ways once they draw different amounts; see `rng_for`.
        selection_counts: n_t, each item's selections so far, shape (N,).
        recent_selections: The same, faded if the world has a `popularity_half_life`.
        item_age: The rounds since each item took its id, if the world has an `item_lifetime`.
    """

    needs_ids: ClassVar[bool] = False

    world: World
    round: int
    rng: np.random.Generator
    selection_counts: FloatArray
    recent_selections: FloatArray
    item_age: FloatArray
    _seed: tuple[int, ...]
    _summed_increments: FloatArray
    _used_up: dict[int | None, list[int]]

    def reset(self) -> None:
        """Start the subclass's own state, before an episode."""

    def available(self, user: User) -> FlagArray:
        """Which items the user may be shown, shape (N,). With none, the round is empty."""
        available = np.ones(len(user.quality), bool)
        if not self.world.repeats:
            available[self._used_up[user.id]] = False
        return available

    def quality(self, user: User) -> FloatArray:
        """What the user would gain from each item, shape (N,), with any skill (Section 2.3)."""
        if not self.world.skill_gain:
            return user.quality.copy()
        skill = np.minimum(self.selection_counts / self.world.skill_selections, 1)
        return user.quality + self.world.skill_gain * skill

    def popularity(self, user: User) -> FloatArray:
        """The pull that adds to quality in the user's choice, shape (N,) (Assumption 2)."""
        return np.minimum(self._summed_increments, user.ceiling)

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        """Update the subclass's own state. The counts already include this round.

        Args:
            slate: The items shown: fewer than M if too few were available.
            selected: A flag for each of them.
        """

    def in_history(self, users: IntArray, items: IntArray) -> FlagArray:
        """Which rows of the world's history took place; by default, all. It follows `reset`."""
        return np.ones(len(users), bool)

    def after_history(self, history: History) -> None:
        """Update the subclass's own state with the rows before round 1, if there is a history."""

    def extra_observations(self, user: User) -> dict[str, ArrayLike]:
        """What else an agent is shown: arrays of shape (N,) or (N, k), or single numbers."""
        return {}

    def measurements(self) -> dict[str, float]:
        """Numbers to follow over time. They become columns of a benchmark's results."""
        return {}

    def rng_for(self, name: str) -> np.random.Generator:
        """A new generator, fixed by the episode's seed, the round and `name` alone.

        Every ranker meets the same draws from it, whatever was selected or drawn before.
        """
        return np.random.default_rng([*self._seed, self.round, int.from_bytes(f"/{name}".encode())])


class Draws(NamedTuple):
    """A round's uniform draws: M for the selection, and N for the increments if they are noisy."""

    selection: FloatArray
    increment: FloatArray


class Outcome(NamedTuple):
    """A round's selections, as a flag for each item shown, and the utility of each such item."""

    selected: FlagArray
    utility: FloatArray
    expected_utility: float


def start(model: Dynamics, counts: FloatArray, extra_popularity: FloatArray) -> None:
    """Give items the selections that they begin with, and the popularity that those earn."""
    model.selection_counts, model.recent_selections = counts.copy(), counts.copy()
    model._summed_increments = model.world.increments.earned(counts)[0] + extra_popularity
    model._used_up, model.item_age = defaultdict(list), np.zeros(len(counts))


def play_round(
    model: Dynamics,
    user: User,
    quality: FloatArray,
    popularity: FloatArray,
    slate: IntArray,
    draws: Draws,
) -> Outcome:
    """Show a slate to a user, given what `model.quality` and `model.popularity` have returned.

    A round's regret is the comparator's `expected_utility` less the ranker's, and an episode's is
    their sum (Section 3.3).
    """
    world, choice = model.world, model.world.choice_model
    quality, popularity = quality[slate], popularity[slate]
    disposition = quality + popularity  # Section 3.2; the choice model adds the rank bias.
    utility = utility_of(world, quality, popularity)
    probabilities, selected = CHOOSE[type(choice)](choice, disposition, draws.selection)

    items = slate[selected].tolist()
    grow_popularity(model, items, draws.increment)
    if not world.repeats:
        model._used_up[user.id] += items
    return Outcome(selected, utility, probabilities.dot(utility))


def utility_of(world: World, quality: FloatArray, popularity: FloatArray) -> FloatArray:
    """What a selection gives the user (Section 3.3): by default, its quality alone."""
    weight = world.popularity_utility
    return quality + weight * popularity if weight else quality


def softmax(
    choice: Softmax, disposition: FloatArray, draws: FloatArray
) -> tuple[FloatArray, FlagArray]:
    """Each position's chance, exp(z_i) / (1 + Σ_j exp(z_j)) (Eq. 1), and what is selected."""
    z = disposition + choice.rank_bias[: len(disposition)]
    probabilities = np.exp(z - np.logaddexp.reduce(z, initial=0.0))
    selected, draw = np.zeros(len(z), bool), draws.item(0)
    for position, probability in enumerate(probabilities.tolist()):
        if draw < probability:
            selected[position] = True
            break
        draw -= probability
    return probabilities, selected


def position_based(
    choice: PositionBased, disposition: FloatArray, draws: FloatArray
) -> tuple[FloatArray, FlagArray]:
    """Each position is selected on its own, if it is examined and its item attracts."""
    probabilities = choice.examination[: len(disposition)] * attraction(choice, disposition)
    return probabilities, draws[: len(disposition)] < probabilities


def cascade(
    choice: Cascade, disposition: FloatArray, draws: FloatArray
) -> tuple[FloatArray, FlagArray]:
    """The user reads from the top, and selects the first item that attracts."""
    chance = attraction(choice, disposition)
    reached, attracts = np.cumprod([1, *(1 - chance)])[:-1], draws[: len(chance)] < chance
    return reached * chance, attracts & (attracts.cumsum() == 1)


def attraction(choice: PositionBased | Cascade, disposition: FloatArray) -> FloatArray:
    """The chance that an examined item is selected."""
    z = disposition + choice.intercept
    return z.clip(0, 1) if choice.linear else np.exp(-np.logaddexp(0, -z))


CHOOSE: dict = {Softmax: softmax, PositionBased: position_based, Cascade: cascade}


def grow_popularity(model: Dynamics, items: list[int], draws: FloatArray) -> None:
    """Count a round's selections, and add its increments α to the sum in Assumption 2."""
    increments, decay = model.world.increments, model.world.decay
    before, selected = model.recent_selections, np.zeros(len(model.selection_counts))
    for item in items:
        model.selection_counts[item] += 1
        selected[item] = 1
    model.recent_selections = (decay * before if decay < 1 else before) + selected
    gained = selected
    if increments.growth == "log":
        gained = np.log1p(model.recent_selections) - decay * np.log1p(before)
    alpha = increments.own * gained  # By default: the selected item gains its α, and no other.
    if not increments.follow_from_counts:
        # A single number goes to every item but the selected one. A table's diagonal is 0.
        spills = increments.spillover
        others = spills[items].sum(0) if spills.ndim else spills * (len(items) - selected)
        alpha += others + increments.outside
        alpha *= increments.schedule[min(model.round, len(increments.schedule) - 1)]
        if increments.noise:
            alpha *= 1 + increments.noise * (2 * draws - 1)
    if decay < 1:
        model._summed_increments *= decay
    model._summed_increments += alpha


def replace_items(model: Dynamics, draws: FloatArray) -> None:
    """Give each id, with chance 1 / `item_lifetime`, to a new item that no one has selected."""
    assert model.world.item_lifetime
    model.item_age += 1
    leaving = draws < 1 / model.world.item_lifetime
    model.item_age[leaving] = model._summed_increments[leaving] = 0
    model.selection_counts[leaving] = model.recent_selections[leaving] = 0


def comparator_slate(
    world: World,
    user: User,
    quality: FloatArray,
    popularity: FloatArray,
    available: FlagArray | None,
) -> IntArray:
    """The slate of highest expected utility: as things stand, or at saturation (Section 4.2)."""
    if world.comparator == "quality":
        quality, popularity = user.quality + world.skill_gain, user.ceiling
    utility = utility_of(world, quality, popularity)
    return best_available(world.choice_model, utility, quality + popularity, available)
