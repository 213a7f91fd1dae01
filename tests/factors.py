"""Factored models with any wiring, and the plain way to multiply them out."""

import itertools
import math
import runpy

import numpy as np
from conftest import ROOT

import decpomdp
from decpomdp.policies.graph import Graph

network = runpy.run_path(str(ROOT / "benchmarks" / "networks.py"))["network"]


def random_arguments(seed, agents=2, variables=3):
    """New values may depend on each other. Some sizes are 1, and some factors have no parents."""
    rng = np.random.default_rng(seed)
    team, names = [f"a{i}" for i in range(agents)], [f"x{i}" for i in range(variables)]
    sizes = {name: int(rng.choice([1, 2, 3], p=[0.1, 0.7, 0.2])) for name in team + names}
    new = [f"{name}'" for name in rng.permutation(names)]
    sizes |= {name: sizes[name[:-1]] for name in new}

    def some(candidates):
        return rng.permutation(candidates)[: rng.choice(4, p=[0.1, 0.1, 0.3, 0.5])].tolist()

    def chances(parents, size):
        table = rng.dirichlet(np.ones(size), [sizes[name] for name in parents])
        table[table < 0.15] = 0
        return parents, table / table.sum(axis=-1, keepdims=True)

    anything = names + team + new
    paid = [some(anything) for _ in range(4)]
    return {
        "start": {name: chances([], sizes[name])[1] for name in names},
        "actions": {name: sizes[name] for name in team},
        "transitions": {
            name[:-1]: chances(some(names + team + new[:place]), sizes[name])
            for place, name in enumerate(new)
        },
        "observations": {name: chances(some(anything), 1 + (rng.random() < 0.9)) for name in team},
        "rewards": [(scope, rng.normal(size=[sizes[name] for name in scope])) for scope in paid],
        "discount": rng.choice([1, 0.8]),
    }


def random_factored(seed, **sizes):
    return decpomdp.FactoredModel(**random_arguments(seed, **sizes))


def multiplied_out(start, actions, transitions, observations, rewards, discount):
    states = list(itertools.product(*(range(len(prior)) for prior in start.values())))
    counts = [factor[1].shape[-1] for factor in observations.values()]

    def outcomes(state, joint_action):
        for after, seen in itertools.product(states, itertools.product(*map(range, counts))):
            names = [*start, *actions, *(f"{name}'" for name in start)]
            known = dict(zip(names, (*state, *joint_action, *after), strict=True))
            factors = [*(transitions[name] for name in start), *observations.values(), *rewards]
            rows = [table[tuple(map(known.get, parents))] for parents, table in factors]
            chance = math.prod(row[value] for row, value in zip(rows, after + seen, strict=False))
            yield after, seen, chance, sum(rows[len(after + seen) :])

    first = {
        state: math.prod(prior[value] for prior, value in zip(start.values(), state, strict=True))
        for state in states
    }
    return decpomdp.Model.from_rules(
        first,
        outcomes,
        actions=[range(count) for count in actions.values()],
        observations=counts,
        states=states,
        discount=discount,
    )


def river(cells, prime):
    """Dumping earns 1 at the source, and costs 5 at the mouth. With a prime, that is at once."""
    names, team = ([f"{kind}{cell}" for cell in range(cells)] for kind in "xa")
    flow = [[[1, 0], [1, 0]], [[0, 1], [0.001, 0.999]]]  # the others can filter, to little effect
    moves = {names[cell]: ([names[cell - 1] + prime, team[cell]], flow) for cell in range(1, cells)}
    return decpomdp.FactoredModel(
        dict.fromkeys(names, (1, 0)),
        dict.fromkeys(team, 2),
        moves | {"x0": (["a0"], np.eye(2))},
        {agent: ([f"x{cell}'"], [[0.9, 0.1], [0.1, 0.9]]) for cell, agent in enumerate(team)},
        [(["x0"], [0, 1]), (names[-1:], [0, -5]), *(([agent], [0, -0.1]) for agent in team[1:])],
    )


def random_policy(model, horizon, seed, nodes=3):
    """Controllers with cycles, in which some nodes mix their actions."""
    rng, graphs = np.random.default_rng(seed), []
    for actions, observations in zip(model.actions, model.observations, strict=True):
        fans = rng.integers(1, len(actions) + 1, nodes)
        action = np.concatenate([np.sort(rng.permutation(len(actions))[:fan]) for fan in fans])
        chance = np.concatenate([rng.dirichlet(np.ones(fan)) for fan in fans])
        edges = rng.integers(nodes, size=(len(action), len(observations)))
        graphs.append(Graph(np.append(0, fans.cumsum()), action, chance, edges, nodes - 1))
    return decpomdp.Policy(model.spaces, tuple(graphs), horizon)


class Unflattened(decpomdp.FactoredModel):
    """A small model that is treated as if it were too large for a table."""

    _entries = "it is pretending"


def both_ways(seed, **sizes):
    arguments = random_arguments(seed, **sizes)
    return Unflattened(**arguments), decpomdp.FactoredModel(**arguments).flatten()
