"""Episodes of a factored model, one at a time."""

from typing import NamedTuple

from numpy.random import Generator

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.indices import pick
from decpomdp.planners.kernels.jit import inlined, leaf, unsigned
from decpomdp.planners.kernels.types import Meter


class Wiring(NamedTuple):
    """A network's factors: those of the start, those that a step draws, and the rewards."""

    first: Ints  # [factor + 1] where its parents begin
    parent: Ints  # a slot
    stride: Ints  # what one more of that parent adds to the place in `numbers`
    offset: Ints  # [factor] where its table begins in `numbers`
    slot: Ints  # [factor] that it fills; the rewards have none
    size: Ints  # [factor] of that slot
    numbers: Floats  # thresholds, as in the model's simulator, or rewards
    variables: int
    agents: int
    discount: float


class Controllers(NamedTuple):
    """All agents' graphs end to end."""

    start: Ints  # [agent] a node
    first: Ints  # [node + 1] where its choices begin
    action: Ints  # [choice]
    probability: Floats  # [choice]
    edges: Ints  # [choice] where its edges begin
    next_node: Ints


@inlined
def _place(wiring: Wiring, factor: int, values: Ints) -> int:
    place: int = wiring.offset[factor]
    for own in range(unsigned(wiring.first[factor]), unsigned(wiring.first[factor + 1])):
        place += wiring.stride[own] * values[unsigned(wiring.parent[own])]
    return place


@inlined
def _draw(wiring: Wiring, begin: int, end: int, values: Ints, rng: Generator) -> None:
    for factor in range(begin, end):
        place, chance, value = _place(wiring, factor, values), rng.random(), 0
        for own in range(unsigned(place), unsigned(place + wiring.size[factor] - 1)):
            value += wiring.numbers[own] <= chance
        values[unsigned(wiring.slot[factor])] = value


@leaf
def begin_episode(wiring: Wiring, values: Ints, rng: Generator) -> None:
    """`values` is by slot."""
    _draw(wiring, 0, wiring.variables, values, rng)


@leaf
def take_step(wiring: Wiring, values: Ints, rng: Generator) -> float:
    """From the variables and the actions to new variables and observations. Returns the reward."""
    _draw(wiring, wiring.variables, len(wiring.slot), values, rng)
    reward = 0.0
    for factor in range(len(wiring.slot), len(wiring.offset)):
        reward += wiring.numbers[unsigned(_place(wiring, factor, values))]
    for variable in range(wiring.variables):
        values[variable] = values[wiring.variables + wiring.agents + variable]
    return reward


@leaf
def play_episodes(
    wiring: Wiring,
    team: Controllers,
    horizon: int,
    values: Ints,
    choice: Ints,
    returns: Floats,
    rng: Generator,
    meter: Meter,
) -> int:
    """Fills in the returns, and says how many. `values` and `choice`, by agent, are scratch."""
    first_observation = len(values) - wiring.agents
    for episode in range(len(returns)):
        begin_episode(wiring, values, rng)
        weight = 1.0
        for step in range(horizon):
            if meter.stop[0]:
                return episode
            for agent in range(wiring.agents):
                node = team.start[agent]
                if step:
                    edge = team.edges[unsigned(choice[agent])] + values[first_observation + agent]
                    node = team.next_node[unsigned(edge)]
                begin, end = team.first[unsigned(node)], team.first[unsigned(node + 1)]
                choice[agent] = begin
                if end > begin + 1:
                    choice[agent] = pick(team.probability, begin, end, rng.random())
                values[wiring.variables + agent] = team.action[unsigned(choice[agent])]
            returns[episode] += weight * take_step(wiring, values, rng)
            weight *= wiring.discount
    return len(returns)
