"""Loading the code that a user names, as in `file.py:Class` or `module:Class`."""

import importlib
import itertools
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any


def load_member(text: str, *bases: type) -> tuple[str, Any]:
    """The name after the colon, and what it stands for.

    Args:
        bases: The class that it should extend, then others that an error need not suggest.
    """
    place, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    module = load_module(place)
    if hasattr(module, name):
        return name, getattr(module, name)
    found = [
        f"{place}:{key}"
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, bases[0]) and value not in bases
    ]
    problem = f"{place} has no {name!r}" if name else f"{place} needs the name of a class after it"
    if "(" in name:
        raise ValueError(f"{problem}; for other arguments, make them a subclass's defaults")
    if found:
        raise ValueError(f"{problem}; write {' or '.join(found)}")
    raise ValueError(f"{problem}; define a subclass of {bases[0].__name__} there")


def load_module(place: str) -> ModuleType:
    """Run `file.py`, or import a module as a script in the present folder would."""
    if place.endswith(".py"):
        return _run_file(Path(place).expanduser())
    with _importing(place, Path.cwd()):
        return importlib.import_module(place)


def _run_file(file: Path) -> ModuleType:
    # From the text, as Python's bytecode cache misses an edit made within the same second.
    source = file.read_bytes()
    # Earlier loads keep their names, as pickle finds an object's class by its module's.
    stem = f"_ranker_file_{zlib.crc32(bytes(file.resolve())):08x}"
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    module = ModuleType(next(name for name in names if name not in sys.modules))
    module.__file__ = str(file.resolve())
    sys.modules[module.__name__] = module
    with _importing(str(file), file.resolve().parent):
        exec(compile(source, module.__file__, "exec"), vars(module))
    return module


@contextmanager
def _importing(place: str, folder: Path) -> Iterator[None]:
    """Import as a script in `folder` would, then leave it last on the path, to shadow nothing."""
    sys.path.insert(0, str(folder))
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ValueError(f"{place} cannot be imported: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
