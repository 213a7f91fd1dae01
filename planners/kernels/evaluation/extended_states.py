"""The Markov chain or POMDP that policy graphs with cycles make of a model.

An *extended state* is a state together with the nodes of the agents whose graphs are fixed. If all
agents follow their graphs, extended states form a Markov chain. If one agent is left free to act,
they form the POMDP in which that agent seeks its best response.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import find_or_insert, joint_action_at, outcomes_of
from decpomdp.planners.kernels.basics.joint_choices import (
    first_choices,
    next_choices,
    probability_of,
)
from decpomdp.planners.kernels.evaluation.forward import Tally, flow, is_full
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Graphs, Meter, Process, Tables

OUTCOME_WORK = 15  # of finding an outcome's extended state by its hash


class Workspace(NamedTuple):
    """The working memory of `expand`.

    Entries that lead to the same extended state form a linked list, so that a row can add up its
    duplicates. A link is 1 + an entry.
    """

    nodes: Ints  # [agent]
    choices: Ints  # [agent]
    latest: Ints  # [extended state] a link to the last entry that leads there
    earlier: Ints  # [entry] a link to the previous entry that leads to the same one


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
    """Fill in the process breadth first, from the extended states that the tally already holds.

    `free` is the agent that is left free, or NONE. Its graph must have one node for each action,
    with all edges leading to node 0. The tally numbers the extended states. Returns False if the
    tally or the process lacks room.
    """
    (state, node, _), actions, extended = tally.entries, process.reward.shape[1], 0
    for first in range(tally.used[0]):
        find_or_insert(state, node, tally.slots, first)
    while extended < tally.used[0] and not meter.stop[0]:
        for action in range(actions):
            row, more = extended * actions + action, True
            for agent in range(len(space.nodes)):
                space.nodes[agent] = action if agent == free else node[extended, agent]
            process.first[row + 1] = process.first[row]
            first_choices(graphs, space.nodes, space.choices)
            while more:
                chance = probability_of(graphs, space.choices)
                joint_action = joint_action_at(tables, graphs.choices, space.choices)
                reward = tables.reward[joint_action, state[extended]]
                process.reward[extended, action] += chance * reward
                for outcome in outcomes_of(tables, joint_action, state[extended]):
                    arrival = flow(tables, graphs.choices, space.choices, outcome, 1.0, tally)
                    if is_full(tally) or process.first[row + 1] == len(process.arrival):
                        return False
                    obs = 0 if free == NONE else tables.parts[tables.observation[outcome], free]
                    _add_entry(
                        process, space, row, arrival, obs, chance * tables.probability[outcome]
                    )
                meter.spent[0] += OUTCOME_WORK * tables.mean_outcomes
                more = next_choices(graphs, space.nodes, space.choices) and not meter.stop[0]
        extended += 1
    return True


@inlined
def _add_entry(
    process: Process, space: Workspace, row: int, arrival: int, obs: int, chance: float
) -> None:
    """Add probability to the row's entry for an arrival and observation, which may be new."""
    begin, link = process.first[row], space.latest[unsigned(arrival)]
    while link > begin and process.observation[unsigned(link - 1)] != obs:
        link = space.earlier[unsigned(link - 1)]
    if link > begin:
        process.probability[unsigned(link - 1)] += chance
        return
    entry = unsigned(process.first[row + 1])
    process.arrival[entry], process.observation[entry] = arrival, obs
    process.probability[entry], space.earlier[entry] = chance, space.latest[unsigned(arrival)]
    process.first[row + 1] = space.latest[unsigned(arrival)] = process.first[row + 1] + 1


@leaf
def add_squared_td_errors(
    tables: Tables, graphs: Graphs, tally: Tally, values: Floats, choices: Ints, squares: Floats
) -> None:
    """Add to squares[x] the mean squared temporal-difference error in each extended state x.

    That error is r + discount * values[x'] - values[x], in the Markov chain of the graphs. The
    tally must be as `expand` left it, and choices[agent] is working memory.
    """
    for extended in range(len(values)):
        state, nodes = tally.entries.state[extended], tally.entries.node[extended]
        more = first_choices(graphs, nodes, choices)
        while more:
            chance = probability_of(graphs, choices)
            joint_action = joint_action_at(tables, graphs.choices, choices)
            for outcome in outcomes_of(tables, joint_action, state):
                onward = values[flow(tables, graphs.choices, choices, outcome, 1.0, tally)]
                earned = tables.outcome_reward[outcome] + tables.discount * onward
                td_error = earned - values[extended]
                squares[extended] += chance * tables.probability[outcome] * td_error * td_error
            more = next_choices(graphs, nodes, choices)
