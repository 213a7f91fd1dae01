"""Make a paper's table and figure: EPyMARL's QMIX and BenchMARL's MAPPO on three problems.

    git clone https://github.com/uoe-agents/epymarl
    pip install ".[epymarl,benchmarl]"
    python examples/paper.py epymarl --output paper

It writes paper.tex, .md, .pdf, .png and .json. The command `decpomdp table paper.json` makes the
other files again from the JSON file.
"""

import argparse
import functools
import operator
import tempfile

import train_benchmarl
import train_epymarl

import decpomdp

HORIZONS = {"tiger": 4, "grid_small": 4, "box_pushing": 4}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("checkout", help="the folder of EPyMARL")
    parser.add_argument("--steps", type=int, default=20_000, help="env steps in each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", default="paper")
    arguments = parser.parse_args()
    trainers = {
        "QMIX": functools.partial(train_epymarl.train, arguments.checkout),
        "MAPPO": train_benchmarl.train,
    }

    def run(train, problem, seed):
        with tempfile.TemporaryDirectory() as folder:
            return train(problem, HORIZONS[problem], arguments.steps, seed, folder)

    comparisons = []
    for problem, horizon in HORIZONS.items():
        runs = {
            name: [run(train, problem, seed) for seed in range(arguments.seeds)]
            for name, train in trainers.items()
        }
        comparisons.append(decpomdp.compare(problem, horizon, runs, planners=[]))
        combined = functools.reduce(operator.add, comparisons)
        combined.save(f"{arguments.output}.json")  # after each problem, as training is slow
    print(combined)
    for suffix in ("tex", "md", "pdf", "png"):
        combined.save(f"{arguments.output}.{suffix}", paper=True)


if __name__ == "__main__":
    main()
