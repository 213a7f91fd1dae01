"""Finding the states that a planner can leave out: unreachable ones, and those with equal rows."""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import outcomes_of
from decpomdp.planners.kernels.evaluation.clusters import unit_hash
from decpomdp.planners.kernels.jit import leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Meter, Tables


@leaf
def breadth_first(
    tables: Tables, queue: Ints, count: int, steps: Ints, signature: Floats, meter: Meter
) -> None:
    """Search the states breadth first, from the first `count` in the queue.

    It fills in steps[state], the fewest steps that reach a state, which starts as NONE for those
    not in the queue. It also fills in signature[state], a hash that states with equal rows share.
    It ends early if the meter stops the work.
    """
    done = 0
    while done < count and not meter.stop[0]:
        state, done = queue[done], done + 1
        for joint_action in range(len(tables.reward)):
            total = tables.reward[joint_action, state]
            for outcome in outcomes_of(tables, joint_action, state):
                arrival = int(tables.next_state[outcome])
                total += tables.probability[outcome] * (
                    arrival + 1 / (tables.observation[outcome] + 2)
                )
                if steps[arrival] == NONE:
                    steps[arrival], queue[count], count = steps[state] + 1, arrival, count + 1
            signature[state] += total * unit_hash(joint_action)


@leaf
def confirm_twins(tables: Tables, states: Ints, twins: Ints, meter: Meter) -> None:
    """Make each of the states its own twin, unless its rows equal those of its supposed twin."""
    for index, state in enumerate(states):
        if twins[index] != state and (meter.stop[0] or not _same_rows(tables, state, twins[index])):
            twins[index] = state


@leaf
def _same_rows(tables: Tables, state: int, twin: int) -> bool:
    """Return whether two states have exactly the same outcomes under every joint action."""
    for row in range(state, tables.reward.size, len(tables.start)):
        begin, end, other = tables.first[row], tables.first[row + 1], row - state + twin
        if tables.first[other + 1] - tables.first[other] != end - begin:
            return False
        for offset in range(end - begin):
            one, two = unsigned(begin + offset), unsigned(tables.first[other] + offset)
            if (
                tables.next_state[one] != tables.next_state[two]
                or tables.observation[one] != tables.observation[two]
                or tables.probability[one] != tables.probability[two]
                or tables.outcome_reward[one] != tables.outcome_reward[two]
            ):
                return False
    return True
