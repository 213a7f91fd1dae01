"""Writing a .dpomdp file in the strict syntax that the MADP toolbox reads."""

import itertools
import operator
import re
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, run_starts
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.matrices import Matrices
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table

_RESERVED = re.compile("uniform|identity", re.IGNORECASE)


def check_holds(names: Names, conditions: Conditions, explored: bool) -> None:
    """It does hold a terminal state, as one that is never left."""
    lacking = {
        "an explored env": explored,
        "first observations": conditions.opening is not None,
        "forbidden actions": conditions.allowed is not None,
        "so many joint observations": names.joint_observations > limits.JOINT_CHOICES,
    }
    if found := [what for what, needed in lacking.items() if needed]:
        raise DecPomdpError(f"a .dpomdp file cannot hold {found[0]}; save this model as .npz")


def model_lines(matrices: Matrices, start: Floats, discount: float) -> Iterator[str]:
    names, table = matrices.names, matrices.table
    states = _identifiers(names.states, "s")
    actions = [_identifiers(own, "a") for own in names.actions]
    observations = [_identifiers(own, "o") for own in names.observations]
    yield f"agents: {len(names.agents)}"
    yield f"discount: {discount!r}"
    yield "values: reward"
    yield f"states: {_declaration(states)}"
    yield "start:"
    yield " ".join(map(repr, start.tolist()))
    yield "actions:"
    yield from map(_declaration, actions)
    yield "observations:"
    yield from map(_declaration, observations)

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
                yield f"{keyword}: {action} : {states[row]} : {columns[column]} : {chance!r}"
    yield from _rewards(table, states, joint_actions, joint_observations)


def _rewards(
    table: Table, states: list[str], actions: list[str], observations: list[str]
) -> Iterator[str]:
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
            yield f"R: {actions[action]} : {states[state]} : {arrival} : {seen} : {amount!r}"


def _depth(block: Table) -> int:
    return next((depth for depth in (1, 2) if _groups(block, depth)[1].all()), 3)


def _groups(block: Table, depth: int) -> tuple[Ints, Flags]:
    """Where outcomes that agree in their first `depth` keys begin, and if they share a reward."""
    begins = run_starts(*(block.rows(), block.next_state, block.observation)[:depth])
    lowest = np.minimum.reduceat(block.reward, begins)
    return begins, lowest == np.maximum.reduceat(block.reward, begins)


def _identifiers(names: Sequence[str], prefix: str) -> list[str]:
    """Distinct names of a letter and then letters, digits, - and _. Plain indices stay."""
    if all(name == str(index) for index, name in enumerate(names)):
        return list(names)
    plain = [re.sub("[^A-Za-z0-9_-]+", "_", name) for name in names]
    plain = [new if new == old else new.strip("_") for new, old in zip(plain, names, strict=True)]
    plain = [
        name if name[:1].isalpha() and not _RESERVED.match(name) else f"{prefix}_{name}"
        for name in plain
    ]
    if len(set(plain)) < len(plain):
        return [f"{name}_{index}" for index, name in enumerate(plain)]
    return plain


def _declaration(names: list[str]) -> str:
    return str(len(names)) if names[0] == "0" else " ".join(names)
