"""Factored models, with up to a thousand agents.

    python benchmarks/factored.py [line] [scale] [overrun] [small] [crowds] [envs] [madp] [OPTIONS]

The part madp needs a folder with the programs GMAA and DICEPS of github.com/MADPToolbox/MADP.
"""

import argparse
import itertools
import math
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import best_time, marked, measured, parser_for, run_each, seconds, table, warm_up
from networks import SHAPES, network
from peers import TIMED_OUT
from proving_ground import seeds

import decpomdp

# With a seed of its own, the evaluation plays episodes that the planner has not seen.
FIRES = """model = decpomdp.load("fire_fighting_graph", agents={agents})
decpomdp.solve(decpomdp.load("fire_fighting_graph", agents=20), 8, effort=0.01)  # loads the kernels
found = decpomdp.solve(model, {horizon}, seed={seed})
print(found.value, found.value_error, found.upper_bound, found.seconds)"""

PEERS = {
    "FSPC": "GMAA --GMAA=FSPC --BGIP_Solver=AM -Q QMDP --sparse --cache-flat-models",
    "DICEPS": "DICEPS --CE-restarts=1 --sparse",
}


def fires(agents: int, horizon: int, seed: int = 0) -> tuple[float, ...]:
    """The value, its error, the bound, the seconds and the peak MB, in a process of its own."""
    words, peak = measured(FIRES.format(agents=agents, horizon=horizon, seed=seed))
    return *map(float, words), peak


def line(options: argparse.Namespace) -> None:
    """fire_fighting_graph with 100 agents and default settings"""
    row = table("horizon", "value", "upper bound", "gap", "seconds", "MB")
    for horizon in options.horizons or (2, 3, 4, 6, 10):
        value, error, bound, took, peak = fires(100, horizon)
        gap = "optimal" if bound == value else f"{(bound - value) / abs(value):.1%}"
        row(horizon, marked(value, error), f"{bound:.4f}", gap, f"{took:.1f}", f"{peak:.0f}")


def scale(options: argparse.Namespace) -> None:
    """the same with 1,000 agents, beside 100"""
    row = table("horizon", "value", "a house, of 101", "of 1,001", "times as long", "the memory")
    for horizon in options.horizons or (2, 6):
        few, many = fires(100, horizon), fires(1000, horizon)
        each = f"{few[0] / 101:.4f}", f"{many[0] / 1001:.4f}"
        row(horizon, marked(*many[:2]), *each, *(f"{many[at] / few[at]:.1f}" for at in (3, 4)))


def overrun(options: argparse.Namespace) -> None:
    """100 agents for ever, with a limit of one second, which the fewest episodes can pass"""
    row = table("discount", "value", "seconds")
    for discount in (0.9, 0.99, 0.999, 0.9999):
        model = decpomdp.load("fire_fighting_graph", agents=100, discount=discount)
        found = decpomdp.solve(model, math.inf, time_limit=1)
        row(discount, marked(found.value, found.value_error), f"{found.seconds:.1f}")


def small(options: argparse.Namespace) -> None:
    """the planner on factors against that on the table, on the scale from random to the best"""
    row, shares = table("shape", "agents", "seed", "horizon", "flat", "factored", "shortfall"), []
    cases = itertools.product(options.seeds, SHAPES, (3, 4, 5))
    for (seed, shape, agents), horizon in zip(cases, itertools.cycle((4, 6, 10, 5))):
        model = network(shape, agents, seed)
        found = decpomdp.solve(model, horizon, flatten=False)
        flat = decpomdp.solve(model, horizon, flatten=True)
        value, random = (
            decpomdp.evaluate(model, team, horizon, episodes=2).exact for team in (found, "random")
        )
        best = max(value, flat.value)
        assert abs(found.value - value) <= 4 * found.value_error + 1e-9 * abs(value)
        assert found.upper_bound >= best - 1e-9 * abs(best)
        shares.append((flat.value - value) / (best - random))
        row(shape, agents, seed, horizon, f"{flat.value:.4f}", f"{value:.4f}", f"{shares[-1]:z.2%}")
    within, better = sum(share <= 0.01 for share in shares), sum(share < -1e-9 for share in shares)
    print(
        f"\nOf {len(shares)}, {within} are within 1% and {better} better; worst {max(shares):.2%}."
    )


def crowds(options: argparse.Namespace) -> None:
    """against independent Q-learning for as long, and the same model without observations"""
    row = table("model", "random", "iql", "blind", "its bound", "ours", "its bound", "seconds")
    for shape, agents in itertools.product(("ring", "grid"), (60, 100)):
        model, blind = (network(shape, agents, options.seeds[0], flag) for flag in (False, True))
        found, unseeing = (decpomdp.solve(problem, 6) for problem in (model, blind))
        each = best_time(partial(decpomdp.learn, model, 6, training_episodes=5000), 1) / 5000
        learned = decpomdp.learn(model, 6, training_episodes=int(found.seconds / each))
        random, iql = (decpomdp.evaluate(model, policy, 6) for policy in ("random", learned))
        row(
            f"{shape} of {agents}",
            *(marked(run.value, run.standard_error * (run.exact is None)) for run in (random, iql)),
            marked(unseeing.value, unseeing.value_error),
            f"{unseeing.upper_bound:.2f}",
            marked(found.value, found.value_error),
            f"{found.upper_bound:.2f}",
            f"{found.seconds:.0f}",
        )


def envs(options: argparse.Namespace) -> None:
    """microseconds for one agent's step in fire_fighting_graph"""
    row = table("agents", "parallel env", "vector env of 256")
    for agents in (100, 1000, 10_000):
        model = decpomdp.load("fire_fighting_graph", agents=agents)
        one, many = (
            decpomdp.parallel_env(model, 1000),
            decpomdp.vector_env(model, 1000, num_envs=256),
        )
        one.reset(seed=0)
        many.reset(seed=0)
        moves = (one, dict.fromkeys(one.agents, 0), 1), (many, np.zeros((agents, 256), int), 256)
        each = [
            best_time(lambda e=env, a=actions: e.step(a)) / count for env, actions, count in moves
        ]
        row(agents, *(f"{1e6 * took / agents:.3f}" for took in each))


def peer_run(
    options: argparse.Namespace, peer: str, agents: int, horizon: int
) -> tuple[float, float] | None:
    """Its value on its own built-in problem, and the seconds until it prints that.

    None if it prints none in time. The simulations that it goes on to run do not count.
    """
    program, *flags = PEERS[peer].split()
    command = [options.madp / program, "FFG", f"--agents={agents}", f"--horizon={horizon}", *flags]
    command.append("--extinguishProb=1")  # MADP leaves it uninitialised, and then fails at random
    began = time.perf_counter()
    limited = ["timeout", str(options.seconds), *command, "--dry-run"]
    printed = ""
    with subprocess.Popen(limited, stdout=subprocess.PIPE, text=True) as running:
        for printed in running.stdout:
            if printed.startswith("value="):
                running.terminate()
                return float(printed.removeprefix("value=")), time.perf_counter() - began
    if running.returncode != TIMED_OUT:
        print(f"{peer} failed with {agents} agents: {printed.strip()}", file=sys.stderr)
    return None


def madp(options: argparse.Namespace) -> None:
    """fire_fighting_graph, with the most agents that the peer finishes within the limit"""
    if not options.madp:
        print("Skipped without --madp.")
        return
    row = table("peer", "horizon", "agents", "its value", "its seconds", "ours", "our seconds")
    for peer, horizon in itertools.product(PEERS, options.horizons or (4,)):
        agents, last = 2, None
        while run := peer_run(options, peer, agents + 1, horizon):
            agents, last = agents + 1, run
        if last:
            model = decpomdp.load("fire_fighting_graph", agents=agents)
            found = decpomdp.solve(model, horizon, flatten=False, threads=1)
            ours = marked(found.value, found.value_error), f"{found.seconds:.1f}"
            row(peer, horizon, agents, last[0], f"{last[1]:.1f}", *ours)


def main() -> None:
    parser = parser_for((line, scale, overrun, small, crowds, envs, madp), __doc__)
    add = parser.add_argument
    add("--horizons", nargs="+", type=int, help="for line, scale and madp")
    add("--seeds", type=seeds, default="100-101", help="of the networks (%(default)s)")
    add("--seconds", type=seconds, default=60.0, help="for a run of MADP (%(default)s)")
    add("--madp", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    warm_up()
    decpomdp.solve(network("ring", 20, 0), 8, effort=0.01)
    run_each(options.parts, options)


if __name__ == "__main__":
    main()
