"""Train recurrent MAPPO with BenchMARL, and value its checkpoints exactly.

    pip install ".[benchmarl]"
    python examples/train_benchmarl.py

The critic sees the true state. Each agent sees its latest observation and action, and remembers
the rest in a GRU.
"""

import argparse
import tempfile

import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.experiment.callback import Callback
from benchmarl.models import GruConfig, MlpConfig

import decpomdp

BATCH_STEPS = 1000
CHECKPOINTS = 10


class CheckpointCallback(Callback):
    """Copies the policy every `interval` steps. `teams` holds the copies by their steps."""

    def __init__(self, interval):
        super().__init__()
        self.interval = interval
        self.teams = {}

    def on_setup(self):
        self.keep(0)

    def on_train_end(self, training_td, group):
        if self.experiment.total_frames % self.interval == 0:
            self.keep(self.experiment.total_frames)

    def keep(self, steps):
        self.teams[steps] = decpomdp.from_torchrl(self.experiment.policy, self.experiment.test_env)


def train(problem, horizon, steps, seed, folder):
    """Train MAPPO for this many env steps, and return its checkpoints."""
    torch.set_num_threads(1)
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = steps
    config.gamma = 1.0
    config.lr = 0.003
    config.on_policy_collected_frames_per_batch = BATCH_STEPS
    config.on_policy_n_envs_per_worker = 50
    config.on_policy_minibatch_size = BATCH_STEPS // 2
    config.on_policy_n_minibatch_iters = 5
    config.evaluation = False
    config.create_json = False
    config.loggers = []
    config.save_folder = str(folder)

    algorithm = MappoConfig.get_from_yaml()
    algorithm.minibatch_advantage = True
    algorithm.entropy_coef = 0.02
    actor = GruConfig.get_from_yaml()
    actor.hidden_size = 64
    actor.mlp_num_cells = []
    critic = MlpConfig.get_from_yaml()
    critic.num_cells = [64, 64]

    callback = CheckpointCallback(BATCH_STEPS * max(steps // BATCH_STEPS // CHECKPOINTS, 1))
    task = decpomdp.benchmarl_task(problem, horizon, own_actions=True)
    Experiment(task, algorithm, actor, seed, config, critic, [callback]).run()
    callback.keep(callback.experiment.total_frames)
    return decpomdp.Checkpoints(callback.teams)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--problem", default="grid_small")
    parser.add_argument("--horizon", type=int, default=5)
    parser.add_argument("--steps", type=int, default=20_000)
    arguments = parser.parse_args()
    problem, horizon = arguments.problem, arguments.horizon
    with tempfile.TemporaryDirectory() as folder:
        checkpoints = train(problem, horizon, arguments.steps, 0, folder)
    print(decpomdp.compare(problem, horizon, {"MAPPO": checkpoints}, planners=[]))


if __name__ == "__main__":
    main()
