"""Reading all that an env holds, as a text for each attribute, to see what a key leaves out."""

import enum
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cache, partial
from io import IOBase
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from decpomdp.envs.builders.exploring.snapshots import GENERATOR_TYPES, SHARED_TYPES
from decpomdp.envs.models.values import text_of
from decpomdp.envs.wrappers import is_among

Attributes = dict[str, str]  # by a path such as "env.players[0].score"

SCALARS = (int, float, complex, str, bytes, type(None), np.generic, enum.Enum)
CONTAINERS = (list, tuple, deque, set, frozenset, dict)
LIBRARIES = {"decpomdp", "gymnasium", "numpy", "pettingzoo", "supersuit", *sys.stdlib_module_names}
MAX_DEPTH = 30  # anything deeper is some library's machinery, or a linked history
MAX_OBJECTS = 2000  # for the same reason
MAX_STATE_ENTRIES = 64  # a larger global or class attribute is taken to be a fixed table
UNREADABLE = "(unread)"  # this path is present if some part could not be looked into
# What these hold depends on how long they have been in use, and has no effect on an episode.
CHECKING_WRAPPERS: dict[str, tuple[str, ...]] = {
    "gymnasium": ("OrderEnforcing", "PassiveEnvChecker")
}


def attributes_of(root: object, table: object = None, lengths: bool = False) -> Attributes:
    """Read the objects, closures and classes that a root leads to, and the globals that they use.

    Random number generators, spaces and models are left out, and so is a fixed `table`. With
    `lengths`, each list of plain values also gives its length, under the path that length_of names.
    """
    attributes: Attributes = {}
    visited: dict[int, Any] = {}  # by id; keeping each alive keeps its id from being reused
    queue: deque[tuple[str, Any, int]] = deque([("", root, 0)])
    while queue:
        path, value, depth = queue.popleft()
        if table is not None and value is table:
            continue
        if _is_plain(value) and not _is_record(value):
            attributes[path.removeprefix(".")] = text_of(value)
            if lengths and isinstance(value, list):
                attributes[length_of(path.removeprefix("."))] = str(len(value))
        elif depth > MAX_DEPTH or len(visited) > MAX_OBJECTS or _hides_its_state(value):
            attributes[UNREADABLE] = ""
        elif id(value) not in visited:
            visited[id(value)] = value
            queue += [(path + suffix, child, depth + 1) for suffix, child in _children(value)]
        else:
            attributes[path.removeprefix(".")] = f"object {[*visited].index(id(value))}"
    return attributes


def length_of(path: str) -> str:
    return f"len({path})"


def _is_record(value: Any) -> bool:
    """Whether a value is a small dict with names for keys, whose items count as attributes."""
    small = isinstance(value, dict) and 0 < len(value) <= MAX_STATE_ENTRIES
    return small and all(isinstance(key, str) for key in value)


def _is_plain(value: Any, depth: int = 0) -> bool:
    """Whether a value is a scalar, a numeric array, or a container of only such values."""
    if isinstance(value, SCALARS):
        return True
    if hasattr(type(value), "__array__"):
        of_numbers = getattr(value, "dtype", object) != np.dtype(object)
        return of_numbers and not getattr(value, "requires_grad", False)
    if not isinstance(value, CONTAINERS) or depth > MAX_DEPTH:
        return False
    parts = [*value, *value.values()] if isinstance(value, dict) else value
    return all(_is_plain(part, depth + 1) for part in parts)


def _children(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the values that a value holds, each after the suffix that it adds to the path."""
    if isinstance(value, FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            yield f".{name}", _cell_contents(cell)
    elif isinstance(value, MethodType):
        yield ".__self__", value.__self__
    elif isinstance(value, partial):
        yield ".args", (value.func, value.args, value.keywords)
    elif isinstance(value, np.ndarray):
        yield "", value.tolist()
    elif isinstance(value, Mapping):
        yield from ((f"[{text_of(key)}]", part) for key, part in value.items())
    elif isinstance(value, CONTAINERS):
        yield from ((f"[{index}]", part) for index, part in enumerate(value))
    elif is_among(value, CHECKING_WRAPPERS):
        yield ".env", value.env
    elif not isinstance(value, SHARED_TYPES + GENERATOR_TYPES):
        kind: Any = type(value)
        state: Any = object.__getstate__(value) if _is_python_object(kind) else None
        for fields in state if isinstance(state, tuple) else [state]:
            yield from ((f".{name}", part) for name, part in (fields or {}).items())
        for owner, namespace, name in _shared_names(kind):
            if _may_hold_state(part := namespace.get(name)):
                yield f".({owner}.{name})", part


def _hides_its_state(value: Any) -> bool:
    """Whether a value is a coroutine, an iterator, or a compiled object such as a game engine."""
    kind: Any = type(value)
    if isinstance(value, Iterator) and not isinstance(value, IOBase):
        return not _is_python_object(kind)
    compiled = kind.__new__ is not object.__new__ and not isinstance(value, (*CONTAINERS, type))
    return compiled and kind.__module__.partition(".")[0] not in LIBRARIES


def _cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is empty
        return None


def _may_hold_state(value: Any) -> bool:
    """Whether a global or class attribute is a few plain values, or an object of the user's."""
    if isinstance(value, np.ndarray):
        return value.size <= MAX_STATE_ENTRIES
    if isinstance(value, CONTAINERS):
        return len(value) <= MAX_STATE_ENTRIES
    kind: Any = type(value)
    from_user = kind.__module__.partition(".")[0] not in LIBRARIES or kind is SimpleNamespace
    return value is not None if isinstance(value, SCALARS) else from_user and not callable(value)


@cache
def _is_python_object(kind: type) -> bool:
    return hasattr(kind, "__slots__") or kind.__dictoffset__ != 0


@cache
def _shared_names(kind: type) -> list[tuple[str, Mapping[str, Any], str]]:
    """List the class attributes and globals that a class may use, as (owner, namespace, name)."""
    bases = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in LIBRARIES]
    members = [getattr(member, "fget", member) for base in bases for member in vars(base).values()]
    functions = [member for member in members if isinstance(member, FunctionType)]
    namespaces: dict[tuple[str, str], Mapping[str, Any]] = {}
    for function in functions:  # the list grows by those that they call in the same module
        for name in _names_in(function.__code__):
            namespaces[function.__module__, name] = function.__globals__
            namespaces.update({(base.__name__, name): vars(base) for base in bases})
            helper = function.__globals__.get(name)
            if (
                getattr(helper, "__globals__", None) is function.__globals__
                and helper not in functions
            ):
                functions.append(helper)  # type: ignore[arg-type]
    return [(owner, namespace, name) for (owner, name), namespace in namespaces.items()]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
