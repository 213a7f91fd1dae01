"""Dominated actions, which a type need not try: another has the same outcomes and earns no less.

Walking into a wall, or waiting for one's turn, can be done in several ways. A search that tried
them all for each type would multiply its work by their number, type after type.
"""

from decpomdp.core.arrays import Ints
from decpomdp.planners.kernels.basics.indices import most_of, outcomes_of, strides
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.scratch import Scratch, heap, ints
from decpomdp.planners.kernels.types import NONE, Occupancy, Tables

MOST_ACTIONS = 62  # of an agent are compared, so that a set of them fits into the bits of a word


@kernel
def substitutes(tables: Tables) -> Ints:
    """Return for each [agent, state, action] the set of actions that are as good, as bits.

    An action is as good as another if it has the same outcomes and no less reward in that state,
    whatever the other agents do.
    """
    lasting, choices = heap(), most_of(tables.actions)
    bits = ints(lasting, len(tables.actions), len(tables.start), choices)
    for agent, stride in enumerate(strides(tables.actions, lasting)):
        count = tables.actions[agent]
        for state in range(len(tables.start)):
            for action in range(min(count, MOST_ACTIONS)):
                for other in range(min(count, MOST_ACTIONS)):
                    if other == action or _as_good(tables, state, stride, count, other, action):
                        bits[agent, state, action] |= 1 << other
    return bits


@leaf
def _as_good(tables: Tables, state: int, stride: int, count: int, other: int, action: int) -> bool:
    """Return whether `other` is as good as `action`, for the agent with this stride and count."""
    for earlier in range(0, len(tables.reward), stride * count):
        for rest in range(earlier, earlier + stride):
            ours, theirs = rest + action * stride, rest + other * stride
            rows = outcomes_of(tables, ours, state), outcomes_of(tables, theirs, state)
            if tables.reward[theirs, state] < tables.reward[ours, state] or len(rows[0]) != len(
                rows[1]
            ):
                return False
            for one, two in zip(rows[0], rows[1]):  # noqa: B905 (kernels have no strict)
                if (
                    tables.probability[one] != tables.probability[two]
                    or tables.next_state[one] != tables.next_state[two]
                    or tables.observation[one] != tables.observation[two]
                ):
                    return False
    return True


@kernel
def needless_actions(bits: Ints, occupancy: Occupancy, rule: Ints, scratch: Scratch) -> Ints:
    """Return 1 for each [agent, type, action] that is dominated in all states of that type.

    `bits` comes from `substitutes`. Of equally good actions the first stays, and a type whose
    action the rule has fixed keeps them all.
    """
    (agents, types), choices = rule.shape, bits.shape[2]
    lacking, needless = ints(scratch, agents, types, choices), ints(scratch, agents, types, choices)
    for agent in range(agents):
        for entry, state in enumerate(occupancy.state):
            for action in range(choices):
                lacking[agent, occupancy.node[entry, agent], action] |= ~bits[agent, state, action]
        for node in range(types):
            for action in range(min(choices, MOST_ACTIONS) if rule[agent, node] == NONE else 0):
                needless[agent, node, action] = _replaceable(lacking[agent, node], action)
    return needless


@leaf
def _replaceable(lacking: Ints, action: int) -> bool:
    """Return whether an action is dominated. lacking[action] has bits for those not as good."""
    for other in range(min(len(lacking), MOST_ACTIONS)):
        mutual = not lacking[other] >> action & 1
        if not lacking[action] >> other & 1 and (other < action or not mutual):
            return True
    return False
