"""The frames of one episode."""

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

ENDLESS_STEPS = 50  # that are played of an infinite horizon


def episode_frames(model: Model, policy: Any, horizon: float | None, seed: int) -> Iterator[Frame]:
    """The start, and then a frame after each step."""
    team = team_of(model, policy, horizon)
    cycles = ENDLESS_STEPS if team.horizon == math.inf else None
    env = parallel_env(model, team.horizon, max_cycles=cycles)
    controllers = team.controllers(np.random.default_rng([check_seed(seed), 1]))
    return (env.episode.frame() for _ in play(driver_of(env, "mean"), controllers, math.inf, seed))
