"""Plain, slow versions of what the package computes, and random models to try them on."""

import itertools
from functools import cache

import numpy as np

import decpomdp
from decpomdp import Policy
from decpomdp.envs.models.names import split
from decpomdp.planners.graphs import graphs_of
from decpomdp.planners.kernels.types import Game

# actions, observations and a horizon that brute force can manage
SHAPES = [
    ((3,), (2,), 3),
    ((2,), (3,), 3),
    ((2, 2), (2, 2), 3),
    ((3, 2), (1, 2), 3),
    ((2, 3), (3, 2), 2),
    ((2, 2, 2), (2, 2, 2), 2),
    ((2, 3, 2), (2, 1, 1), 3),
]
CASES = [(seed, shape) for shape in SHAPES for seed in range(3)]


def random_model(seed, actions=(2, 2), observations=(2, 2), states=3, discount=None):
    """Odd seeds are sparse. Rewards depend on everything, and are often negative."""
    rng = np.random.default_rng([seed, *actions, *observations])

    def distributions(*shape):
        weights = rng.random(shape) ** 3
        weights *= (
            (rng.random(shape) < 0.5)
            | (weights == weights.max(-1, keepdims=True))
            | (seed % 2 == 0)
        )
        return weights / weights.sum(-1, keepdims=True)

    shape = (np.prod(actions), states, states, np.prod(observations))
    return decpomdp.Model.from_arrays(
        distributions(*shape[:3]),
        distributions(*shape[:2], shape[3]),
        rng.normal(-2 * (seed % 3), 3, (*shape[:2], 1, 1)) + rng.normal(size=shape),
        distributions(states),
        actions=actions,
        observations=observations,
        discount=(1.0, 0.9, 0.5)[seed % 3] if discount is None else discount,
    )


def random_game(rng, choices):
    """With two types an agent. Also returns all its rules, and a function for their values."""
    agents = len(choices)
    types = np.array(list(itertools.product(range(2), repeat=agents)))
    types = types[rng.permutation(len(types))[: rng.integers(1, len(types) + 1)]]
    payoff = rng.normal(size=(len(types), np.prod(choices)))

    def value(rule):
        joint = np.ravel_multi_index(tuple(rule[np.arange(agents), types].T), choices)
        return payoff[np.arange(len(types)), joint].sum()

    flat = itertools.product(*map(range, np.repeat(choices, 2)))
    game = Game(np.array(choices), types, rng.random(len(types)), payoff)
    return game, [np.reshape(rule, (agents, 2)) for rule in flat], value


def trees_of(policy):
    """Each agent's tree as (action, subtree for each observation)."""

    @cache
    def tree(agent, step, node):
        graph = policy.graphs[agent]
        (choice,) = range(graph.first[node], graph.first[node + 1])
        edges = graph.next_node[choice].tolist() if step + 1 < policy.horizon else []
        return int(graph.action[choice]), tuple(tree(agent, step + 1, edge) for edge in edges)

    return tuple(tree(agent, 0, graph.start) for agent, graph in enumerate(policy.graphs))


def all_trees(model, agent, depth):
    actions, observations = len(model.actions[agent]), len(model.observations[agent])
    below = (
        itertools.product(all_trees(model, agent, depth - 1), repeat=observations)
        if depth > 1
        else [()]
    )
    return list(itertools.product(range(actions), below))


def evaluator(model, number=float, reward_of=lambda reward: reward):
    """A function from joint trees to their value, by the recursive definition."""
    outcomes = cache(model.outcomes)
    parts = cache(lambda joint: split(joint, model.spaces.observation_counts))

    @cache
    def value(state, trees):
        total = 0
        for next_state, seen, probability, reward in outcomes(
            state, tuple(tree[0] for tree in trees)
        ):
            reward = number(reward_of(reward))
            if trees[0][1]:
                below = tuple(tree[1][part] for tree, part in zip(trees, parts(seen), strict=True))
                reward += number(model.discount) * value(next_state, below)
            total += number(probability) * reward
        return total

    return lambda trees: sum(
        number(chance) * value(state, trees) for state, chance in enumerate(model.start) if chance
    )


def plain_value(model, policy):
    return evaluator(model)(trees_of(policy))


@cache
def solved_case(seed, shape):
    """A model, its horizon, and the best value of all joint policies."""
    actions, observations, horizon = shape
    model = random_model(seed, actions, observations)
    candidates = [all_trees(model, agent, horizon) for agent in range(len(actions))]
    return model, horizon, max(map(evaluator(model), itertools.product(*candidates)))


def best_alone(model, policy, agent):
    """The best value that the agent reaches against the others' part of the policy."""
    value, trees = evaluator(model), trees_of(policy)
    return max(
        value((*trees[:agent], tree, *trees[agent + 1 :]))
        for tree in all_trees(model, agent, policy.horizon)
    )


def plain_mdp_value(model, horizon):
    moves = [model.transition_matrix(action) for action in range(model.spaces.joint_actions)]
    values = np.zeros(len(model.states))
    for _ in range(horizon):
        values = (
            model.expected_rewards + model.discount * np.array([move @ values for move in moves])
        ).max(axis=0)
    return model.start @ values


def assert_same_tables(ours, theirs):
    """Entry by entry. Outcomes that differ only in their reward count as one."""

    def entries(model):
        table = model.flatten().table
        keys, inverse = np.unique(
            [table.rows(), table.next_state, table.observation], axis=1, return_inverse=True
        )
        chance = np.bincount(inverse.ravel(), table.probability)
        return keys, chance, np.bincount(inverse.ravel(), table.probability * table.reward) / chance

    assert ours.spaces.action_counts == theirs.spaces.action_counts
    assert ours.spaces.observation_counts == theirs.spaces.observation_counts
    for array, other in zip(
        (ours.start, *entries(ours)), (theirs.start, *entries(theirs)), strict=True
    ):
        np.testing.assert_allclose(array, other, rtol=0, atol=1e-9)


def policy_for(model, layers):
    return Policy(model.spaces, graphs_of(model.spaces, layers), len(layers.width))
