"""The anytime planner against known optima, upper bounds and imbdp.

    python benchmarks/quality.py [PART ...] [MODELS_FOLDER]

The folder holds .dpomdp files, at any depth, for the part against_imbdp.
"""

import statistics
import sys
import warnings
from itertools import groupby
from pathlib import Path

from common import dense_model, measured, run_parts, table, warm_up
from optima import OPTIMA

import decpomdp
from decpomdp.envs.problems.box_maps import BUILT_IN_MAPS

SEEDS = (0, 1, 2)
BENCHMARKS = (
    "tiger",
    "broadcast",
    "recycling",
    "grid_small",
    "grid_corners",
    "box_pushing",
    "mars",
)


def optima():
    """three seeds, with up to 30 s each, stopping at the optimum to the digits given"""
    row = table("problem", "horizons", "runs", "reached", "median seconds", "slowest", "worst miss")
    for problem, known in groupby(OPTIMA, lambda case: case.problem):
        horizons, seconds, misses = [], [], []
        for case in known:
            model, target = decpomdp.load(problem, **case.parameters), case.value - case.precision
            for seed in SEEDS:
                found = decpomdp.solve(model, case.horizon, seed=seed, time_limit=30, target=target)
                assert found.value <= case.value + case.precision, case
                if found.value >= target:
                    seconds.append(found.seconds)
                else:
                    misses.append((case.value - found.value) / abs(case.value))
            horizons.append(case.horizon)
        span, runs = f"{min(horizons)} to {max(horizons)}", len(seconds) + len(misses)
        times = (f"{pick(seconds):.2f}" for pick in (statistics.median, max))
        row(problem, span, runs, len(seconds), *times, f"{max(misses):.4%}" if misses else "")


def hundred_steps():
    """the worst of three seeds in 5 s, beside imbdp and the bounds after a minute"""
    row = table("problem", "imbdp", "anytime", "upper bound", "gap", "POMDP bound", "MDP bound")
    for name in BENCHMARKS:
        value = min(decpomdp.solve(name, 100, seed=seed, time_limit=5).value for seed in SEEDS)
        found = decpomdp.bound(name, 100, time_limit=60)
        values = decpomdp.solve(name, 100, "imbdp").value, value, found.upper_bound
        gap = f"{(found.upper_bound - value) / abs(value):.2%}"
        plainer = (f"{found.parts[part]:.2f}" for part in ("pomdp", "mdp"))
        row(name, *(f"{figure:.2f}" for figure in values), gap, *plainer)


def long_horizon():
    """horizon 10,000 with a limit of 20 s"""
    row = table("problem", "value", "upper bound", "gap", "seconds", "peak MB")
    for name in ("tiger", "recycling", "box_pushing", "mars"):
        code = f"s = decpomdp.solve('{name}', 10_000, time_limit=20)"
        words, peak = measured(code + "\nprint(s.value, s.upper_bound, s.seconds)")
        value, bound, seconds = map(float, words)
        gap = f"{(bound - value) / abs(value):.2%}"
        row(name, f"{value:.1f}", f"{bound:.1f}", gap, f"{seconds:.0f}", f"{peak:.0f}")


def models():
    folders = filter(Path.is_dir, map(Path, sys.argv[1:]))
    for file in sorted(path for folder in folders for path in folder.rglob("*.dpomdp*")):
        try:
            with warnings.catch_warnings(action="ignore"):
                yield file.name.partition(".dpomdp")[0], decpomdp.load(file)
        except decpomdp.DecPomdpError:
            continue
    for name in ("tiger", "fire_fighting"):
        for agents in (3, 4):
            houses = {"houses": agents + 1} if name == "fire_fighting" else {}
            yield f"{name}, {agents} agents", decpomdp.load(name, agents=agents, **houses)
    for name in BUILT_IN_MAPS:
        yield f"map {name}", decpomdp.load("box_pushing_grid", map=name)
    yield "dense, 150 states", dense_model(150, 4, 4)
    yield "dense, 30 observations", dense_model(20, 3, 30)


def against_imbdp():
    """horizon 30, both with a limit of 4 s"""
    row, gains = table("model", "imbdp", "anytime", "seconds"), []
    for name, model in models():
        decpomdp.solve(model, 1, "baga")  # or the first planner would prepare the tables for both
        ours, theirs = (
            decpomdp.solve(model, 30, planner, time_limit=4) for planner in ("anytime", "imbdp")
        )
        gains.append(round(ours.value - theirs.value, 6))
        row(name, f"{theirs.value:.3f}", f"{ours.value:.3f}", f"{ours.seconds:.2f}")
    better, worse = sum(gain > 0 for gain in gains), sum(gain < 0 for gain in gains)
    print(f"\nOf {len(gains)}, anytime is better on {better} and worse on {worse}.")


if __name__ == "__main__":
    warm_up()
    run_parts(optima, hundred_steps, long_horizon, against_imbdp)
