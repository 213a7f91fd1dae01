"""Plan for PettingZoo's Pursuit, whose evader moves at random, and check the plan in the env.

    pip install pygame-ce
    python examples/plan_pursuit.py

The model is estimated from samples of the env. A random team is evaluated too, for comparison.
"""

import pettingzoo

import decpomdp

HORIZON = 6


def make_env():
    """Two pursuers on 3 by 3 cells, who must both step on the evader."""
    sizes = {"x_size": 3, "y_size": 3, "n_pursuers": 2, "n_evaders": 1, "obs_range": 3}
    return pettingzoo.make("parallel", "sisl/pursuit", **sizes, surround=False, max_cycles=HORIZON)


def state(env):
    """A state is identified by the positions of the pursuers and the evader."""
    world = env.unwrapped.env
    return [agent.current_position() for agent in world.pursuers + world.evaders]


model = decpomdp.Model.from_env(make_env, HORIZON, state, samples=100_000)
solution = decpomdp.solve(model, HORIZON, progress=True)
evaluation = decpomdp.evaluate(model, solution.policy, env=make_env(), episodes=3000)
print(model, solution, decpomdp.evaluate(model, "random"), evaluation, sep="\n")
