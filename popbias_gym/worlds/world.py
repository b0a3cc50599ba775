"""A world: everything that is true in a simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._files import PathLike
from popbias_gym._limits import MAX_HORIZON, MAX_SLATE_SIZE
from popbias_gym.model.arrivals import UserBatch, Weights
from popbias_gym.model.choice import ChoiceModel
from popbias_gym.model.scores import PARAMETER_FORMS, form_shape, item_scores
from popbias_gym.model.slates import best_available, saturated_scores
from popbias_gym.worlds import world_file
from popbias_gym.worlds.combinations import check_combination
from popbias_gym.worlds.frozen import Frozen
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.listed_users import ListedUsers
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.rules import RULES, Rules
from popbias_gym.worlds.users import TableUsers, UserLoader, Users

DEFAULT_HORIZON = 10_000


def default_rank_bias(slate_size: int = 3) -> FloatArray:
    """0, −0.25, −0.5 and so on. The paper names no values."""
    return -np.arange(_checks.whole_number("slate_size", slate_size, 1, MAX_SLATE_SIZE)) / 4


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class World(Rules, Frozen):
    """Items, users and true parameters. Make one with `make_world`, `load` or a `from_` method.

    It also has rules, under the names of the env's keywords: `observe`, `choice`, `examination`,
    `link`, `intercept`, `repeats`, `candidates`, `history`, `popularity_half_life`, `item_lifetime`
    and `comparator`.

    Attributes:
        users: The population, which supplies features.
        theta: θ, with quality = x_q·θ. Shape (d_q,); (M, d_q) for parameters per position;
            (M, M, d_q) for parameters on the whole slate, as `[position, slot, feature]`.
        phi: φ, with an item's popularity ceiling = x_p·φ. In the same form as `theta`.
        rank_bias: κ, shape (M,).
        increments: How popularity grows.
        horizon: The rounds in an episode.
        popularity_utility: c, in utility = quality + c × popularity.
        skill_gain: Quality that an item gains, evenly, over its first `skill_selections`.
        interaction: Makes quality nonlinear, by Σ_k interaction[k]·x_q[k]·x_q[k-1]. Shape (d_q,).
        item_ids: The ids that the items had in the source; `item_titles` and `user_ids` likewise.
        notes: Facts about the source, as JSON values. `notes["summary"]` is a list of sentences.
        rated_pairs: The user and item of each row of a ratings file, for `history="ratings"`.
    """

    users: Users
    theta: FloatArray
    phi: FloatArray
    rank_bias: FloatArray
    increments: Increments
    horizon: int = DEFAULT_HORIZON
    popularity_utility: float = 0.0
    skill_gain: float = 0.0
    skill_selections: int = 100
    interaction: FloatArray | None = None
    name: str = "custom"
    item_ids: Sequence[str] | None = None
    item_titles: Sequence[str] | None = None
    user_ids: Sequence[str] | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    rated_pairs: IntArray | None = None

    def __post_init__(self) -> None:
        self._set(
            theta=_checks.array("theta", self.theta, (1, 2, 3)),
            phi=_checks.array("phi", self.phi, (1, 2, 3)),
            rank_bias=_checks.array("rank_bias", self.rank_bias, 1),
            horizon=_checks.whole_number("horizon", self.horizon, 1, MAX_HORIZON),
            popularity_utility=_checks.number("popularity_utility", self.popularity_utility),
            skill_gain=_checks.number("skill_gain", self.skill_gain),
            skill_selections=_checks.whole_number(
                "skill_selections", self.skill_selections, 1, MAX_HORIZON
            ),
        )
        if self.interaction is not None:
            self._set(interaction=_checks.array("interaction", self.interaction, 1))
        for name in ("item_ids", "item_titles", "user_ids"):
            if (labels := getattr(self, name)) is not None:
                self._set(**{name: tuple(map(str, labels))})
        self._check_shapes()
        self._check_rules(self.n_items, self.slate_size)
        self._set(examination=self.examination, rated_pairs=self._checked_pairs())
        check_combination(self, self.users, self.increments, self.parameters, self.slate_size)
        _ = self.problem  # Making it checks the sizes against their limits.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_single_user"}

    def _checked_pairs(self) -> IntArray | None:
        if self.rated_pairs is None:
            if self.history == "ratings":
                raise ValueError(
                    'history="ratings" needs the rows of a ratings file, which this world does not '
                    'hold; give it together with ratings=, or use history="random"'
                )
            return None
        pairs = _checks.array("rated_pairs", self.rated_pairs, 2, 0, np.int32)
        if pairs.shape[1] != 2 or (pairs >= (self.n_users or 0, self.n_items)).any():
            raise ValueError("rated_pairs must have a row for each of this world's users and items")
        return pairs

    def _check_shapes(self) -> None:
        n_items, quality_width, popularity_width = self.users.sizes
        if n_items == 0 or self.slate_size == 0:
            raise ValueError("a world needs at least one item, and rank_bias at least one position")
        form = form_shape(self.parameters, self.slate_size)
        for name, shape in (
            ("theta", (*form, quality_width)),
            ("phi", (*form, popularity_width)),
            ("interaction", (quality_width,)),
            ("item_ids", (n_items,)),
            ("item_titles", (n_items,)),
        ):
            value = getattr(self, name)
            found = (len(value),) if isinstance(value, tuple) else getattr(value, "shape", shape)
            if found != shape:
                raise ValueError(
                    f"{name} has shape {found}; with {n_items} items, {self.slate_size} positions, "
                    f"these features and {self.parameters} parameters it needs {shape}"
                )
        if self.shows_ids and self.user_ids is not None and len(self.user_ids) != self.n_users:
            raise ValueError(f"user_ids has {len(self.user_ids)} ids; give one for each user")
        if self.interaction is not None and form:
            raise ValueError('quality that is not linear needs parameters="shared"')
        self.increments.check_sizes(n_items, self.slate_size)

    @classmethod
    def from_arrays(
        cls,
        quality_features: ArrayLike,
        popularity_features: ArrayLike,
        theta: ArrayLike,
        phi: ArrayLike,
        rank_bias: ArrayLike = (0.0, -0.25, -0.5),
        popularity_increment: ArrayLike | Increments = 0.02,
        **attributes: Any,
    ) -> "World":
        """A world of a finite set of users, drawn uniformly.

        Args:
            quality_features: Shape (users, items, d_q). Kept as float32, as it is observed.
            popularity_features: Shape (users, items, d_p).
            popularity_increment: α: what `Increments.own` takes, or a whole `Increments`.
            attributes: Any other attribute of a world, such as `horizon` or `item_titles`.
        """
        tables: Any = quality_features, popularity_features
        arrays = {"theta": theta, "phi": phi, "rank_bias": rank_bias}
        return cls._of(TableUsers(*tables), popularity_increment, **arrays, **attributes)

    @classmethod
    def from_scores(
        cls,
        quality: Any,
        ceiling: Any = 0.0,
        *,
        slate_size: int | None = None,
        popularity_increment: ArrayLike | Increments = 0.02,
        **attributes: Any,
    ) -> "World":
        """A world from each user's true quality for each item. Rankers see ids and no features.

        Args:
            quality: Shape (users, items): an array, or a SciPy sparse matrix.
            ceiling: The most popularity that an item can have: a number, one for each item, or one
                for each user and item. At 0, popularity sways no one.
            slate_size: By default 3, or the length of `rank_bias` or `examination`.
            popularity_increment: α: what `Increments.own` takes, or a whole `Increments`.
            attributes: Any other attribute of a world, such as `choice`, `link` or `horizon`.
        """
        users = ListedUsers.from_scores(quality, ceiling)
        given = {name: value for name, value in attributes.items() if value is not None}
        for name in given.keys() & {"theta", "phi", "interaction"}:
            raise ValueError(f"{name} weighs features, and scores have none; use World.from_arrays")
        size = slate_size_of({"slate_size": slate_size, **given})
        usual = {"observe": "ids", "rank_bias": default_rank_bias(3 if size is None else size)}
        weights = {"theta": [1.0], "phi": [float(users.ceilings.any())]}
        world = cls._of(users, popularity_increment, **weights, **{**usual, **given})
        check_rank_bias_acts(world, given)
        return world

    @classmethod
    def _of(cls, users: Users, increments: ArrayLike | Increments, /, **attributes: Any) -> "World":
        known = [each.name for each in fields(cls) if each.name not in ("users", "increments")]
        if unknown := sorted(attributes.keys() - known):
            raise ValueError(
                f"{unknown[0]} is not an attribute of a world; if it is one of the env's keywords, "
                f"use make_world(world=..., {unknown[0]}=...)"
            )
        if not isinstance(increments, Increments):
            increments = Increments(increments)
        return cls(users=users, increments=increments, **attributes)

    def save(self, path: PathLike) -> None:
        """Write the world to one file, atomically and without pickle."""
        world_file.save_world(self, path)

    @staticmethod
    def load(path: PathLike) -> "World":
        """Read a world that this release, or an earlier one, saved."""
        return world_file.load_world(World, path)

    @cached_property
    def fingerprint(self) -> str:
        """A checksum of all that decides a round. Names, labels and the horizon do not count."""
        return world_file.fingerprint(self)

    @cached_property
    def n_items(self) -> int:
        return self.users.sizes[0]

    @cached_property
    def n_users(self) -> int | None:
        """How many users there are, or None if they are endless."""
        return self.users.count

    @cached_property
    def slate_size(self) -> int:
        return len(self.rank_bias)

    @property
    def parameters(self) -> str:
        """The form of θ and φ: "shared", "per_position" or "slate"."""
        return PARAMETER_FORMS[self.theta.ndim - 1]

    @cached_property
    def popularity_cap(self) -> float:
        """b_max, the largest possible ceiling."""
        return largest_ceiling(self.users, self.phi)

    @cached_property
    def _parameters(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        """Writable copies of θ, φ and `interaction`; read-only ones would be compiled anew."""
        interaction = None if self.interaction is None else self.interaction.copy()
        return self.theta.copy(), self.phi.copy(), interaction

    @property
    def _weights(self) -> Weights:
        theta, phi, interaction = self._parameters
        blocks = math.prod(theta.shape[:-1])
        products = np.empty(0) if interaction is None else interaction
        return Weights(theta.reshape(blocks, -1), phi.reshape(blocks, -1), products)

    @cached_property
    def choice_model(self) -> ChoiceModel:
        """How users choose."""
        return self._choice_model(self.rank_bias)

    @property
    def problem(self) -> Problem:
        """What a ranker may know of this world; a fresh copy each time."""
        return Problem(
            n_items=self.n_items,
            slate_size=self.slate_size,
            n_quality_features=self.theta.shape[-1] * self.shows_features,
            n_popularity_features=self.phi.shape[-1] * self.shows_features,
            rank_bias=self.rank_bias,
            horizon=self.horizon,
            min_increment=self.increments.smallest,
            # Rescaling φ leaves rounding error, which must not tell one world from another.
            popularity_cap=float(f"{self.popularity_cap:.12g}"),
            quality_norm=_norm_bound(self.theta),
            popularity_norm=_norm_bound(self.phi),
            parameters=self.parameters,
            popularity_utility=self.popularity_utility,
            skill_selections=self.skill_selections if self.skill_gain else 0,
            n_users=self.n_users,
            **{name: getattr(self, name) for name in RULES},
        )

    @property
    def item_labels(self) -> list[str]:
        """Each item's title, or else its id in the source, or else its number."""
        return list(self.item_titles or self.item_ids or map(str, range(self.n_items)))

    @property
    def item_quality(self) -> FloatArray:
        """Each item's quality for the average user, before skill, averaged over positions."""
        return self._quality_of(self.users.mean_quality_features())

    def _quality_of(self, features: np.ndarray) -> FloatArray:
        """`item_quality` for items with these average features, shape (items, d_q)."""
        theta, _, interaction = self._parameters
        quality = item_scores(features, theta, interaction)
        own = quality.diagonal().T if quality.ndim == 3 else np.atleast_2d(quality)
        return own.mean(0)

    def scores(
        self, quality_features: ArrayLike, popularity_features: ArrayLike
    ) -> tuple[FloatArray, FloatArray]:
        """One user's true quality and popularity ceiling for each item, as `best_slate` takes them.

        Args:
            quality_features: Shape (N, d_q); `popularity_features` likewise.
        """
        features = (
            np.asarray(quality_features, np.float32, order="C"),
            np.asarray(popularity_features, np.float32, order="C"),
        )
        n_items, *widths = self.users.sizes
        if (features[0].shape, features[1].shape) != ((n_items, widths[0]), (n_items, widths[1])):
            raise ValueError(
                f"features have shapes {features[0].shape} and {features[1].shape}; this world's "
                f"are {(n_items, widths[0])} and {(n_items, widths[1])}"
            )
        quality, ceiling = self._scores(*features)
        if not math.isfinite(quality.ravel().dot(ceiling.ravel())):
            raise ValueError("features hold NaN or infinity; use finite numbers")
        return quality, ceiling

    def _scores(self, quality: np.ndarray, popularity: np.ndarray) -> tuple[FloatArray, FloatArray]:
        theta, phi, interaction = self._parameters
        return item_scores(quality, theta, interaction), item_scores(popularity, phi)

    def user_scores(self, user: int | None) -> tuple[FloatArray, FloatArray]:
        """As `scores`, for the user with this id."""
        if self.n_users is None:
            raise ValueError("this world's users are endless and have no ids; set n_users")
        batch, load_users = self._single_user
        batch.ids[0, 1] = _checks.whole_number("user", user, 0, self.n_users - 1)
        load_users(batch)
        form = (*self.theta.shape[:-1], self.n_items)
        return batch.quality.reshape(form).copy(), batch.ceiling.reshape(form).copy()

    @cached_property
    def _single_user(self) -> tuple[UserBatch, UserLoader]:
        batch = self.users.new_batch(1, self._weights, self.shows_features)
        return batch, self.users.loader(self._weights, batch)

    def quality_slate(
        self, quality_features: ArrayLike, popularity_features: ArrayLike
    ) -> IntArray:
        """The quality ranker's slate for one user, among all items (paper, Section 4.2)."""
        return self._best_slate(
            *self._saturated(*self.scores(quality_features, popularity_features))
        )

    def _saturated(self, quality: FloatArray, ceiling: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Scores for utility and disposition, with every item at its ceiling and full skill."""
        if self.skill_gain or self.popularity_utility:
            return saturated_scores(quality, ceiling, self.popularity_utility, self.skill_gain)
        return quality, quality + ceiling

    def _best_slate(
        self, utility: FloatArray, disposition: FloatArray, available: FlagArray | None = None
    ) -> IntArray:
        return best_available(self.choice_model, utility, disposition, available)

    def __repr__(self) -> str:
        return f"World(name={self.name!r}, n_items={self.n_items}, slate_size={self.slate_size})"


def slate_size_of(keywords: dict[str, Any]) -> Any:
    """The slate size that `slate_size`, `rank_bias` and `examination` agree on, if any is given."""
    size = keywords.get("slate_size")
    for name in ("rank_bias", "examination"):
        if name in keywords:
            length = _checks.array(name, keywords[name], (0, 1)).size
            if length == 0:
                raise ValueError(f"{name} is empty; give one value for each position")
            if size not in (None, length):
                raise ValueError(
                    f"{name} has {length} values but slate_size={size!r}; "
                    "give one for each position"
                )
            size = length
    return size


def check_rank_bias_acts(world: World, keywords: dict[str, Any]) -> None:
    """Refuse a `rank_bias` among the keywords if the world's choice model has no use for it."""
    if "rank_bias" in keywords and not world.choice_model.uses_rank_bias:
        raise ValueError(
            f"rank_bias cannot take effect with choice={world.choice!r}; give slate_size, or "
            'examination with choice="position"'
        )


def largest_ceiling(users: Users, phi: FloatArray) -> float:
    """b_max for φ in any form; for the slate form an upper bound, as it allows repeated items."""
    by_block = np.empty(phi.shape[:-1])
    for block in np.ndindex(by_block.shape):
        by_block[block] = users.largest_ceiling(phi[block])
    return max(0.0, float((by_block.sum(1) if phi.ndim == 3 else by_block).max()))


def _norm_bound(parameters: FloatArray) -> float:
    """The power of two, 1 at least, above each position's length: a bound that tells little."""
    squares = (parameters**2).sum(axis=(1, 2) if parameters.ndim == 3 else -1)
    return 2.0 ** math.ceil(math.log2(max(1.0, float(squares.max()))) / 2 - 1e-9)
