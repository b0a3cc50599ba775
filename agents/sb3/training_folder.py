"""The folder of a training: its model, the checkpoint that it resumes from, and its logs.

Each file is an ordinary SB3 model with one more attribute, which says what training it is from.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import filelock
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from agents.sb3 import loading
from agents.sb3.history import check_format
from popbias_gym._files import PathLike, atomic_path
from popbias_gym.ranking.trainers import MODEL_FILE

CHECKPOINT_FILE, _LOCK_FILE = "checkpoint.zip", ".lock"
CHECKPOINT_STEPS = 5_000

_VERSION, _ATTRIBUTE = 1, "popbias_recipe"
# A replay buffer is too large to save this often. It is filled again for so many steps.
_REFILL_STEPS = 1_000


class TrainingFolder:
    """A context in which one process holds the folder.

    Args:
        recipe: Plain values that must be the same for a training to resume.
        settings: The algorithm's keywords that the caller gave, which must be the same too.

    Attributes:
        checkpoints: The callback that saves them.
    """

    def __init__(
        self, path: PathLike, recipe: Mapping[str, Any], settings: Mapping[str, Any]
    ) -> None:
        if find_spec("tensorboard") is None:
            raise ValueError(
                'training logs to tensorboard, which comes with the rl extra: pip install "popbias-'
                'gym[rl]"'
            )
        self._path = Path(path).expanduser()
        self._recipe = {**recipe, **{name: _text(value) for name, value in settings.items()}}
        self._lock = filelock.FileLock(self._path / _LOCK_FILE, timeout=0)
        self.checkpoints = _Checkpoints(self)

    def __enter__(self) -> Self:
        if self._path.is_file():
            raise ValueError(f"{self._path} is a file; give a folder")
        self._path.mkdir(parents=True, exist_ok=True)
        try:
            with suppress(NotImplementedError):  # The file system has no locks.
                self._lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"another training is running in {self._path}; wait for it, or choose another "
                "folder"
            ) from None
        for scratch in self._path.glob(".*.partial.zip"):  # Left by a kill.
            scratch.unlink()
        return self

    def __exit__(self, *_: Any) -> None:
        self._lock.release()

    def resumed(self, fresh: BaseAlgorithm, steps: int) -> BaseAlgorithm:
        """The model that the folder holds, in the env of `fresh`; or `fresh` if it holds none."""
        saved = [(self._steps_in(name), name) for name in (MODEL_FILE, CHECKPOINT_FILE)]
        done, name = max(saved)
        if not done:
            return fresh
        if done > steps:
            raise ValueError(
                f"{self._path} holds a training of {done:,} steps; ask for at least as many, or "
                "choose another folder"
            )
        model = type(fresh).load(self._path / name, env=fresh.get_env(), device=fresh.device)
        if hasattr(model, "learning_starts"):
            model.learning_starts = done + _REFILL_STEPS
        return model

    def _steps_in(self, name: str) -> int:
        path = self._path / name
        if not path.exists():
            return 0
        try:
            attributes, _ = loading.read_model(path)
        except ValueError as error:
            if name == MODEL_FILE:
                raise ValueError(f"{error}; remove it, or choose another folder") from error
            warnings.warn(f"{error}, so training does not resume from it", stacklevel=1)
            return 0
        if _ATTRIBUTE not in attributes:
            raise ValueError(f"{path} is from another program; move it, or choose another folder")
        record = attributes[_ATTRIBUTE]
        check_format("training folder", record["version"], _VERSION)
        for key in (*self._recipe, *record["recipe"]):
            if (then := record["recipe"].get(key)) != (now := self._recipe.get(key)):
                raise ValueError(
                    f"{self._path} holds a training with {key}={then!r}, not {now!r}; choose "
                    "another folder"
                )
        return int(attributes["num_timesteps"])

    @contextmanager
    def logging(self, model: BaseAlgorithm) -> Iterator[None]:
        """Send the model's log to TensorBoard's files here, while the block runs."""
        model.set_logger(logger := configure(str(self._path), ["tensorboard"]))
        try:
            yield
        finally:
            logger.close()
            model._custom_logger = False

    def save(self, model: BaseAlgorithm, name: str) -> None:
        vars(model)[_ATTRIBUTE] = {"version": _VERSION, "recipe": self._recipe}
        with atomic_path(self._path / name) as scratch:
            model.save(scratch)

    def finish(self, model: BaseAlgorithm, steps: int) -> None:
        """Store the model; or only a checkpoint, if a callback has ended the training early."""
        if model.num_timesteps < steps:
            self.save(model, CHECKPOINT_FILE)
        else:
            self.save(model, MODEL_FILE)
            (self._path / CHECKPOINT_FILE).unlink(missing_ok=True)


class _Checkpoints(BaseCallback):
    """Saves between rollouts, when the model has learned from all its steps."""

    def __init__(self, folder: TrainingFolder) -> None:
        super().__init__()
        self._folder = folder

    def _on_training_start(self) -> None:
        self._saved = self.model.num_timesteps

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self._saved + CHECKPOINT_STEPS:
            self._folder.save(self.model, CHECKPOINT_FILE)
            self._saved = self.model.num_timesteps

    def _on_step(self) -> bool:
        return True


def _text(value: Any) -> str:
    """A function is known by its name, as its `repr` holds an address."""
    return getattr(value, "__qualname__", None) or repr(value)
