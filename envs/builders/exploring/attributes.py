"""All that an env holds, as a text for each attribute. That shows what a state key leaves out."""

import enum
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cache, partial
from io import IOBase
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from decpomdp.envs.builders.exploring.snapshots import GENERATORS, SHARED, SHARED_BY_ENVS
from decpomdp.envs.models.values import text_of

Attributes = dict[str, str]  # by a path such as "env.players[0].score"

SCALARS = (int, float, complex, str, bytes, type(None), np.generic, enum.Enum)
CONTAINERS = (list, tuple, deque, set, frozenset, dict)
LIBRARIES = {"decpomdp", "gymnasium", "numpy", "pettingzoo", "supersuit", *sys.stdlib_module_names}
DEEPEST, MOST_OBJECTS = 30, 2000  # past these lies some library's machinery, or a linked history
LARGEST_SHARED = 64  # entries of a global or a class's attribute. A larger one is a fixed table
UNREAD = "(unread)"  # the key of an entry that says that some part could not be looked into


def attributes_of(thing: object) -> Attributes:
    """Those of the objects, closures and classes that it leads to, and the globals that they use.

    Random number generators, spaces and models are left out.
    """
    found: Attributes = {}
    met: dict[int, Any] = {}  # keeping each alive keeps its id its own
    waiting: deque[tuple[str, Any, int]] = deque([("", thing, 0)])
    while waiting:
        path, value, depth = waiting.popleft()
        if _is_plain(value) and not _is_record(value):
            found[path.removeprefix(".")] = text_of(value)
        elif depth > DEEPEST or len(met) > MOST_OBJECTS or _hides_its_state(value):
            found[UNREAD] = ""
        elif id(value) not in met:
            met[id(value)] = value
            waiting += [(path + step, part, depth + 1) for step, part in _parts(value)]
        else:
            found[path.removeprefix(".")] = f"object {[*met].index(id(value))}"
    return found


def _is_record(value: Any) -> bool:
    """A small dict with names for keys holds attributes by another name."""
    small = isinstance(value, dict) and 0 < len(value) <= LARGEST_SHARED
    return small and all(isinstance(key, str) for key in value)


def _is_plain(value: Any, depth: int = 0) -> bool:
    if isinstance(value, SCALARS):
        return True
    if hasattr(type(value), "__array__"):
        of_numbers = getattr(value, "dtype", object) != np.dtype(object)
        return of_numbers and not getattr(value, "requires_grad", False)
    if not isinstance(value, CONTAINERS) or depth > DEEPEST:
        return False
    parts = [*value, *value.values()] if isinstance(value, dict) else value
    return all(_is_plain(part, depth + 1) for part in parts)


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """Each with the step of a path that leads to it."""
    if isinstance(value, FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            yield f".{name}", _contents(cell)
    elif isinstance(value, MethodType):
        yield ".__self__", value.__self__
    elif isinstance(value, partial):
        yield ".args", (value.func, value.args, value.keywords)
    elif isinstance(value, np.ndarray):
        yield "", value.tolist()
    elif isinstance(value, Mapping):
        yield from ((f"[{text_of(key)}]", part) for key, part in value.items())
    elif isinstance(value, CONTAINERS):
        yield from ((f"[{place}]", part) for place, part in enumerate(value))
    elif not isinstance(value, SHARED + SHARED_BY_ENVS + GENERATORS):
        kind: Any = type(value)
        state: Any = object.__getstate__(value) if _is_python_object(kind) else None
        for fields in state if isinstance(state, tuple) else [state]:
            yield from ((f".{name}", part) for name, part in (fields or {}).items())
        for home, namespace, name in _shared_names(kind):
            if _may_hold_state(part := namespace.get(name)):
                yield f".({home}.{name})", part


def _hides_its_state(value: Any) -> bool:
    """A coroutine, an iterator, or an object of a compiled library such as a game engine."""
    kind: Any = type(value)
    if isinstance(value, Iterator) and not isinstance(value, IOBase):
        return not _is_python_object(kind)
    compiled = kind.__new__ is not object.__new__ and not isinstance(value, (*CONTAINERS, type))
    return compiled and kind.__module__.partition(".")[0] not in LIBRARIES


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is empty
        return None


def _may_hold_state(value: Any) -> bool:
    """For a global or a class's attribute: a few plain values, or an object of the user's."""
    if isinstance(value, np.ndarray):
        return value.size <= LARGEST_SHARED
    if isinstance(value, CONTAINERS):
        return len(value) <= LARGEST_SHARED
    kind: Any = type(value)
    users = kind.__module__.partition(".")[0] not in LIBRARIES or kind is SimpleNamespace
    return value is not None if isinstance(value, SCALARS) else users and not callable(value)


@cache
def _is_python_object(kind: type) -> bool:
    return hasattr(kind, "__slots__") or kind.__dictoffset__ != 0


@cache
def _shared_names(kind: type) -> list[tuple[str, Mapping[str, Any], str]]:
    """Where the methods of the user's classes may keep things: in a class, or as globals."""
    bases = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in LIBRARIES]
    members = [getattr(member, "fget", member) for base in bases for member in vars(base).values()]
    functions = [member for member in members if isinstance(member, FunctionType)]
    found: dict[tuple[str, str], Mapping[str, Any]] = {}
    for function in functions:  # it grows by the functions that these call, of the same module
        for name in _names_in(function.__code__):
            found[function.__module__, name] = function.__globals__
            found.update({(base.__name__, name): vars(base) for base in bases})
            helper = function.__globals__.get(name)
            if (
                getattr(helper, "__globals__", None) is function.__globals__
                and helper not in functions
            ):
                functions.append(helper)  # type: ignore[arg-type]
    return [(home, namespace, name) for (home, name), namespace in found.items()]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
