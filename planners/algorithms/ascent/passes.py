"""Coordinate ascent on a layered policy, in passes from its last layer to its first."""

import math
from typing import NamedTuple

from numpy.random import Generator

from decpomdp.planners.algorithms.ascent.refill import (
    PreviousStep,
    Tries,
    random_index,
    refill,
    thin_out,
)
from decpomdp.planners.kernels.basics.layers import branch_out, copied, copy_layer, layer_at
from decpomdp.planners.kernels.basics.occupancy import heaviest, occupancy_at
from decpomdp.planners.kernels.basics.rounding import beats, gains
from decpomdp.planners.kernels.basics.tidy import tidy
from decpomdp.planners.kernels.bayesian.games import alternate, blank_rule, game_of
from decpomdp.planners.kernels.evaluation.backward import backed_up, states_by
from decpomdp.planners.kernels.evaluation.forward import advance, roll_forward
from decpomdp.planners.kernels.extensions import by_reference
from decpomdp.planners.kernels.improvement.best_responses import improve_layer
from decpomdp.planners.kernels.improvement.point_backup import too_large_to_write
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import HEAP, Scratch, new_scratch, spare
from decpomdp.planners.kernels.types import (
    Layer,
    Layers,
    Meter,
    Occupancies,
    Occupancy,
    Tables,
    Values,
)

DROP_EVERY = 4  # after so many passes without gain, nodes are dropped to make room
DROP_SHARE = 0.1
FEWEST_PASSES = 2  # the first adds nodes, and the second puts them to use
HOPED_GAINS = 4  # an ascent gives up unless so many more gains like its last would bring it
RIVAL_MARGIN = 0.005  # within this share of the rival
REWIRE_SHARE = 0.2  # of the layers try wholly new edges, which costs as much as the rest
NEW_ACTIONS_SHARE = 0.7  # of those also try a random joint action
GAME_ENTRIES = 400  # of an occupancy; the likeliest are enough to choose edges by

# The work of a pass, fitted to the time that it takes.
LAYER_WORK = 20_000
TRY_WORK = 6_000
NODE_WORK = 10
EDGE_WORK = 1500  # for each observation beyond the few that the others were fitted with
FEW_OBSERVATIONS = 24


@by_reference
class Boundary(NamedTuple):
    """What comes before and after the layers that are improved."""

    entry: Occupancy  # of the first layer
    exit: Values  # of the layer after the last


class AscentSettings(NamedTuple):
    passes: int  # at most
    work: float  # once the meter shows so much, no more than FEWEST_PASSES are made
    patience: int  # the most passes in a row without gain
    tries: Tries  # to refill each layer
    entries: int  # the most of an occupancy that a pass looks at
    rival: float  # the value to beat


def ascend(
    tables: Tables,
    policy: Layers,
    boundary: Boundary,
    settings: AscentSettings,
    rng: Generator,
    meter: Meter,
) -> float:
    """Improve the policy in place, by passes for as long as they pay.

    It ends as the best policy met, less its unvisited nodes. Returns its exact value, or -inf if
    the work was stopped before that was known.
    """
    trial = Layers._make(part.copy() for part in policy)
    steps, best_value, stalled = len(policy.width), -math.inf, 0
    for passes in range(settings.passes + 1):
        forward = roll_forward(
            tables, trial, boundary.entry, boundary.exit, settings.entries, meter
        )
        if math.isnan(forward.value):
            break
        hope = HOPED_GAINS * max(forward.value - best_value, 0.0)
        stalled = 0 if gains(forward.value, best_value, steps) else stalled + 1
        if forward.value > best_value:
            best_value = forward.value
            for kept, part in zip(policy, trial, strict=True):
                kept[...] = part
            tidy(policy, forward.visited, False)
        behind = best_value + hope + RIVAL_MARGIN * abs(best_value) < settings.rival
        give_up = passes >= FEWEST_PASSES and (meter.spent[0] > settings.work or behind)
        if stalled > settings.patience or passes == settings.passes or give_up:
            break
        drop = DROP_SHARE if (stalled + 1) % DROP_EVERY == 0 else 0.0
        backward_pass(
            tables, trial, forward.occupancies, boundary, settings.tries, drop, rng, meter
        )
    return best_value


@kernel
def backward_pass(
    tables: Tables,
    policy: Layers,
    occupancies: Occupancies,
    boundary: Boundary,
    tries: Tries,
    drop: float,
    rng: Generator,
    meter: Meter,
) -> None:
    """Improve each layer for its occupancy, then offer the layer before it new nodes to lead to.

    Changing a layer leaves the occupancies before it as they are, so unless nodes are dropped no
    value is lost.
    """
    future, memory = boundary.exit, new_scratch()
    for step in range(len(policy.width) - 1, -1, -1):
        if meter.stop[0]:
            break
        layer, occupancy = layer_at(policy, step), occupancy_at(occupancies, step)
        scratch = spare(memory)
        value, taken = improve_layer(tables, layer, occupancy, future, scratch)
        if step == 0 or rng.random() < REWIRE_SHARE:
            rewired = copied(tables, layer, scratch)
            _vary_actions(tables, rewired, occupancy, rng)
            rewired_value, rewired_taken = rewire(tables, rewired, occupancy, future, scratch)
            if beats(rewired_value, value):
                copy_layer(rewired, layer)
                taken = rewired_taken
        meter.spent[0] += _work(tables, occupancy, future, step, tries)
        if step > 0:
            previous = PreviousStep(layer_at(policy, step - 1), occupancy_at(occupancies, step - 1))
            thin_out(layer, taken, occupancy, previous.layer, drop, rng, scratch)
            refill(tables, layer, future, previous, tries, rng, meter, spare(memory))
            table = backed_up(tables, layer, future, step, spare(memory))
            future = Values(layer.width, table)


@kernel
def rewire(
    tables: Tables, layer: Layer, occupancy: Occupancy, future: Values, scratch: Scratch = HEAP
) -> tuple[float, Layer]:
    """Choose all the layer's edges afresh by a Bayesian game, and then call `improve_layer`."""
    (agents, room, observations), free = layer.next_node.shape, spare(scratch)
    likely, edges = heaviest(occupancy, GAME_ENTRIES, free), branch_out(layer, free)
    arrivals = heaviest(advance(tables, layer, likely, edges, free), GAME_ENTRIES, free)
    rule = blank_rule(agents, room * observations, free)
    alternate(game_of(arrivals, future, free), rule, free)
    for agent in range(agents):
        for node in range(layer.width[agent]):
            for obs in range(observations):
                layer.next_node[agent, node, obs] = max(rule[agent, node * observations + obs], 0)
    return improve_layer(tables, layer, occupancy, future, scratch)


@leaf
def _vary_actions(tables: Tables, layer: Layer, occupancy: Occupancy, rng: Generator) -> None:
    if len(occupancy.mass) and rng.random() < NEW_ACTIONS_SHARE:
        nodes = occupancy.node[random_index(len(occupancy.mass), rng)]
        for agent in range(len(nodes)):
            layer.action[agent, nodes[agent]] = random_index(tables.actions[agent], rng)


@leaf
def _work(tables: Tables, occupancy: Occupancy, future: Values, step: int, tries: Tries) -> float:
    """Return the work of one layer of a pass."""
    responses, edges = 0, 0
    for agent in range(len(future.width)):
        responses += tables.actions[agent] * (future.width[agent] + NODE_WORK)
        edges += future.width[agent] * max(tables.observations[agent] - FEW_OBSERVATIONS, 0)
    # A point backup whose games are too large to write out counts its work itself.
    written = 0 if too_large_to_write(tables, future) else tries.joint * len(tables.reward)
    backups = (states_by(tables, step) + written) * future.table.shape[1]
    sums = tables.row_work * (backups + 2 * len(occupancy.mass) * responses)
    return float(LAYER_WORK + TRY_WORK * (tries.joint + tries.single) + EDGE_WORK * edges + sums)
