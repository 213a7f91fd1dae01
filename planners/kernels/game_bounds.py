"""Upper bounds from Bayesian games: on a partial decision rule, and on a state's value."""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.exact_games import best_rule
from decpomdp.planners.kernels.games import blank_rule, observation_game
from decpomdp.planners.kernels.indices import best_index, descending, exhausted, largest, strides
from decpomdp.planners.kernels.jit import kernel, leaf
from decpomdp.planners.kernels.occupancy import empty_occupancy
from decpomdp.planners.kernels.scratch import Scratch, floats, heap, ints, new_scratch, spare
from decpomdp.planners.kernels.types import NONE, Game, Meter, Occupancy, Tables, Values


@kernel
def rule_bound(game: Game, rule: Ints) -> tuple[float, Ints]:
    """A bound on every completion of the rule, and the joint choice that it counts on in each case.

    One agent is held to a single choice for each type, while the others' open types know
    everything. That gives a bound for each agent, and we take the least.
    """
    (cases, joint_choices), agents, scratch = game.payoff.shape, len(rule), new_scratch()
    parts, stride = ints(scratch, joint_choices, agents), strides(game.choices, scratch)
    most_choices = 0
    for agent in range(agents):
        most_choices = max(most_choices, game.choices[agent])
        for joint in range(joint_choices):
            parts[joint, agent] = joint // stride[agent] % game.choices[agent]
    best = ints(scratch, agents, cases, most_choices)
    _best_completions(game, rule, parts, best)
    least, counted_on = np.inf, ints(heap(), cases)
    for agent in range(agents):
        earns = floats(spare(scratch), rule.shape[1], game.choices[agent])
        bound = _respond_to_completions(game, agent, best[agent], earns)
        if bound < least:
            least = bound
            for case in range(cases):
                counted_on[case] = best[agent, case, best_index(earns[game.types[case, agent]])] - 1
    return least, counted_on


@leaf
def _best_completions(game: Game, rule: Ints, parts: Ints, best: Ints) -> None:
    """best[agent, case, choice] is 1 + the best joint choice with it that the rule allows."""
    for case in range(len(game.mass)):
        for joint in range(len(parts)):
            allowed = True
            for agent in range(len(rule)):
                chosen = rule[agent, game.types[case, agent]]
                allowed &= (chosen == NONE) | (chosen == parts[joint, agent])
            for agent in range(len(rule) if allowed else 0):
                rival = best[agent, case, parts[joint, agent]]
                if not rival or game.payoff[case, joint] > game.payoff[case, rival - 1]:
                    best[agent, case, parts[joint, agent]] = joint + 1


@leaf
def _respond_to_completions(game: Game, agent: int, best: Ints, earns: Floats) -> float:
    for case in range(len(game.mass)):
        for choice in range(earns.shape[1]):
            payoff = game.payoff[case, best[case, choice] - 1] if best[case, choice] else -np.inf
            earns[game.types[case, agent], choice] += payoff
    total = 0.0
    for own in range(len(earns)):
        total += largest(earns[own])
    return total


@kernel
def reveal_after_two(
    tables: Tables, first: Values, second: Values, bound: Floats, meter: Meter
) -> None:
    """Lower each state's bound to the best that two steps from it can earn without telling anyone.

    `second` pays the second step's joint actions, and `first` those of the first if the next state
    were known. It goes as far as the meter allows.
    """
    scratch = new_scratch()
    belief = _certainty(tables, scratch)
    for state in range(len(bound)):
        belief.state[0], best, for_state = state, -np.inf, spare(scratch)
        for joint_action in descending(first.table[state], for_state):
            if first.table[state, joint_action] <= best or best >= bound[state]:
                break
            own = spare(for_state)
            game = observation_game(tables, belief, joint_action, second, own)
            rule = blank_rule(len(tables.actions), tables.most_observations, own)
            onward = best_rule(game, rule, -np.inf, meter, own)
            if exhausted(meter):
                return
            best = max(best, tables.reward[joint_action, state] + tables.discount * onward)
        bound[state] = min(bound[state], best)


@kernel
def informed_backup(tables: Tables, future: Values) -> Values:
    """One step of the fast informed bound on the centralised POMDP (Hauskrecht, 2000).

    Q(s, a) = R(s, a) + discount * sum_o max_a' sum_s' P(s', o | s, a) Q'(s', a')
    """
    values, scratch = floats(heap(), len(tables.start), len(tables.reward)), new_scratch()
    belief = _certainty(tables, scratch)
    for state in range(len(values)):
        belief.state[0] = state
        for joint_action in range(len(tables.reward)):
            game = observation_game(tables, belief, joint_action, future, spare(scratch))
            values[state, joint_action] = tables.reward[joint_action, state]
            for case in range(len(game.mass)):
                values[state, joint_action] += tables.discount * largest(game.payoff[case])
    return Values(tables.actions, values)


@kernel
def _certainty(tables: Tables, scratch: Scratch) -> Occupancy:
    belief = empty_occupancy(1, len(tables.actions), scratch)
    belief.mass[0] = 1.0
    return belief
