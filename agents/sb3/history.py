"""What a model was trained on, from the attributes that SB3 saves with it.

Every model has its first env's origin, on its action space. `record` adds the origin of each
later env, and the statistics of `VecNormalize`, which SB3 leaves out of its file.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from agents.sb3.reward_wrappers import may_change_rewards
from popbias_gym.envs import origin

_VERSION = 1
_ATTRIBUTE = "popbias_training"
_UNKNOWN = "unknown"

Attributes = Mapping[str, Any]


class TrainingHistory(NamedTuple):
    """The envs that a model was trained on.

    Attributes:
        origins: Records of `envs.origin`, with None for training in an unknown env.
        normalization: What `statistics` gave for the latest env, or None if that is unknown.
    """

    origins: list[dict[str, Any] | None]
    normalization: dict[str, Any] | None

    @property
    def fingerprint(self) -> str:
        """That of the one world trained on; otherwise a word that matches no world."""
        found = {record and record["fingerprint"] for record in self.origins}
        if None in self.origins:
            return _UNKNOWN
        return str(found.pop()) if len(found) == 1 and None not in found else "several"

    def __str__(self) -> str:
        parts = [
            f"{record['world']} with reward={record['reward']}"
            if record
            else "an unknown world and reward"
            for record in self.origins
        ]
        more = f" and {len(parts) - 3} more" if len(parts) > 3 else ""
        return " and on ".join(parts[:3]) + more


def read(attributes: Attributes) -> TrainingHistory:
    """The history of a model, from `vars(model)` or from the data in its file."""
    saved = _checked(attributes.get(_ATTRIBUTE))
    if saved is None:
        first = _checked(origin.read(attributes["action_space"]), origin.VERSION)
        return TrainingHistory(
            _distinct([first, None] if _was_resumed(attributes) else [first]), None
        )
    # SB3 sets `start_time` at each `learn`, so another value means a later, unrecorded one.
    if saved["start_time"] != attributes["start_time"]:
        return TrainingHistory(_distinct([*saved["origins"], None]), None)
    return TrainingHistory(saved["origins"], saved["normalization"])


def including_env(model: Any) -> TrainingHistory:
    """The history of a model in memory, which is taken to have last trained on its present env."""
    known, env = read(vars(model)), model.get_env()
    normalizer = model.get_vec_normalize_env()
    # SB3 drops the last observation when a model is given an env that it has not yet run.
    if env is None or (model._last_obs is None and model.num_timesteps):
        return known._replace(normalization=statistics(normalizer)) if normalizer else known
    saved = vars(model).get(_ATTRIBUTE)
    try:
        bare = [origin.read(space) for space in env.get_attr("action_space")]
        present = list(map(_as_wrapped, bare, may_change_rewards(env)))
    except (OSError, EOFError):  # The workers of a closed SubprocVecEnv are gone.
        bare = [origin.read(env.action_space)]
        present = [] if saved and saved["start_time"] == model.start_time else bare
    # The action space's record says nothing of wrappers, so that of the env itself replaces it.
    first = origin.read(model.action_space)
    earlier = saved["origins"] if saved else [] if first in bare else [first]
    return TrainingHistory(_distinct([*earlier, *present]), statistics(normalizer))


def _as_wrapped(record: dict[str, Any] | None, wrapped: bool) -> dict[str, Any] | None:
    if record and wrapped:
        return {**record, "reward": f"{record['reward']}, behind a wrapper that may change it"}
    return record


def record(model: Any) -> None:
    """Keep a model's history among the attributes that it saves. Call it as `learn` starts."""
    history = including_env(model)._asdict()
    vars(model)[_ATTRIBUTE] = {"version": _VERSION, "start_time": model.start_time, **history}


def statistics(normalizer: Any) -> dict[str, Any]:
    """How a `VecNormalize`, or None, changes observations. The moments stay its own, and live."""
    if normalizer is None or not normalizer.norm_obs:
        return {"moments": {}}
    return {
        "moments": normalizer.obs_rms,
        "epsilon": normalizer.epsilon,
        "clip": normalizer.clip_obs,
    }


def check_format(what: str, found: int, known: int) -> None:
    """Refuse a part of a saved model that a later release wrote."""
    if found > known:
        raise ValueError(
            f"the model has {what} format {found}, newer than the {known} that this release "
            "reads; upgrade popbias-gym"
        )


def _checked(saved: Any, version: int = _VERSION) -> Any:
    if saved is not None:
        check_format("training record", saved["version"], version)
    return saved


def _was_resumed(attributes: Attributes) -> bool:
    """Whether the counters show a second `learn`, which may have been in another env."""
    if attributes["_num_timesteps_at_start"]:
        return True
    if "gae_lambda" not in attributes:
        return False
    # A new `learn` zeroes the steps of an on-policy algorithm, but not its count of updates.
    # `n_envs` is that of training only if the model has run its present env.
    n_envs = 1 if attributes["_last_obs"] is None else attributes["n_envs"]
    rollouts = attributes["num_timesteps"] // (attributes["n_steps"] * n_envs)
    return attributes["_n_updates"] > rollouts * attributes.get("n_epochs", 1)


def _distinct(records: list[Any]) -> list[Any]:
    return list({repr(record): record for record in records}.values())
