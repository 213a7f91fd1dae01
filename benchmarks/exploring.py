"""Models from envs, and the small games.

python benchmarks/exploring.py [PART ...]
"""

import time
from functools import partial

import numpy as np
from common import run_parts, table, warm_up

import decpomdp
from decpomdp.envs.problems import PROBLEMS

HORIZONS = {"maintenance": 3, "fire_fighting": 3, "aloha": 4, "switch_riddle": 6}  # otherwise 4
GAMES = [
    ("climbing", {}, 1, 11),
    ("penalty", {}, 1, 10),
    ("qtran_matrix", {}, 1, 8),
    ("two_step", {}, 2, 8),
    *(
        ("tiny_hanabi", {"game": game}, 2, optimum)
        for game, optimum in zip("ABCDEF", (2.25, 1, 2.5, 2.5, 10, 7 / 3), strict=True)
    ),
    *(("trade_comm", {"items": items}, 4, 1) for items in (2, 3, 4, 6)),
    ("switch_riddle", {}, 6, 20 / 27),
]


def round_trip():
    """each built-in as an env and back, with default samples; the plan's value in the original"""
    row = table("problem", "horizon", "states", "seconds", "error", "best", "plan", "shortfall")
    for name in PROBLEMS:
        true, horizon = decpomdp.load(name).flatten(), HORIZONS.get(name, 4)
        began, size = time.perf_counter(), len(true.states)
        model = decpomdp.Model.from_env(
            partial(decpomdp.parallel_env, true, horizon),
            horizon,
            lambda env, size=size: env.state()[:size].argmax(),
        )
        seconds, best = time.perf_counter() - began, decpomdp.solve(true, horizon).value
        plan = decpomdp.solve(model, horizon).policy.controllers(model, native=True)
        value = decpomdp.evaluate(true, plan, horizon, deterministic=True, episodes=2).exact
        figures = f"{seconds:.0f}", f"{distance(true, model, horizon):.3f}", f"{best:.4f}"
        row(
            name,
            horizon,
            len(model.states),
            *figures,
            f"{value:.4f}",
            f"{(best - value) / abs(best):z.2%}",
        )


def distance(true, model, horizon):
    """The total variation between the two rows' next states, over a random team's steps."""
    ends = {
        state
        for state in range(len(true.states))
        if not true.conditions.non_terminal(true.flatten().names)[state]
    }
    mass, total, weight = true.start, 0.0, 0.0
    for _ in range(max(horizon - 1, 1)):
        following = np.zeros(len(mass))
        for state in set(np.flatnonzero(mass)) - ends:
            rows = [
                (joint, true.outcomes(state, joint)) for joint in range(true.spaces.joint_actions)
            ]
            rows = [(joint, outcomes) for joint, outcomes in rows if outcomes]
            for joint, outcomes in rows:
                gaps, share = {}, mass[state] / len(rows)
                for outcome in outcomes:
                    key = "(end)" if outcome.next_state in ends else str(outcome.next_state)
                    gaps[key] = gaps.get(key, 0) + outcome.probability
                    following[outcome.next_state] += share * outcome.probability
                for outcome in (
                    model.outcomes(str(state), joint) if str(state) in model.states else ()
                ):
                    key = model.states[outcome.next_state]
                    gaps[key] = gaps.get(key, 0) - outcome.probability
                total, weight = total + share * sum(map(abs, gaps.values())) / 2, weight + share
        mass = following
    return total / weight


def small_games():
    """the default planner on seeds 0 to 9, with no time limit"""
    row = table("game", "horizon", "optimum", "reached", "proven", "slowest, s")
    for name, parameters, horizon, optimum in GAMES:
        model = decpomdp.load(name, **parameters)
        runs = [decpomdp.solve(model, horizon, seed=seed) for seed in range(10)]
        label = " ".join([name, *(f"{key}={value}" for key, value in parameters.items())])
        reached, proven = (
            sum(run.value > optimum - 1e-9 for run in runs),
            sum(run.optimal for run in runs),
        )
        row(
            label,
            horizon,
            f"{optimum:.4g}",
            reached,
            proven,
            f"{max(run.seconds for run in runs):.2f}",
        )


def relay(agents, moves, in_turns):
    """A walk on a random graph, in which the agents see its colours and steer in turn, or where
    one agent has every turn and the others have no actions to choose from."""
    rng, places = np.random.default_rng(0), 12
    leads, pays = (
        rng.integers(places, size=(agents, places, moves, 2)),
        rng.normal(size=(agents, places, moves)),
    )

    def outcomes(state, actions):
        turn, place = state
        move, following = actions[turn * in_turns], (turn + 1) % agents
        for arrival, chance in zip(leads[turn, place, move].tolist(), (0.8, 0.2), strict=True):
            seen = [
                arrival % 2 if agent == following * in_turns else "waits" for agent in range(agents)
            ]
            yield (following, arrival), seen, chance, pays[turn, place, move]

    return decpomdp.Model.from_rules(
        (0, 0),
        outcomes,
        actions=[moves if in_turns or agent == 0 else 1 for agent in range(agents)],
        legal=lambda state, agent: range(moves) if agent == state[0] * in_turns else [0],
    )


def turns():
    """seconds to prove the optimum at horizon 6, in turns and with all turns given to one agent"""
    row = table("agents", "moves", "planner", "in turns", "one agent", "ratio")
    for agents, moves in ((2, 3), (2, 10), (3, 3), (3, 10)):
        for planner in ("maa", "anytime"):
            runs = [
                decpomdp.solve(relay(agents, moves, in_turns), 6, planner, time_limit=20)
                for in_turns in (True, False)
            ]
            seconds = [f"{run.seconds:.3f}" + " (not proven)" * (not run.optimal) for run in runs]
            row(agents, moves, planner, *seconds, f"{runs[0].seconds / runs[1].seconds:.1f}")


if __name__ == "__main__":
    warm_up()
    run_parts(round_trip, small_games, turns)
