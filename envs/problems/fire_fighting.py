"""Fire fighting (Oliehoek, Spaan and Vlassis, 2008).

A row of houses burns, and fire spreads between neighbours. At each step every agent picks a house,
fights its fire, and gets a noisy observation of whether it still burns. The team pays for the
levels of fire that are left.

The full rules are in docs/problems.md#fire_fighting.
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
    flames_probability,
    house_sprites,
    neighbour_burns,
)

# These keep the count of states short enough to print when a model is refused as too large.
MAX_HOUSES = 20
MAX_LEVELS = 1000

FireFightingState = tuple[Fires, tuple[str, ...]]  # the fires, and where the agents stand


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
    # The public files keep the agents' places in the state, though nothing depends on them.
    tracked_agents = agents if agents <= 2 else 0
    state_count = levels**houses * (houses + 1) ** tracked_agents
    limits.check_shape(state_count, [houses] * agents, [2] * agents)
    limits.check_entries(state_count * (2 * houses) ** agents)
    house_of = {f"go{house + 1}": house for house in range(houses)}
    places = [*(f"h{house + 1}" for house in range(houses)), "start"]
    rules = FireRules(levels, fight, spread, growth)
    # The public file with three houses rounds its transitions. In the one with four, the second
    # agent observes the house after the one that it visits.
    has_public_file = as_file and agents == 2 and rules == FireRules()
    rounds_transitions = has_public_file and houses == 3
    observes_next_house = has_public_file and houses == 4

    def outcomes(state: FireFightingState, actions: tuple[str, ...]) -> Iterator[Result]:
        fires, _ = state
        visited = [house_of[action] for action in actions]
        observed = [visited[0], visited[1] + 1] if observes_next_house else visited
        next_places = tuple(places[house] for house in observed[:tracked_agents])
        next_levels = (
            rules.burn(level, neighbour_burns(fires, house), visited.count(house))
            for house, level in enumerate(fires)
        )
        for next_fires, exact_chance in independent(next_levels):
            chance = round(exact_chance, 2) if rounds_transitions else exact_chance
            reward = -burn_cost * sum(next_fires)
            visible = (*next_fires, 0)  # there is no fire past the last house
            sensors = (
                coin(*OBSERVATIONS, flames_probability(visible[house])) for house in observed
            )
            for observations, likelihood in independent(sensors):
                yield (next_fires, next_places), observations, chance * likelihood, reward

    all_fires = list(itertools.product(range(levels), repeat=houses))
    return Model.from_rules(
        {(fires, ("start",) * tracked_agents): 1 / len(all_fires) for fires in all_fires},
        outcomes,
        actions=[list(house_of)] * agents,
        observations=[OBSERVATIONS] * agents,
        states=itertools.product(all_fires, itertools.product(places, repeat=tracked_agents)),
        state_name=lambda state: "_".join([*(f"f{level}" for level in state[0]), *state[1]]),
        max_states=limits.STATES,
        scene=scene,
    )


def scene(state: FireFightingState, actions: tuple[str, ...]) -> Scene:
    fires = state[0]
    sprites = house_sprites(fires)
    for agent, action in enumerate(actions):
        sprites.append(Sprite("agent", 1, int(action.removeprefix("go")) - 1, agent, "N"))
    return Scene(2, len(fires), sprites)
