"""Fire fighting (Oliehoek, Spaan and Vlassis, 2008).

Its rules are in docs/problems.md#fire_fighting.
"""

import itertools
from collections.abc import Iterator

from decpomdp.core import limits
from decpomdp.core.errors import probability, whole_number
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.fires import (
    OBSERVATIONS,
    FireRules,
    Fires,
    neighbour_burns,
    sees_flames,
    street,
)

MAX_HOUSES, MAX_LEVELS = 20, 1000  # so that the count of states is small enough to print

State = tuple[Fires, tuple[str, ...]]  # and where the agents stand


def fire_fighting(
    *,
    agents: int = 2,
    houses: int = 3,
    levels: int = 3,
    fight: float = 0.6,
    spread: float = 0.8,
    growth: float = 0.4,
    burn_cost: float = 1.0,
    as_file: bool = True,
) -> Model:
    whole_number("agents", agents, 1, limits.AGENTS)
    whole_number("houses", houses, 1, MAX_HOUSES)
    whole_number("levels", levels, 1, MAX_LEVELS)
    probability("fight", fight)
    probability("spread", spread)
    probability("growth", growth)
    tracked = agents if agents <= 2 else 0
    states = levels**houses * (houses + 1) ** tracked
    limits.check_shape(states, [houses] * agents, [2] * agents)
    limits.check_entries(states * (2 * houses) ** agents)
    house_of = {f"go{house + 1}": house for house in range(houses)}
    places = [*(f"h{house + 1}" for house in range(houses)), "start"]
    rules = FireRules(levels, fight, spread, growth)
    like_a_file = as_file and agents == 2 and rules == FireRules()
    rounded, shifted = like_a_file and houses == 3, like_a_file and houses == 4

    def outcomes(state: State, actions: tuple[str, ...]) -> Iterator[Result]:
        visited = [house_of[action] for action in actions]
        watched = [visited[0], visited[1] + 1] if shifted else visited
        standing = tuple(places[house] for house in watched[:tracked])
        changes = (
            rules.burn(level, neighbour_burns(state[0], house), visited.count(house))
            for house, level in enumerate(state[0])
        )
        for fires, exact in independent(changes):
            chance = round(exact, 2) if rounded else exact
            visible = (*fires, 0)
            views = (coin(*OBSERVATIONS, sees_flames(visible[house])) for house in watched)
            for seen, likelihood in independent(views):
                yield (fires, standing), seen, chance * likelihood, -burn_cost * sum(fires)

    all_fires = list(itertools.product(range(levels), repeat=houses))
    return Model.from_rules(
        {(fires, ("start",) * tracked): 1 / len(all_fires) for fires in all_fires},
        outcomes,
        actions=[list(house_of)] * agents,
        observations=[OBSERVATIONS] * agents,
        states=itertools.product(all_fires, itertools.product(places, repeat=tracked)),
        state_name=lambda state: "_".join([*(f"f{level}" for level in state[0]), *state[1]]),
        max_states=limits.STATES,
        scene=scene,
    )


def scene(state: State, actions: tuple[str, ...]) -> Scene:
    fires = state[0]
    sprites = street(fires)
    for agent, action in enumerate(actions):
        sprites.append(Sprite("agent", 1, int(action.removeprefix("go")) - 1, agent, "N"))
    return Scene(2, len(fires), sprites)
