"""From a model or its file to a bare policy, whichever algorithm trained it."""

import io
import pickle
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3.beliefs import POPULARITY_KEY
from agents.sb3.history import Attributes
from popbias_gym._files import PathLike, verify_zip
from popbias_gym.envs.wrappers import FEATURE_KEYS, SELECTION_KEYS, STATE_KEYS, has_scaled_counts

_NEEDED = ("policy", "policy_class", "policy_kwargs", "observation_space", "action_space")
_NOT_A_MODEL = "is not a Stable-Baselines3 model, or is truncated or damaged"
# Schedules may be pickled functions, which another version of Python cannot read.
_SKIPPED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "exploration_schedule"))
_UNREADABLE = (ValueError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError, zlib.error)


def read_model(path: PathLike | io.BufferedIOBase) -> tuple[Attributes, Mapping[str, Any]]:
    """The attributes and the policy's weights in a file from `model.save`, or in an open one."""
    file: Any = path
    if not isinstance(path, io.BufferedIOBase):
        candidates = (Path(f"{path}{suffix}").expanduser() for suffix in ("", ".zip"))
        file = next(filter(Path.is_file, candidates), None)
    if file is None:
        raise FileNotFoundError(f"{path} is not a file; give the .zip that model.save wrote")
    if isinstance(file, Path):
        try:
            verify_zip(file, "model")
        except ValueError as error:
            raise ValueError(f"{file} {_NOT_A_MODEL} ({error.__cause__})") from error
    try:
        attributes, parameters, _ = load_from_zip_file(file, custom_objects=_SKIPPED, device="cpu")
    except ImportError as error:
        raise ValueError(f"{file} needs code that is not installed here ({error})") from error
    except _UNREADABLE as error:
        raise ValueError(f"{file} {_NOT_A_MODEL} ({error})") from error
    found: dict[str, Any] = {**(attributes or {}), **parameters}
    if missing := [name for name in _NEEDED if name not in found]:
        raise ValueError(f"{file} {_NOT_A_MODEL} (it has no {missing[0]})")
    return found, found["policy"]


def build_policy(attributes: Attributes, weights: Mapping[str, Any]) -> BasePolicy:
    """A copy of the policy on the CPU. Unlike `load`, this leaves global random state alone."""
    policy_class, options = attributes["policy_class"], dict(attributes["policy_kwargs"])
    if issubclass(policy_class, ActorCriticPolicy):
        options["use_sde"] = attributes["use_sde"]
    spaces = attributes["observation_space"], attributes["action_space"]
    # gSDE draws its noise here: seeded, so that runs repeat, and with no graph, so that it copies.
    with seeded(0), torch.no_grad():
        policy = policy_class(*spaces, lambda _: 0.0, **options)
    policy.load_state_dict(weights)
    return policy.requires_grad_(False)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's generator for a block, and put its state back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def read_normalizer(source: VecNormalize | PathLike) -> VecNormalize:
    """The wrapper itself, or the one in a file from `VecNormalize.save`."""
    if isinstance(source, VecNormalize):
        return source
    try:
        normalizer = pickle.loads(Path(source).expanduser().read_bytes())
    except (*_UNREADABLE, ImportError, AttributeError, IndexError):
        normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{source} was not written by VecNormalize.save, or is damaged")
    return normalizer


def saw_normalized_observations(attributes: Attributes) -> bool:
    """Whether a model trained behind `VecNormalize(norm_obs=True)`, judged by its last input."""
    space, last = attributes["observation_space"], attributes["_last_obs"]
    # On-policy algorithms keep an original observation only behind VecNormalize, and it is that of
    # their first step. Off-policy ones always keep a recent one.
    original, on_policy = attributes["_last_original_obs"], "gae_lambda" in attributes
    if last is None or original is None:
        return on_policy and original is not None
    if any((last[key] < 0).any() for key in (*SELECTION_KEYS, *STATE_KEYS) if key in last):
        return True
    if not has_scaled_counts(space) and (last["selection_counts"] % 1).any():
        return True
    features = [key for key in (*FEATURE_KEYS, "item_features") if key in last]
    if any((np.abs(last[key]) > space[key].high).any() for key in features):
        return True
    if POPULARITY_KEY in last:  # Every second number is a standard deviation.
        return any((last[key][..., 1::2] < 0).any() for key in features)
    # Standardised features stray beyond ±1, but might stay within wider bounds.
    wide = [key for key in features if (space[key].high > 1).any()]
    return on_policy and any(_looks_standardised(last[key], original[key]) for key in wide)


def _looks_standardised(values: np.ndarray, original: np.ndarray) -> bool:
    """Whether these features are unlike an original draw, in the way that standardised ones are."""
    if original.min() >= 0 > values.min():
        return True
    size, original_size = (float(np.sqrt(np.square(each).mean())) for each in (values, original))
    # A feature that never varies becomes 0, and any other gets a size near 1.
    vanished = size < 0.01 * original_size
    return vanished or (0.5 < size < 2 and not 0.5 * size < original_size < 2 * size)
