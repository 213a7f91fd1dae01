"""One-shot Bayesian games with a shared payoff: making them, and solving them by local search."""

import numpy as np

from decpomdp.planners.kernels.jit import kernel
from decpomdp.planners.kernels.layers import descending, outcomes_of, strides
from decpomdp.planners.kernels.occupancy import find_slot, hash_slots, widths_of
from decpomdp.planners.kernels.types import NONE, Game, Ints, Occupancy, Tables, Values


@kernel
def cases_of(occupancy: Occupancy) -> tuple[Ints, Ints]:
    """Number the joint nodes that occur. Returns each entry's number, and [number, agent] nodes."""
    entries, agents = occupancy.node.shape
    width, slots, keys = widths_of(occupancy), hash_slots(entries), np.zeros(entries, np.int64)
    case, types, count = np.zeros(entries, np.int64), np.zeros((entries, agents), np.int64), 0
    for entry in range(entries):
        key = 0
        for agent in range(agents):
            key = key * width[agent] + occupancy.node[entry, agent]
        slot = find_slot(slots, keys, key)
        if not slots[slot]:
            for agent in range(agents):
                types[count, agent] = occupancy.node[entry, agent]
            keys[count], slots[slot] = key, count + 1
            count += 1
        case[entry] = slots[slot] - 1
    return case, types[:count]


@kernel
def game_of(occupancy: Occupancy, values: Values) -> Game:
    """The game in which an agent's type is its node, and a joint choice pays by the state."""
    case, types = cases_of(occupancy)
    mass, payoff = np.zeros(len(types)), np.zeros((len(types), values.table.shape[1]))
    for entry in range(len(case)):
        own, state, weight = case[entry], occupancy.state[entry], occupancy.mass[entry]
        mass[own] += weight
        for choice in range(payoff.shape[1]):
            payoff[own, choice] += weight * values.table[state, choice]
    return Game(values.width, types, mass, payoff)


@kernel
def observation_game(tables: Tables, belief: Occupancy, joint_action: int, future: Values) -> Game:
    """The game after a joint action: types are observations, and choices are next nodes."""
    case, count = np.zeros(len(tables.parts), np.int64), 0  # counted from 1
    for state in belief.state:
        row = joint_action * len(tables.start) + state
        for outcome in outcomes_of(tables.first, row):
            if not case[tables.observation[outcome]]:
                count += 1
                case[tables.observation[outcome]] = count
    types = np.zeros((count, len(future.width)), np.int64)
    for seen in range(len(case)):
        for agent in range(types.shape[1] if case[seen] else 0):
            types[case[seen] - 1, agent] = tables.parts[seen, agent]
    mass, payoff = np.zeros(count), np.zeros((count, future.table.shape[1]))
    for entry in range(len(belief.mass)):
        row = joint_action * len(tables.start) + belief.state[entry]
        for outcome in outcomes_of(tables.first, row):
            own, arrival = case[tables.observation[outcome]] - 1, tables.next_state[outcome]
            weight = belief.mass[entry] * tables.probability[outcome]
            mass[own] += weight
            for choice in range(payoff.shape[1]):
                payoff[own, choice] += weight * future.table[arrival, choice]
    return Game(future.width, types, mass, payoff)


@kernel
def blank_rule(agents: int, types: int) -> Ints:
    rule = np.zeros((agents, types), np.int64)
    for agent in range(agents):
        for own in range(types):
            rule[agent, own] = NONE
    return rule


@kernel
def complete_rule(game: Game, rule: Ints) -> None:
    """Make the choices that are still NONE: likeliest case first, each the best that is left."""
    agents, stride = len(game.choices), strides(game.choices)
    for case in descending(game.mass):
        base, open_choices = 0, 1
        for agent in range(agents):
            if rule[agent, game.types[case, agent]] == NONE:
                open_choices *= game.choices[agent]
            else:
                base += stride[agent] * rule[agent, game.types[case, agent]]
        best = base
        for option in range(open_choices):
            joint = option
            if open_choices < game.payoff.shape[1]:
                joint, rest = base, option
                for agent in range(agents):
                    if rule[agent, game.types[case, agent]] == NONE:
                        joint += stride[agent] * (rest % game.choices[agent])
                        rest //= game.choices[agent]
            if game.payoff[case, joint] > game.payoff[case, best]:
                best = joint
        for agent in range(agents):
            rule[agent, game.types[case, agent]] = best // stride[agent] % game.choices[agent]


@kernel
def climb_rule(game: Game, rule: Ints) -> float:
    """Complete the rule, then let the agents respond to each other until none gains."""
    complete_rule(game, rule)
    agents, stride = len(game.choices), strides(game.choices)
    value, settled, turn = 0.0, 0, 0
    while settled < agents and turn < 50 * agents:
        agent = turn % agents
        earns = np.zeros((rule.shape[1], game.choices[agent]))
        for case in range(len(game.mass)):
            base, own = 0, game.types[case, agent]
            for other in range(agents):
                if other != agent:
                    base += stride[other] * rule[other, game.types[case, other]]
            for choice in range(game.choices[agent]):
                earns[own, choice] += game.payoff[case, base + choice * stride[agent]]
        value, settled, turn = 0.0, settled + 1, turn + 1
        for own in range(rule.shape[1]):
            if rule[agent, own] != NONE:
                for choice in range(game.choices[agent]):
                    if earns[own, choice] > earns[own, rule[agent, own]]:
                        rule[agent, own], settled = choice, 1
                value += earns[own, rule[agent, own]]
    return value
