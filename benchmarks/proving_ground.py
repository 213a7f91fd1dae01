"""The default planner on generated models, against proven optima and against longer runs.

    python benchmarks/proving_ground.py [short] [long] [OPTIONS]

Seeds 0 to 9 are for tuning the planner. Reports use seeds from 100, which tuning must not see.
"""

import argparse
import json
import math
import statistics
from pathlib import Path
from typing import Any, NamedTuple

from common import parser_for, run_each, seconds, table, warm_up
from families import FAMILIES

import decpomdp
from decpomdp.core.errors import NoPolicyError
from decpomdp.core.files import write_file
from decpomdp.planners.solving import PLANNERS, uninterrupted

DEFAULT = "anytime"
LONG_HORIZON, LONGER = 30, 10  # rivals get so many times the default's seconds
RIVAL_SEED = 1  # the default is judged with seed 0
GOAL = 0.005  # the largest shortfall, as a share of the best value
ROUNDING = 1e-7  # values that differ by this share count as equal


class Result(NamedTuple):
    value: float | None  # None if the planner found no policy
    optimal: bool = False
    seconds: float = 0.0


def run(model: decpomdp.Model, horizon: int, planner: str, limit: float, **more: Any) -> Result:
    try:
        found = uninterrupted(decpomdp.solve(model, horizon, planner, time_limit=limit, **more))
    except NoPolicyError:
        return Result(None)
    return Result(found.value, bool(found.optimal), found.seconds)


class Rivals:
    """The results that the default is judged against, kept in a file if there is one."""

    def __init__(self, file: Path | None) -> None:
        self.file = file
        self.known = json.loads(file.read_text()) if file and file.exists() else {}

    def result(self, model: decpomdp.Model, horizon: int, planner: str, limit: float) -> Result:
        key = f"{model.fingerprint} {model.discount} {horizon} {planner} {limit}"
        if key not in self.known:
            self.known[key] = run(model, horizon, planner, limit, seed=RIVAL_SEED)
            if self.file:
                write_file(self.file, [json.dumps(self.known)])
        return Result(*self.known[key])


def worth(result: Result) -> float:
    return -math.inf if result.value is None else result.value


def shortfall(value: float, best: float, baseline: float = 0.0) -> float:
    """How far the value is below the best, as a share of the best's distance from the baseline."""
    if math.isclose(value, best, rel_tol=ROUNDING, abs_tol=ROUNDING):
        return 0.0
    return (best - value) / max(abs(best - baseline), ROUNDING)


def short(options: argparse.Namespace, rivals: Rivals) -> None:
    """where maa proves the optimum, whether the default reaches it within the same limit"""
    row = table(
        "family", "horizon", "models", "proven", "reached", "slowest proof", "slowest reach"
    )
    misses, total, limit = [], 0, options.short_seconds
    for name in options.families:
        family, proofs, reaches = FAMILIES[name], [], []  # seconds
        for seed in options.seeds:
            model = family.model(seed)
            proof = rivals.result(model, family.horizon, "maa", limit)
            if not proof.optimal:
                continue
            proofs.append(proof.seconds)
            found = run(model, family.horizon, DEFAULT, limit, target=proof.value)
            if (share := shortfall(worth(found), worth(proof))) > 0:
                values = (f"{worth(result):.6f}" for result in (found, proof))
                misses.append((name, seed, *values, f"{100 * share:.3g}%"))
            else:
                reaches.append(found.seconds)
        total += len(proofs)
        slowest = (f"{max(times):.2f} s" if times else "" for times in (proofs, reaches))
        row(name, family.horizon, len(options.seeds), len(proofs), len(reaches), *slowest)
    print(f"\nThe default reaches {total - len(misses)} of {total} optima within {limit:g} s.")
    if misses:
        row = table("family", "seed", "default", "optimum", "shortfall")
        for miss in misses:
            row(*miss)


def long(options: argparse.Namespace, rivals: Rivals) -> None:
    """horizon 30: the default's shortfall from the best planner, given ten times as long"""
    row = table("family", "seed", "default", "best", "by", "of the best", "of random to best")
    shares, limit = [], options.long_seconds
    for name in options.families:
        for seed in options.seeds:
            model = FAMILIES[name].model(seed)
            values = {
                planner: worth(rivals.result(model, LONG_HORIZON, planner, LONGER * limit))
                for planner in options.rivals
            }
            winner = max(values, key=values.__getitem__)
            best, value = values[winner], worth(run(model, LONG_HORIZON, DEFAULT, limit))
            if best == -math.inf:
                row(name, seed, f"{value:.4f}", "no answer", "", "", "")
                continue
            random = decpomdp.evaluate(model, "random", LONG_HORIZON, episodes=2).value
            shares.append((shortfall(value, best), shortfall(value, best, random)))
            percentages = (f"{share:z.2%}" for share in shares[-1])
            row(name, seed, f"{value:.4f}", f"{best:.4f}", winner, *percentages)
    row = table("shortfall", f"within {GOAL:.1%}", "median", "worst")
    kinds = ("of the best", "of random to best")
    for kind, column in zip(kinds, zip(*shares, strict=True), strict=False):
        within = f"{sum(share <= GOAL for share in column)} of {len(column)}"
        row(kind, within, f"{statistics.median(column):z.2%}", f"{max(column):z.2%}")


def seeds(text: str) -> range:
    first, dash, last = text.partition("-")
    if chosen := range(int(first), int(last if dash else first) + 1):
        return chosen
    raise ValueError(text)


def main() -> None:
    parser = parser_for((short, long), __doc__)
    add = parser.add_argument
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, help="by default all")
    add("--rivals", nargs="+", choices=PLANNERS, default=PLANNERS, help="in long; by default all")
    add("--seeds", type=seeds, default="100-104", help="one, or a range (%(default)s)")
    add("--short-seconds", type=seconds, default=5.0, help="for maa and the default (%(default)s)")
    add("--long-seconds", type=seconds, default=1.0, help="for the default (%(default)s)")
    add("--cache", type=Path, help="a JSON file that keeps the results of maa and the rivals")
    options = parser.parse_args()
    try:
        rivals = Rivals(options.cache)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.cache} as a cache: {error}")
    warm_up()
    run_each(options.parts, options, rivals)


if __name__ == "__main__":
    main()
