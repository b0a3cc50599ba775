"""Recording a run as a slate log, the format that `popbias_gym.fit` reads."""

from array import array
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._files import PathLike, atomic_path
from popbias_gym.data.export import write_csv
from popbias_gym.envs.env import Observation, PopularityBiasEnv

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("quality", "popularity")


class RecordSlates(
    gym.Wrapper[Observation, Any, Observation, Any], gym.utils.RecordConstructorArgs
):
    """Keeps a row for each item shown. Each episode is a market, and its rounds count from 0.

    Where ids are observed there is a `user` column. An item that takes another's place is named
    by its id and its round of arrival, as `7@1520`. A history has no rows, and is counted in
    `prior_selections`.

    Args:
        env: One env, inside any wrapper that changes its observations.
        features: Also keep the features of each item shown, as `quality_0`, `quality_1`, ... and
            `popularity_0`, ...
        propensity: Also keep the ranker's chance of putting each item in its position, for
            inverse-propensity scoring. A number, such as 1 / n_items for random slates, or a
            function from the observation and the action to a chance for each position. It is left
            empty where the env showed another item than the action's.
    """

    def __init__(
        self,
        env: gym.Env[Observation, Any],
        *,
        features: bool = True,
        propensity: float | Callable[[Observation, Any], ArrayLike] | None = None,
    ) -> None:
        source = getattr(env, "unwrapped", env)
        if not isinstance(source, PopularityBiasEnv):
            raise ValueError(
                f"RecordSlates wraps one PopularityBias env, not {type(source).__name__}; for "
                'several, use make_vec(..., vectorization_mode="sync", wrappers=[RecordSlates])'
            )
        if env.observation_space != source.observation_space:
            raise ValueError(
                "RecordSlates needs the env's own observations; apply it before the wrapper "
                "that changes them"
            )
        if not (propensity is None or callable(propensity)):
            _checked_chances(propensity, source.world.slate_size)
        # A function may belong to a live ranker, which must not be copied.
        gym.utils.RecordConstructorArgs.__init__(
            self, features=features, propensity=propensity, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self._source, self._propensity, self._chances = source, propensity, array("d")
        self._kinds = _KINDS if features and source.world.shows_features else ()
        # For each round: market, round, user, items shown. The others have an entry for each row.
        self._rounds, self._items, self._counts = array("q"), array("q"), array("f")
        self._selected, self._ages = array("b"), array("f")
        self._features = {kind: array("f") for kind in self._kinds}
        self._item_ids: list[np.ndarray] = []
        self._seen: Observation = {}
        self._observation: Observation = {}
        self._round, self._head_start = 0, False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._look(observation)
        self._round = 0
        self._head_start |= bool(observation["selection_counts"].any())
        return observation, info

    def step(self, action: Any) -> tuple[Observation, Any, bool, bool, dict[str, Any]]:
        chances = self._chances_of(action)
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._round == 0:
            self._item_ids.append(self._name_items())
        counts = self._seen["selection_counts"]
        slate = observation["slate"][observation["slate"] < len(counts)]
        user = self._seen.get("user", 0)
        self._rounds.extend((len(self._item_ids) - 1, self._round, user, len(slate)))
        self._items.extend(slate.tolist())
        selected = observation.get("selected", slate == observation["selection"])
        self._selected.extend(selected[: len(slate)].tolist())
        if "item_age" in self._seen:
            self._ages.extend(self._seen["item_age"][slate].tolist())
        self._counts.extend(counts[slate].tolist())
        if chances is not None:
            # A wrapper within this one may take actions of another form, which name no items.
            is_slate = self.env.action_space == self._source.action_space
            is_own = np.ravel(action)[: len(slate)] == slate if is_slate else True
            self._chances.extend(np.where(is_own, chances[: len(slate)], np.nan).tolist())
        for kind, kept in self._features.items():
            kept.frombytes(self._seen[f"{kind}_features"].reshape(len(counts), -1)[slate].tobytes())
        self._look(observation)
        self._round += 1
        return observation, reward, terminated, truncated, info

    @property
    def log(self) -> "pd.DataFrame":
        """All rounds so far. It has `prior_selections` if an episode began with counts above 0."""
        import pandas as pd

        world = self._source.world
        rounds = np.array(self._rounds).reshape(-1, 4)
        sizes, items = rounds[:, 3], np.array(self._items)
        market, index, user, _ = rounds.repeat(sizes, 0).T
        pieces = np.split(items, np.searchsorted(market, np.arange(1, len(self._item_ids))))
        named = [ids[piece] for ids, piece in zip(self._item_ids, pieces, strict=False)]
        columns = {
            "round": index,
            "item": np.concatenate(named or [items]),
            "selected": np.array(self._selected, np.int8),
            "position": np.arange(len(items)) - (sizes.cumsum() - sizes).repeat(sizes),
            "market": market,
        }
        if world.item_lifetime:
            arrival = index - np.array(self._ages).astype(np.int64)
            columns["item"] = _with_newcomers(columns["item"], market, arrival)
        if world.shows_ids:
            columns["user"] = np.array(world.user_ids, "O")[user] if world.user_ids else user
            if self._source.resample_world:
                people = zip(market.tolist(), columns["user"].tolist(), strict=True)
                columns["user"] = np.array([f"{episode}/{one}" for episode, one in people], "O")
        if self._head_start:
            columns["prior_selections"] = np.array(self._counts).astype(np.int64)
        if self._propensity is not None:
            columns["propensity"] = np.array(self._chances)
        for kind, width in zip(self._kinds, world.users.sizes[1:], strict=False):
            values = np.array(self._features[kind]).reshape(len(items), width)
            columns |= {f"{kind}_{j}": values[:, j] for j in range(width)}
        return pd.DataFrame(columns)

    def save(self, path: PathLike) -> None:
        """Write `log` atomically: as Parquet if the name ends in `.parquet`, and as CSV if not."""
        if not str(path).endswith(".parquet"):
            write_csv(self.log, path)
            return
        with atomic_path(path) as scratch:
            self.log.to_parquet(scratch, index=False)

    def _chances_of(self, action: Any) -> np.ndarray | None:
        """Asked before the step, so that a refusal leaves the env as it was."""
        given = self._propensity
        if given is None or not self._observation:
            return None
        chances = given(self._observation, action) if callable(given) else given
        return _checked_chances(chances, self._source.world.slate_size)

    def _look(self, observation: Observation) -> None:
        self._observation = observation
        # Copies, as the agent may change what it is given.
        names = ["selection_counts", "user", "item_age", *(f"{k}_features" for k in self._kinds)]
        self._seen = {name: observation[name].copy() for name in names if name in observation}

    def _name_items(self) -> np.ndarray:
        world, market = self._source.world, len(self._item_ids)
        if self._source.resample_world:
            # Each episode has items of its own, which must not be taken for the last one's.
            return np.array([f"{market}/{i}" for i in world.item_ids or range(world.n_items)], "O")
        if market:
            return self._item_ids[0]
        return np.array(world.item_ids, "O") if world.item_ids else np.arange(world.n_items)


def _checked_chances(given: ArrayLike, slate_size: int) -> np.ndarray:
    chances = _checks.array("propensity", given, (0, 1))
    if chances.size not in (1, slate_size) or not ((chances > 0) & (chances <= 1)).all():
        raise ValueError(
            f"propensity is {chances.tolist()}; give a chance above 0 and up to 1, or one for each "
            f"of the {slate_size} positions"
        )
    return np.broadcast_to(chances, slate_size)


def _with_newcomers(names: np.ndarray, market: np.ndarray, arrival: np.ndarray) -> np.ndarray:
    """Names that tell each later item from those that had its place, in any episode."""
    rows = zip(names.tolist(), market.tolist(), arrival.tolist(), strict=True)
    return np.array(
        [
            f"{name}" + f"@{when}" * (when > 0) + f"/{episode}" * (when > 0 and episode > 0)
            for name, episode, when in rows
        ],
        "O",
    )
