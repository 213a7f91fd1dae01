"""Controllers for an infinite horizon.

    python benchmarks/infinite.py [values] [effort] [families] [paynt] [OPTIONS]

The part paynt needs --paynt, a Python that has the package paynt. The two sides take turns.
"""

import argparse
import math
import subprocess
import tempfile
import time
from pathlib import Path

from common import parser_for, run_each, seconds, table, warm_up
from families import FAMILIES
from proving_ground import seeds, shortfall

import decpomdp
from decpomdp.planners.values.infinite import steps_until

PROBLEMS = ["tiger", "broadcast", "recycling", "grid_small", "grid_corners", "box_pushing", "mars"]
DISCOUNT, NODES = 0.9, 32
LAST_WEIGHT = 1e-4  # of a long finite plan's last step
CLOSE = 2e-4  # the share within which a value counts as reached, since PAYNT's are approximate

# PAYNT logs no improvements, so we have it print each one with its time.
PAYNT = """import time, paynt.cli
from paynt.specification.property import OptimalityProperty
update, began = OptimalityProperty.update_optimum, time.perf_counter()
def announce(self, value):
    print("improved", time.perf_counter() - began, value, flush=True)
    update(self, value)
OptimalityProperty.update_optimum = announce
paynt.cli.main()"""

History = list[tuple[float, float]]  # (seconds, value)


def values(options: argparse.Namespace) -> None:
    """at discount 0.9 with at most 32 nodes: the worst seed, and the best value at each size"""
    row = table("problem", "value", "nodes", "upper bound", "gap", "within 0.01% after", "by size")
    for name in options.problems:
        model, limit = decpomdp.load(name, discount=DISCOUNT), options.seconds
        runs = [
            decpomdp.solve(model, math.inf, max_nodes=NODES, time_limit=limit, seed=seed)
            for seed in range(3)
        ]
        worst, bound = min(runs, key=lambda run: run.value), max(run.upper_bound for run in runs)
        near = max(_time_to(list(run.history), run.value, 1e-4) for run in runs)
        by_size = ", ".join(f"{size}: {value:.4f}" for size, value in worst.sizes)
        gap, nodes = (bound - worst.value) / abs(worst.value), worst.sizes[-1][0]
        row(
            name,
            f"{worst.value:.5f}",
            nodes,
            f"{bound:.4f}",
            f"{gap:.2%}",
            f"{near:.1f} s",
            by_size,
        )


def effort(options: argparse.Namespace) -> None:
    """at discount 0.9 with no time limit, also on two large tables"""
    row = table("problem", "value", "upper bound", "seconds")
    large = {"maintenance": {}, "box_pushing_grid": {"map": "large"}}
    for name, parameters in ({problem: {} for problem in options.problems} | large).items():
        found = decpomdp.solve(decpomdp.load(name, discount=DISCOUNT, **parameters), math.inf)
        row(name, f"{found.value:.5f}", f"{found.upper_bound:.4f}", f"{found.seconds:.1f}")


def families(options: argparse.Namespace) -> None:
    """the default controller against the default plan for a long finite horizon"""
    row = table("family", "seed", "discount", "nodes", "controller", "plan", "shortfall", "time")
    shares = []
    for name in options.families:
        for seed in options.seeds:
            for discount in options.discounts:
                model = FAMILIES[name].model(seed).with_discount(discount)
                steps = steps_until(discount, LAST_WEIGHT)
                found, plan = decpomdp.solve(model, math.inf), decpomdp.solve(model, steps)
                value = decpomdp.evaluate(model, found.policy, steps, episodes=2).value
                shares.append(shortfall(value, plan.value))
                nodes = max(graph.nodes for graph in found.policy.graphs)
                figures = f"{value:.4f}", f"{plan.value:.4f}", f"{shares[-1]:z.2%}"
                row(name, seed, discount, nodes, *figures, f"{found.seconds / plan.seconds:.2f}x")
    within, better = sum(share <= 0.01 for share in shares), sum(share < 0 for share in shares)
    print(
        f"\nOf {len(shares)}, {within} are within 1% and {better} better; worst {max(shares):.2%}."
    )


def paynt(options: argparse.Namespace) -> None:
    """one thread each, reading the same file: values at the limit, and times to the other's"""
    if not options.paynt:
        print("Skipped without --paynt.")
        return
    row = table("problem", "ours", "PAYNT", "we reach its value", "it does", "it reaches ours")
    for name in options.problems:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "model.dpomdp"
            decpomdp.load(name, discount=DISCOUNT).save(file)
            ours, theirs = _ours(file, options.seconds), _theirs(file, options)
        best = [history[-1][1] if history else -math.inf for history in (ours, theirs)]
        times = [_time_to(ours, best[1]), _time_to(theirs, best[1]), _time_to(theirs, best[0])]
        shown = [f"{when:.2f} s" if when < math.inf else "never" for when in times]
        row(name, *(f"{value:.4f}" for value in best), *shown)


def _ours(file: Path, limit: float) -> History:
    began = time.perf_counter()
    model = decpomdp.load(file)
    read = time.perf_counter() - began
    found = decpomdp.solve(model, math.inf, max_nodes=NODES, time_limit=limit - read, threads=1)
    return [(read + when, value) for when, value in found.history]


def _theirs(file: Path, options: argparse.Namespace) -> History:
    limit = options.seconds
    command = [options.paynt, "-c", PAYNT, str(file.parent), "--sketch", file.name]
    command += ["--fsc-synthesis", "--timeout", str(math.ceil(limit))]
    try:
        printed = subprocess.run(command, capture_output=True, timeout=limit + 5, check=True).stdout
    except subprocess.TimeoutExpired as late:
        printed = late.stdout or b""
    lines = [line.split() for line in printed.decode().splitlines() if line.startswith("improved")]
    return [(float(when), float(value)) for _, when, value in lines if float(when) <= limit]


def _time_to(history: History, goal: float, share: float = CLOSE) -> float:
    return next((when for when, value in history if value >= goal - share * abs(goal)), math.inf)


def main() -> None:
    parser = parser_for((values, effort, families, paynt), __doc__)
    add = parser.add_argument
    add("--problems", nargs="+", default=PROBLEMS, help="by default seven")
    add("--seconds", type=seconds, default=30.0, help="for each run (%(default)s)")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, help="by default all")
    add("--seeds", type=seeds, default="100-101", help="of the families (%(default)s)")
    add("--discounts", nargs="+", type=float, default=[0.9, 0.99], help="likewise (%(default)s)")
    add("--paynt", metavar="PYTHON")
    options = parser.parse_args()
    warm_up()
    decpomdp.solve(decpomdp.load("tiger", discount=DISCOUNT), math.inf, effort=0.3)
    run_each(options.parts, options)


if __name__ == "__main__":
    main()
