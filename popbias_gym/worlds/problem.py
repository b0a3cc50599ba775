"""The part of a world that every ranker may know."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._limits import MAX_ARRAY_SIZE, MAX_FEATURES, MAX_HORIZON, MAX_ITEMS, MAX_SLATE_SIZE
from popbias_gym.model.choice import ChoiceModel
from popbias_gym.model.scores import PARAMETER_FORMS
from popbias_gym.model.slates import best_available, check_enumerable, checked_scores
from popbias_gym.worlds.rules import Rules


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Rules):
    """Sizes, rank bias and bounds: what the paper's ranker is told.

    It also has the world's rules, under the names of the env's keywords: `observe`, `choice`,
    `examination`, `link`, `intercept`, `repeats`, `candidates`, `history`, `popularity_half_life`,
    `item_lifetime` and `comparator`.

    Attributes:
        n_items: N.
        slate_size: M.
        n_quality_features: d_q; 0 where no features are observed.
        n_popularity_features: d_p.
        rank_bias: κ, shape (M,).
        horizon: T, the rounds in an episode.
        min_increment: α_min, a lower bound on the popularity that a selection adds.
        popularity_cap: b_max, an upper bound on popularity.
        quality_norm: L_q, an upper bound on the length of each position's θ (Assumption 4).
        popularity_norm: L_p, the same for φ.
        parameters: "shared", "per_position" or "slate".
        popularity_utility: c, in utility = quality + c × popularity.
        skill_selections: Selections after which an item's quality stops growing; 0 if it never
            grows. How much it grows is not told.
        n_users: How many users there are, or None if they are endless.
    """

    n_items: int
    slate_size: int
    n_quality_features: int
    n_popularity_features: int
    rank_bias: FloatArray
    horizon: int
    min_increment: float
    popularity_cap: float
    quality_norm: float = 1.0
    popularity_norm: float = 1.0
    parameters: str = "shared"
    popularity_utility: float = 0.0
    skill_selections: int = 0
    n_users: int | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        for name, (low, high) in _WHOLE_RANGES.items():
            fields[name] = _checks.whole_number(name, fields[name], low, high)
        for name, least in _LOWER_BOUNDS.items():
            fields[name] = _checks.number(name, fields[name], least, 1e30)
        fields["popularity_utility"] = _checks.number("popularity_utility", self.popularity_utility)
        fields["rank_bias"] = _checks.array("rank_bias", self.rank_bias, 1)
        if len(self.rank_bias) != self.slate_size:
            raise ValueError(
                f"rank_bias has {len(self.rank_bias)} values but slate_size={self.slate_size}; "
                "give one for each position"
            )
        check_sizes(self.n_items, self.slate_size, self.parameters)
        if self.n_users is not None:
            fields["n_users"] = _checks.whole_number("n_users", self.n_users, 1, MAX_ARRAY_SIZE)
        self._check_rules(self.n_items, self.slate_size)

    @property
    def choice_model(self) -> ChoiceModel:
        """How users choose."""
        return self._choice_model(self.rank_bias)

    def best_slate(
        self, utility: ArrayLike, disposition: ArrayLike, available: ArrayLike | None = None
    ) -> IntArray:
        """The slate of highest expected utility under this problem's choice model, exactly.

        Args:
            utility: Shape (N,), or another of the forms that `popbias_gym.best_slate` takes.
            disposition: Quality + popularity, without rank bias or intercept; the same shape.
            available: `context.available`. If too few items are, others follow them.
        """
        scores = checked_scores(utility, disposition, self.slate_size)
        flags = _checks.item_flags("available", available, scores[0].shape[-1])
        if scores[0].ndim > 1 and (flags is not None or not self.choice_model.uses_rank_bias):
            raise ValueError(
                f"utility has shape {scores[0].shape}; with available items or "
                f"choice={self.choice!r}, give one value for each item"
            )
        return best_available(self.choice_model, *scores, flags)


def check_sizes(n_items: int, slate_size: int, parameters: str) -> None:
    """Refuse a catalogue, slate size and form of parameters that do not go together."""
    _checks.slate_fits(slate_size, n_items)
    if _checks.one_of("parameters", parameters, PARAMETER_FORMS) == "slate":
        check_enumerable(n_items, slate_size)
    elif parameters == "per_position":
        _checks.fits_in_memory("slate_size × n_items scores", slate_size * n_items)


_WHOLE_RANGES = {
    "n_items": (1, MAX_ITEMS),
    "slate_size": (1, MAX_SLATE_SIZE),
    "n_quality_features": (0, MAX_FEATURES),
    "n_popularity_features": (0, MAX_FEATURES),
    "horizon": (1, MAX_HORIZON),
    "skill_selections": (0, MAX_HORIZON),
}
_LOWER_BOUNDS = {
    "min_increment": 0,
    "popularity_cap": 0,
    "quality_norm": 1e-9,
    "popularity_norm": 1e-9,
}
