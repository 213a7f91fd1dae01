"""This version beside another, such as the last release.

    python benchmarks/versus.py OTHER_PYTHON [PART ...]

OTHER_PYTHON is the interpreter of a venv that has the other version. The two take turns, so that a
busy spell of the machine slows both.
"""

import contextlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time

from common import run_parts, table
from families import FAMILIES
from networks import SHAPES, network
from optima import OPTIMA

SERVER = """
import json, math, sys, time
import decpomdp as d
from numba.core.runtime import rtsys

def env_steps(make):
    env = make("box_pushing", 100)
    actions = dict.fromkeys(env.possible_agents, 2) if make is d.parallel_env else (2, 2)
    for _ in range(500):
        env.reset()
        for _ in range(100):
            env.step(actions)

d.solve("tiger", 2, "baga")
box, mars, tiger = map(d.load, ["box_pushing", "mars", "tiger"])
planned = d.solve(box, 100, "imbdp").policy
for line in sys.stdin:
    began, before = time.perf_counter(), rtsys.get_allocation_stats().alloc
    value = getattr(eval(line), "value", None)
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, rtsys.get_allocation_stats().alloc - before, value]), flush=True)
"""
CALLS = [
    "d.solve(box, 20)",
    "d.solve(mars, 20)",
    "d.solve(tiger, 20)",
    "d.solve('grid_small', 20)",
    "d.solve(box, 100, 'imbdp')",
    "d.solve('broadcast', 10_000, 'mbdp', recursion=0)",
    "d.solve(tiger, 7, 'maa')",
    "d.solve(mars, 6, 'maa')",
    "d.solve(tiger, 3, 'dp')",
    "d.solve(tiger, 10, 'pbdp')",
    "d.solve(tiger, 7, 'jesp')",
    "d.solve(mars, 100, 'baga')",
    "d.bound(box, 20, effort=0.1)",
    "d.evaluate(box, planned, episodes=100_000)",
    "d.evaluate(mars, 'random', 300)",
    "d.learn(box, 10)",
    "env_steps(d.parallel_env)",
    "env_steps(d.gym_env)",
]
REPEATS = 5


def pythons():
    return sys.executable, sys.argv[1]


@contextlib.contextmanager
def server(python):
    """Gives a function that has a call made, and returns its seconds, allocations and value."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"NUMBA_NRT_STATS": "1"}
    with subprocess.Popen([python, "-P", "-c", SERVER], env=environment, **pipes) as process:

        def measure(call):
            print(call, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield measure


def warm():
    """the least of five runs, and Numba's allocations in it"""
    row = table("call", "seconds", "other", "ratio", "allocations", "other")
    with server(pythons()[0]) as ours, server(pythons()[1]) as theirs:
        for call in CALLS:
            runs = [(ours(call)[:2], theirs(call)[:2]) for _ in range(1 + REPEATS)][1:]
            (mine, made), (other, others) = map(min, zip(*runs, strict=True))
            times = f"{mine:.3f}", f"{other:.3f}", f"{mine / other:.2f}"
            row(f"`{call}`", *times, f"{made:,}", f"{others:,}")


PROOFS = [("tiger", 10), ("broadcast", 100), ("recycling", 50), ("grid_small", 6), ("mars", 9)]
INFINITE = ["tiger", "broadcast", "recycling", "grid_small", "grid_corners", "box_pushing", "mars"]


def planning_calls(folder):
    """By subject. Generated models go through files, so that both versions get the same."""

    def saved(model):
        path = os.path.join(folder, f"{len(os.listdir(folder))}.npz")
        model.save(path)
        return path

    ground = [(saved(f.model(seed)), f.horizon) for f in FAMILIES.values() for seed in (100, 101)]
    return {
        "proving ground, short": [f"d.solve({path!r}, {steps})" for path, steps in ground],
        "proving ground, horizon 30": [f"d.solve({path!r}, 30)" for path, _ in ground],
        "known optima": [
            f"d.solve(d.load({case.problem!r}, **{case.parameters}), {case.horizon}, "
            f"target={case.value - case.precision})"
            for case in OPTIMA
        ],
        "proofs by maa": [f"d.solve({name!r}, {steps}, 'maa')" for name, steps in PROOFS],
        "infinite horizons": [
            f"d.solve(d.load({name!r}, discount=0.9), math.inf, effort=0.5)" for name in INFINITE
        ],
        "factored": [
            *(f"d.solve(d.load('fire_fighting_graph', agents=100), {steps})" for steps in (3, 6)),
            *(f"d.solve({saved(network(shape, 30, 100))!r}, 6)" for shape in SHAPES),
        ],
    }


def values():
    """the same calls without a time limit: how often the value differs, and all their seconds"""
    row = table("subject", "calls", "worse", "better", "mean gain", "seconds", "other", "ratio")
    with (
        tempfile.TemporaryDirectory() as folder,
        server(pythons()[0]) as ours,
        server(pythons()[1]) as theirs,
    ):
        for subject, calls in planning_calls(folder).items():
            ours(calls[0]), theirs(calls[0])  # compiles
            runs = [(ours(call), theirs(call)) for call in calls]
            gains = [(new[2] - old[2]) / max(abs(old[2]), 1) for new, old in runs]
            mine, other = (sum(run[side][0] for run in runs) for side in (0, 1))
            counts = sum(gain < -1e-9 for gain in gains), sum(gain > 1e-9 for gain in gains)
            times = f"{mine:.1f}", f"{other:.1f}", f"{mine / other:.2f}"
            row(subject, len(calls), *counts, f"{sum(gains) / len(gains):z.3%}", *times)


COMMANDS = [
    "-m decpomdp solve box-pushing --horizon 100",
    "-c \"import decpomdp; decpomdp.solve('box_pushing', 100)\"",
    "-m decpomdp solve tiger --horizon 3 --planner mbdp",
]


def first_runs():
    """whole commands, first with an empty cache and then the least of five"""
    row = table("python ...", "cache", "seconds", "other", "ratio")
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:

            def seconds(python, command=command, folder=folder):
                began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
                words = [python, *shlex.split(command)]
                subprocess.run(words, env=environment, cwd=folder, check=True, capture_output=True)
                return time.perf_counter() - began

            first, *later = ([*map(seconds, pythons())] for _ in range(1 + REPEATS))
        for cache, times in (("empty", first), ("filled", map(min, zip(*later, strict=True)))):
            mine, other = times
            row(f"`{command}`", cache, f"{mine:.2f}", f"{other:.2f}", f"{mine / other:.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    run_parts(warm, values, first_runs)
