"""Plan for a cooperative OpenSpiel game, and play it there. It needs: pip install open_spiel

python examples/plan_open_spiel.py ["tiny_bridge_2p" | "trade_comm(num_items=3)" | ...]
"""

import sys
from functools import cache

import pyspiel

import decpomdp

game = pyspiel.load_game(sys.argv[1] if sys.argv[1:] else "tiny_hanabi")
players, WAIT = range(game.num_players()), "wait"


@cache
def position(history):
    """Our states are OpenSpiel's histories."""
    return position(history[:-1]).child(history[-1]) if history else game.new_initial_state()


def after_chance(history):
    """The histories at which someone moves next, or the game is over, and their probabilities."""
    if not position(history).is_chance_node():
        return {history: 1.0}
    return {
        later: chance * share
        for outcome, chance in position(history).chance_outcomes()
        for later, share in after_chance((*history, outcome)).items()
    }


def views(history):
    """An information state holds all that a player knows, so it tells what the player may do."""
    state = position(history)
    mover = state.current_player()
    return [state.information_state_string(own) if own == mover else WAIT for own in players]


def outcomes(history, actions):
    state = position(history)
    for later, chance in after_chance((*history, actions[state.current_player()])).items():
        yield later, views(later), chance, position(later).returns()[0] - state.returns()[0]


model = decpomdp.Model.from_rules(
    after_chance(()),
    outcomes,
    actions=[[*range(game.num_distinct_actions()), WAIT]] * len(players),
    first_observations=views,
    terminal=lambda history: position(history).is_terminal(),
    legal=lambda history, agent: position(history).legal_actions(agent) or [WAIT],
)
solution = decpomdp.solve(model, horizon=game.max_game_length())
controllers = [*solution.policy.controllers(model, native=True).values()]


def expected_return(state, seen=()):
    """In OpenSpiel's own game tree. The controllers are shown each line of play from its start."""
    if state.is_terminal():
        return state.returns()[0]
    if state.is_chance_node():
        branches = state.chance_outcomes()
        return sum(chance * expected_return(state.child(own), seen) for own, chance in branches)
    mover, seen = state.current_player(), (*seen, views(tuple(state.history())))
    controllers[mover].reset()
    actions = [controllers[mover].act(view[mover]) for view in seen]
    return expected_return(state.child(actions[-1]), seen)


earned = expected_return(game.new_initial_state())
print(model, solution, f"In OpenSpiel: {earned:.8g}", sep="\n")
sys.exit(abs(earned - solution.value) > 1e-6)
