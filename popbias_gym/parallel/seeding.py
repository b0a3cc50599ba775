"""Making code that draws from the global random generators repeatable, in any process."""

import importlib.abc
import importlib.util
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np


@contextmanager
def global_seeds(seed: int) -> Iterator[None]:
    """Seed `random`, `np.random` and torch for a block, and then put their states back.

    Torch is also held to one thread, since sums split over threads round differently. It is never
    imported here: if the block is the first to import it, it is seeded at that moment.
    """
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed([seed % 2**32, seed >> 32])  # noqa: NPY002

        def seed_torch(torch: Any) -> None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.manual_seed(seed)
            torch.set_num_threads(1)

        if sys.modules.get("torch") is not None:
            seed_torch(sys.modules["torch"])
        else:
            hook = _AfterImport("torch", seed_torch)
            sys.meta_path.insert(0, hook)
            undo.callback(sys.meta_path.remove, hook)
        yield


class _AfterImport(importlib.abc.MetaPathFinder):
    """An import hook that calls `action` with a module as soon as it has been imported."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._action, self._is_searching = name, action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._name or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_act(module: ModuleType) -> None:
                # A loader may serve other modules too, so it is left as it was found.
                vars(spec.loader).pop("exec_module", None)
                execute(module)
                self._action(module)

            vars(spec.loader)["exec_module"] = execute_and_act
        return spec
