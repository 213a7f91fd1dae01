"""Which states a planner can leave out, and the table without them."""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import scrambled
from decpomdp.planners.kernels.indices import outcomes_of
from decpomdp.planners.kernels.jit import leaf, unsigned
from decpomdp.planners.kernels.types import NONE, Meter, Tables


@leaf
def breadth_first(
    tables: Tables, queue: Ints, count: int, steps: Ints, signature: Floats, meter: Meter
) -> None:
    """From the first states in the queue, fill in the steps to each that can be reached, and a
    number that states with equal rows share. It ends early if stopped."""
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
            signature[state] += total * scrambled(joint_action)


@leaf
def confirm_twins(tables: Tables, states: Ints, twins: Ints, meter: Meter) -> None:
    """A state whose rows are not those of its supposed twin becomes its own."""
    for index, state in enumerate(states):
        if twins[index] != state and (meter.stop[0] or not _same(tables, state, twins[index])):
            twins[index] = state


@leaf
def _same(tables: Tables, state: int, twin: int) -> bool:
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
