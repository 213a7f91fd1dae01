"""Train PPO with Stable-Baselines3, and compare it with random play, baselines and planners.

    pip install ".[sb3]"
    python examples/train_sb3.py --output ppo

One network serves all agents, through SuperSuit. Each agent sees the step and its last few
observations. With --recurrent it sees only the latest, and remembers the rest in an LSTM.
"""

import argparse

import supersuit
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

import decpomdp

HORIZONS = {"tiger": 4, "box_pushing": 10}
HISTORY = 3  # the observations that an agent sees, unless it is recurrent


def train(problem, horizon, steps, seed, recurrent):
    """Train one network for all agents, and return the Stable-Baselines3 model."""
    history = 1 if recurrent else HISTORY
    env = decpomdp.parallel_env(problem, horizon, observation="one_hot", history=history)
    agents = supersuit.pettingzoo_env_to_vec_env_v1(env)
    batch = supersuit.concat_vec_envs_v1(agents, 16, base_class="stable_baselines3")
    batch.venv.reset(seed=seed)  # PPO(seed=...) would call a method that SuperSuit lacks
    set_random_seed(seed)
    scaled = VecNormalize(batch, norm_obs=False, gamma=1.0)
    settings = {"n_steps": 64, "batch_size": 256, "gamma": 1.0, "ent_coef": 0.03}
    if recurrent:
        settings["policy_kwargs"] = {"lstm_hidden_size": 32}
        return RecurrentPPO("MlpLstmPolicy", scaled, **settings).learn(steps)
    return PPO("MlpPolicy", scaled, **settings).learn(steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--steps", type=int, default=200_000, help="agent steps for each seed")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--recurrent", action="store_true", help="sb3-contrib's RecurrentPPO")
    parser.add_argument("--output", help="save the table and the figure as OUTPUT.md and .png")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    seeds = range(arguments.seeds)
    name = "RecurrentPPO" if arguments.recurrent else "PPO"

    def compare(problem):
        horizon = HORIZONS[problem]
        runs = [
            train(problem, horizon, arguments.steps, seed, arguments.recurrent) for seed in seeds
        ]
        return decpomdp.compare(
            problem,
            horizon,
            {name: runs},
            learners=[{"name": learner, "history": HISTORY} for learner in ("iql", "vdn")],
            planners=["imbdp", "anytime"],
            seeds=seeds,
            diagnose=True,
        )

    comparison = compare("tiger") + compare("box_pushing")
    print(comparison)
    if arguments.output:
        comparison.save(f"{arguments.output}.md")
        comparison.save(f"{arguments.output}.png")


if __name__ == "__main__":
    main()
