"""The anytime planner against reference values and against imbdp.

    python benchmarks/quality.py VALUES.csv MODELS_FOLDER [PART ...]

VALUES.csv has the columns problem, horizon, value and status (optimal or attained). The folder
holds .dpomdp files, at any depth.
"""

import csv
import statistics
import sys
import warnings
from pathlib import Path

from common import dense_model, measured, run_parts, table, warm_up

import decpomdp
from decpomdp.envs.problems.box_maps import LADDER

SEEDS = (0, 1, 2)


def references(horizon=None):
    rows = csv.DictReader(Path(sys.argv[1]).read_text().splitlines())
    return [row for row in rows if horizon in (None, int(row["horizon"]))]


def excess(value, reference):
    return f"{100 * (value - float(reference)) / abs(float(reference)):+z.3f}%"


def minute():
    """up to 60 s a seed, stopping at the reference to the digits given"""
    row = table(
        "problem", "horizon", "reference", "status", "median", "worst seed", "median seconds"
    )
    for given in references():
        model, horizon = decpomdp.load(given["problem"]), int(given["horizon"])
        digits = len(given["value"].partition(".")[2])
        target = float(given["value"]) - 0.5 * 10.0 ** -(digits if digits > 2 else 6)
        if given["status"] != "optimal" or horizon > 100:  # here 0.02% is near enough
            target -= 1e-4 * abs(target)
        runs = [
            decpomdp.solve(model, horizon, seed=seed, time_limit=60, target=target)
            for seed in SEEDS
        ]
        values, seconds = (
            sorted(run.value for run in runs),
            statistics.median(run.seconds for run in runs),
        )
        worst = excess(values[0], given["value"])
        row(
            given["problem"],
            horizon,
            given["value"],
            given["status"],
            f"{values[1]:.6f}",
            worst,
            f"{seconds:.2f}",
        )


def five_seconds():
    """horizon 100 with a limit of 5 s, against the reference"""
    row = table("problem", *(f"seed {seed}" for seed in SEEDS), "longest, s")
    for given in references(100):
        runs = [decpomdp.solve(given["problem"], 100, seed=seed, time_limit=5) for seed in SEEDS]
        longest = max(run.seconds for run in runs)
        row(
            given["problem"], *(excess(run.value, given["value"]) for run in runs), f"{longest:.2f}"
        )


def long_horizon():
    """horizon 10,000 with a limit of 40 s: value a step, against the reference at horizon 100"""
    row = table("problem", "value a step", "against horizon 100", "seconds", "peak MB")
    for given in references(100):
        if given["problem"] in ("tiger", "recycling", "box_pushing", "mars"):
            code = f"s = decpomdp.solve('{given['problem']}', 10_000, time_limit=40)"
            words, peak = measured(code + "\nprint(s.value, s.seconds)")
            value, seconds = map(float, words)
            row(
                given["problem"],
                f"{value / 1e4:.4f}",
                excess(value / 100, given["value"]),
                f"{seconds:.0f}",
                f"{peak:.0f}",
            )


def records():
    """Mars with more work. Each value repeats with its command"""
    row = table("horizon", "reference", "value", "seconds", "command")
    for given in references():
        if given["problem"] == "mars" and (horizon := int(given["horizon"])) >= 20:
            found = decpomdp.solve("mars", horizon, effort=8)
            command = f"`decpomdp solve mars --horizon {horizon} --option effort=8`"
            row(horizon, given["value"], f"{found.value:.4f}", f"{found.seconds:.0f}", command)


def models():
    for file in sorted(Path(sys.argv[2]).rglob("*.dpomdp*")):
        try:
            with warnings.catch_warnings(action="ignore"):
                yield file.name.partition(".dpomdp")[0], decpomdp.load(file)
        except decpomdp.DecPomdpError:
            continue
    for name in ("tiger", "fire_fighting"):
        for agents in (3, 4):
            houses = {"houses": agents + 1} if name == "fire_fighting" else {}
            yield f"{name}, {agents} agents", decpomdp.load(name, agents=agents, **houses)
    for name in LADDER:
        yield f"map {name}", decpomdp.load("box_pushing_grid", map=name)
    yield "dense, 150 states", dense_model(150, 4, 4)
    yield "dense, 30 observations", dense_model(20, 3, 30)


def against_imbdp():
    """horizon 30, both with a limit of 4 s"""
    row = table("model", "imbdp", "anytime", "no worse", "seconds")
    for name, model in models():
        decpomdp.solve(model, 1, "baga")  # or the first planner would prepare the tables for both
        ours, theirs = (
            decpomdp.solve(model, 30, planner, time_limit=4) for planner in ("anytime", "imbdp")
        )
        no_worse = "yes" if ours.value >= theirs.value - 1e-9 else "NO"
        row(name, f"{theirs.value:.3f}", f"{ours.value:.3f}", no_worse, f"{ours.seconds:.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    warm_up()
    run_parts(minute, five_seconds, records, long_horizon, against_imbdp)
