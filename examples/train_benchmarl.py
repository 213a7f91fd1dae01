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

BATCH, CHECKPOINTS = 1000, 10  # a batch is in steps


class Keep(Callback):
    """Copies the policy now and then, by the number of steps that it has learned from."""

    def __init__(self, every):
        super().__init__()
        self.every, self.teams = every, {}

    def on_setup(self):
        self.keep(0)

    def on_train_end(self, training_td, group):
        if self.experiment.total_frames % self.every == 0:
            self.keep(self.experiment.total_frames)

    def keep(self, steps):
        self.teams[steps] = decpomdp.from_torchrl(self.experiment.policy, self.experiment.test_env)


def train(problem, horizon, steps, seed, folder):
    """Returns the checkpoints."""
    torch.set_num_threads(1)
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.gamma, config.lr = steps, 1.0, 0.003
    config.on_policy_collected_frames_per_batch, config.on_policy_n_envs_per_worker = BATCH, 50
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = BATCH // 2, 5
    config.evaluation, config.create_json, config.loggers = False, False, []
    config.save_folder = str(folder)
    algorithm, actor, critic = (own.get_from_yaml() for own in (MappoConfig, GruConfig, MlpConfig))
    algorithm.minibatch_advantage, algorithm.entropy_coef = True, 0.02
    actor.hidden_size, actor.mlp_num_cells, critic.num_cells = 64, [], [64, 64]

    kept = Keep(BATCH * max(steps // BATCH // CHECKPOINTS, 1))
    task = decpomdp.benchmarl_task(problem, horizon, own_actions=True)
    Experiment(task, algorithm, actor, seed, config, critic, [kept]).run()
    kept.keep(kept.experiment.total_frames)
    return decpomdp.Checkpoints(kept.teams)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--problem", default="grid_small")
    parser.add_argument("--horizon", type=int, default=5)
    parser.add_argument("--steps", type=int, default=20_000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        saved = train(given.problem, given.horizon, given.steps, 0, folder)
    print(decpomdp.compare(given.problem, given.horizon, {"MAPPO": saved}, planners=[]))


if __name__ == "__main__":
    main()
