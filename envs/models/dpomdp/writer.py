"""Writing a .dpomdp file in the strict syntax that the MADP toolbox reads."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp.core.arrays import run_starts
from decpomdp.core.files import FilePath, write_file
from decpomdp.envs.models.model import Model

_RESERVED = re.compile("uniform|identity", re.IGNORECASE)


def write_model(model: Model, path: FilePath) -> None:
    write_file(path, "\n".join(_lines(model)) + "\n")


def _lines(model: Model) -> Iterator[str]:
    states = _identifiers(model.states, "s")
    actions = [_identifiers(own, "a") for own in model.actions]
    observations = [_identifiers(own, "o") for own in model.observations]
    yield f"agents: {len(model.agents)}"
    yield f"discount: {model.discount!r}"
    yield "values: reward"
    yield f"states: {_declaration(states)}"
    yield "start:"
    yield " ".join(map(repr, model.start.tolist()))
    yield "actions:"
    yield from map(_declaration, actions)
    yield "observations:"
    yield from map(_declaration, observations)

    joint_actions = [" ".join(parts) for parts in itertools.product(*actions)]
    joint_observations = [" ".join(parts) for parts in itertools.product(*observations)]
    for keyword, matrix_of, columns in (
        ("T", model.transition_matrix, states),
        ("O", model.observation_matrix, joint_observations),
    ):
        for joint, action in enumerate(joint_actions):
            matrix = matrix_of(joint).tocoo()
            entries = zip(
                matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True
            )
            for row, column, chance in entries:
                place = f"{action} : {states[row]} : {columns[column]}"
                yield f"{keyword}: {place} : {min(chance, 1.0)!r}"
    yield from _rewards(model, states, joint_actions, joint_observations)


def _rewards(
    model: Model, states: list[str], actions: list[str], observations: list[str]
) -> Iterator[str]:
    """Rewards by state, by next state or by observation: the first that the whole model allows.

    Outcomes that differ in nothing but their reward share their mean, which keeps every value.
    """
    table = model.table
    keys = (table.rows(), table.next_state, table.observation)
    for depth in (1, 2, 3):
        begins = run_starts(*keys[:depth])
        lowest = np.minimum.reduceat(table.reward, begins)
        constant = lowest == np.maximum.reduceat(table.reward, begins)
        if constant.all():
            break
    mean = np.add.reduceat(table.probability * table.reward, begins)
    reward = np.where(constant, lowest, mean / np.add.reduceat(table.probability, begins))
    for entry, amount in zip(begins[reward != 0], reward[reward != 0].tolist(), strict=True):
        action, state = divmod(keys[0][entry], len(states))
        arrival = states[table.next_state[entry]] if depth > 1 else "*"
        seen = observations[table.observation[entry]] if depth > 2 else "*"
        yield f"R: {actions[action]} : {states[state]} : {arrival} : {seen} : {amount!r}"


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
