"""Seeded factored models on rings, trees and grids, in which no two agents are alike."""

import math

import numpy as np

import decpomdp


def ring(agents, rng):
    return [(agent, (agent + 1) % agents) for agent in range(agents)]


def tree(agents, rng):
    return [(int(rng.integers(agent)), agent) for agent in range(1, agents)]


def grid(agents, rng):
    """Row by row, as square as can be. The last row may be short."""
    width = math.ceil(math.sqrt(agents))
    across = [(agent - 1, agent) for agent in range(agents) if agent % width]
    return across + [(agent - width, agent) for agent in range(width, agents)]


SHAPES = {"ring": ring, "tree": tree, "grid": grid}


def arguments(shape, agents, seed, blind=False):
    """For FactoredModel. Each agent sees and steers a variable, which one neighbour's disturbs.

    Each link pays for its two agents' actions, by the variable of one of them. `blind` gives the
    same model without observations.
    """
    rng = np.random.default_rng([seed, agents, [*SHAPES].index(shape)])
    links = [link[:: rng.choice([1, -1])] for link in SHAPES[shape](agents, rng)]
    team, variables = ([f"{kind}{index}" for index in range(agents)] for kind in "ax")
    sizes = {name: 2 + (rng.random() < 0.25) for name in team + variables}
    sizes |= {f"{name}'": sizes[name] for name in variables}

    def shape_of(parents):
        return [sizes[parent] for parent in parents]

    def chances(parents, size, evenness):
        return parents, rng.dirichlet(np.full(size, evenness), shape_of(parents))

    transitions, observations = {}, {}
    for index, (agent, variable) in enumerate(zip(team, variables, strict=True)):
        neighbour = rng.choice([sum(link) - index for link in links if index in link])
        parents = [variable, variables[neighbour], agent]
        transitions[variable] = chances(parents, sizes[variable], 0.4)
        parents, noise = chances([f"{variable}'", agent], 2, 1)
        sensor = 0.6 * np.eye(2)[np.arange(sizes[variable]) % 2, None] + 0.4 * noise
        observations[agent] = ([], [1.0]) if blind else (parents, sensor)
    paid = [[variables[one], team[one], team[other]] for one, other in links]
    paid += [[f"{variable}'"] for variable in variables]
    return {
        "start": {name: chances([], sizes[name], 1)[1] for name in variables},
        "actions": {name: sizes[name] for name in team},
        "transitions": transitions,
        "observations": observations,
        "rewards": [(parents, rng.normal(size=shape_of(parents))) for parents in paid],
    }


def network(shape, agents, seed, blind=False):
    return decpomdp.FactoredModel(**arguments(shape, agents, seed, blind))
