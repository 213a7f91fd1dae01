"""Converting users' values, such as states and observations, to text and to JSON."""

import enum
import hashlib
import numbers
import pickle
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError

MAX_LISTED_ENTRIES = 64  # a digest stands for a larger array
MAX_TEXT_LENGTH = 200  # and for the end of a longer text
MAX_EXACT_INTEGER = 2**53  # a float64 holds every integer up to this


@dataclass(frozen=True)
class Opaque:
    """A stand-in for an object that could not be stored, with the same text as that object."""

    text: str

    def stands_for(self, value: Any) -> bool:
        """Whether a value equals this one. Unlike ==, it is safe with arrays."""
        return isinstance(value, Opaque) and value.text == self.text


def text_of(value: Any) -> str:
    """Give a value a text that depends only on its contents, and is the same in any process.

    Lists, tuples and arrays are not told apart.
    """
    try:
        text = _text(value)
    except RecursionError:
        raise DecPomdpError(f"{value!r:.80} refers to itself; use numbers and arrays") from None
    return text if len(text) <= MAX_TEXT_LENGTH else f"{text[:60]}... #{_digest(text.encode())}"


def _text(value: Any) -> str:
    if type(value) in (int, str, bytes) or value is None:
        return repr(value)
    if isinstance(value, np.ndarray):
        if value.size > MAX_LISTED_ENTRIES and value.dtype.kind in "biuf":
            return _large_array_text(value)
        if value.dtype.kind in "biuf":
            return _small_array_text(value.dtype, value.shape, value.tobytes())
        return _text(value.tolist())
    if isinstance(value, numbers.Real | np.bool_):
        number: Any = value
        return str(int(number) if float(number).is_integer() else number)
    if isinstance(value, str):
        return str.__repr__(value)
    if isinstance(value, Sequence):
        return f"[{' '.join(map(_text, value))}]"
    if isinstance(value, Mapping):
        pairs = (f"{_text(key)}: {_text(item)}" for key, item in value.items())
        mask_last = sorted(pairs, key=lambda pair: (pair.startswith("'action_mask'"), pair))
        return f"{{{', '.join(mask_last)}}}"
    if isinstance(value, Set):
        return f"{{{' '.join(sorted(map(_text, value)))}}}"
    return _object_text(value)


def _object_text(value: Any) -> str:
    if isinstance(value, Opaque):
        return value.text
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if hasattr(value, "__array__"):
        return _text(np.asarray(value))
    fields = None if callable(value) else object.__getstate__(value)  # a repr may leave some out
    return repr(value) if fields is None else type(value).__name__ + _text(fields)


@lru_cache(maxsize=2**16)
def _small_array_text(kind: np.dtype[Any], shape: tuple[int, ...], data: bytes) -> str:
    array = np.frombuffer(data, kind).reshape(shape)
    return _text(list(array) if shape else array[()])


def _large_array_text(array: np.ndarray) -> str:
    if (
        array.dtype.itemsize < 8
        or array.dtype.kind == "f"
        or np.abs(array).max() < MAX_EXACT_INTEGER
    ):
        array = array.astype(np.float64) + 0.0  # no negative zeros
    return f"[{'x'.join(map(str, array.shape))} #{_digest(array.tobytes())}]"


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


def to_json(value: Any) -> Any:
    """Encode a value as docs/formats.md describes. An unknown object keeps only its text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: value.ravel().tolist(), "dtype": value.dtype.name, "shape": value.shape}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Mapping):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    for container in (list, tuple, frozenset):
        if isinstance(value, container):
            return {container.__name__: [*map(to_json, value)]}
    return {"text": _text(value)}


def from_json(given: Any) -> Any:
    match given:
        case None | bool() | int() | float() | str():
            return given
        case {"dtype": str(kind), "shape": shape} if np.dtype(kind).kind in "biuf":
            array = np.array(given.get("array", given.get("scalar")), kind).reshape(shape)
            return array if "array" in given else array[()]
        case {"bytes": str(digits)}:
            return bytes.fromhex(digits)
        case {"dict": list(pairs)}:
            return {from_json(key): from_json(item) for key, item in pairs}
        case {"text": str(text)}:
            return Opaque(text)
    for container in (list, tuple, frozenset):
        if container.__name__ in given:
            return container(map(from_json, given[container.__name__]))
    raise ValueError(f"{given!r:.60} is no value")


def portable(value: Any) -> Any:
    """Copy a value so that it can go to another process. What cannot be pickled becomes Opaque."""
    try:
        return pickle.loads(pickle.dumps(value))
    except Exception:
        return from_json(to_json(value))
