"""The decorator that compiles a kernel on first use and keeps the result on disk."""

import contextlib
import hashlib
import inspect
import os
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

_stamps: dict[str, str] = {}  # by module


def kernel(function: Function) -> Function:
    """Compile the function. It runs without the interpreter's lock, so threads can share work."""
    # Numba notices a change to a kernel's own file, but not to the kernels that it calls, nor to
    # bounds checking. The name decides the cache file, so we put those into the name.
    function.__qualname__ += "_" + _stamp(function)

    @cache
    def compiled() -> Any:
        dispatcher: Any = numba.njit(nogil=True, **OPTIONS)(function)
        with contextlib.suppress(RuntimeError):  # with no writable folder, each process compiles
            dispatcher.enable_caching()
        return dispatcher

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    # Other kernels get a version without the glue for Python, which is slow to compile.
    inner = OPTIONS | {"no_cpython_wrapper": True}
    overload(call, jit_options=inner, strict=False)(lambda *arguments: function)
    return cast(Function, call)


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
