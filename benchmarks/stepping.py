"""The envs' speed beside OpenSpiel's (pip install open_spiel), and the ladder of maps."""

import random

import numpy as np
from common import best_time, measured, run_parts, table

import decpomdp
from decpomdp.envs.problems.box_maps import BUILT_IN_MAPS

HORIZON, EPISODES, BATCH = 100, 200, 4096
BUILD_AND_PLAN = """
decpomdp.solve("tiger", 3, "imbdp")
began = time.perf_counter()
model = decpomdp.load("box_pushing_grid", map="{name}")
built = time.perf_counter() - began
solution = decpomdp.solve(model, 50, "imbdp")
random = decpomdp.evaluate(model, "random", 50, episodes=2).exact
print(len(model.agents), len(model.states), len(model.table.reward))
print(built, solution.seconds, solution.value, random)
"""


def open_spiel_steps(actions):
    import pyspiel

    game, steps = pyspiel.load_game("coop_box_pushing", {"horizon": HORIZON}), 0
    for _ in range(EPISODES):
        state = game.new_initial_state()
        for pair in actions:
            state.apply_actions(pair)
            while state.is_chance_node():
                outcomes, chances = zip(*state.chance_outcomes(), strict=True)
                state.apply_action(random.choices(outcomes, chances)[0])
            steps += 1
            if state.is_terminal():
                break
            state.observation_tensor(0), state.observation_tensor(1), state.rewards()
    return steps


def envs():
    """box pushing with random actions"""
    rng = np.random.default_rng(0)
    pairs, batches = (
        rng.integers(4, size=(HORIZON, 2)).tolist(),
        rng.integers(4, size=(HORIZON, 2, BATCH)),
    )
    single = decpomdp.parallel_env("box_pushing", HORIZON)
    vector = decpomdp.vector_env("box_pushing", HORIZON, num_envs=BATCH)

    def parallel_steps():
        for _ in range(EPISODES):
            single.reset()
            for first, second in pairs:
                single.step({"agent_0": first, "agent_1": second})
        return EPISODES * HORIZON

    def vector_steps():
        vector.reset()
        for actions in batches:
            vector.step(actions)
        return BATCH * HORIZON

    loops = {
        "OpenSpiel": lambda: open_spiel_steps(pairs),
        "parallel_env": parallel_steps,
        "vector_env": vector_steps,
    }
    rates = {name: loop() / best_time(loop) for name, loop in loops.items()}
    row = table("env", "steps a second", "ratio")
    for name, rate in rates.items():
        row(name, f"{rate:,.0f}", f"{rate / rates['OpenSpiel']:.1f}")


def ladder():
    """building each map, and imbdp at horizon 50"""
    row = table(
        "map",
        "agents",
        "states",
        "entries",
        "build, s",
        "µs an entry",
        "plan, s",
        "peak MB",
        "imbdp",
        "random",
    )
    for name in BUILT_IN_MAPS:
        words, peak = measured(BUILD_AND_PLAN.format(name=name))
        sizes, (built, planned, value, floor) = [*map(int, words[:3])], map(float, words[3:])
        times = (f"{built:.1f}", f"{1e6 * built / sizes[2]:.1f}", f"{planned:.1f}")
        row(
            name,
            *(f"{size:,}" for size in sizes),
            *times,
            f"{peak:.0f}",
            f"{value:.1f}",
            f"{floor:.1f}",
        )


if __name__ == "__main__":
    run_parts(envs, ladder)
