"""The policies that the search holds: for each agent and step, a rule for its latest observations.

A *context* numbers those observations, with the last one as its leading digit. Before the start
they count as 0.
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

CONTEXTS = 81  # by default no more: six observations of two kinds, or four of three
LAYERED_STEPS = 200  # a longer policy runs round its cycle until the end


class Lasso(NamedTuple):
    """How few rules serve many steps: those from `end - period` up to `end` are repeated."""

    end: int
    period: int

    def order(self, planned: int, steps: int) -> Ints:
        """The rule of each step."""
        rounds = -((planned - steps) // self.period)
        cycle = np.tile(np.arange(self.end - self.period, self.end), rounds)
        return np.concatenate([np.arange(self.end), cycle, np.arange(self.end, planned)])[:steps]


class Memory:
    """How much each agent remembers. `rules` are [agent, step, context]."""

    def __init__(self, spaces: Spaces, steps: int, width: int | None) -> None:
        self.steps, self.observations = steps, np.array(spaces.observation_counts)
        self.actions = np.array(spaces.action_counts)
        self.lengths = np.zeros_like(self.observations)  # [agent] in observations
        most = width or np.maximum(self.observations, CONTEXTS)
        for _ in range(steps - 1):
            self.lengths += (self.observations > 1) & (
                self.observations ** (self.lengths + 1) <= most
            )
        self.contexts = self.observations**self.lengths

    def blank(self) -> Small:
        return np.zeros((len(self.contexts), self.steps, self.contexts.max()), np.uint16)

    def holds(self, opening: Sequence[Sequence[Ints]]) -> bool:
        return bool(([max(map(len, own)) for own in opening] <= self.contexts).all())

    def tiled(self, opening: Sequence[Sequence[Ints]]) -> Small:
        """An opening's rules, over and over. What is too old to remember counts as 0."""
        rules = self.blank()
        for agent, (own, contexts) in enumerate(zip(opening, self.contexts, strict=True)):
            for step, rule in enumerate(own):
                rules[agent, step :: len(own), :contexts] = rule[
                    np.arange(contexts) * len(rule) // contexts
                ]
        return rules

    def imitating(self, graphs: Sequence[Graph]) -> Small:
        """What deterministic graphs do, if all forgotten observations were 0."""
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
        """Whether `imitating` does just what these graphs do."""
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
        """Nodes that act alike from then on are one."""
        alike, graphs = defaultdict[int, list[int]](list), dict[int, Graph]()
        for agent, count in enumerate(self.observations.tolist()):
            alike[count].append(agent)
        for count, team in alike.items():
            own = rules[team, :, : self.contexts[team[0]]].astype(np.int64)
            contexts = np.arange(own.shape[2])
            # [context, observation]
            following = (contexts[:, None] + np.arange(count) * len(contexts)) // count
            if horizon <= LAYERED_STEPS:
                made = _layered(own, following, lasso.order(self.steps, int(horizon)))
            else:
                made = _cyclic(own, following, lasso)
            graphs |= zip(team, made, strict=True)
        return [graphs[agent] for agent in range(len(rules))]


def _layered(rules: Ints, following: Ints, order: Ints) -> list[Graph]:
    """For agents with equally many observations, all at once."""
    (agents, _, contexts), count = rules.shape, following.shape[1]
    node, layers = np.zeros((agents, contexts), np.int64), []
    for step in reversed(range(len(order))):
        met = np.arange(0, contexts, max(contexts // count ** min(step, 32), 1))
        agent, action = np.arange(agents).repeat(len(met)), rules[:, order[step], met].ravel()
        edges = node[:, following[met]].reshape(-1, count)
        number, example = distinct_rows([agent, action, *edges.T])
        widths = np.bincount(agent[example])
        node[:, met] = number.reshape(agents, -1) - offsets(widths)[:-1, None]
        layers.append((widths, agent[example], action[example], edges[example]))
    widths, agent, action, edges = map(np.concatenate, zip(*layers[::-1], strict=True))
    each = np.split(agent.argsort(kind="stable"), np.bincount(agent).cumsum()[:-1])
    pairs = zip(widths.reshape(-1, agents).T, each, strict=True)
    return [layered(own, action[nodes], edges[nodes]) for own, nodes in pairs]


def _cyclic(rules: Ints, following: Ints, lasso: Lasso) -> list[Graph]:
    later = np.append(np.arange(1, lasso.end), lasso.end - lasso.period)
    edges = (later[:, None, None] * len(following) + following).reshape(-1, following.shape[1])
    known, taken = dict[bytes, Graph](), np.ones(edges.shape, bool)
    actions = [own[: lasso.end].ravel() for own in rules]
    for own in actions:
        if own.tobytes() not in known:
            known[own.tobytes()] = smallest(controller(own, edges), taken)
    return [known[own.tobytes()] for own in actions]
