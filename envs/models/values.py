"""Users' own values, such as states and observations: as text, and as JSON."""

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

LONGEST_ARRAY, LONGEST_TEXT = 64, 200  # entries and letters, past which a digest stands for them
EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class Opaque:
    """Stands for an object that could not be stored. It has the same text."""

    text: str

    def stands_for(self, value: Any) -> bool:
        """Unlike ==, it is safe with arrays."""
        return isinstance(value, Opaque) and value.text == self.text


def text_of(value: Any) -> str:
    """Equal for equal contents, in any process. Lists, tuples and arrays are not told apart."""
    try:
        text = _text(value)
    except RecursionError:
        raise DecPomdpError(f"{value!r:.80} refers to itself; use numbers and arrays") from None
    return text if len(text) <= LONGEST_TEXT else f"{text[:60]}... #{_digest(text.encode())}"


def _text(value: Any) -> str:
    if type(value) in (int, str, bytes) or value is None:
        return repr(value)
    if isinstance(value, np.ndarray):
        if value.size > LONGEST_ARRAY and value.dtype.kind in "biuf":
            return _large_array(value)
        if value.dtype.kind in "biuf":
            return _small_array(value.dtype, value.shape, value.tobytes())
        return _text(value.tolist())
    if isinstance(value, numbers.Real | np.bool_):
        number: Any = value
        return str(int(number) if float(number).is_integer() else number)
    if isinstance(value, str):
        return str.__repr__(value)
    if isinstance(value, Sequence):
        return f"[{' '.join(map(_text, value))}]"
    if isinstance(value, Mapping):
        pairs = (f"{_text(key)}: {_text(own)}" for key, own in value.items())
        telling = sorted(pairs, key=lambda pair: (pair.startswith("'action_mask'"), pair))
        return f"{{{', '.join(telling)}}}"
    if isinstance(value, Set):
        return f"{{{' '.join(sorted(map(_text, value)))}}}"
    return _object(value)


def _object(value: Any) -> str:
    if isinstance(value, Opaque):
        return value.text
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if hasattr(value, "__array__"):
        return _text(np.asarray(value))
    fields = None if callable(value) else object.__getstate__(value)  # a repr may leave some out
    return repr(value) if fields is None else type(value).__name__ + _text(fields)


@lru_cache(maxsize=2**16)
def _small_array(kind: np.dtype[Any], shape: tuple[int, ...], data: bytes) -> str:
    array = np.frombuffer(data, kind).reshape(shape)
    return _text(list(array) if shape else array[()])


def _large_array(array: np.ndarray) -> str:
    if array.dtype.itemsize < 8 or array.dtype.kind == "f" or np.abs(array).max() < EXACT_FLOATS:
        array = array.astype(np.float64) + 0.0  # no negative zeros
    return f"[{'x'.join(map(str, array.shape))} #{_digest(array.tobytes())}]"


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


def to_json(value: Any) -> Any:
    """docs/formats.md describes the result. An object of any other class keeps only its text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: value.ravel().tolist(), "dtype": value.dtype.name, "shape": value.shape}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Mapping):
        return {"dict": [[to_json(key), to_json(own)] for key, own in value.items()]}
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
            return {from_json(key): from_json(own) for key, own in pairs}
        case {"text": str(text)}:
            return Opaque(text)
    for container in (list, tuple, frozenset):
        if container.__name__ in given:
            return container(map(from_json, given[container.__name__]))
    raise ValueError(f"{given!r:.60} is no value")


def portable(value: Any) -> Any:
    """A copy that can go to another process: a whole one if possible."""
    try:
        return pickle.loads(pickle.dumps(value))
    except Exception:
        return from_json(to_json(value))
