"""Sweeps: coordinate ascent on a stretch of layers, from the last to the first."""

import math
from typing import NamedTuple

from numpy.random import Generator

from decpomdp.planners.algorithms.anytime.refill import refill, thin_out
from decpomdp.planners.kernels.games import blank_rule, climb_rule, game_of
from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import branch_out, copied, copy_layer, layer_at
from decpomdp.planners.kernels.occupancy import advance, heaviest, occupancy_at, roll_forward
from decpomdp.planners.kernels.responses import improve_layer
from decpomdp.planners.kernels.tidy import drop_nodes
from decpomdp.planners.kernels.types import (
    Flags,
    Graph,
    Layer,
    Occupancies,
    Occupancy,
    Tables,
    Values,
)
from decpomdp.planners.kernels.values import back_up, states_by

DROP = 0.1  # the share of nodes to drop, in every fourth sweep without gain
REWIRE = 0.2  # the share of layers in which a sweep tries wholly new edges
GAME_ENTRIES = 400  # of the occupancy that rewire sets up a game for


class Stretch(NamedTuple):
    """What surrounds some layers of a policy. It may be all of them."""

    step: int  # of the first layer
    entry: Occupancy  # of the first layer
    exit: Values  # of the layer after the last


class Style(NamedTuple):
    sweeps: int  # at most
    patience: int  # sweeps without gain
    joint_tries: int  # a layer; see refill
    single_tries: int
    most: int  # entries of an occupancy to look at


def climb(
    tables: Tables, graph: Graph, stretch: Stretch, style: Style, rng: Generator, stop: Flags
) -> tuple[float, float]:
    """Sweep until that no longer pays, and leave the best graph met, less its unvisited nodes.

    Returns its exact value (-inf if stopped before it was known) and a measure of the work done.
    """
    trial = Graph(*(part.copy() for part in graph))
    steps, best, stalled, work = len(graph.width), -math.inf, 0, 0.0
    for sweeps in range(style.sweeps + 1):
        course = roll_forward(tables, trial, stretch.entry, stretch.exit, style.most, stop)
        if math.isnan(course.value):
            break
        stalled = 0 if course.value > best + tables.noise * steps else stalled + 1
        if course.value > best:
            best = course.value
            for kept, part in zip(graph, trial, strict=True):
                kept[...] = part
            drop_nodes(graph, course.visited)
        if stalled > style.patience or sweeps == style.sweeps:
            break
        drop = DROP if stalled % 4 == 3 else 0.0
        work += sweep(tables, trial, course.occupancies, stretch, style, drop, rng, stop)
    return best, work


@kernel
def sweep(
    tables: Tables,
    graph: Graph,
    occupancies: Occupancies,
    stretch: Stretch,
    style: Style,
    drop: float,
    rng: Generator,
    stop: Flags,
) -> float:
    """Improve each layer for its occupancy, then offer the layer before it new nodes to lead to.

    Changing a layer leaves the occupancies before it as they are, so unless nodes are dropped no
    value is lost. Returns a measure of the work done.
    """
    future, work = stretch.exit, 0.0
    for step in range(len(graph.width) - 1, -1, -1):
        if stop[0]:
            break
        layer, occupancy = layer_at(graph, step), occupancy_at(occupancies, step)
        value, taken = improve_layer(tables, layer, occupancy, future)
        if step == 0 or rng.random() < REWIRE:
            rival = copied(layer)
            _vary_actions(tables, rival, occupancy, rng)
            rival_value, rival_taken = rewire(tables, rival, occupancy, future)
            if rival_value > value + tables.noise:
                copy_layer(rival, layer)
                taken = rival_taken
        work += _work(tables, occupancy, future, stretch.step + step, style)
        if step > 0:
            previous, before = layer_at(graph, step - 1), occupancy_at(occupancies, step - 1)
            thin_out(layer, taken, occupancy, previous, drop, rng)
            refill(
                tables,
                layer,
                future,
                previous,
                before,
                style.joint_tries,
                style.single_tries,
                rng,
                stop,
            )
            future = back_up(tables, layer, future, stretch.step + step)
    return work


@kernel
def rewire(
    tables: Tables, layer: Layer, occupancy: Occupancy, future: Values
) -> tuple[float, Layer]:
    """Choose all the layer's edges afresh, as a game of the whole team; then improve_layer."""
    agents, room, observations = layer.next_node.shape
    edges = branch_out(layer)
    arrivals = advance(tables, layer, heaviest(occupancy, GAME_ENTRIES), edges)
    rule = blank_rule(agents, room * observations)
    climb_rule(game_of(heaviest(arrivals, GAME_ENTRIES), future), rule)
    for agent in range(agents):
        for node in range(layer.width[agent]):
            for seen in range(observations):
                layer.next_node[agent, node, seen] = max(rule[agent, node * observations + seen], 0)
    return improve_layer(tables, layer, occupancy, future)


@kernel
def _vary_actions(tables: Tables, layer: Layer, occupancy: Occupancy, rng: Generator) -> None:
    """Give the nodes of one entry a random joint action."""
    if len(occupancy.mass) and rng.random() < 0.7:
        entry = int(rng.random() * len(occupancy.mass))
        for agent in range(len(layer.width)):
            layer.action[agent, occupancy.node[entry, agent]] = int(
                rng.random() * tables.actions[agent]
            )


@kernel
def _work(tables: Tables, occupancy: Occupancy, future: Values, step: int, style: Style) -> float:
    """Roughly the nanoseconds that a layer takes, counted and not timed so that runs repeat."""
    outcomes, responses = len(tables.probability) / tables.reward.size, 0
    for agent in range(len(future.width)):
        responses += tables.actions[agent] * (future.width[agent] + 10)
    backups = (
        states_by(tables, step) + style.joint_tries * len(tables.reward)
    ) * future.table.shape[1]
    tries = style.joint_tries + style.single_tries
    return float(
        20_000 + 6_000 * tries + outcomes * (backups + 2 * len(occupancy.mass) * responses)
    )
