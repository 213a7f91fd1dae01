"""Recycling robots (Amato, Bernstein and Zilberstein, 2007).

Two robots each observe their own battery, which is high or low. A robot recharges, fetches a small
can, or goes for the large can, which takes both robots. Work drains the battery, and a robot that
runs flat must be rescued at a cost.

The full rules are in docs/problems.md#recycling.
"""

import itertools
import math
from collections.abc import Iterator

from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite

# These are the public file's names, which do not match what the actions do in its tables.
RECHARGE = "searchbig"
SMALL_CAN = "searchlittle"
LARGE_CAN = "waitandrecharge"
ACTIONS = (RECHARGE, SMALL_CAN, LARGE_CAN)

HIGH = "high"
LOW = "low"
LEVELS = (HIGH, LOW)

Batteries = tuple[str, ...]


def recycling(
    *,
    small_drain: float = 0.3,
    large_drain: float = 0.5,
    small_flat: float = 0.2,
    large_flat: float = 0.3,
    small_reward: float = 2.0,
    large_reward: float = 5.0,
    rescue_cost: float = 10.0,
) -> Model:
    # Probabilities by battery level and action. A robot that runs flat is recharged, so ends high.
    ends_low = {
        (HIGH, RECHARGE): 0.0,
        (HIGH, SMALL_CAN): probability("small_drain", small_drain),
        (HIGH, LARGE_CAN): probability("large_drain", large_drain),
        (LOW, RECHARGE): 0.0,
        (LOW, SMALL_CAN): 1 - probability("small_flat", small_flat),
        (LOW, LARGE_CAN): 1 - probability("large_flat", large_flat),
    }
    runs_flat = {(LOW, SMALL_CAN): small_flat, (LOW, LARGE_CAN): large_flat}

    def outcomes(batteries: Batteries, actions: tuple[str, ...]) -> Iterator[Result]:
        robots = list(zip(batteries, actions, strict=True))
        flat_chances = [runs_flat.get(robot, 0.0) for robot in robots]
        can_reward = small_reward * actions.count(SMALL_CAN)
        can_reward += large_reward * (actions.count(LARGE_CAN) == 2)
        none_flat = math.prod(1 - flat for flat in flat_chances)
        reward = can_reward * none_flat - rescue_cost * sum(flat_chances)  # in expectation
        for after, chance in independent(coin(LOW, HIGH, ends_low[robot]) for robot in robots):
            yield after, after, chance, reward

    return Model.from_rules(
        (HIGH, HIGH),
        outcomes,
        actions=[ACTIONS] * 2,
        observations=[LEVELS] * 2,
        states=itertools.product(LEVELS, repeat=2),
        state_name="-".join,
        scene=scene,
    )


def scene(batteries: Batteries, actions: tuple[str, ...]) -> Scene:
    sprites = []
    for robot, level in enumerate(batteries):
        sprites.append(Sprite("agent", 0, robot, robot))
        sprites.append(Sprite("battery", 1, robot, 3 if level == HIGH else 1))
    return Scene(2, 2, sprites)
