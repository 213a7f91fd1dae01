"""Policies as the factored search holds them: arrays rules[agent, step, context] of actions.

A *context* numbers an agent's latest few observations, with the last one as its leading digit.
Observations before the start count as 0.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints, distinct_rows, offsets
from decpomdp.envs.models.names import Spaces
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.policies.graph import Graph, controller, layered
from decpomdp.policies.smallest import smallest

DEFAULT_CONTEXTS = 81  # at most: six observations of two kinds, or four of three
LAYERED_STEPS = 200  # a longer policy runs round its cycle until the end


class Lasso(NamedTuple):
    """A way to fill a long horizon: the steps from `end - period` up to `end` are repeated."""

    end: int
    period: int

    def order(self, planned: int, steps: int) -> Ints:
        """Return, for each of `steps` steps, the planned step whose rules it uses."""
        rounds = -((planned - steps) // self.period)
        cycle = np.tile(np.arange(self.end - self.period, self.end), rounds)
        return np.concatenate([np.arange(self.end), cycle, np.arange(self.end, planned)])[:steps]


class ObservationMemory:
    """How many observations each agent remembers. It converts between rules and policy graphs."""

    def __init__(self, spaces: Spaces, steps: int, width: int | None) -> None:
        self.steps, self.observations = steps, np.array(spaces.observation_counts)
        self.actions = np.array(spaces.action_counts)
        self.lengths = np.zeros_like(self.observations)  # [agent] observations remembered
        most = width or np.maximum(self.observations, DEFAULT_CONTEXTS)
        for _ in range(steps - 1):
            self.lengths += (self.observations > 1) & (
                self.observations ** (self.lengths + 1) <= most
            )
        self.contexts = self.observations**self.lengths

    def blank(self) -> Small:
        return np.zeros((len(self.contexts), self.steps, self.contexts.max()), np.uint16)

    def holds(self, opening: Sequence[Sequence[Ints]]) -> bool:
        """Return whether every agent remembers enough to play the opening."""
        histories = [max(map(len, agent_rules)) for agent_rules in opening]
        return bool((histories <= self.contexts).all())

    def tiled(self, opening: Sequence[Sequence[Ints]]) -> Small:
        """Return rules that repeat an opening. Observations too old to remember count as 0."""
        rules = self.blank()
        for agent, (agent_rules, contexts) in enumerate(zip(opening, self.contexts, strict=True)):
            for step, rule in enumerate(agent_rules):
                history = np.arange(contexts) * len(rule) // contexts
                rules[agent, step :: len(agent_rules), :contexts] = rule[history]
        return rules

    def imitating(self, graphs: Sequence[Graph]) -> Small:
        """Return rules that act as deterministic graphs do if all forgotten observations are 0."""
        rules = self.blank()
        for agent, graph in enumerate(graphs):
            count, contexts = self.observations[agent], np.arange(self.contexts[agent])
            node = np.full(len(contexts), graph.start)
            for step in range(self.steps):
                rules[agent, step, contexts] = graph.action[node]
                latest, earlier = np.divmod(contexts * count, len(contexts))
                node = graph.next_node[node[earlier], latest]
        return rules

    def suffices_for(self, graphs: Sequence[Graph]) -> bool:
        """Return whether the rules from `imitating` act exactly as these graphs do."""
        for agent, (graph, rules) in enumerate(zip(graphs, self.imitating(graphs), strict=True)):
            count, contexts = self.observations[agent], self.contexts[agent]
            node, context = np.array([graph.start]), np.zeros(1, np.int64)
            for step, rule in enumerate(rules):
                if step:
                    context = (context[:, None] + np.arange(count) * contexts) // count
                    pairs = np.unique(graph.next_node[node] * contexts + context)
                    node, context = np.divmod(pairs, contexts)
                if (graph.action[node] != rule[context]).any():
                    return False
        return True

    def graphs(self, rules: Small, horizon: float, lasso: Lasso) -> list[Graph]:
        """Return each agent's policy graph, in which nodes that act alike from then on are one."""
        by_observations, graphs = defaultdict[int, list[int]](list), dict[int, Graph]()
        for agent, count in enumerate(self.observations.tolist()):
            by_observations[count].append(agent)
        for count, team in by_observations.items():
            team_rules = rules[team, :, : self.contexts[team[0]]].astype(np.int64)
            contexts = np.arange(team_rules.shape[2])
            # [context, observation]
            following = (contexts[:, None] + np.arange(count) * len(contexts)) // count
            if horizon <= LAYERED_STEPS:
                made = _layered(team_rules, following, lasso.order(self.steps, int(horizon)))
            else:
                made = _cyclic(team_rules, following, lasso)
            graphs |= zip(team, made, strict=True)
        return [graphs[agent] for agent in range(len(rules))]


def _layered(rules: Ints, following: Ints, order: Ints) -> list[Graph]:
    """Return the layered graphs of agents that have equally many observations, all at once."""
    (agents, _, contexts), count = rules.shape, following.shape[1]
    node, layers = np.zeros((agents, contexts), np.int64), []
    for step in reversed(range(len(order))):
        met = np.arange(0, contexts, max(contexts // count ** min(step, 32), 1))
        agent = np.arange(agents).repeat(len(met))
        action = rules[:, order[step], met].ravel()
        edges = node[:, following[met]].reshape(-1, count)
        number, example = distinct_rows([agent, action, *edges.T])
        widths = np.bincount(agent[example])
        node[:, met] = number.reshape(agents, -1) - offsets(widths)[:-1, None]
        layers.append((widths, agent[example], action[example], edges[example]))
    widths, agent, action, edges = map(np.concatenate, zip(*layers[::-1], strict=True))
    agent_nodes = np.split(agent.argsort(kind="stable"), np.bincount(agent).cumsum()[:-1])
    pairs = zip(widths.reshape(-1, agents).T, agent_nodes, strict=True)
    return [layered(agent_widths, action[nodes], edges[nodes]) for agent_widths, nodes in pairs]


def _cyclic(rules: Ints, following: Ints, lasso: Lasso) -> list[Graph]:
    later = np.append(np.arange(1, lasso.end), lasso.end - lasso.period)
    edges = (later[:, None, None] * len(following) + following).reshape(-1, following.shape[1])
    known, taken = dict[bytes, Graph](), np.ones(edges.shape, bool)
    actions = [agent_rules[: lasso.end].ravel() for agent_rules in rules]
    for action in actions:
        if action.tobytes() not in known:
            known[action.tobytes()] = smallest(controller(action, edges), taken)
    return [known[action.tobytes()] for action in actions]
