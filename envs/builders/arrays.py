"""Model.from_arrays: a model from dense NumPy arrays."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from decpomdp.core.arrays import Floats, Ints, slices
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.joining import SparseRows, joined
from decpomdp.envs.models.names import Labels, Names, by_agent
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.validation import Validator, floats


def model_from_arrays(
    transitions: ArrayLike,
    observation_probabilities: ArrayLike,
    rewards: ArrayLike,
    start: ArrayLike,
    actions: Sequence[Labels] | int,
    observations: Sequence[Labels] | int,
    states: Labels | None,
    agents: Sequence[str] | None,
    discount: float,
) -> TableModel:
    """Check dense arrays and build their model. Model.from_arrays describes the arguments."""
    start = floats("start", start)
    states = start.size if states is None else states
    names = Names.checked(states, *by_agent(actions, observations, agents))
    validator = Validator(names, start)
    state_count = len(names.states)
    full = (names.joint_actions, state_count, state_count, names.joint_observations)
    transitions = _checked_array("transitions", transitions, [full[:3]])
    likelihoods = _checked_array(
        "observation_probabilities", observation_probabilities, [full[:2] + full[3:]]
    )
    reward_array = _checked_array("rewards", rewards, [full[:2], full[:3], full])

    def reward(row: Ints, next_state: Ints, observation: Ints) -> Floats:
        index = (*np.divmod(row, state_count), next_state, observation)
        return reward_array[index[: reward_array.ndim]]

    table = joined(validator, _sparse_rows(transitions), _sparse_rows(likelihoods), reward)
    return TableModel(names, validator.start, table, discount)


def _checked_array(name: str, given: ArrayLike, shapes: list[tuple[int, ...]]) -> Floats:
    array = floats(name, given)
    if array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise DecPomdpError(f"{name} must have shape {wanted}, not {array.shape}")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise DecPomdpError(f"{name}{index} is {array[tuple(index)]}, not a finite number")
    return array


def _sparse_rows(array: Floats) -> SparseRows:
    return SparseRows.of(
        _nonzero(array.reshape(-1)), array.size // array.shape[-1], array.shape[-1]
    )


def _nonzero(flat: Floats) -> Iterator[tuple[Ints, Floats]]:
    for block in slices(len(flat)):
        cells = block.start + np.flatnonzero(flat[block])
        yield cells, flat[cells]
