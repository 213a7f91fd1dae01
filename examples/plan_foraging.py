"""Plan for Level-Based Foraging, and check the plan in the env itself.

    pip install lbforaging
    python examples/plan_foraging.py [SIGHT]

SIGHT is how far the players see, in cells. The default is 1.
"""

import sys

from lbforaging.foraging import ForagingEnv

import decpomdp


def make_env():
    """Two players of level 1 on 5 by 5 cells, who must load one food together."""
    return ForagingEnv(
        players=2, field_size=(5, 5), max_num_food=1, max_episode_steps=8, force_coop=True,
        min_player_level=1, max_player_level=1, min_food_level=1, max_food_level=None,
        sight=int(sys.argv[1]) if sys.argv[1:] else 1,
    )  # fmt: skip


def state(env):
    """A state is identified by the food and the players' positions."""
    return env.field, [player.position for player in env.players]


model = decpomdp.Model.from_env(make_env, horizon=8, state=state, team_reward="sum")
solution = decpomdp.solve(model, horizon=8, time_limit=30, progress=True)
evaluation = decpomdp.evaluate(model, solution.policy, env=make_env())
print(model, solution, sep="\n")
print(f"In the env itself: {evaluation.mean:.4f} ± {evaluation.standard_error:.4f}")
