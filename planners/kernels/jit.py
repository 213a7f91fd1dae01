"""The decorators that compile a kernel on first use.

With NUMBA_DISABLE_JIT=1 kernels run as plain Python, for debugging. This file, cache.py and
extensions.py use Numba's private hooks, so pyproject.toml gives it an upper version limit.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, ClassVar, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import codegen, compiler
from numba.core.types import unliteral

from decpomdp.planners.kernels.cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(vars(numba.config)["DISABLE_JIT"])
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"nnan", "nsz"},  # lets loops over max use vector instructions; no sum is reordered
    "no_cfunc_wrapper": True,
}

# The same index, marked so that using it needs no test for a negative one.
unsigned = cast(Callable[[Any], int], int if INTERPRETED else np.uint64)


def kernel(function: Function) -> Function:
    """Compile the function. It runs without the interpreter's lock, so threads can share work."""
    return _compiled(function, OPTIONS | {"_nrt": True, "forceinline": False})


def leaf(function: Function) -> Function:
    """A kernel that makes no array, returns only numbers and calls only leaves.

    It counts no references, so a hot loop can call it with named tuples at no cost.
    """
    return _compiled(function, OPTIONS | {"_nrt": False, "forceinline": False})


def inlined(function: Function) -> Function:
    """A leaf that is called for each outcome, where even passing its arguments would show."""
    return _compiled(function, OPTIONS | {"_nrt": False, "forceinline": True})


def part_of_caller(function: Function) -> Function:
    """Its code is copied into the kernel that calls it, so it may call that kernel in turn.

    Numba can cache a kernel that calls itself, but not two that call each other.
    """
    return function if INTERPRETED else cast(Function, numba.njit(inline="always")(function))


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    if INTERPRETED:  # as in compiled code, integers wrap around and x / 0 is infinite
        return np.errstate(all="ignore")(function)
    return cast(Function, _Kernel(function, options))


class _Kernel:
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, options
        self._arity, self._defaults = function.__code__.co_argcount, function.__defaults__ or ()

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) < self._arity:  # Numba would compile a default array in as a constant
            arguments += self._defaults[len(arguments) - self._arity :]
        return self._for_python(*arguments)

    @cached_property
    def _for_python(self) -> Any:
        outer: Any = {"nogil": True, "pipeline_class": _OuterCompiler}
        return attach_cache(numba.njit(**self._options, **outer)(self._function))

    @cached_property
    def _for_kernels(self) -> Any:
        """Without the glue for Python, and once for all integer constants: both save much time."""
        inner: Any = {"no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}
        compiled = numba.njit(**self._options, **inner)(self._function)
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda given, named: resolve(
            tuple(map(unliteral, given)), named
        )
        return compiled

    @property
    def _numba_type_(self) -> Any:
        return self._for_kernels._numba_type_


class _Library(codegen.JITCodeLibrary):
    """The LLVM code of one kernel and of those that it calls."""

    def _optimize_functions(self: Any, module: Any) -> None:
        """Only what shrinks the code at once."""
        module.data_layout = self._codegen._data_layout
        passes = cast(Any, llvmlite.binding).create_new_module_pass_manager()
        for name in ("sroa", "instruction_combine", "simplify_cfg", "refprune"):
            getattr(passes, f"add_{name}_pass")()
        passes.run(module, self._codegen._pass_builder(opt=0))


class _OuterLibrary(_Library):
    """Code that Python calls. It gets one round of optimisation, where Numba would make three."""

    def _optimize_final_module(self: Any) -> None:
        llvm: Any = llvmlite.binding
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = False  # our loops are too short to gain
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _InnerLibrary(_Library):
    """Code that only ever runs as part of its callers. Numba would optimise it and make machine
    code of it again at every level of calls, which would take a third of the first run."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return self  # Numba wants it only for set_env, which would write into the machine code

    def set_env(self, *_: object) -> None:
        pass


class _InnerCompiler(compiler.Compiler):
    library: ClassVar[Any] = _InnerLibrary

    def define_pipelines(self: Any) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_name)
        state.library.enable_object_caching()
        return cast(Any, compiler.Compiler).define_pipelines(self)


class _OuterCompiler(_InnerCompiler):
    library = _OuterLibrary
