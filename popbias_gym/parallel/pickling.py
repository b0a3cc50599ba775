"""Sending a user's ranker or metric to workers that have none of the user's files."""

import io
import marshal
import re
import site
import sys
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

OWN_PACKAGES = ("popbias_gym", "agents")

_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


def is_users_module(name: str) -> bool:
    """Whether a loaded module is a script, a notebook or a Python file outside any installation."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return name == "__main__" or (isinstance(file, str) and _is_users_file(file, name.count(".")))


@cache
def _is_users_file(file: str, depth: int) -> bool:
    path = Path(file).resolve()
    if path.suffix != ".py" or any(map(path.is_relative_to, _installations())):
        return False
    # On clusters, packages often come from other folders, through PYTHONPATH or a .pth file.
    if not _PACKAGE_FOLDERS.isdisjoint(path.parts):
        return False
    parts = Path(file).absolute().parts
    top = len(parts) - 1 - depth - (path.stem == "__init__")
    return top < 1 or parts[top] not in _installed_in(Path(*parts[:top]))


@cache
def _installations() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    folders += [str(Path(__file__).parents[2] / package) for package in OWN_PACKAGES]
    return [Path(folder).resolve() for folder in folders]


@cache
def _installed_in(folder: Path) -> set[str]:
    """The files and folders that an installer has put in `folder`, as `pip --target` does."""
    names: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError):
            names.update(re.findall(r"^[^/,]+", record.read_text("utf-8", "replace"), re.MULTILINE))
    return names


def packed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A stand-in for `function` that carries the user's code with it, and unpacks it when called.

    Args:
        name: What it is, for the message if it cannot be sent: "ranker 'mine'", say.
    """
    try:
        payload = _pickle_with_code(function)
    except Exception:
        # A module may hold what cannot be pickled, such as a lock; workers then have to import it.
        try:
            payload = _pickle(function)
        except Exception as error:
            raise ValueError(
                f"{name} cannot be sent to workers ({error}); have it make what cannot be pickled "
                "once it runs, as in a ranker's reset(), or run with one job"
            ) from error
    return partial(_unpack_and_call, payload)


def _pickle_with_code(value: Any) -> bytes:
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for name, module in list(sys.modules.items()):
            if is_users_module(name) and module.__name__ == name and name not in already:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return _pickle(value)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Cloudpickle drops the name of the code's file, which errors need.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _pickle(value: Any) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


def _unpack_and_call(payload: bytes, /, *arguments: Any, **keywords: Any) -> Any:
    return cloudpickle.loads(payload)(*arguments, **keywords)
