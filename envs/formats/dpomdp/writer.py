"""Writing a .dpomdp file in the strict syntax that MADP reads, or a .pomdp file in Cassandra's."""

import itertools
import operator
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Floats, Ints, run_starts
from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath, plain_name, write_file
from decpomdp.envs.models.matrices import Matrices
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel

_MADP_RESERVED = re.compile("(?i:uniform|identity)|(agents|discount|actions|observations|[TOR])$")
_POMDP_RESERVED = ("values", "states", "reward", "cost", "start", "include", "exclude", "reset")
_WHY_NOT = {".pomdp": "a .pomdp file has one agent", ".npz": "an .npz file takes no .gz"}


def write(path: FilePath, model: TableModel) -> None:
    """Write a .pomdp file if the name asks for one and there is one agent, and else a .dpomdp."""
    name = plain_name(path)
    if name.endswith(".zsposg"):  # the reader would refuse it
        raise DecPomdpError(f"{path}: a .zsposg file is a zero-sum game; let it end in .dpomdp")
    _check_fits_format(model)
    is_pomdp = len(model.agents) == 1 and name.endswith(".pomdp")
    for suffix, reason in _WHY_NOT.items():
        if name.endswith(suffix) and not is_pomdp:
            warning = f"{path} is written in the .dpomdp format, since {reason}"
            warnings.warn(warning, stacklevel=4)  # the line that called save
    matrices = Matrices(model.names, model.table, model.conditions)
    lines = _model_lines(matrices, model.start, model.discount, is_pomdp)
    write_file(path, (line + "\n" for line in lines))


def _check_fits_format(model: TableModel) -> None:
    """Refuse what the format cannot hold. A terminal state fits, as one that is never left."""
    unsupported = {
        "an explored env": model.horizon is not None,
        "first observations": model.conditions.opening is not None,
        "forbidden actions": model.conditions.allowed is not None,
        "so many joint observations": model.names.joint_observations > limits.JOINT_CHOICES,
    }
    for feature, present in unsupported.items():
        if present:
            raise DecPomdpError(
                f"a .dpomdp or .pomdp file cannot hold {feature}; save this model as .npz"
            )


def _model_lines(
    matrices: Matrices, start: Floats, discount: float, is_pomdp: bool
) -> Iterator[str]:
    names = matrices.names
    reserved = _POMDP_RESERVED if is_pomdp else ()
    states = identifiers(names.states, "s", reserved)
    actions = [identifiers(of_agent, "a", reserved) for of_agent in names.actions]
    observations = [identifiers(of_agent, "o", reserved) for of_agent in names.observations]
    before_number = " " if is_pomdp else " : "
    format_number = _without_exponent if is_pomdp else repr

    if not is_pomdp:
        yield f"agents: {len(names.agents)}"
    yield f"discount: {format_number(discount)}"
    yield "values: reward"
    yield f"states: {_declaration(states)}"
    start_lines = ["start:", " ".join(map(format_number, start.tolist()))]
    agent_lines = ["actions:", *map(_declaration, actions)]
    agent_lines += ["observations:", *map(_declaration, observations)]
    yield from agent_lines + start_lines if is_pomdp else start_lines + agent_lines

    if len(names.agents) == 1 and not is_pomdp:  # MADP takes a lone action only by its number
        actions = [[*map(str, range(names.joint_actions))]]
        observations = [[*map(str, range(names.joint_observations))]]
    joint_actions = [" ".join(parts) for parts in itertools.product(*actions)]
    joint_observations = [
        " ".join(map(operator.getitem, observations, parts))
        for parts in names.observation_parts().tolist()
    ]
    tables = {"T": (matrices.transitions, states), "O": (matrices.observations, joint_observations)}
    for keyword, (matrix_of, columns) in tables.items():
        for joint_index, joint_action in enumerate(joint_actions):
            matrix = matrix_of(joint_index).tocoo()
            probabilities = np.minimum(matrix.data, 1.0).tolist()
            for row, column, probability in zip(matrix.row, matrix.col, probabilities, strict=True):
                fields = f"{joint_action} : {states[row]} : {columns[column]}"
                yield f"{keyword}: {fields}{before_number}{format_number(probability)}"
    for fields, reward in _rewards(matrices.table, states, joint_actions, joint_observations):
        yield f"R: {fields}{before_number}{format_number(reward)}"


def _rewards(
    table: Table, states: list[str], actions: list[str], observations: list[str]
) -> Iterator[tuple[str, float]]:
    """Yield the fields and the number of each R: line, with as many wildcards as the model allows.

    Outcomes that differ in nothing but their reward share their mean, which keeps every value.
    """
    depth = max(_reward_depth(block) for _, block in table.blocks())
    for first_row, block in table.blocks():
        rows = first_row + block.rows()
        begins, is_constant = _outcome_groups(block, depth)
        mean = np.add.reduceat(block.probability * block.reward, begins)
        mean /= np.add.reduceat(block.probability, begins)
        rewards = np.where(is_constant, block.reward[begins], mean)
        nonzero = rewards != 0
        for outcome, reward in zip(begins[nonzero], rewards[nonzero].tolist(), strict=True):
            action, state = divmod(rows[outcome], len(states))
            next_state = states[block.next_state[outcome]] if depth > 1 else "*"
            observation = observations[block.observation[outcome]] if depth > 2 else "*"
            yield f"{actions[action]} : {states[state]} : {next_state} : {observation}", reward


def _reward_depth(block: Table) -> int:
    """Count how many of the row, the next state and the observation the reward depends on."""
    return next((depth for depth in (1, 2) if _outcome_groups(block, depth)[1].all()), 3)


def _outcome_groups(block: Table, depth: int) -> tuple[Ints, Flags]:
    """Group outcomes by the first `depth` of their row, next state and observation.

    Return where each group begins, and whether all its outcomes have the same reward.
    """
    begins = run_starts(*(block.rows(), block.next_state, block.observation)[:depth])
    lowest = np.minimum.reduceat(block.reward, begins)
    return begins, lowest == np.maximum.reduceat(block.reward, begins)


def identifiers(names: Sequence[str], prefix: str, reserved: Sequence[str] = ()) -> list[str]:
    """Respell names so that MADP reads them: a letter, and then letters, digits, - and _.

    A name that is reserved or begins otherwise gets the prefix. The names 0, 1, 2, ... stay.
    """
    if all(name == str(index) for index, name in enumerate(names)):
        return list(names)
    plain = [re.sub("[^A-Za-z0-9_-]+", "_", name) for name in names]
    plain = [new if new == old else new.strip("_") for new, old in zip(plain, names, strict=True)]
    plain = [
        name
        if name[:1].isalpha() and not _MADP_RESERVED.match(name) and name not in reserved
        else f"{prefix}_{name}"
        for name in plain
    ]
    # The new names must be distinct. Nor may one equal another's old name, or a policy that MADP
    # prints would have two readings.
    while len(set(plain)) < len(plain) or set(names).intersection(
        new for new, old in zip(plain, names, strict=True) if new != old
    ):
        plain = [f"{name}_{index}" for index, name in enumerate(plain)]
    return plain


def _declaration(names: list[str]) -> str:
    """List the names, or give their count if they are only indices."""
    return str(len(names)) if names[0] == "0" else " ".join(names)


def _without_exponent(value: float) -> str:
    """Format a number in full, because not every reader of .pomdp files takes an exponent."""
    text = repr(value)
    return np.format_float_positional(value, trim="0") if "e" in text else text
