"""The process that graphs with cycles make of a model, for as long as they run.

A *situation* is a state with a node of each agent. If all agents follow their graphs, situations
form a Markov chain. If one is left free to act, they form a POMDP: that agent's own problem.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.choices import first_choices, next_choices, probability_of
from decpomdp.planners.kernels.forward import Tally, flow, is_full
from decpomdp.planners.kernels.indices import first_like, joint_action_at, outcomes_of
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Graphs, Meter, Process, Tables

OUTCOME_WORK = 15  # to find an outcome's situation by its hash


class Workspace(NamedTuple):
    """The entries of a row that lead to one situation are linked. A link is 1 + an entry."""

    nodes: Ints  # [agent]
    choices: Ints  # [agent]
    latest: Ints  # [situation] a link to the last entry that leads there
    earlier: Ints  # [entry] a link to the one before it


@leaf
def expand(
    tables: Tables,
    graphs: Graphs,
    free: int,
    tally: Tally,
    process: Process,
    space: Workspace,
    meter: Meter,
) -> bool:
    """Fill in the process, from the first situations of the tally. False if either lacks room.

    The free agent's graph has a node for each action, and all its edges lead to node 0.
    """
    (state, node, _), actions, situation = tally.entries, process.reward.shape[1], 0
    for first in range(tally.used[0]):
        first_like(state, node, tally.slots, first)
    while situation < tally.used[0] and not meter.stop[0]:
        for action in range(actions):
            row, more = situation * actions + action, True
            for agent in range(len(space.nodes)):
                space.nodes[agent] = action if agent == free else node[situation, agent]
            process.first[row + 1] = process.first[row]
            first_choices(graphs, space.nodes, space.choices)
            while more:
                chance = probability_of(graphs, space.choices)
                joint_action = joint_action_at(tables, graphs.choices, space.choices)
                reward = tables.reward[joint_action, state[situation]]
                process.reward[situation, action] += chance * reward
                for outcome in outcomes_of(tables, joint_action, state[situation]):
                    arrival = flow(tables, graphs.choices, space.choices, outcome, 1.0, tally)
                    if is_full(tally) or process.first[row + 1] == len(process.arrival):
                        return False
                    seen = 0 if free == NONE else tables.parts[tables.observation[outcome], free]
                    _enter(process, space, row, arrival, seen, chance * tables.probability[outcome])
                meter.spent[0] += OUTCOME_WORK * tables.mean_outcomes
                more = next_choices(graphs, space.nodes, space.choices) and not meter.stop[0]
        situation += 1
    return True


@inlined
def _enter(
    process: Process, space: Workspace, row: int, arrival: int, seen: int, chance: float
) -> None:
    begin, link = process.first[row], space.latest[unsigned(arrival)]
    while link > begin and process.observation[unsigned(link - 1)] != seen:
        link = space.earlier[unsigned(link - 1)]
    if link > begin:
        process.probability[unsigned(link - 1)] += chance
        return
    entry = unsigned(process.first[row + 1])
    process.arrival[entry], process.observation[entry] = arrival, seen
    process.probability[entry], space.earlier[entry] = chance, space.latest[unsigned(arrival)]
    process.first[row + 1] = space.latest[unsigned(arrival)] = process.first[row + 1] + 1


@leaf
def add_surprises(
    tables: Tables, graphs: Graphs, tally: Tally, values: Floats, choices: Ints, squares: Floats
) -> None:
    """For each situation of a chain, the mean square by which one step changes the expected return.

    The tally is as `expand` left it.
    """
    for situation in range(len(values)):
        state, nodes = tally.entries.state[situation], tally.entries.node[situation]
        more = first_choices(graphs, nodes, choices)
        while more:
            chance = probability_of(graphs, choices)
            joint_action = joint_action_at(tables, graphs.choices, choices)
            for outcome in outcomes_of(tables, joint_action, state):
                onward = values[flow(tables, graphs.choices, choices, outcome, 1.0, tally)]
                earned = tables.outcome_reward[outcome] + tables.discount * onward
                surprise = earned - values[situation]
                squares[situation] += chance * tables.probability[outcome] * surprise * surprise
            more = next_choices(graphs, nodes, choices)
