"""Side by side with other planners, on our exports of the benchmarks.

    python benchmarks/peers.py [values] [gmaa] [rsmaa] [OPTIONS]

The parts values and gmaa need --madp, a folder with the programs JESP, DICEPS and GMAA of
github.com/MADPToolbox/MADP. The part rsmaa needs psutil and --rsmaa, a folder with decPOMDP.py: the
recursive small-step A* of Koops and others, as in baselines of github.com/mahdial-husseini/RSSDA.
The two sides take turns, so that neither slows the other.
"""

import argparse
import contextlib
import math
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from common import seconds, table, warm_up

import decpomdp
from decpomdp.core.errors import NoPolicyError
from decpomdp.planners.solving import uninterrupted

# Each problem with its horizons.
VALUE_CASES = {"tiger": [6], "box_pushing": [3]}
GMAA_CASES = {
    "box_pushing": [3],
    "broadcast": [25],
    "fire_fighting": [4],
    "grid_small": [4],
    "mars": [6],
    "recycling": [15],
    "tiger": [5],
}
RSMAA_CASES = {  # it needs about a second or more for each
    "box_pushing": [4],
    "broadcast": [25],
    "fire_fighting": [4],
    "grid_small": [4, 5],
    "mars": [5, 6],
    "recycling": [15],
    "tiger": [7, 8, 9],
}

RESTARTS = {"JESP": "--restarts=1000000", "DICEPS": "--CE-restarts=1000000"}
GMAA_ICE = "--GMAA=MAAstar --BGIP_Solver=BnB --useBGclustering --BnB-ordering=Prob -Q QMDP --sparse"
PRINTED = 1e-5  # MADP prints six digits, so a value is uncertain by this share
TIMED_OUT = 124  # the exit status of timeout


class Timed(NamedTuple):
    value: float
    seconds: float


def cases(horizons: dict[str, list[int]], options: argparse.Namespace) -> list[tuple[str, int]]:
    chosen = options.problems or horizons
    return [(name, horizon) for name in chosen for horizon in horizons.get(name, [])]


def madp(program: Path, flags: str, limit: float, name: str, horizon: int) -> Timed | None:
    """The best value that it prints within the limit, and when it first does.

    The seconds count from when its planner is ready. Like ours, they leave out reading the model.
    """
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"{name}.dpomdp")
        decpomdp.load(name).save(file)
        limited = ["timeout", "--foreground", str(limit), "stdbuf", "-oL", str(program)]
        command = [*limited, str(file), "--dry-run", f"--horizon={horizon}", *flags.split()]
        began, best = time.perf_counter(), None
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout or ():
                if line.endswith("Planner initialized\n"):
                    began = time.perf_counter()
                elif match := re.fullmatch(r"value=(\S+)\n", line):
                    found = Timed(float(match[1]), time.perf_counter() - began)
                    best = found if best is None or found.value > best.value else best
    if process.returncode not in (0, TIMED_OUT):
        raise subprocess.CalledProcessError(process.returncode, command)
    return best


def _run_rsmaa(folder: Path, name: str, horizon: int, pipe: Connection) -> None:
    sys.path.append(str(folder))
    from decPOMDP import DecPOMDP

    model = decpomdp.load(name)
    actions, observations = model.spaces.action_counts, model.spaces.observation_counts
    joint, states = range(math.prod(actions)), len(model.states)
    arrays = [
        [(row.indices.tolist(), row.data.tolist()) for action in joint for row in matrix(action)]
        for matrix in (model.transition_matrix, model.observation_matrix)
    ]
    arrays += [model.expected_rewards.ravel().tolist(), model.start.tolist()]
    pipe.send(None)  # the time limit starts now
    began = time.perf_counter()
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        # Its first agent varies fastest, which here only swaps two agents of equal size.
        planner = DecPOMDP(
            2, states, len(joint), math.prod(observations), *arrays, [*actions], [*observations],
            horizon, "lossless", 200, 3, 0.2, "inf", "inf", None, None, None, 0, 0, None, False,
        )  # fmt: skip
        value = planner.multi_agent_astar(horizon)[0]
    pipe.send((value, time.perf_counter() - began))


def rsmaa_proof(folder: Path, limit: float, name: str, horizon: int) -> Timed | None:
    """With the settings of its paper. None if it passes the limit."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_rsmaa, args=(folder, name, horizon, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return Timed(*ours.recv()) if ours.poll(limit) else None
    finally:
        process.kill()
        process.join()


def our_proof(name: str, horizon: int, limit: float) -> Timed | None:
    with contextlib.suppress(NoPolicyError):
        found = uninterrupted(decpomdp.solve(name, horizon, "maa", time_limit=limit))
        if found.optimal:
            return Timed(found.value, found.seconds)
    return None


def side_by_side(ours: float | None, theirs: float | None, limit: float) -> list[str]:
    """Both times, and theirs over ours. A side with no time would need more than the limit."""
    times = ["no answer" if took is None else f"{took:.3f}" for took in (ours, theirs)]
    if ours is None:
        return [*times, ""]
    ratio = f"{(limit if theirs is None else theirs) / ours:,.1f}"
    return [*times, f"over {ratio}" if theirs is None else ratio]


def values(options: argparse.Namespace) -> None:
    """the best value of a peer's restarts, and the seconds until each side first has it"""
    row = table("problem", "horizon", "peer", "its value", "anytime", "the peer", "times sooner")
    limit = options.seconds
    for name, horizon in cases(VALUE_CASES, options):
        for peer, restarts in RESTARTS.items():
            best = madp(options.madp / peer, restarts, limit, name, horizon)
            if best is None:
                row(name, horizon, peer, "no answer", "", "", "")
                continue
            target = best.value - PRINTED * abs(best.value)
            found = uninterrupted(
                decpomdp.solve(name, horizon, time_limit=limit, target=target, threads=1)
            )
            ours = next((moment for moment, value in found.history if value >= target), None)
            row(name, horizon, peer, best.value, *side_by_side(ours, best.seconds, limit))


def proofs(
    peer: str,
    prove: Callable[[str, int], Timed | None],
    horizons: dict[str, list[int]],
    options: argparse.Namespace,
) -> None:
    row, limit = table("problem", "horizon", "maa", peer, "times faster"), options.seconds
    for name, horizon in cases(horizons, options):
        ours = our_proof(name, horizon, limit)
        try:
            theirs = prove(name, horizon)
        except (EOFError, subprocess.CalledProcessError):  # the peer has printed why
            row(name, horizon, f"{ours.seconds:.3f}" if ours else "no answer", "failed", "")
            continue
        if ours and theirs and not math.isclose(ours.value, theirs.value, rel_tol=PRINTED):
            sys.exit(f"the optima of {name} at horizon {horizon} differ: {ours} and {theirs}")
        ours_took, theirs_took = (run.seconds if run else None for run in (ours, theirs))
        row(name, horizon, *side_by_side(ours_took, theirs_took, limit))


def gmaa(options: argparse.Namespace) -> None:
    """seconds to prove the optimum"""
    prove = partial(madp, options.madp / "GMAA", GMAA_ICE, options.seconds)
    proofs("GMAA*-ICE", prove, GMAA_CASES, options)


def rsmaa(options: argparse.Namespace) -> None:
    """seconds to prove the optimum"""
    proofs("RS-MAA*", partial(rsmaa_proof, options.rsmaa, options.seconds), RSMAA_CASES, options)


PARTS = {  # each with the option that names its peers' folder, and their files
    "values": (values, "madp", list(RESTARTS)),
    "gmaa": (gmaa, "madp", ["GMAA"]),
    "rsmaa": (rsmaa, "rsmaa", ["decPOMDP.py"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help="by default all")
    add("--madp", type=Path, metavar="FOLDER")
    add("--rsmaa", type=Path, metavar="FOLDER")
    add("--problems", nargs="+", choices=VALUE_CASES | GMAA_CASES | RSMAA_CASES)
    add("--seconds", type=seconds, default=60.0, help="each run's limit (%(default)s)")
    options = parser.parse_args()
    for name in options.parts or PARTS:
        if name not in PARTS:
            parser.error(f"the parts are values, gmaa and rsmaa, not {name}")
        _, option, files = PARTS[name]
        folder = getattr(options, option)
        if folder is None or not all((folder / file).is_file() for file in files):
            parser.error(f"the part {name} needs --{option}, a folder with {' and '.join(files)}")
    warm_up()
    for name in options.parts or PARTS:
        part = PARTS[name][0]
        print(f"\n{name}: {part.__doc__}")
        part(options)


if __name__ == "__main__":
    main()
