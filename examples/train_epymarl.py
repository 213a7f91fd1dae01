"""Train recurrent QMIX with EPyMARL, and value its checkpoints exactly.

    git clone https://github.com/uoe-agents/epymarl
    pip install ".[epymarl]"
    python examples/train_epymarl.py epymarl

EPyMARL's own main.py does the training, with one more env in its registry. The mixer sees the true
state. Each agent sees its latest observation and action, and remembers the rest in a GRU.
"""

import argparse
import importlib.util
import logging
import runpy
import sys
import tempfile
import types
from pathlib import Path

import decpomdp

CHECKPOINTS = 10


def train(checkout, problem, horizon, steps, seed, folder, algorithm="qmix"):
    """Train with the EPyMARL in `checkout`, and return the checkpoints saved in `folder`."""
    script = Path(checkout, "src", "main.py").resolve()
    sys.path.insert(0, str(script.parent))
    if "smaclite" not in sys.modules and not importlib.util.find_spec("smaclite"):
        sys.modules["smaclite"] = types.ModuleType("smaclite")  # imported even if it is not used
    importlib.import_module("envs").REGISTRY["decpomdp"] = decpomdp.epymarl_env

    settings = {
        "env": "decpomdp",
        "env_args.key": problem,
        "env_args.time_limit": horizon,
        "seed": seed,
        "use_rnn": True,
        "obs_last_action": True,
        "gamma": 1.0,
        "lr": 0.002,
        "t_max": steps,
        "epsilon_anneal_time": steps // 2,
        "target_update_interval_or_tau": 50,
        "use_cuda": False,
        "save_model": True,
        "save_model_interval": steps // CHECKPOINTS,
        "local_results_path": str(folder),
    }
    sys.argv = [str(script), f"--config={algorithm}", "--env-config=gymma", "--force", "with"]
    sys.argv += [f"{key}={value!r}" for key, value in settings.items()]
    config = runpy.run_path(str(script), run_name="__main__")["ex"].current_run.config
    logging.getLogger().setLevel(logging.WARNING)  # EPyMARL leaves debug logging on
    paths = Path(folder).glob("models/*/*")  # each is named for its number of steps
    return decpomdp.Checkpoints(
        {int(path.name): decpomdp.from_epymarl(path, config) for path in paths}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("checkout", help="the folder of EPyMARL")
    parser.add_argument("--problem", default="grid_small")
    parser.add_argument("--horizon", type=int, default=5)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--algorithm", default="qmix", help="one of EPyMARL's configs")
    arguments = parser.parse_args()
    problem, horizon, algorithm = arguments.problem, arguments.horizon, arguments.algorithm
    with tempfile.TemporaryDirectory() as folder:
        saved = train(arguments.checkout, problem, horizon, arguments.steps, 0, folder, algorithm)
    print(decpomdp.compare(problem, horizon, {algorithm: saved}, planners=[]))


if __name__ == "__main__":
    main()
