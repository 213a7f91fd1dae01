"""Copies of an env in mid-episode, and the seeding of its random number generators.

A snapshot is a pickle that never leaves its process, so it can refer to whatever need not or cannot
be copied. Generators are among those: every copy draws on the original's, which we seed and watch.
Objects are copied by their attributes, since an env built on EzPickle would be made anew instead.
Unlike a deep copy, a snapshot also keeps closures and array views tied to what they refer to.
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
GENERATOR_TYPES = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.RandomState,
    random.Random,
)
# Instances of these hold none of an episode's state, so copies share them with the original.
SHARED_TYPES = (
    *(type, FunctionType, ModuleType, enum.Enum, np.dtype, np.generic, logging.Logger),
    *(Space, EnvSpec, Immutable, random.SystemRandom),
)
TYPE_FLAGS_MASK = 0b111 << 8  # CPython's flags: can be subclassed, is on the heap, is immutable
PYTHON_CLASS_FLAGS = 0b110 << 8  # their values for a class that is written in Python
SEEDED_TWISTER_POSITION = 624  # where a Mersenne Twister stands when it has just been seeded
SEED_MULTIPLIER = 0x9E3779B97F4A7C15_F39CC0605CEDC835  # spreads a seed over 128 bits


class Snapshot:
    """An object as it is now, to be copied any number of times, and the generators that it uses.

    The copies share `table` with the original, so nothing may change that.
    """

    def __init__(self, original: object, table: object = None) -> None:
        self.table = table
        self.shared: list[Any] = []
        self.generators: list[Any] = [*GLOBAL_GENERATORS]
        file = io.BytesIO()
        with contextlib.suppress(Exception):  # then copy() fails, but most generators are known
            (_Pickler if table is None else _TableSharingPickler)(file, self).dump(original)
        self.data = file.getvalue()

    def copy(self) -> Any:
        reader = _Unpickler(io.BytesIO(self.data))
        reader.shared, reader.table = self.shared, self.table
        return reader.load()


def _shared(index: int) -> Any:
    """A placeholder in the pickle, which _Unpickler replaces by a look-up in Snapshot.shared."""


def _set_attributes(target: object, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(target).update(attributes)
    for name, value in slots.items():
        object.__setattr__(target, name, value)


class _FunctionMaker(Immutable):
    """Rebuilds a function around copies of its closure's cells."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def __call__(self, *cells: CellType) -> FunctionType:
        return FunctionType(self.function.__code__, self.function.__globals__, None, None, cells)


def _fill_function(function: FunctionType, state: Any) -> None:
    function.__defaults__, function.__kwdefaults__, function.__dict__ = state


def _fill_cell(cell: CellType, contents: tuple[Any]) -> None:
    (cell.cell_contents,) = contents


def _reduce_view(array: np.ndarray) -> Any:
    """Reduce a view to its base array for pickling. Return None if a plain copy will do."""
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

    def reducer_override(self, obj: Any) -> Any:
        kind: Any = type(obj)
        if obj is _shared:
            return NotImplemented
        if kind is FunctionType and "<" in obj.__qualname__:  # a lambda, or made by a call
            state = obj.__defaults__, obj.__kwdefaults__, vars(obj)
            return _FunctionMaker(obj), obj.__closure__ or (), state, None, None, _fill_function
        if kind is CellType and obj != CellType():  # it is not empty
            return CellType, (), (obj.cell_contents,), None, None, _fill_cell
        if kind is np.ndarray and (view := _reduce_view(obj)):
            return view
        if issubclass(kind, SHARED_TYPES):
            return self._share(obj)
        if issubclass(kind, GENERATOR_TYPES):
            self.snapshot.generators.append(getattr(obj, "bit_generator", obj))
            return self._share(obj)
        is_python_class = kind.__flags__ & TYPE_FLAGS_MASK == PYTHON_CLASS_FLAGS
        if is_python_class and kind.__new__ is object.__new__:
            return object.__new__, (kind,), object.__getstate__(obj), None, None, _set_attributes
        try:
            reduced = obj.__reduce_ex__(4)
        except Exception:  # a lock, a file or a window
            return self._share(obj)
        return self._share(obj) if isinstance(reduced, str) else reduced

    def _share(self, obj: Any) -> Any:
        self.snapshot.shared.append(obj)
        return _shared, (len(self.snapshot.shared) - 1,)


class _TableSharingPickler(_Pickler):
    """Also shares the table. A dict never reaches reducer_override, and this hook is slower."""

    def persistent_id(self, obj: Any) -> str | None:
        return "table" if obj is self.snapshot.table else None


class _Unpickler(pickle.Unpickler):
    shared: list[Any]
    table: object

    def persistent_load(self, pid: Any) -> Any:
        return self.table

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _shared.__name__):
            return self.shared.__getitem__
        return super().find_class(module, name)


def seed_all(generators: Sequence[Any], seed: int, only: Sequence[int] | None = None) -> None:
    """Give each generator a separate stream. `only` lists the indices of those to seed."""
    for index in range(len(generators)) if only is None else only:
        generator = generators[index]
        stream = (seed + 1 + (index << 32)) * SEED_MULTIPLIER % 2**128
        if type(generator) is np.random.PCG64:  # the usual kind; this way is ten times faster
            state: Any = {"state": stream, "inc": SEED_MULTIPLIER}
            generator.state = {
                "bit_generator": "PCG64",
                "state": state,
                "has_uint32": 0,
                "uinteger": 0,
            }
        elif isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(stream).state
        else:
            generator.seed(stream >> 96)


def generator_state(generator: Any) -> Any:
    """Return a generator's state, in a form that can be compared and changes with every draw."""
    if isinstance(generator, np.random.BitGenerator):
        state = generator.state
        return state if type(generator) is np.random.PCG64 else pickle.dumps(state)
    if hasattr(generator, "getstate"):
        return generator.getstate()
    return pickle.dumps(generator.get_state(legacy=False))


def is_just_seeded(generator: Any) -> bool:
    """Whether nothing has been drawn from a generator since it was made or seeded."""
    if isinstance(generator, np.random.BitGenerator):
        kind: Any = type(generator)
        return bool(generator_state(kind(generator.seed_seq)) == generator_state(generator))
    if hasattr(generator, "getstate"):
        return bool(generator.getstate()[1][-1] == SEEDED_TWISTER_POSITION)
    return bool(generator.get_state(legacy=False)["state"].get("pos") == SEEDED_TWISTER_POSITION)


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    """Restore the global generators of `random` and NumPy on leaving the block."""
    python_state = random.getstate()
    numpy_state = np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
