"""The time and memory that building a table takes. A finished outcome is 24 bytes."""

import tempfile
from pathlib import Path

from common import measured, run_parts, table

BUILD = """
began = time.perf_counter()
model = {source}
model.fingerprint
print(len(model.table.reward), time.perf_counter() - began)
"""
DENSE = """
import numpy as np
shape = (4, {states})
moves = np.full((*shape, {states}), 1 / {states})
seen = np.full((*shape, {observations}), 1 / {observations})
given = (moves, seen, np.ones(shape), moves[0, 0])
"""
FROM_ARRAYS = "decpomdp.Model.from_arrays(*given, actions=[4], observations=[{observations}])"
UNIFORM = """agents: 1\nstates: {states}\nactions:\n4\nobservations:\n{observations}
T: * :\nuniform\nO: * :\nuniform\nR: * : * : * : * : 1\n"""
SHAPES = ({"states": 300, "observations": 25}, {"states": 1500, "observations": 1})


def report(cases):
    """Each case has a name, code that prepares its input, and an expression for its model."""
    row = table("model", "outcomes", "seconds", "peak MB", "bytes an outcome, above the input")
    for name, prepare, source in cases:
        _, before = measured(prepare)
        (outcomes, seconds), peak = measured(prepare + BUILD.format(source=source))
        each = (peak - before) * 2**20 / int(outcomes)
        row(name, f"{int(outcomes):,}", f"{float(seconds):.1f}", f"{peak:.0f}", f"{each:.0f}")


def tigers(*teams):
    report((f"tiger, {n} agents", "", f"decpomdp.load('tiger', agents={n})") for n in teams)


def shape_name(shape):
    return "{states} states, {observations} observations".format(**shape)


def rules():
    """tiger with 7 and 8 agents"""
    tigers(7, 8)


def arrays():
    """dense arrays; with one observation, every outcome is a transition of its own"""
    report((shape_name(size), DENSE.format(**size), FROM_ARRAYS.format(**size)) for size in SHAPES)


def files():
    """the same models as files with wildcards"""
    with tempfile.TemporaryDirectory() as folder:
        cases = []
        for number, shape in enumerate(SHAPES):
            file = Path(folder, f"{number}.dpomdp")
            file.write_text(UNIFORM.format(**shape))
            cases.append((shape_name(shape), "", f"decpomdp.load({str(file)!r})"))
        report(cases)


def largest():
    """tiger with 9 agents, the most that the limits allow"""
    tigers(9)


if __name__ == "__main__":
    run_parts(rules, arrays, files, largest)
