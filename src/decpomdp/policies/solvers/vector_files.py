"""Files of alpha vectors: pomdp-solve's .alpha, and SARSOP's .policy.

Both solvers maximise, and number states and actions from 0 in the model file's order.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import text_blocks
from decpomdp.core.xml_files import Element, closed_elements
from decpomdp.envs.formats.dpomdp.syntax import is_count, parse_number
from decpomdp.envs.models.tabular import TableModel
from decpomdp.policies.solvers.vectors import Vectors

MOST_NUMBERS = 2**27  # in all vectors, which then take a gigabyte


def read_alpha(path: FilePath, model: TableModel) -> Vectors:
    """Read pairs of lines: an action, and then a number for each state."""
    actions, vectors = list[int](), list[Floats]()
    number = 0
    for number, words in numbered_lines(path):
        try:
            if len(actions) == len(vectors):
                if len(words) > 1:
                    raise DecPomdpError(f"expected an action alone, not {len(words)} numbers")
                actions.append(index_below("action", words[0], len(model.actions[0])))
            else:
                vectors.append(_numbers(words, len(model.states)))
                limits.check_size("numbers", len(vectors) * len(model.states), MOST_NUMBERS)
        except DecPomdpError as error:
            raise DecPomdpError(f"{path}, line {number}: {error}") from None
    if len(actions) > len(vectors):
        raise DecPomdpError(f"{path}, line {number}: this action has no vector after it")
    return Vectors(np.array(actions), np.zeros(len(actions), int), np.array(vectors))


def read_sarsop(path: FilePath, model: TableModel) -> Vectors:
    """Read <Vector> and <SparseVector> elements. In a sparse one, what is not given is 0."""
    dense: dict[int, Floats] = {}  # by the id of an element, whose text then need not be kept
    for element in closed_elements(path, "Policy"):
        if element.tag == "Vector":
            with element.blamed():
                dense[id(element)] = _numbers(words := element.words(), len(words))
            element.texts.clear()
    root = element
    if (kind := root.attributes.get("type", "value")) != "value":
        raise root.error(f"policies of type {kind!r:.60} are not read, only those of type 'value'")
    root.allow("AlphaVector", attributes=None)
    holder = root.one("AlphaVector")
    holder.allow("Vector", "SparseVector", attributes=None)
    length, parts = _sizes(holder, model)
    actions, seen = np.zeros((2, len(holder.children)), int)
    values = np.zeros((len(holder.children), length))
    for index, element in enumerate(holder.children):
        with element.blamed():
            element.allow("Entry", attributes=["action", "obsValue"])
            actions[index] = index_below(
                "action", element.attribute("action"), len(model.actions[0])
            )
            seen[index] = index_below("obsValue", element.attribute("obsValue"), parts)
            if element.tag == "SparseVector":
                _enter_sparse(element, values[index])
            elif len(vector := dense.pop(id(element))) == length:
                values[index] = vector
            else:
                raise DecPomdpError(f"it has {len(vector)} numbers, and vectorLength is {length}")
    for part in np.setdiff1d(np.arange(parts), seen)[:1]:
        raise holder.error(f"no vector has the obsValue {part}")
    return Vectors(actions, seen, values)


def _sizes(holder: Element, model: TableModel) -> tuple[int, int]:
    """Return the numbers of hidden and of seen parts, after checking all declared sizes."""
    sizes = {"numObsValue": 1, "numVectors": len(holder.children)}
    for name in ("vectorLength", *sizes.keys() & holder.attributes.keys()):
        if not is_count(word := holder.attribute(name)):
            raise holder.error(f"{name} must be a whole number, not {word!r:.60}")
        sizes[name] = int(word)
    length, parts, count = (sizes[name] for name in ("vectorLength", "numObsValue", "numVectors"))
    if length * parts != len(model.states):
        raise holder.error(
            f"this policy is for another model: it has {parts:,} x {length:,} states, and the "
            f"model has {len(model.states):,}"
        )
    if count != len(holder.children):
        raise holder.error(f"numVectors is {count:,}, but there are {len(holder.children):,}")
    with holder.blamed():
        limits.check_size("numbers", count * length, MOST_NUMBERS)
    return length, parts


def _enter_sparse(element: Element, vector: Floats) -> None:
    for entry in element.children:
        with entry.blamed():
            if len(words := entry.words()) != 2:
                raise DecPomdpError("an <Entry> holds an index and a number")
            vector[index_below("index", words[0], len(vector))] = _numbers(words[1:], 1)[0]


def numbered_lines(path: FilePath) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that has any."""
    lines = (line for block in text_blocks(path) for line in block.removesuffix("\n").split("\n"))
    return ((number, words) for number, line in enumerate(lines, 1) if (words := line.split()))


def index_below(kind: str, word: str, count: int) -> int:
    if not is_count(word) or int(word) >= count:
        raise DecPomdpError(f"the {kind} must be a number from 0 to {count - 1}, not {word!r:.60}")
    return int(word)


def _numbers(words: Sequence[str], states: int) -> Floats:
    if len(words) != states:
        raise DecPomdpError(
            f"this vector has {len(words):,} numbers, and the model has {states:,} states"
        )
    numbers = np.fromiter(map(parse_number, words), np.float64, len(words))
    if np.abs(numbers).max(initial=0) > limits.REWARD:
        raise DecPomdpError(f"a vector's numbers must lie within ±{limits.REWARD:g}")
    return numbers
