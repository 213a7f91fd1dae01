"""Side by side with other planners, on our exports of the benchmarks.

    python benchmarks/peers.py MADP_SOLVERS RSMAA_FOLDER [PART ...]

MADP_SOLVERS holds the programs JESP, DICEPS and GMAA of github.com/MADPToolbox/MADP.
RSMAA_FOLDER holds decPOMDP.py, the recursive small-step A* of Koops and others, as in the folder
baselines of github.com/mahdial-husseini/RSSDA; it needs psutil. Each peer uses one core, so two run
at a time.
"""

import contextlib
import math
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import run_parts, table, warm_up
from proofs import PROOFS

import decpomdp

MINUTE = 60


def madp(program, name, horizon, *flags):
    """What the program prints within a minute, and its seconds if it ends by then."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"{name}.dpomdp")
        decpomdp.load(name).save(file)
        limited = ["timeout", str(MINUTE), "stdbuf", "-oL", Path(sys.argv[1], program)]
        began = time.perf_counter()
        command = [*limited, file, "--dry-run", f"--horizon={horizon}", *flags]
        ended = subprocess.run(command, capture_output=True, text=True)
        return ended.stdout, None if ended.returncode else time.perf_counter() - began


def _rsmaa_seconds(name, horizon, pipe):
    sys.path.append(sys.argv[2])
    from decPOMDP import DecPOMDP

    model = decpomdp.load(name)
    actions, observations = model.names.action_counts, model.names.observation_counts
    joint, states = range(math.prod(actions)), len(model.states)
    arrays = [
        [(row.indices.tolist(), row.data.tolist()) for action in joint for row in matrix(action)]
        for matrix in (model.transition_matrix, model.observation_matrix)
    ]
    arrays += [model.expected_rewards.ravel().tolist(), model.start.tolist()]
    began = time.perf_counter()
    with contextlib.redirect_stdout(None):
        # Its first agent varies fastest, which here only swaps two agents of equal size.
        planner = DecPOMDP(
            2, states, len(joint), math.prod(observations), *arrays, [*actions], [*observations],
            horizon, "lossless", 200, 3, 0.2, "inf", "inf", None, None, None, 0, 0, None, False,
        )  # fmt: skip
        value = planner.multi_agent_astar(horizon)[0]
    pipe.send((value, time.perf_counter() - began))


def rsmaa(name, horizon):
    """Its value and seconds with the settings of its paper, or None after a minute."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_rsmaa_seconds, args=(name, horizon, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(MINUTE + 3) else None
    finally:
        process.kill()


def values():
    """the best value that a peer has after a minute of restarts, and when anytime reaches it"""
    row = table("problem", "horizon", "peer", "its value", "our seconds", "times sooner")
    for name, horizon in (("tiger", 6), ("box_pushing", 3)):
        with ThreadPoolExecutor(2) as threads:
            runs = {
                peer: threads.submit(madp, peer, name, horizon, "--restarts=1000000")
                for peer in ("JESP", "DICEPS")
            }
        for peer, run in runs.items():
            found = [float(value) for value in re.findall(r"value=(\S+)", run.result()[0])]
            if not found:
                row(name, horizon, peer, "no answer", "", "")
                continue
            target = max(found) - 1e-5 * abs(max(found))  # it prints six digits
            seconds = decpomdp.solve(name, horizon, time_limit=MINUTE, target=target).seconds
            row(name, horizon, peer, max(found), f"{seconds:.3f}", f"{MINUTE / seconds:,.0f}")


def proofs():
    """seconds to prove the optimum"""
    flags = (
        "--GMAA=MAAstar",
        "--BGIP_Solver=BnB",
        "--useBGclustering",
        "--BnB-ordering=Prob",
        "-Q",
        "QMDP",
        "--sparse",
    )
    row = table("problem", "horizon", "maa", "RS-MAA*", "GMAA*-ICE")
    shorter = {"tiger": 5, "grid_small": 4, "box_pushing": 3}  # about as far as GMAA*-ICE gets
    for name, horizon in sorted((*PROOFS.items(), *shorter.items())):
        ours = decpomdp.solve(name, horizon, "maa", time_limit=MINUTE)
        with ThreadPoolExecutor(1) as thread:
            recursive, times = thread.submit(rsmaa, name, horizon), [ours.seconds]
            if horizon <= shorter.get(name, horizon):
                times.append(madp("GMAA", name, horizon, *flags)[1])
        value, seconds = recursive.result() or (ours.value, None)
        assert ours.optimal and math.isclose(value, ours.value, rel_tol=1e-6)
        times.insert(1, seconds)
        cells = ["no answer" if own is None else f"{own:.2f}" for own in times]
        row(name, horizon, *[*cells, "not run"][:3])


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    warm_up()
    run_parts(values, proofs)
