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

SERVER = """
import json, sys, time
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
    eval(line)
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, rtsys.get_allocation_stats().alloc - before]), flush=True)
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
    """Gives a function that has a call made, and returns its seconds and its allocations."""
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
            runs = [(ours(call), theirs(call)) for _ in range(1 + REPEATS)][1:]
            (mine, made), (other, others) = map(min, zip(*runs, strict=True))
            times = f"{mine:.3f}", f"{other:.3f}", f"{mine / other:.2f}"
            row(f"`{call}`", *times, f"{made:,}", f"{others:,}")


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
    run_parts(warm, first_runs)
