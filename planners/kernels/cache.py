"""Compiled kernels on disk, in the folder that Numba chooses.

Numba's own files notice a change to a kernel's module, but not to the kernels that it calls or the
named tuples that it takes, and a damaged one is fatal. Ours begin with a digest of their content
and of all the source that went into it. If that does not match, the kernel is compiled anew.

A source file that has changed since the package was imported may not be what this process runs.
Kernels that rest on such a file are neither loaded nor stored.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize

from decpomdp.core import version

DIGEST_BYTES = 32

# Each is called once, when a kernel is first missed, with whether the cache can be written.
on_miss: list[Callable[[bool], None]] = []
# Each is called at every miss in a cache that can be written, with the kernel's module and a test
# of whether the kernel is there by now. It may wait for another process to compile the kernel.
waiters: list[Callable[[str, Callable[[], bool]], None]] = []


def attach_cache(dispatcher: Any) -> Any:
    try:
        stamp = _stamp(dispatcher.py_func.__module__) + _stamp("decpomdp.planners.kernels.jit")
        dispatcher.enable_caching()
    except (RuntimeError, OSError):  # there is no folder to write to, or the source has changed
        _missed(writable=False)
    else:
        dispatcher._cache._cache_file = _Files(
            Path(dispatcher._cache.cache_path), dispatcher.py_func, stamp
        )
        dispatcher._cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
    return dispatcher


def _missed(writable: bool) -> None:
    while on_miss:
        on_miss.pop(0)(writable)


class _Files:
    """One file for each signature. It is written in place, so that a kill leaves no temporary
    file: the digest shows up one that is half written."""

    def __init__(self, folder: Path, function: Any, stamp: bytes) -> None:
        self.folder, self.stamp, self.module = folder, stamp, function.__module__
        self.name = f"{Path(inspect.getfile(function)).stem}.{function.__name__}"

    def load(self, key: Any) -> Any:
        if (found := self._read(key)) is not None:
            return found
        _missed(writable=True)
        for wait in [*waiters]:
            wait(self.module, lambda: self._read(key) is not None)
        return self._read(key)

    def _read(self, key: Any) -> Any:
        with contextlib.suppress(OSError):
            data = self._path(key).read_bytes()
            if data[:DIGEST_BYTES] == self._digest(key, data[DIGEST_BYTES:]):
                return pickle.loads(data[DIGEST_BYTES:])
        return None

    def save(self, key: Any, compiled: Any) -> None:
        dumps: Any = serialize.dumps
        content = dumps(compiled)
        self._path(key).write_bytes(self._digest(key, content) + content)

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        variant = (signature, processor, sys.version, vars(numba.config)["BOUNDSCHECK"])
        return self.folder / f"{self.name}.{_hash(repr(variant).encode()).hex()[:12]}.nbc"

    def _digest(self, key: Any, content: bytes) -> bytes:
        fields = repr(_fields(key[0])).encode()
        return _hash(self.stamp, fields, numba.__version__.encode(), content)


def _fields(types: Any) -> list[Any]:
    """The names in named tuples at any depth, which a signature's text leaves out."""
    targets = [getattr(kind, "target", kind) for kind in types]
    tuples: Any = [kind for kind in targets if isinstance(kind, numba.types.BaseTuple)]
    return [(getattr(kind, "fields", ()), _fields(kind.types)) for kind in tuples]


@cache
def _stamp(module: str) -> bytes:
    """A digest of the module's source and numbers, and of what it imports from its package."""
    members, package = vars(sys.modules[module]), module.partition(".")[0] + "."
    numbers = {name: value for name, value in members.items() if isinstance(value, int | float)}
    homes = {str(getattr(value, "__module__", module)) for value in members.values()} - {module}
    stamps = [_stamp(home) for home in sorted(homes) if home.startswith(package)]
    return _hash(_source(Path(members["__file__"])), repr(numbers).encode(), *stamps)


def _source(path: Path) -> bytes:
    """The file as it was imported. A time in the future comes from another machine's clock."""
    source, status = path.read_bytes(), path.stat()
    times = status.st_mtime, status.st_ctime
    if any(version.IMPORTED_AT < changed <= time.time() for changed in times):
        raise OSError(f"{path} has changed since it was imported")
    return source


def _hash(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()
