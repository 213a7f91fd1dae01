"""Fuzz a reader with atheris. A file must be read, or refused with a DecPomdpError.

    python tests/fuzzing.py READER [libFuzzer's flags]

It runs for ten minutes within 2 GB, and leaves any failing input in the working directory.
"""

import contextlib
import io
import random
import shutil
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["decpomdp"], exclude=["decpomdp.planners"]):
    import decpomdp
    from decpomdp.core import limits
    from decpomdp.envs.problems.box_maps import load_map
    from decpomdp.evaluation.experiments import results
    from decpomdp.evaluation.experiments.sweeps.store import Store, row_of
    from decpomdp.evaluation.experiments.sweeps.sweep_file import read_sweep
    from decpomdp.policies.policy import nearest_policy
    from decpomdp.policies.policy import read_policy as policy_for
    from decpomdp.policies.solvers import vectors

TESTS = Path(__file__).parent
SWEEP = TESTS / "samples" / "sweep-v1"
CELLS = read_sweep(SWEEP / "sweep.toml")
MEMBER_SEPARATOR = b"\n--\n"  # an archive is mutated unpacked, with its members end to end
RESULTS = b"problem;horizon;method;seed;step;value\ntiger;4;a;0;10;3,1\ntiger;4;a;0;20;4\n"
SPARSE_VECTOR = b"""<Policy><AlphaVector vectorLength="2"><SparseVector action="2" obsValue="0">
<Entry>1 0.5</Entry></SparseVector></AlphaVector></Policy>"""


def samples(*patterns):
    return [path.read_bytes() for pattern in patterns for path in sorted(TESTS.glob(pattern))]


def exports(source, name):
    """Export a model with its tables' lines in order and shuffled: the two kinds of run."""
    with tempfile.TemporaryDirectory() as folder:
        decpomdp.load(source).save(path := Path(folder, name))
        lines = path.read_bytes().splitlines(keepends=True)
    header = next(place for place, line in enumerate(lines) if line.startswith(b"T:"))
    mixed = lines[:header] + random.Random(0).sample(lines[header:], len(lines) - header)
    return b"".join(lines), b"".join(mixed)


def unpacked(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name.encode() + b"\n" + archive.read(name) for name in archive.namelist()]
    return MEMBER_SEPARATOR.join(members)


def read_archive(path):
    members = path.read_bytes().split(MEMBER_SEPARATOR)
    with zipfile.ZipFile(path, "w") as packed:
        for member in members:
            name, _, content = member.partition(b"\n")
            name = name.replace(b"\0", b"")  # zipfile would cut it there
            packed.writestr(
                name[:99].decode("latin-1") + ".npy" * (b".npy" not in name[:99]), content
            )
    read_model(path)


def read_model(path):
    """Read a model and play one step, since a model that loads must also work."""
    env = decpomdp.parallel_env(decpomdp.load(path), 1)
    env.reset(seed=0)
    env.step({agent: env.action_space(agent).sample() for agent in env.agents})


def read_policy(path):
    for controller in decpomdp.Policy.load(path).controllers().values():
        controller.reset()
    decpomdp.Policy.load(path).controllers("tiger")


def named(suffix, read):
    """Read the input under a suffix, for the formats that are known by theirs."""
    return lambda path: read(path.replace(path.with_suffix(suffix)))


def read_solver_policy(path):
    model = decpomdp.load(TESTS / "cases" / "coin.pomdp")
    nearest_policy(policy_for(path, model)).controllers(model)["agent_0"].act(None)


def read_cell(path):
    folder = path.parent / "sweep"
    if not folder.exists():
        shutil.copytree(SWEEP, folder)
    for cell in CELLS:
        shutil.copy(path, folder / "cells" / f"{cell.key}.json")
    stored = Store(folder, CELLS).results
    return [row_of(cell, stored[cell.key]) for cell in CELLS if cell.key in stored]


def read_table(path):
    """Read a saved comparison, or a list of results."""
    is_json = path.read_bytes().startswith(b"{")
    return str(decpomdp.Comparison.load(path)) if is_json else results._arguments(path)


READERS = {  # each has a function that reads a file, and the inputs from which mutation starts
    "dpomdp": (
        read_model,
        [
            *exports("recycling", "a.dpomdp"),
            *samples("samples/*.dpomdp", "cases/o*.dpomdp", "cases/*posg"),
        ],
    ),
    "pomdp": (
        read_model,
        [*exports(TESTS / "cases" / "pump.pomdp", "a.pomdp"), *samples("cases/*.pomdp")],
    ),
    "mdp": (read_model, samples("cases/*.mdp")),
    "pomdpx": (named(".pomdpx", read_model), samples("cases/*.pomdpx")),
    "pg": (named(".pg", read_solver_policy), samples("cases/*.pg")),
    "alpha": (named(".alpha", read_solver_policy), samples("cases/*.alpha")),
    "sarsop": (named(".policy", read_solver_policy), [SPARSE_VECTOR, *samples("cases/*.policy")]),
    "npz": (read_archive, [*map(unpacked, samples("samples/*model*.npz"))]),
    "policy": (read_policy, samples("samples/policy*.json", "cases/*policy*.txt")),
    "table": (read_table, [RESULTS, *samples("samples/comparison*.json")]),
    "sweep": (read_sweep, samples("samples/*/sweep.toml", "../examples/*.toml")),
    "cell": (read_cell, samples("samples/*/cells/*.json")),
    "map": (lambda path: load_map(str(path)), [b"GGGGG\nb.BB.\n.....\n>...<\n#...#\n"]),
}


def main():
    name, *flags = sys.argv[1:] or [""]
    if name not in READERS:
        sys.exit(f"{__doc__}\nThe readers are {', '.join(READERS)}.")
    read, seeds = READERS[name]
    limits.ENTRIES = 20_000  # large models are legal, and slow
    limits.STATES = 1000
    vectors.MOST_BELIEFS = 20
    warnings.simplefilter("ignore", UserWarning)
    folder = Path(tempfile.mkdtemp())
    (folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        (folder / "corpus" / str(number)).write_bytes(seed)

    def attempt(data):
        (folder / "input").write_bytes(data)
        with contextlib.suppress(decpomdp.DecPomdpError):
            read(folder / "input")

    defaults = ["-max_total_time=600", "-rss_limit_mb=2048", "-timeout=60"]
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *defaults, *flags], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
