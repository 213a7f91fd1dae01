"""A model's own table, with each outcome's reward, in the form that this folder's kernels take."""

from typing import NamedTuple

import numpy as np

from decpomdp.envs.models.model import Model
from decpomdp.envs.models.table import Table
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import unsigned
from decpomdp.planners.kernels.types import Floats, Ints


class Dynamics(NamedTuple):
    table: Table
    start: Floats
    actions: Ints  # [agent] how many
    parts: Ints  # [joint observation, agent]
    discount: float


def dynamics_of(model: Model) -> Dynamics:
    names = model.names
    return Dynamics(
        model.table,
        model.start,
        np.array(names.action_counts),
        names.observation_parts(),
        model.discount,
    )


def first_states(model: Model, episodes: int, rng: np.random.Generator) -> Ints:
    return rng.choice(len(model.start), episodes, p=model.start)


@kernel
def draw_outcome(first: Ints, probability: Floats, row: int, draw: float) -> int:
    """The outcome of a row that a draw from 0 to 1 picks."""
    outcome, last = first[row], first[row + 1] - 1
    while outcome < last and draw >= probability[unsigned(outcome)]:
        draw -= probability[unsigned(outcome)]
        outcome += 1
    return unsigned(outcome)
