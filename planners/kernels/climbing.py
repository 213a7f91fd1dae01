"""Hill climbing in the game after a joint action, without writing out its payoffs.

With many agents that game has far more joint choices than a climb ever looks at. This takes the
steps of `alternate`, and sums each payoff from the next states' values when it is needed.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.games import MOST_ROUNDS, choose_best, complete, others_choice
from decpomdp.planners.kernels.indices import descending, outcomes_of, strides
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.moving import move, nothing_moved, sightings_of
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Meter, Occupancy, Tables, Values

ROW_WORK = 0.4  # of a multiply-add along a row of values, which takes vector instructions


class Arrivals(NamedTuple):
    """Where a belief goes. A case is a joint observation that can occur."""

    case: Ints  # [arrival]
    state: Ints  # [arrival]
    mass: Floats  # [arrival]
    types: Ints  # [case, agent]
    chance: Floats  # [case]


@kernel
def arrivals_of(tables: Tables, belief: Occupancy, joint_action: int, scratch: Scratch) -> Arrivals:
    if tables.split:
        seen, state, mass = _sighted(tables, belief, joint_action, scratch)
    else:
        seen, state, mass = _listed(tables, belief, joint_action, scratch)
    most, cases = min(len(seen), len(tables.parts)), 0
    types, chance = ints(scratch, most, len(tables.actions)), floats(scratch, most)
    number = ints(scratch, len(tables.parts))  # counted from 1
    for arrival in range(len(seen)):
        joint = unsigned(seen[arrival])
        if not number[joint]:
            for agent in range(len(tables.actions)):
                types[cases, agent] = tables.parts[joint, agent]
            cases += 1
            number[joint] = cases
        seen[arrival] = number[joint] - 1
        chance[unsigned(seen[arrival])] += mass[arrival]
    return Arrivals(seen, state, mass, types[:cases], chance[:cases])


@kernel
def _listed(
    tables: Tables, belief: Occupancy, joint_action: int, scratch: Scratch
) -> tuple[Ints, Ints, Floats]:
    """The joint observation, next state and mass of each outcome."""
    count = 0
    for origin in belief.state:
        count += len(outcomes_of(tables, joint_action, origin))
    seen, state, mass, count = ints(scratch, count), ints(scratch, count), floats(scratch, count), 0
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            seen[count], state[count] = tables.observation[outcome], tables.next_state[outcome]
            mass[count], count = belief.mass[entry] * tables.probability[outcome], count + 1
    return seen, state, mass


@kernel
def _sighted(
    tables: Tables, belief: Occupancy, joint_action: int, scratch: Scratch
) -> tuple[Ints, Ints, Floats]:
    """The same from split tables, with no pair of an observation and a state twice."""
    moved, count = nothing_moved(tables, 1, scratch), 0
    for entry in range(len(belief.mass)):
        move(tables, joint_action, belief.state[entry], belief.mass[entry], moved, 0)
    for arrival in moved.states[: moved.used[0]]:
        count += len(sightings_of(tables, joint_action, arrival))
    seen, state, mass, count = ints(scratch, count), ints(scratch, count), floats(scratch, count), 0
    for arrival in moved.states[: moved.used[0]]:
        for sighting in sightings_of(tables, joint_action, arrival):
            seen[count], state[count] = tables.sightings.column[sighting], arrival
            mass[count] = moved.mass[arrival, 0] * tables.sightings.probability[sighting]
            count += 1
    return seen, state, mass


@kernel
def climb(arrivals: Arrivals, future: Values, rule: Ints, meter: Meter, scratch: Scratch) -> float:
    """Complete the rule, then let the agents respond to each other until none gains."""
    agents, stride = len(future.width), strides(future.width, scratch)
    payoff, others = floats(scratch, 1, future.table.shape[1]), ints(scratch, len(arrivals.chance))
    for case in descending(arrivals.chance, scratch):
        types = arrivals.types[case : case + 1]
        work = _pay_open_choices(arrivals, case, future, rule, stride, payoff[0])
        if work > 0:
            complete(Game(future.width, types, arrivals.chance, payoff), rule, stride, 0)
            meter.spent[0] += work
    value, settled, turn = 0.0, 0, 0
    while settled < agents and turn < MOST_ROUNDS * agents:
        agent = turn % agents
        earns = floats(spare(scratch), rule.shape[1], future.width[agent])
        for case in range(len(others)):
            others[case] = others_choice(rule, stride, arrivals.types[case], agent)
        _add_earnings(arrivals, future, others, agent, stride[agent], earns)
        value, changed = choose_best(rule, agent, earns)
        settled, turn = 1 if changed else settled + 1, turn + 1
        meter.spent[0] += len(arrivals.mass) * (future.width[agent] + 2)
    return value


@leaf
def _pay_open_choices(
    arrivals: Arrivals, case: int, future: Values, rule: Ints, stride: Ints, payoff: Floats
) -> float:
    """Write at least those payoffs of a case that the rule leaves open. Returns the work."""
    types, open_agents, last = arrivals.types[case], 0, 0
    for agent in range(len(types)):
        if rule[agent, types[agent]] == NONE:
            open_agents, last = open_agents + 1, agent
    if not open_agents:
        return 0.0
    begin, step = others_choice(rule, stride, types, last), stride[last]
    line, work = range(begin, begin + future.width[last] * step, step), float(len(arrivals.mass))
    for choice in line if open_agents == 1 else range(0, len(payoff), 1):
        payoff[choice] = 0.0
    for arrival in range(len(arrivals.mass)):
        if arrivals.case[arrival] == case:
            mass, values = arrivals.mass[arrival], future.table[arrivals.state[arrival]]
            if open_agents == 1:
                for choice in line:
                    payoff[choice] += mass * values[choice]
            else:
                for choice in range(len(payoff)):
                    payoff[choice] += mass * values[choice]
                work += ROW_WORK * len(payoff)
    return work


@leaf
def _add_earnings(
    arrivals: Arrivals, future: Values, others: Ints, agent: int, stride: int, earns: Floats
) -> None:
    """earns[type, choice] for one agent, where the others' part of each case's choice is given."""
    for arrival in range(len(arrivals.mass)):
        case, mass = unsigned(arrivals.case[arrival]), arrivals.mass[arrival]
        values, column = future.table[unsigned(arrivals.state[arrival])], unsigned(others[case])
        own = earns[unsigned(arrivals.types[case, unsigned(agent)])]
        for choice in range(len(own)):
            own[choice] += mass * values[column]
            column += unsigned(stride)
