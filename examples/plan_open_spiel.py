"""Plan for a cooperative OpenSpiel game, and check the plan's value in OpenSpiel.

    pip install open_spiel
    python examples/plan_open_spiel.py ["tiny_bridge_2p" | "trade_comm(num_items=3)" | ...]

The model's states are the game's histories. Players who are not to move take the action WAIT.
"""

import sys
from functools import cache

import pyspiel

import decpomdp

WAIT = "wait"

game = pyspiel.load_game(sys.argv[1] if sys.argv[1:] else "tiny_hanabi")
players = range(game.num_players())


@cache
def game_state(history):
    """Return OpenSpiel's state after a history of moves."""
    return game_state(history[:-1]).child(history[-1]) if history else game.new_initial_state()


def after_chance(history):
    """Play out all chance moves, and return the resulting histories with their probabilities."""
    if not game_state(history).is_chance_node():
        return {history: 1.0}
    return {
        next_history: chance * later_chance
        for outcome, chance in game_state(history).chance_outcomes()
        for next_history, later_chance in after_chance((*history, outcome)).items()
    }


def observations(history):
    """The mover observes its information state, which also determines its legal actions."""
    state = game_state(history)
    mover = state.current_player()
    return [
        state.information_state_string(player) if player == mover else WAIT for player in players
    ]


def outcomes(history, actions):
    state = game_state(history)
    move = actions[state.current_player()]
    for next_history, chance in after_chance((*history, move)).items():
        reward = game_state(next_history).returns()[0] - state.returns()[0]
        yield next_history, observations(next_history), chance, reward


model = decpomdp.Model.from_rules(
    after_chance(()),
    outcomes,
    actions=[[*range(game.num_distinct_actions()), WAIT]] * len(players),
    first_observations=observations,
    terminal=lambda history: game_state(history).is_terminal(),
    legal=lambda history, agent: game_state(history).legal_actions(agent) or [WAIT],
)
solution = decpomdp.solve(model, horizon=game.max_game_length())
controllers = [*solution.policy.controllers(model, native=True).values()]


def expected_return(state, past=()):
    """Compute the plan's value in OpenSpiel's own game tree.

    `past` holds the joint observations so far. A controller cannot go back to an earlier step, so
    the mover's is reset and shown them all again.
    """
    if state.is_terminal():
        return state.returns()[0]
    if state.is_chance_node():
        branches = state.chance_outcomes()
        return sum(
            chance * expected_return(state.child(outcome), past) for outcome, chance in branches
        )
    mover = state.current_player()
    past = (*past, observations(tuple(state.history())))
    controllers[mover].reset()
    actions = [controllers[mover].act(joint_observation[mover]) for joint_observation in past]
    return expected_return(state.child(actions[-1]), past)


actual_value = expected_return(game.new_initial_state())
print(model, solution, f"In OpenSpiel: {actual_value:.8g}", sep="\n")
sys.exit(abs(actual_value - solution.value) > 1e-6)
