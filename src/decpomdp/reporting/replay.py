"""Playing one episode of a policy, as frames to print or to draw."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from decpomdp.core.errors import check_seed
from decpomdp.envs.drivers import driver_of
from decpomdp.envs.interfaces.parallel import parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.envs.rendering.frame import Frame
from decpomdp.evaluation.episodes import play
from decpomdp.evaluation.teams import team_of

INFINITE_EPISODE_STEPS = 50  # an episode of an infinite horizon is shown for so many steps


def episode_frames(model: Model, policy: Any, horizon: float | None, seed: int) -> Iterator[Frame]:
    """Play an episode lazily, with one frame for its start and one after each step."""
    team = team_of(model, policy, horizon)
    max_cycles = INFINITE_EPISODE_STEPS if team.horizon == math.inf else None
    env = parallel_env(model, team.horizon, max_cycles=max_cycles)
    controllers = team.controllers(np.random.default_rng([check_seed(seed), 1]))
    return (env.episode.frame() for _ in play(driver_of(env, "mean"), controllers, math.inf, seed))
