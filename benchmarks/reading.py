"""Reading grows in proportion to a file's entries, and what is too large is refused at once."""

import gzip
import random
import tempfile
from pathlib import Path

from common import measured, run_parts, table

import decpomdp

READ = """
import resource
resource.setrlimit(resource.RLIMIT_AS, ({cap}, {cap}))
began = time.perf_counter()
try:
    print(len(decpomdp.load("{file}").table.reward))
except decpomdp.DecPomdpError:
    print("refused")
print(time.perf_counter() - began)
"""
UNIFORM = "T: * :\nuniform\nO: * :\nuniform\n"
HUGE = {
    "a billion states": b"agents: 1\nstates: 1000000000\nactions:\n1\nobservations:\n1\n",
    "forty agents": b"agents: 40\nstates: 2\nactions:\n"
    + b"2\n" * 40
    + b"observations:\n"
    + b"2\n" * 40,
    "wildcards": f"agents: 1\nstates: 100000\nactions:\n9\nobservations:\n9\n{UNIFORM}".encode(),
    "3 GB, gzipped": gzip.compress(b" " * 2**24) * 200,
}


def by_turns(text):
    """The same export with its tables' lines shuffled, since some writers mix them."""
    lines = text.splitlines(keepends=True)
    kept = 1 + next(place for place, line in enumerate(lines) if line.startswith("T:"))
    return "".join(lines[:kept] + random.Random(0).sample(lines[kept:], len(lines) - kept))


def files():
    """exports of fire fighting, and files past the limits under a cap of 2 GB"""
    row = table("file", "MB", "entries", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.dpomdp")

        def read(name, cap):
            (entries, seconds), peak = measured(READ.format(file=file, cap=cap))
            row(
                name,
                f"{file.stat().st_size / 1e6:.1f}",
                entries,
                f"{float(seconds):.2f}",
                f"{peak:.0f}",
            )

        for houses, levels in ((4, 3), (4, 5), (5, 3), (6, 2)):
            decpomdp.load("fire_fighting", houses=houses, levels=levels).save(file)
            read(f"{houses} houses, {levels} levels", -1)
        decpomdp.load("fire_fighting", houses=4, levels=3).save(file)
        file.write_text(by_turns(file.read_text()))
        read("4 houses, 3 levels, by turns", -1)
        for name, content in HUGE.items():
            file.write_bytes(content)
            read(name, 2**31)


if __name__ == "__main__":
    run_parts(files)
