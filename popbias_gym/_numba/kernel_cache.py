"""Keeping compiled kernels on disk, in such a way that any fault costs only a recompile.

Numba's own store watches only a kernel's own file, and trusts an index that is written apart from
the code. Here each signature has one file, which begins with a checksum of the compiled code and
of all the source that it was made from. A file that is stale, partly written or damaged fails
that checksum, and is replaced.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Parsing every file would slow each start. Imports inside functions give a kernel no globals.
_IMPORT = re.compile(r"^(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def enable_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Cache what `compiled` makes of `function`, where that is allowed."""
    if not numba.extending.is_jitted(compiled):  # NUMBA_DISABLE_JIT is set.
        return
    # RuntimeError: no folder is writable. KeyError, OSError: the source is not in a file.
    with suppress(RuntimeError, KeyError, OSError):
        # Taken at import, since the files may be upgraded before the kernel's first call.
        stamp, name = _source_stamp(function.__module__), function.__qualname__
        # Numba names its files after the function, so even its own store never serves stale code.
        function.__qualname__ = f"{name}_{stamp.hex()[:16]}"
        try:
            compiled.enable_caching()
        finally:
            function.__qualname__ = name
        with suppress(AttributeError):
            _use_our_files(compiled, function, stamp)


def _use_our_files(compiled: Any, function: Callable[..., Any], stamp: bytes) -> None:
    """Keep Numba's choice of folder and its serialisation, and replace its store."""
    cache = compiled._cache
    name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
    files = _KernelFiles(Path(cache.cache_path), name, stamp, numba.core.serialize.dumps)
    quiet = _never_raising(cache.load_overload), _never_raising(cache.save_overload)
    cache._cache_file, (cache.load_overload, cache.save_overload) = files, quiet


def _never_raising(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with suppress(Exception):
            return method(*arguments)

    return call


class _KernelFiles(NamedTuple):
    """One kernel's files. Numba's key is the signature, the processor, and the function's state."""

    folder: Path
    name: str
    stamp: bytes
    dumps: Callable[[Any], bytes]

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: Any, compiled: Any) -> None:
        path, code = self._path(key), self.dumps(compiled)
        try:
            path.write_bytes(self._checksum(key, code) + code)
        except OSError:
            path.unlink()

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}-*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """The same after an upgrade, so that new code takes the place of old."""
        signature, processor, (_, closure) = key
        variant = repr((str(signature), processor, closure, sys.implementation.cache_tag))
        return self.folder / f"{self.name}-{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"

    def _checksum(self, key: Any, code: bytes) -> bytes:
        signature = key[0]
        fields = list(_field_names(getattr(signature, "args", signature)))
        made_from = repr((key, fields, numba.__version__, np.__version__))
        return hashlib.sha256(self.stamp + made_from.encode() + code).digest()


def _field_names(types: Any) -> Iterator[tuple[str, ...]]:
    """A signature names its named tuples, but not their fields, which are read by position."""
    for one in types:
        if isinstance(one, numba.types.BaseTuple):
            yield getattr(one, "fields", ())
            yield from _field_names(one)


class _SourceFile(NamedTuple):
    spec: Any  # Reloading a module replaces it.
    checksum: bytes
    imports: list[str]


_sources: dict[str, _SourceFile] = {}


def _source_stamp(module: str) -> bytes:
    """A checksum of a module's file, and of every file of ours that it imports, transitively."""
    names = [module]
    for name in names:  # Grows as it is read.
        names += [found for found in _source(name).imports if found not in names]
    return hashlib.sha256(b"".join(_source(name).checksum for name in names)).digest()


def _source(name: str) -> _SourceFile:
    module = sys.modules[name]
    if name not in _sources or _sources[name].spec is not module.__spec__:
        content = Path(vars(module)["__file__"]).read_bytes()
        imported = dict.fromkeys(_imports(content.decode(errors="replace"), module.__package__))
        ours = [other for other in imported if _belongs_with(other, name)]
        _sources[name] = _SourceFile(module.__spec__, hashlib.sha256(content).digest(), ours)
    return _sources[name]


def _imports(text: str, package: str | None) -> Iterator[str]:
    """The modules that a file takes names from."""
    for origin, listed in _IMPORT.findall(re.sub("#.*", "", text)):
        if dots := len(origin) - len(origin.lstrip(".")):
            origin = f"{(package or '').rsplit('.', dots - 1)[0]}.{origin[dots:]}".rstrip(".")
        for name in re.findall(r"([\w.*]+)(?:\s+as\s+\w+)?", listed):
            yield _home(origin, name) if origin else name


def _home(origin: str, name: str) -> str:
    """A package imports nearly everything, so look past it to where `name` is defined."""
    if f"{origin}.{name}" in sys.modules:
        return f"{origin}.{name}"
    scope = getattr(sys.modules.get(origin), "__dict__", {})
    is_passed_on = "__path__" in scope and callable(scope.get(name))
    return getattr(scope[name], "__module__", origin) if is_passed_on else origin


def _belongs_with(name: str, importer: str) -> bool:
    """Whether a module is in this package, in its importer's, or a file beside its importer."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None:
        return False
    beside = Path(file).parent == Path(vars(sys.modules[importer])["__file__"]).parent
    return beside or name.partition(".")[0] in (_PACKAGE, importer.partition(".")[0])
