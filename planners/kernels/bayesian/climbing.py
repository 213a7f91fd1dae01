"""Alternating best responses in the game after a joint action, without building its payoffs.

In that game types are observations and choices are next nodes, as in `observation_game`. With many
agents it has far more joint choices than local search ever looks at. This takes the steps of
`alternate`, and sums each payoff from the next states' values when it is needed.
"""

from typing import NamedTuple

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.half_steps import emissions_of, empty_moved_mass, move
from decpomdp.planners.kernels.basics.indices import descending, outcomes_of, strides
from decpomdp.planners.kernels.bayesian.games import (
    MOST_ROUNDS,
    choose_best,
    complete_case,
    others_choice,
)
from decpomdp.planners.kernels.jit import kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Meter, Occupancy, Tables, Values

MULTIPLY_ADD_WORK = 0.4  # along a row of values, where it takes vector instructions


class Arrivals(NamedTuple):
    """The distribution P(s', o | b, a) after a belief b and a joint action a, as a list.

    A case is a joint observation that can occur.
    """

    case: Ints  # [arrival]
    state: Ints  # [arrival] the next state
    mass: Floats  # [arrival]
    types: Ints  # [case, agent] the agent's observation
    chance: Floats  # [case] its probability


@kernel
def arrivals_of(tables: Tables, belief: Occupancy, joint_action: int, scratch: Scratch) -> Arrivals:
    """List the next states and joint observations that follow a belief and a joint action."""
    if tables.split:
        case, state, mass = _arrivals_by_emission(tables, belief, joint_action, scratch)
    else:
        case, state, mass = _arrivals_by_outcome(tables, belief, joint_action, scratch)
    most, cases = min(len(case), len(tables.parts)), 0
    types, chance = ints(scratch, most, len(tables.actions)), floats(scratch, most)
    number = ints(scratch, len(tables.parts))  # [joint observation] 1 + its case
    # `case` holds joint observations until this loop replaces each with its number.
    for arrival in range(len(case)):
        joint_obs = unsigned(case[arrival])
        if not number[joint_obs]:
            for agent in range(len(tables.actions)):
                types[cases, agent] = tables.parts[joint_obs, agent]
            cases += 1
            number[joint_obs] = cases
        case[arrival] = number[joint_obs] - 1
        chance[unsigned(case[arrival])] += mass[arrival]
    return Arrivals(case, state, mass, types[:cases], chance[:cases])


@kernel
def _arrivals_by_outcome(
    tables: Tables, belief: Occupancy, joint_action: int, scratch: Scratch
) -> tuple[Ints, Ints, Floats]:
    """Return the joint observation, next state and mass of each outcome of the belief's states."""
    count = 0
    for origin in belief.state:
        count += len(outcomes_of(tables, joint_action, origin))
    obs, state, mass, count = ints(scratch, count), ints(scratch, count), floats(scratch, count), 0
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            obs[count], state[count] = tables.observation[outcome], tables.next_state[outcome]
            mass[count], count = belief.mass[entry] * tables.probability[outcome], count + 1
    return obs, state, mass


@kernel
def _arrivals_by_emission(
    tables: Tables, belief: Occupancy, joint_action: int, scratch: Scratch
) -> tuple[Ints, Ints, Floats]:
    """Return each joint observation and next state once, with its mass, from split tables."""
    moved, count = empty_moved_mass(tables, 1, scratch), 0
    for entry in range(len(belief.mass)):
        move(tables, joint_action, belief.state[entry], belief.mass[entry], moved, 0)
    for arrival in moved.states[: moved.used[0]]:
        count += len(emissions_of(tables, joint_action, arrival))
    obs, state, mass, count = ints(scratch, count), ints(scratch, count), floats(scratch, count), 0
    for arrival in moved.states[: moved.used[0]]:
        for emission in emissions_of(tables, joint_action, arrival):
            obs[count], state[count] = tables.emissions.column[emission], arrival
            mass[count] = moved.mass[arrival, 0] * tables.emissions.probability[emission]
            count += 1
    return obs, state, mass


@kernel
def climb(arrivals: Arrivals, future: Values, rule: Ints, meter: Meter, scratch: Scratch) -> float:
    """Complete rule[agent, observation], then alternate best responses until no agent gains.

    Returns the expected value of the next nodes that the rule chooses.
    """
    agents, stride = len(future.width), strides(future.width, scratch)
    payoff, others = floats(scratch, 1, future.table.shape[1]), ints(scratch, len(arrivals.chance))
    for case in descending(arrivals.chance, scratch):
        types = arrivals.types[case : case + 1]
        work = _pay_open_choices(arrivals, case, future, rule, stride, payoff[0])
        if work > 0:
            complete_case(Game(future.width, types, arrivals.chance, payoff), rule, stride, 0)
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
    """Write payoff[joint choice] of one case, at least for the choices that the rule leaves open.

    Returns the work, which is 0 if every agent has chosen.
    """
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
                work += MULTIPLY_ADD_WORK * len(payoff)
    return work


@leaf
def _add_earnings(
    arrivals: Arrivals, future: Values, others: Ints, agent: int, stride: int, earns: Floats
) -> None:
    """Add to earns[type, choice] what one agent's choices earn against the others' choices.

    others[case] is the other agents' part of the index of the joint choice.
    """
    for arrival in range(len(arrivals.mass)):
        case, mass = unsigned(arrivals.case[arrival]), arrivals.mass[arrival]
        values, column = future.table[unsigned(arrivals.state[arrival])], unsigned(others[case])
        sums = earns[unsigned(arrivals.types[case, unsigned(agent)])]
        for choice in range(len(sums)):
            sums[choice] += mass * values[column]
            column += unsigned(stride)
