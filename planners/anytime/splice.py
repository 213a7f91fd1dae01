"""Splices: the first layers of one policy, a layer that joins them, and the last of another.

Sweeps cannot shift a policy in time, so at long horizons they stall in the wrong rhythm. A splice
can, and the two policies may be for any horizons.
"""

import numpy as np

from decpomdp.planners.anytime.sweep import rewire
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import copied, layer_at
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.responses import improve_layer
from decpomdp.planners.kernels.types import NONE, Flags, Floats, Graph, Layer, Occupancies, Tables, Values
from decpomdp.planners.kernels.values import back_up, terminal_values


@kernel
def best_joint(
    tables: Tables,
    head: Graph,
    occupancies: Occupancies,
    earned: Floats,
    tail: Graph,
    handicap: Floats,
    stop: Flags,
) -> tuple[int, Layer]:
    """Try a joint at each step where handicap[step] is finite, and subtract that from its value.

    The horizon is len(handicap), and the tail ends there. Returns the best step and its layer.
    """
    horizon, future = len(handicap), terminal_values(tables)
    shift = horizon - len(tail.width)
    earliest = 0
    while earliest < horizon and handicap[earliest] == np.inf:
        earliest += 1
    best, best_step, best_layer = -np.inf, NONE, copied(layer_at(head, 0))
    for step in range(horizon - 1, earliest - 1, -1):
        if stop[0]:
            break
        if handicap[step] < np.inf:
            layer, occupancy = copied(layer_at(head, step)), occupancy_at(occupancies, step)
            rewire(tables, layer, occupancy, future)
            onward, _ = improve_layer(tables, layer, occupancy, future)
            value = earned[step] + tables.discount**step * onward - handicap[step]
            if value > best:
                best, best_step, best_layer = value, step, layer
        if step > earliest:
            future = back_up(tables, layer_at(tail, step - shift), future, step)
    return best_step, best_layer


@kernel
def values_through(tables: Tables, graph: Graph, future: Values, first_step: int, stop: Flags) -> Values:
    """The values of a stretch's first layer, from those after its last. Useless if stopped."""
    for step in range(len(graph.width) - 1, -1, -1):
        if stop[0]:
            break
        future = back_up(tables, layer_at(graph, step), future, first_step + step)
    return future
