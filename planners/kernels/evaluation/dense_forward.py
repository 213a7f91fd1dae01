"""The next occupancy from split tables, by way of a dense array [next joint node, next state]."""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.half_steps import (
    EntryChains,
    MovedMass,
    chains_of,
    clear,
    emissions_of,
    empty_moved_mass,
    move,
)
from decpomdp.planners.kernels.basics.indices import joint_action_at, product
from decpomdp.planners.kernels.basics.occupancy import empty_occupancy
from decpomdp.planners.kernels.bayesian.games import cases_of
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints
from decpomdp.planners.kernels.types import NONE, UNDERFLOW, Layer, Occupancy, Tables


@kernel
def advance_densely(
    tables: Tables, layer: Layer, occupancy: Occupancy, next_width: Ints, scratch: Scratch
) -> Occupancy:
    """Compute what `advance` does, for one joint node at a time.

    All mass at a joint node first passes through the transitions, and then as one through the
    emissions.
    """
    case, joint_nodes = cases_of(occupancy, scratch)
    chains, moved = chains_of(case, len(joint_nodes), scratch), empty_moved_mass(tables, 1, scratch)
    cells = floats(scratch, product(next_width), len(tables.start))
    successors = ints(scratch, len(tables.parts))
    for index, nodes in enumerate(joint_nodes):
        joint_action = joint_action_at(tables, layer, nodes)
        if joint_action != NONE:
            _move_chain(tables, joint_action, occupancy, chains, index, moved)
            _find_successors(tables, layer, nodes, next_width, successors)
            _observe(tables, joint_action, moved, successors, cells)
            clear(moved)
    following = empty_occupancy(_count_entries(cells), len(next_width), scratch)
    _list_entries(cells, next_width, ints(scratch, len(next_width)), following)
    return following


@leaf
def _move_chain(
    tables: Tables,
    joint_action: int,
    occupancy: Occupancy,
    chains: EntryChains,
    group: int,
    moved: MovedMass,
) -> None:
    """Pass all entries of one group through the transitions, into column 0 of `moved`."""
    link = chains.head[group]
    while link:
        entry = unsigned(link - 1)
        move(tables, joint_action, occupancy.state[entry], occupancy.mass[entry], moved, 0)
        link = chains.link[entry]


@leaf
def _find_successors(
    tables: Tables, layer: Layer, nodes: Ints, next_width: Ints, successors: Ints
) -> None:
    """Write the next joint node after each joint observation, or NONE if any agent's edge is."""
    successors[0], size, stride = 0, 1, 1
    for agent in range(len(nodes) - 1, -1, -1):
        for obs in range(tables.observations[agent] - 1, -1, -1):
            edge, target = layer.next_node[agent, nodes[agent], obs], successors[obs * size :]
            for later in range(size):  # the joint observations of the later agents
                lost = (edge == NONE) | (successors[later] == NONE)
                target[later] = NONE if lost else edge * stride + successors[later]
        size, stride = size * tables.observations[agent], stride * next_width[agent]


@leaf
def _observe(
    tables: Tables, joint_action: int, moved: MovedMass, successors: Ints, cells: Floats
) -> None:
    """Pass the moved mass through the emissions, and add it to cells[next joint node, state]."""
    _, observation, probability = tables.emissions
    for state in moved.states[: moved.used[0]]:
        mass = moved.mass[unsigned(state), 0]
        for emission in emissions_of(tables, joint_action, state):
            successor = successors[observation[emission]]
            if successor != NONE:
                cells[unsigned(successor), unsigned(state)] += mass * probability[emission]


@leaf
def _count_entries(cells: Floats) -> int:
    count = 0
    for joint_node in range(len(cells)):
        for state in range(cells.shape[1]):
            count += cells[joint_node, state] >= UNDERFLOW
    return count


@leaf
def _list_entries(cells: Floats, width: Ints, nodes: Ints, following: Occupancy) -> None:
    """Write the cells that have mass as entries. `nodes` is zeros, to count through joint nodes."""
    count = 0
    for joint_node in range(len(cells)):
        for state in range(cells.shape[1]):
            if cells[joint_node, state] >= UNDERFLOW:
                following.state[count], following.mass[count] = state, cells[joint_node, state]
                for agent in range(len(nodes)):
                    following.node[count, agent] = nodes[agent]
                count += 1
        for agent in range(len(nodes) - 1, -1, -1):
            nodes[agent] = nodes[agent] + 1 if nodes[agent] + 1 < width[agent] else 0
            if nodes[agent]:
                break
