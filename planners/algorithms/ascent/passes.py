"""Coordinate ascent on a window of layers, in passes from the last to the first."""

import math
from typing import NamedTuple

from numpy.random import Generator

from decpomdp.planners.algorithms.ascent.refill import Previous, Tries, below, refill, thin_out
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

DROP, DROP_EVERY = 0.1, 4  # after so many passes without gain, this share of the nodes makes way
FEWEST_PASSES = 2  # the first adds nodes, and the second puts them to use
HOPE, NEAR = 4, 0.005  # we give up unless so many more such gains would come so near the rival
REWIRE = 0.2  # the share of layers that try wholly new edges, which costs as much as the rest
NEW_ACTIONS = 0.7  # the share of those that try a random joint action with them
GAME_ENTRIES = 400  # the likeliest are enough to choose edges by
LAYER_WORK, TRY_WORK, NODE_WORK = 20_000, 6_000, 10  # fitted to the time that a pass takes


@by_reference
class Window(NamedTuple):
    """What surrounds some layers of a policy. It may be all of them."""

    step: int  # of the first layer
    entry: Occupancy  # of the first layer
    exit: Values  # of the layer after the last


class Settings(NamedTuple):
    passes: int  # at most
    work: float  # once the meter shows so much, no more than FEWEST_PASSES are made
    patience: int  # passes without gain
    tries: Tries  # to refill each layer
    entries: int  # of an occupancy, that a pass looks at
    rival: float  # the value to beat


def ascend(
    tables: Tables, policy: Layers, window: Window, settings: Settings, rng: Generator, meter: Meter
) -> float:
    """Make passes while they pay, and leave the best policy met, less its unvisited nodes.

    Returns its exact value, or -inf if stopped before that was known.
    """
    trial = Layers._make(part.copy() for part in policy)
    steps, best, stalled = len(policy.width), -math.inf, 0
    for passes in range(settings.passes + 1):
        forward = roll_forward(tables, trial, window.entry, window.exit, settings.entries, meter)
        if math.isnan(forward.value):
            break
        hope = HOPE * max(forward.value - best, 0.0)
        stalled = 0 if gains(forward.value, best, steps) else stalled + 1
        if forward.value > best:
            best = forward.value
            for kept, part in zip(policy, trial, strict=True):
                kept[...] = part
            tidy(policy, forward.visited, False)
        behind = best + hope + NEAR * abs(best) < settings.rival
        spent = passes >= FEWEST_PASSES and (meter.spent[0] > settings.work or behind)
        if stalled > settings.patience or passes == settings.passes or spent:
            break
        drop = DROP if (stalled + 1) % DROP_EVERY == 0 else 0.0
        backward_pass(tables, trial, forward.occupancies, window, settings.tries, drop, rng, meter)
    return best


@kernel
def backward_pass(
    tables: Tables,
    policy: Layers,
    occupancies: Occupancies,
    window: Window,
    tries: Tries,
    drop: float,
    rng: Generator,
    meter: Meter,
) -> None:
    """Improve each layer for its occupancy, then offer the layer before it new nodes to lead to.

    Changing a layer leaves the occupancies before it as they are, so unless nodes are dropped no
    value is lost.
    """
    future, memory = window.exit, new_scratch()
    for step in range(len(policy.width) - 1, -1, -1):
        if meter.stop[0]:
            break
        layer, occupancy = layer_at(policy, step), occupancy_at(occupancies, step)
        scratch = spare(memory)
        value, taken = improve_layer(tables, layer, occupancy, future, scratch)
        if step == 0 or rng.random() < REWIRE:
            rival = copied(tables, layer, scratch)
            _vary_actions(tables, rival, occupancy, rng)
            rival_value, rival_taken = rewire(tables, rival, occupancy, future, scratch)
            if beats(rival_value, value):
                copy_layer(rival, layer)
                taken = rival_taken
        meter.spent[0] += _work(tables, occupancy, future, window.step + step, tries)
        if step > 0:
            previous = Previous(layer_at(policy, step - 1), occupancy_at(occupancies, step - 1))
            thin_out(layer, taken, occupancy, previous.layer, drop, rng, scratch)
            refill(tables, layer, future, previous, tries, rng, meter, spare(memory))
            table = backed_up(tables, layer, future, window.step + step, spare(memory))
            future = Values(layer.width, table)


@kernel
def rewire(
    tables: Tables, layer: Layer, occupancy: Occupancy, future: Values, scratch: Scratch = HEAP
) -> tuple[float, Layer]:
    """Choose all the layer's edges afresh, as a game of the whole team; then improve_layer."""
    (agents, room, observations), own = layer.next_node.shape, spare(scratch)
    likely, edges = heaviest(occupancy, GAME_ENTRIES, own), branch_out(layer, own)
    arrivals = heaviest(advance(tables, layer, likely, edges, own), GAME_ENTRIES, own)
    rule = blank_rule(agents, room * observations, own)
    alternate(game_of(arrivals, future, own), rule, own)
    for agent in range(agents):
        for node in range(layer.width[agent]):
            for seen in range(observations):
                layer.next_node[agent, node, seen] = max(rule[agent, node * observations + seen], 0)
    return improve_layer(tables, layer, occupancy, future, scratch)


@leaf
def _vary_actions(tables: Tables, layer: Layer, occupancy: Occupancy, rng: Generator) -> None:
    if len(occupancy.mass) and rng.random() < NEW_ACTIONS:
        nodes = occupancy.node[below(len(occupancy.mass), rng)]
        for agent in range(len(nodes)):
            layer.action[agent, nodes[agent]] = below(tables.actions[agent], rng)


@leaf
def _work(tables: Tables, occupancy: Occupancy, future: Values, step: int, tries: Tries) -> float:
    responses = 0
    for agent in range(len(future.width)):
        responses += tables.actions[agent] * (future.width[agent] + NODE_WORK)
    # A point backup that does not write its games counts its own work.
    written = 0 if too_large_to_write(tables, future) else tries.joint * len(tables.reward)
    backups = (states_by(tables, step) + written) * future.table.shape[1]
    sums = tables.row_work * (backups + 2 * len(occupancy.mass) * responses)
    return float(LAYER_WORK + TRY_WORK * (tries.joint + tries.single) + sums)
