"""The decorator that compiles a kernel on first use and keeps the result on disk."""

import contextlib
import hashlib
import inspect
import os
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.types import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"nnan", "nsz"},  # lets loops over max use vector instructions; no sum is reordered
    "no_cfunc_wrapper": True,
}
INNER: dict[str, Any] = {"no_cpython_wrapper": True}

_stamps: dict[str, str] = {}  # by module


def kernel(function: Function) -> Function:
    """Compile the function. It runs without the interpreter's lock, so threads can share work."""
    return cast(Function, _Kernel(function))


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba notices a change to a kernel's own file, but not to the kernels that it calls, nor
        # to bounds checking. The name decides the cache file, so we put those into the name.
        function.__qualname__ += "_" + _stamp(function)
        update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._for_python(*arguments)

    @cached_property
    def _for_python(self) -> Any:
        compiled: Any = numba.njit(nogil=True, **OPTIONS)(self._function)
        with contextlib.suppress(RuntimeError):  # with no writable folder, each process compiles
            compiled.enable_caching()
        return compiled

    @cached_property
    def _for_kernels(self) -> Any:
        """Without the glue for Python, and once for all integer constants: both save much time."""
        compiled: Any = numba.njit(**INNER, **OPTIONS)(self._function)
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda given, named: resolve(
            tuple(map(unliteral, given)), named
        )
        return compiled

    @property
    def _numba_type_(self) -> Any:
        return self._for_kernels._numba_type_


def _stamp(function: Callable[..., Any]) -> str:
    if function.__module__ not in _stamps:
        imported = {getattr(found, "__module__", "") for found in function.__globals__.values()}
        parts = [_stamps[module] for module in sorted(imported & _stamps.keys())]
        parts += [_digest(inspect.getfile(function)), _digest(__file__)]
        parts += [_digest(str(Path(__file__).with_name("types.py")))]
        parts.append(os.environ.get("NUMBA_BOUNDSCHECK", ""))
        _stamps[function.__module__] = hashlib.sha256("".join(parts).encode()).hexdigest()[:8]
    return _stamps[function.__module__]


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
