"""Speed and scaling of the MBDP planners and of the simulators."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from common import best_time, dense_model, measured, run_parts, table
from numpy_imbdp import NumpyImbdp

import decpomdp
from decpomdp.envs.transforms import Transform
from decpomdp.planners.algorithms import imbdp
from decpomdp.planners.budget import GIGABYTE, Budget
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.task import Task

BASELINE = """
import numba, pettingzoo

@numba.njit(cache=True)
def double(number):
    return 2 * number

double(1)
"""
LONG = """
decpomdp.solve("{name}", 5, "mbdp")
solution = decpomdp.solve("{name}", {horizon}, "mbdp", recursion={recursion})
solution.policy.save("{file}")
found = decpomdp.evaluate("{name}", decpomdp.Policy.load("{file}"), episodes=5, env=True)
print(solution.seconds, solution.value, found.agrees)
"""


def one_pass(model, horizon):
    budget = Budget(memory=GIGABYTE)
    task = Task(Transform(model), horizon, 0, Incumbent(budget))
    imbdp.plan(task, recursion=0)
    return task.incumbent.value


def against_numpy():
    """one pass of imbdp on box pushing at horizon 100"""
    model = decpomdp.load("box_pushing")
    plans = {
        "NumPy": partial(NumpyImbdp(model).plan, 100),
        "kernels": partial(one_pass, model, 100),
    }
    row, times = table("version", "value", "seconds", "speed-up"), []
    for name, plan in plans.items():
        times.append(best_time(plan))
        row(name, f"{plan():.1f}", f"{times[-1]:.4f}", f"{times[0] / times[-1]:.1f}")


def observations():
    """Theorem 2, on dense models with 10 states and 3 actions, at horizon 10"""
    row, last = table("observations", "imbdp, seconds", "growth", "mbdp, seconds"), None
    for count in (5, 10, 20, 40):
        model = dense_model(10, 3, count)
        seconds = best_time(partial(one_pass, model, 10))
        try:
            full = f"{decpomdp.solve(model, 10, 'mbdp', recursion=0).seconds:.2f}"
        except decpomdp.DecPomdpError:
            full = "refused"
        row(count, f"{seconds:.4f}", f"{seconds / last:.1f}" if last else "", full)
        last = seconds


def horizons():
    """mbdp, and then saving, loading and rolling out in the env"""
    row = table(
        "problem",
        "recursion",
        "seconds at 10,000",
        "at 100,000",
        "ratio",
        "value",
        "peak MB",
        "agrees",
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, recursion in (
            ("broadcast", 0),
            ("broadcast", None),
            ("tiger", 0),
            ("tiger", None),
        ):
            script = partial(
                LONG.format, name=name, recursion=recursion, file=Path(folder, "policy.json")
            )
            (short, *_), _ = measured(script(horizon=10_000))
            (long, value, agrees), peak = measured(script(horizon=100_000))
            times = (
                f"{float(short):.2f}",
                f"{float(long):.2f}",
                f"{float(long) / float(short):.1f}",
            )
            row(
                name,
                "default" if recursion is None else 0,
                *times,
                f"{float(value):.1f}",
                f"{peak:.0f}",
                agrees,
            )


def simulators():
    """steps a second of a planned policy on box pushing"""
    model = decpomdp.load("box_pushing")
    policy, row = decpomdp.solve(model, 100, "imbdp").policy, table("simulator", "steps a second")
    for name, episodes, env in (("env loop", 1000, True), ("compiled", 200_000, None)):
        seconds = best_time(
            partial(decpomdp.evaluate, model, policy, episodes=episodes, env=env), 2
        )
        row(name, f"{100 * episodes / seconds:,.0f}")


def start_up():
    """solve tiger --horizon 3 --planner mbdp, beside a script that calls one cached kernel"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "baseline.py").write_text(BASELINE)
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        run = partial(subprocess.run, env=environment, cwd=folder, check=True, capture_output=True)
        solve = [
            sys.executable,
            "-m",
            "decpomdp",
            "solve",
            "tiger",
            "--horizon",
            "3",
            "--planner",
            "mbdp",
        ]
        began = time.perf_counter()
        run(solve)
        first = time.perf_counter() - began
        warm, baseline = (
            best_time(partial(run, words), 9) for words in (solve, [sys.executable, "baseline.py"])
        )
    row = table("first run", "warm", "baseline", "ratio")
    row(f"{first:.1f}", f"{warm:.2f}", f"{baseline:.2f}", f"{warm / baseline:.2f}")


if __name__ == "__main__":
    run_parts(against_numpy, observations, horizons, simulators, start_up)
