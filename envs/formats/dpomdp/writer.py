"""Writing a .dpomdp file in the strict syntax that MADP reads, or a .pomdp file in Cassandra's."""

import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, run_starts
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath, write_file
from decpomdp.envs.formats.dpomdp.foreign import check_writable, name_of, warn_of_misnaming
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.matrices import Matrices
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel

_RESERVED = re.compile("(?i:uniform|identity)|(agents|discount|actions|observations|[TOR])$")
_POMDP_KEYWORDS = ("values", "states", "reward", "cost", "start", "include", "exclude", "reset")


def write(path: FilePath, model: TableModel) -> None:
    check_writable(path)
    _check_holds(model.names, model.conditions, explored=model.horizon is not None)
    pomdp = len(model.agents) == 1 and name_of(path).endswith(".pomdp")
    if not pomdp:
        warn_of_misnaming(path)
    matrices = Matrices(model.names, model.table, model.conditions)
    lines = _model_lines(matrices, model.start, model.discount, pomdp)
    write_file(path, (line + "\n" for line in lines))


def _check_holds(names: Names, conditions: Conditions, explored: bool) -> None:
    """It does hold a terminal state, as one that is never left."""
    lacking = {
        "an explored env": explored,
        "first observations": conditions.opening is not None,
        "forbidden actions": conditions.allowed is not None,
        "so many joint observations": names.joint_observations > limits.JOINT_CHOICES,
    }
    if found := [what for what, needed in lacking.items() if needed]:
        raise DecPomdpError(
            f"a .dpomdp or .pomdp file cannot hold {found[0]}; save this model as .npz"
        )


def _model_lines(matrices: Matrices, start: Floats, discount: float, pomdp: bool) -> Iterator[str]:
    """With `pomdp`, the model has one agent."""
    names, table = matrices.names, matrices.table
    named = partial(identifiers, reserved=_POMDP_KEYWORDS if pomdp else ())
    states = named(names.states, "s")
    actions = [named(own, "a") for own in names.actions]
    observations = [named(own, "o") for own in names.observations]
    colon, figure = (" ", _positional) if pomdp else (" : ", repr)
    first = ["start:", " ".join(map(figure, start.tolist()))]
    yield from [] if pomdp else [f"agents: {len(names.agents)}"]
    yield f"discount: {figure(discount)}"
    yield "values: reward"
    yield f"states: {_declaration(states)}"
    choices = ["actions:", *map(_declaration, actions)]
    choices += ["observations:", *map(_declaration, observations)]
    yield from choices + first if pomdp else first + choices
    if len(names.agents) == 1 and not pomdp:  # MADP takes a lone action only by its number
        actions, observations = (
            [[*map(str, range(len(own)))]] for (own,) in (actions, observations)
        )

    joint_actions = [" ".join(parts) for parts in itertools.product(*actions)]
    joint_observations = [
        " ".join(map(operator.getitem, observations, own))
        for own in names.observation_parts().tolist()
    ]
    tables = {"T": (matrices.transitions, states), "O": (matrices.observations, joint_observations)}
    for keyword, (matrix_of, columns) in tables.items():
        for joint, action in enumerate(joint_actions):
            matrix = matrix_of(joint).tocoo()
            chances = np.minimum(matrix.data, 1.0).tolist()
            for row, column, chance in zip(matrix.row, matrix.col, chances, strict=True):
                fields = f"{action} : {states[row]} : {columns[column]}"
                yield f"{keyword}: {fields}{colon}{figure(chance)}"
    for fields, amount in _rewards(table, states, joint_actions, joint_observations):
        yield f"R: {fields}{colon}{figure(amount)}"


def _rewards(
    table: Table, states: list[str], actions: list[str], observations: list[str]
) -> Iterator[tuple[str, float]]:
    """Rewards by state, by next state or by observation: the first that the whole model allows.

    Outcomes that differ in nothing but their reward share their mean, which keeps every value.
    """
    depth = max(_depth(block) for _, block in table.blocks())
    for first_row, block in table.blocks():
        row, (begins, constant) = first_row + block.rows(), _groups(block, depth)
        mean = np.add.reduceat(block.probability * block.reward, begins)
        mean /= np.add.reduceat(block.probability, begins)
        reward = np.where(constant, block.reward[begins], mean)
        for entry, amount in zip(begins[reward != 0], reward[reward != 0].tolist(), strict=True):
            action, state = divmod(row[entry], len(states))
            arrival = states[block.next_state[entry]] if depth > 1 else "*"
            seen = observations[block.observation[entry]] if depth > 2 else "*"
            yield f"{actions[action]} : {states[state]} : {arrival} : {seen}", amount


def _depth(block: Table) -> int:
    return next((depth for depth in (1, 2) if _groups(block, depth)[1].all()), 3)


def _groups(block: Table, depth: int) -> tuple[Ints, Flags]:
    """Where outcomes that agree in their first `depth` keys begin, and if they share a reward."""
    begins = run_starts(*(block.rows(), block.next_state, block.observation)[:depth])
    lowest = np.minimum.reduceat(block.reward, begins)
    return begins, lowest == np.maximum.reduceat(block.reward, begins)


def identifiers(names: Sequence[str], prefix: str, reserved: Sequence[str] = ()) -> list[str]:
    """Distinct names of a letter and then letters, digits, - and _. Plain indices stay."""
    if all(name == str(index) for index, name in enumerate(names)):
        return list(names)
    plain = [re.sub("[^A-Za-z0-9_-]+", "_", name) for name in names]
    plain = [new if new == old else new.strip("_") for new, old in zip(plain, names, strict=True)]
    plain = [
        name
        if name[:1].isalpha() and not _RESERVED.match(name) and name not in reserved
        else f"{prefix}_{name}"
        for name in plain
    ]
    # Nor may one be another's own name, or a printed policy would have two readings.
    while len(set(plain)) < len(plain) or set(names).intersection(
        new for new, old in zip(plain, names, strict=True) if new != old
    ):
        plain = [f"{name}_{index}" for index, name in enumerate(plain)]
    return plain


def _declaration(names: list[str]) -> str:
    return str(len(names)) if names[0] == "0" else " ".join(names)


def _positional(value: float) -> str:
    """Not every reader of .pomdp files takes an exponent."""
    text = repr(value)
    return np.format_float_positional(value, trim="0") if "e" in text else text
