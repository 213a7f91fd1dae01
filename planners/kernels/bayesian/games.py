"""One-shot Bayesian games with a shared payoff: building them, and solving them by local search.

See `Game` for the terms. In a decision rule, NONE marks a type that has not chosen yet.
"""

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import (
    best_index,
    descending,
    find_or_insert,
    outcomes_of,
    strides,
)
from decpomdp.planners.kernels.jit import inlined, kernel, leaf, unsigned
from decpomdp.planners.kernels.scratch import HEAP, Scratch, floats, ints, spare
from decpomdp.planners.kernels.types import NONE, Game, Occupancy, Tables, Values

MOST_ROUNDS = 50  # of best responses. A few are usual, but rounding could make them cycle


@kernel
def cases_of(occupancy: Occupancy, scratch: Scratch = HEAP) -> tuple[Ints, Ints]:
    """Number the joint nodes of an occupancy. Returns case[entry] and nodes[case, agent]."""
    entries, agents = occupancy.node.shape
    case, types, count = ints(scratch, entries), ints(scratch, entries, agents), 0
    any_state, slots = ints(scratch, entries), ints(scratch, 2 * entries)
    for entry in range(entries):
        for agent in range(agents):
            types[count, agent] = occupancy.node[entry, agent]
        case[entry] = find_or_insert(any_state, types, slots, count)
        count += case[entry] == count
    return case, types[:count]


@kernel
def game_of(occupancy: Occupancy, values: Values, scratch: Scratch = HEAP) -> Game:
    """Build the game in which an agent's type is its node, and it chooses a node of `values`.

    payoff(q, choice) = sum over s of W(s, q) V(s, choice)
    """
    case, types = cases_of(occupancy, scratch)
    game = _empty_game(values, types, scratch)
    for entry in range(len(case)):
        _add_payoffs(game, case[entry], occupancy.mass[entry], values, occupancy.state[entry])
    return game


@kernel
def observation_game(
    tables: Tables, belief: Occupancy, joint_action: int, future: Values, scratch: Scratch
) -> Game:
    """Build the game after a joint action, whose types are observations and choices next nodes.

    payoff(o, q') = sum over s, s' of b(s) P(s', o | s, a) V'(s', q')
    """
    case = ints(scratch, len(tables.parts))  # [joint observation] 1 + its case
    count = _number_observations(tables, belief, joint_action, case)
    game = _empty_game(future, ints(scratch, count, len(future.width)), scratch)
    _pay_outcomes(tables, belief, joint_action, future, case, game)
    return game


@leaf
def _number_observations(tables: Tables, belief: Occupancy, joint_action: int, case: Ints) -> int:
    """Number the joint observations that can follow, from 1, in `case`. Returns how many."""
    count = 0
    for state in belief.state:
        for outcome in outcomes_of(tables, joint_action, state):
            if not case[tables.observation[outcome]]:
                count += 1
                case[tables.observation[outcome]] = count
    return count


@leaf
def _pay_outcomes(
    tables: Tables, belief: Occupancy, joint_action: int, future: Values, case: Ints, game: Game
) -> None:
    """Fill in the types, masses and payoffs of an observation game."""
    for joint_obs in range(len(case)):
        for agent in range(len(future.width) if case[joint_obs] else 0):
            game.types[case[joint_obs] - 1, agent] = tables.parts[joint_obs, agent]
    for entry in range(len(belief.mass)):
        for outcome in outcomes_of(tables, joint_action, belief.state[entry]):
            mass, arrival = (
                belief.mass[entry] * tables.probability[outcome],
                tables.next_state[outcome],
            )
            _add_payoffs(game, case[tables.observation[outcome]] - 1, mass, future, int(arrival))


@kernel
def _empty_game(values: Values, types: Ints, scratch: Scratch) -> Game:
    payoff = floats(scratch, len(types), values.table.shape[1])
    return Game(values.width, types, floats(scratch, len(types)), payoff)


@leaf
def _add_payoffs(game: Game, case: int, mass: float, values: Values, state: int) -> None:
    case, state = unsigned(case), unsigned(state)
    game.mass[case] += mass
    for choice in range(game.payoff.shape[1]):
        game.payoff[case, choice] += mass * values.table[state, choice]


@kernel
def blank_rule(agents: int, types: int, scratch: Scratch) -> Ints:
    """Make a decision rule in which no type has chosen."""
    rule = ints(scratch, agents, types)
    for agent in range(agents):
        for agent_type in range(types):
            rule[agent, agent_type] = NONE
    return rule


@kernel
def alternate(game: Game, rule: Ints, scratch: Scratch = HEAP) -> float:
    """Complete the rule greedily, then alternate best responses until no agent gains.

    The rule is changed in place, and its value is returned. It is only a local optimum.
    """
    agents, stride = len(game.choices), strides(game.choices, scratch)
    for case in descending(game.mass, scratch):
        complete_case(game, rule, stride, case)
    value, settled, turn = 0.0, 0, 0
    while settled < agents and turn < MOST_ROUNDS * agents:
        agent = turn % agents
        earns = floats(spare(scratch), rule.shape[1], game.choices[agent])
        value, changed = _respond(game, rule, stride, agent, earns)
        settled, turn = 1 if changed else settled + 1, turn + 1
    return value


@leaf
def complete_case(game: Game, rule: Ints, stride: Ints, case: int) -> None:
    """Make the choices that are still NONE in one case, for the best payoff that is left there."""
    types, made, open_choices = game.types[case], 0, 1
    for agent in range(len(types)):
        if rule[agent, types[agent]] == NONE:
            open_choices *= game.choices[agent]
        else:
            made += stride[agent] * rule[agent, types[agent]]
    best = made
    if open_choices == game.payoff.shape[1]:
        best, open_choices = best_index(game.payoff[case]), 0
    for option in range(open_choices):
        joint, rest = made, option
        for agent in range(len(types)):
            if rule[agent, types[agent]] == NONE:
                joint += stride[agent] * (rest % game.choices[agent])
                rest //= game.choices[agent]
        if game.payoff[case, joint] > game.payoff[case, best]:
            best = joint
    for agent in range(len(types)):
        rule[agent, types[agent]] = best // stride[agent] % game.choices[agent]


@leaf
def _respond(game: Game, rule: Ints, stride: Ints, agent: int, earns: Floats) -> tuple[float, bool]:
    """Give the agent its best response. Returns the value, and whether the rule changed.

    earns[type, choice] must be zeros.
    """
    for case in range(len(game.mass)):
        others = others_choice(rule, stride, game.types[case], agent)
        row = unsigned(game.types[case, agent])
        for choice in range(earns.shape[1]):
            earns[row, choice] += game.payoff[case, unsigned(others + choice * stride[agent])]
    return choose_best(rule, agent, earns)


@inlined
def others_choice(rule: Ints, stride: Ints, types: Ints, agent: int) -> int:
    """Return the other agents' part of the index of the joint choice in one case."""
    others = 0
    for other in range(len(stride)):
        if other != agent:
            others += stride[other] * rule[other, types[other]]
    return others


@inlined
def choose_best(rule: Ints, agent: int, earns: Floats) -> tuple[float, bool]:
    """Give each of an agent's types its best choice by earns[type, choice]; in a tie it stays.

    Types that have not chosen are skipped. Returns the value, and whether the rule changed.
    """
    value, changed = 0.0, False
    for agent_type in range(len(earns)):
        if rule[agent, agent_type] != NONE:
            best = best_index(earns[agent_type])
            if earns[agent_type, best] > earns[agent_type, rule[agent, agent_type]]:
                rule[agent, agent_type], changed = best, True
            value += earns[agent_type, best]
    return value, changed
