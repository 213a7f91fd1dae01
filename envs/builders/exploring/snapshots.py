"""Copies of an env in mid-episode, and its random number generators.

A snapshot is a pickle that never leaves its process, so it can refer to whatever need not or cannot
be copied. Generators are among those: every copy draws on the original's, which we seed and watch.
Objects are copied by their attributes, since an env built on EzPickle would be made anew instead.
Unlike a deep copy, it also keeps closures and views of arrays tied to what they refer to.
"""

import contextlib
import enum
import io
import logging
import pickle
import random
from collections.abc import Iterator, Sequence
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.envs.registration import EnvSpec

from decpomdp.core.copying import Immutable

GLOBAL_GENERATORS = (random, np.random)
GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
SHARED = (type, FunctionType, ModuleType, enum.Enum, np.dtype, np.generic, logging.Logger)
SHARED_BY_ENVS = (Space, EnvSpec, Immutable, random.SystemRandom)
TYPE_FLAGS, OF_PYTHON_CLASS = 0b111 << 8, 0b110 << 8  # can be subclassed, on the heap, immutable
TWISTER_WORDS = 624  # the position of a Mersenne Twister that has just been seeded
MIXER = 0x9E3779B97F4A7C15_F39CC0605CEDC835  # spreads a seed over a state of 128 bits


class Snapshot:
    def __init__(self, original: object) -> None:
        self.shared: list[Any] = []
        self.generators: list[Any] = [*GLOBAL_GENERATORS]
        file = io.BytesIO()
        with contextlib.suppress(Exception):  # then copy() fails, but most generators are known
            _Pickler(file, self).dump(original)
        self.data = file.getvalue()

    def copy(self) -> Any:
        reader = _Unpickler(io.BytesIO(self.data))
        reader.shared = self.shared
        return reader.load()


def _shared(index: int) -> Any:
    """Stands for the look-up in Snapshot.shared, which _Unpickler puts in its place."""


def _set_attributes(target: object, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(target).update(attributes)
    for name, value in slots.items():
        object.__setattr__(target, name, value)


class _Code(Immutable):
    """Makes a function again, around other cells."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def __call__(self, *cells: CellType) -> FunctionType:
        return FunctionType(self.function.__code__, self.function.__globals__, None, None, cells)


def _fill_function(function: FunctionType, state: Any) -> None:
    function.__defaults__, function.__kwdefaults__, function.__dict__ = state


def _fill_cell(cell: CellType, contents: tuple[Any]) -> None:
    (cell.cell_contents,) = contents


def _as_view(array: np.ndarray) -> Any:
    """None unless it is a view of an array that can change."""
    base = array.base
    if not isinstance(base, np.ndarray) or not base.flags.writeable or base.dtype.hasobject:
        return None
    offset = array.ctypes.data - base.ctypes.data
    view = (np.ndarray, (array.shape, array.dtype, base, offset, array.strides))
    return view if base.flags.forc and array.size else None


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, snapshot: Snapshot) -> None:
        super().__init__(file, 4)
        self.snapshot = snapshot

    def reducer_override(self, thing: Any) -> Any:
        kind: Any = type(thing)
        if thing is _shared:
            return NotImplemented
        if kind is FunctionType and "<" in thing.__qualname__:  # a lambda, or made by a call
            state = thing.__defaults__, thing.__kwdefaults__, vars(thing)
            return _Code(thing), thing.__closure__ or (), state, None, None, _fill_function
        if kind is CellType and thing != CellType():  # which is empty
            return CellType, (), (thing.cell_contents,), None, None, _fill_cell
        if kind is np.ndarray and (view := _as_view(thing)):
            return view
        if issubclass(kind, SHARED + SHARED_BY_ENVS):
            return self._share(thing)
        if issubclass(kind, GENERATORS):
            self.snapshot.generators.append(getattr(thing, "bit_generator", thing))
            return self._share(thing)
        if kind.__new__ is object.__new__ and kind.__flags__ & TYPE_FLAGS == OF_PYTHON_CLASS:
            return object.__new__, (kind,), object.__getstate__(thing), None, None, _set_attributes
        try:
            reduced = thing.__reduce_ex__(4)
        except Exception:  # a lock, a file or a window
            return self._share(thing)
        return self._share(thing) if isinstance(reduced, str) else reduced

    def _share(self, thing: Any) -> Any:
        self.snapshot.shared.append(thing)
        return _shared, (len(self.snapshot.shared) - 1,)


class _Unpickler(pickle.Unpickler):
    shared: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _shared.__name__):
            return self.shared.__getitem__
        return super().find_class(module, name)


def seed_all(generators: Sequence[Any], seed: int, only: Sequence[int] | None = None) -> None:
    """Each gets a stream of its own. `only` lists some by their places."""
    for place in range(len(generators)) if only is None else only:
        generator, own = generators[place], (seed + 1 + (place << 32)) * MIXER % 2**128
        if type(generator) is np.random.PCG64:  # the usual one, and ten times quicker so
            state: Any = {"state": own, "inc": MIXER}
            generator.state = {
                "bit_generator": "PCG64",
                "state": state,
                "has_uint32": 0,
                "uinteger": 0,
            }
        elif isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(own).state
        else:
            generator.seed(own >> 96)


def position_of(generator: Any) -> Any:
    """It changes with every draw."""
    if isinstance(generator, np.random.BitGenerator):
        state = generator.state
        return state if type(generator) is np.random.PCG64 else pickle.dumps(state)
    if hasattr(generator, "getstate"):
        return generator.getstate()
    return pickle.dumps(generator.get_state(legacy=False))


def is_just_seeded(generator: Any) -> bool:
    """Whether nothing has been drawn from it since it was made or seeded."""
    if isinstance(generator, np.random.BitGenerator):
        fresh: Any = type(generator)
        return bool(position_of(fresh(generator.seed_seq)) == position_of(generator))
    if hasattr(generator, "getstate"):
        return bool(generator.getstate()[1][-1] == TWISTER_WORDS)
    return bool(generator.get_state(legacy=False)["state"].get("pos") == TWISTER_WORDS)


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    ours, numpys = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(ours)
        np.random.set_state(numpys)  # noqa: NPY002
