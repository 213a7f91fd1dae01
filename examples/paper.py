"""A paper's table and figure: QMIX from EPyMARL and MAPPO from BenchMARL, on three problems.

    git clone https://github.com/uoe-agents/epymarl
    pip install ".[epymarl,benchmarl]"
    python examples/paper.py epymarl --output paper

It writes paper.tex, .md, .pdf, .png and .json. The command `decpomdp table paper.json` makes the
others again from the last.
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
    parser.add_argument("--steps", type=int, default=20_000, help="of the env, in each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", default="paper")
    given = parser.parse_args()
    trainers = {
        "QMIX": functools.partial(train_epymarl.train, given.checkout),
        "MAPPO": train_benchmarl.train,
    }

    def run(train, problem, seed):
        with tempfile.TemporaryDirectory() as folder:
            return train(problem, HORIZONS[problem], given.steps, seed, folder)

    comparisons = []
    for problem, horizon in HORIZONS.items():
        runs = {
            name: [run(train, problem, seed) for seed in range(given.seeds)]
            for name, train in trainers.items()
        }
        comparisons.append(decpomdp.compare(problem, horizon, runs, planners=[]))
        whole = functools.reduce(operator.add, comparisons)
        whole.save(f"{given.output}.json")
    print(whole)
    for suffix in ("tex", "md", "pdf", "png"):
        whole.save(f"{given.output}.{suffix}", paper=True)


if __name__ == "__main__":
    main()
