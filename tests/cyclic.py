"""Plain references for controllers that run for ever."""

import itertools
import math

import numpy as np

from decpomdp import Policy
from decpomdp.envs.models.names import split
from decpomdp.policies.graph import Graph, controller


def random_controllers(model, seed, nodes=3):
    """Each node takes one action, or mixes two."""
    rng, graphs = np.random.default_rng(seed), []
    for actions, observations in zip(model.actions, model.observations, strict=True):
        fans = rng.integers(1, 3, nodes)
        action = np.concatenate([np.sort(rng.permutation(len(actions))[:fan]) for fan in fans])
        chance = np.concatenate([rng.dirichlet(np.ones(fan)) for fan in fans])
        edges = rng.integers(nodes, size=(len(action), len(observations)))
        graphs.append(Graph(np.append(0, fans.cumsum()), action, chance, edges, nodes - 1))
    return Policy(model.spaces, tuple(graphs), math.inf)


def plain_return(model, policy):
    """The mean and the standard deviation, from dense equations for the first two moments."""
    graphs, discount = policy.graphs, model.discount
    joints = itertools.product(*(range(graph.nodes) for graph in graphs))
    pairs = [(state, nodes) for nodes in joints for state in range(len(model.states))]
    steps = []  # (from, to, probability, reward)
    for source, (state, nodes) in enumerate(pairs):
        fans = [range(*graph.first[at : at + 2]) for graph, at in zip(graphs, nodes, strict=True)]
        for choices in itertools.product(*fans):
            team = list(zip(graphs, choices, strict=True))
            chance = math.prod(graph.probability[choice] for graph, choice in team)
            action = [int(graph.action[choice]) for graph, choice in team]
            for arrival, joint, share, reward in model.outcomes(state, action):
                seen = split(joint, model.spaces.observation_counts)
                after = tuple(
                    graph.next_node[at, it] for (graph, at), it in zip(team, seen, strict=True)
                )
                steps.append((source, pairs.index((arrival, after)), chance * share, reward))
    source, target, chance, reward = map(np.array, zip(*steps, strict=True))
    moves, identity = np.zeros((len(pairs),) * 2), np.eye(len(pairs))
    np.add.at(moves, (source, target), chance)
    means = np.linalg.solve(identity - discount * moves, np.bincount(source, chance * reward))
    first = np.bincount(source, chance * reward * (reward + 2 * discount * means[target]))
    squares = np.linalg.solve(identity - discount**2 * moves, first)
    begin = tuple(graph.start for graph in graphs)
    start = np.array([model.start[state] * (nodes == begin) for state, nodes in pairs])
    return start @ means, math.sqrt(max(start @ squares - (start @ means) ** 2, 0))


def all_controllers(actions, observations, nodes):
    for edges in itertools.product(range(nodes), repeat=nodes * observations):
        for action in itertools.product(range(actions), repeat=nodes):
            yield controller(np.array(action), np.reshape(edges, (nodes, observations)))


def best_of_size(model, nodes):
    """The value of the best deterministic team. The last agent's controllers go in one batch."""
    names, states = model.spaces, len(model.states)
    sizes = list(zip(names.action_counts, names.observation_counts, strict=True))
    dense = np.zeros((names.joint_actions, states, names.joint_observations, states))
    for action, state in np.ndindex(dense.shape[:2]):
        for arrival, seen, chance, _ in model.outcomes(state, action):
            dense[action, state, seen, arrival] += chance
    last = list(all_controllers(*sizes[-1], nodes))
    last_action, last_edges = (np.array([graph[part] for graph in last]) for part in (1, 3))
    best = -math.inf
    for others in itertools.product(*(all_controllers(*counts, nodes) for counts in sizes[:-1])):
        action, edges = np.zeros((1, 1), int), np.zeros((1, 1, 1), int)  # [team, joint node, ...]
        team = [(graph.action[None], graph.next_node[None]) for graph in others]
        for (acts, links), (count, _) in zip(
            [*team, (last_action, last_edges)], sizes, strict=True
        ):
            action = (action[:, :, None] * count + acts[:, None]).reshape(len(acts), -1)
            edges = edges[:, :, None, :, None] * nodes + links[:, None, :, None, :]
            edges = edges.reshape(*action.shape, -1)
        size = action.shape[1] * states
        moves = np.einsum("tnsoz,tnom->tnsmz", dense[action], np.eye(action.shape[1])[edges])
        matrix = np.eye(size) - model.discount * moves.reshape(-1, size, size)
        values = np.linalg.solve(matrix, model.expected_rewards[action].reshape(-1, size, 1))
        best = max(best, (values[:, :states, 0] @ model.start).max())
    return best
