"""One agent, beside SARSOP (github.com/AdaCompNUS/sarsop). The two take turns, on one thread each.

    python benchmarks/one_agent.py PROGRAM FILE... [--seconds 30] [--true-values]

PROGRAM is SARSOP's pomdpsol, and a FILE is .pomdp or .pomdpx. Neither side's time includes reading
the file, but ours includes flattening it. SARSOP's value is the lower bound that it prints. Its
policy can earn more, and --true-values adds the mean of its own simulator's episodes.
"""

import argparse
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from common import seconds, table

EPISODES = 5000
LAST_WEIGHT = 1e-3  # of the last step of an episode
DIGITS = 1e-5  # SARSOP prints six

OURS = """
import json, math, resource, sys, warnings
import decpomdp
warnings.simplefilter("ignore")
model, limit = decpomdp.load(sys.argv[1]), float(sys.argv[2])
found = decpomdp.solve(model, math.inf, time_limit=limit, threads=1)
print(json.dumps({
    "states": len(model.flatten().states), "discount": model.discount,
    "nodes": found.policy.graphs[0].nodes,
    "value": found.value, "bound": found.upper_bound,
    "history": found.history,
    "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
}))
"""


def printed(*command):
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        [*map(str, command)], stdout=subprocess.PIPE, text=True, check=True, env=alone
    ).stdout


def ours(file, limit):
    return json.loads(printed(sys.executable, "-c", OURS, file, limit))


def sarsop(program, file, limit, policy):
    log = printed(program, file, f"--timeout={limit}", "--precision=0.00001", f"--output={policy}")
    *_, (low, high) = re.findall(r"(?m)^ *[\d.]+ +\d+ +\d+ +(\S+) +(\S+) +\S+ +\d+ +\d+", log)
    return float(low), float(high)


def simulated(program, file, policy, discount):
    """The mean return of SARSOP's policy, with half the width of its 95% interval."""
    steps = math.ceil(math.log(LAST_WEIGHT) / math.log(discount))
    options = f"--simLen={steps}", f"--simNum={EPISODES}", f"--policy-file={policy}", "--srand=0"
    log = printed(program.with_name("pomdpsim"), *options, "--lookahead=no", file)
    *_, (mean, low) = re.findall(r"(?m)^ *\d+ +(\S+) +\((\S+), \S+\)", log)
    return f"{float(mean):.4g} ± {float(mean) - float(low):.2g}"


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seconds", type=seconds, default=30.0)
    parser.add_argument("--true-values", action="store_true")
    options = parser.parse_args()
    ours(options.files[0], min(options.seconds, 10))  # so that all is compiled
    header = "file", "states", "ours", "SARSOP", "we pass it after", "our bound", "its bound"
    row = table(*header, "nodes", "peak MB", *["its policy, simulated"] * options.true_values)
    for file in options.files:
        found = ours(file, options.seconds)
        with tempfile.TemporaryDirectory() as folder:
            policy = Path(folder, "policy")
            low, high = sarsop(options.program, file, options.seconds, policy)
            arguments = options.program, file, policy, found["discount"]
            more = [simulated(*arguments)] if options.true_values else []
        times = [when for when, value in found["history"] if value >= low - DIGITS * abs(low)]
        values = (f"{value:.6g}" for value in (found["value"], low))
        bounds = (f"{bound:.6g}" for bound in (found["bound"], high))
        passed = f"{times[0]:.1f} s" if times else "never"
        row(
            file.stem, found["states"], *values, passed, *bounds, found["nodes"], found["MB"], *more
        )


if __name__ == "__main__":
    main()
