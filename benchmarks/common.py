"""What the benchmark scripts share. Run them one at a time, on an idle machine."""

import argparse
import math
import subprocess
import sys
import time

import numpy as np

import decpomdp


def best_time(function, repeats=5):
    """The least of several times, after a run that compiles and warms up."""
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def table(*header):
    """Start a Markdown table. Returns the function that prints a row."""

    def row(*cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    print()
    row(*header)
    row(*["---"] * len(header))
    return row


def marked(value: float, error: float) -> str:
    """An estimate with its standard error, or an exact value with more digits."""
    return f"{value:.2f} ± {error:.2f}" if error else f"{value:.4f}"


def measured(code):
    """Run Python code in a new process. Returns the words that it prints and its peak MB."""
    peak = "\nprint(*(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    command = [sys.executable, "-c", "import decpomdp, time\n" + code + peak]
    *words, kilobytes = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.split()
    return words, int(kilobytes) / 1024


def dense_model(states, actions, observations, agents=2, seed=0):
    rng = np.random.default_rng(seed)
    return decpomdp.Model.from_arrays(
        rng.dirichlet(np.full(states, 0.3), (actions**agents, states)),
        rng.dirichlet(np.full(observations**agents, 0.3), (actions**agents, states)),
        rng.normal(size=(actions**agents, states)),
        np.full(states, 1 / states),
        actions=[actions] * agents,
        observations=[observations] * agents,
    )


def warm_up():
    """Compile and load every kernel, so that no measurement does."""
    decpomdp.solve("grid_small", 12, effort=0.3)
    decpomdp.solve("tiger", 4, "maa")
    decpomdp.bound("tiger", 5)


def seconds(text: str) -> float:
    """The type of a command line's time limit."""
    if 0 < float(text) < math.inf:
        return float(text)
    raise ValueError(text)


def parser_for(parts, usage=None):
    """A command line that may name some of these functions. Its `parts` are those, or else all."""
    by_name = {part.__name__: part for part in parts}

    def part(name):
        if name not in by_name:
            raise argparse.ArgumentTypeError(f"the parts are {', '.join(by_name)}, not {name}")
        return by_name[name]

    parser = argparse.ArgumentParser(usage=usage)
    parser.add_argument("parts", nargs="*", type=part, default=parts, help="by default all")
    return parser


def run_each(parts, *arguments):
    for part in parts:
        print(f"\n{part.__name__}: {part.__doc__}")
        part(*arguments)


def run_parts(*parts):
    """Run the functions that the command line names, or all. Other words there are the script's."""
    run_each([part for part in parts if part.__name__ in sys.argv[1:]] or parts)
