"""Improves, shrinks or grows one agent's controller, while its teammates keep theirs.

The agent then faces a POMDP over *extended states*: a state with the other agents' nodes. To first
order, a change gains the discounted visits to where it acts, times the difference that it makes
there to the present values. That ranks the changes. Each is then evaluated before it is kept, since
in a graph with cycles it also changes the visits.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints, totals
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.controllers import (
    ENTRY_WORK,
    Nodes,
    add_arrivals,
    add_onward,
    count_visits,
    sweep_values,
)
from decpomdp.planners.kernels.types import NONE, Tables
from decpomdp.planners.values.processes import expansion_of
from decpomdp.policies.graph import Graph, controller

TRIED_CHANGES = 3  # of each kind, in the order of their first-order gains
NEW_NODES = 12  # edges for which a new node is drafted
LEAST_GAIN = 1e-8  # a share of the sum of absolute rewards: less may be the error of count_visits
MOST_SWEEPS = 60  # of policy evaluation
VALUES_TOLERANCE = 1e-3  # the sweeps end once the values change by this share
REMOVE_ONE_IN = 10  # one node in so many may be removed at once
HARMLESS_LOSS = 1e-5  # the share that this may lose, beyond twice the predicted loss
CALL_WORK = 4e4  # Python's part of trying a change
ARRAYS_HELD = 6  # at once, of the size of the values and of a Lookahead


class ValuedController(NamedTuple):
    nodes: Nodes
    value: float
    visits: Floats  # [extended state, node]


class Lookahead(NamedTuple):
    """What each group of visits would earn in one step, and by the present values after it."""

    reward: Floats  # [group, action]
    onward: Floats  # [group, action, observation, next node]

    def best(self) -> Floats:
        """Return the values [group, action] with the best edges."""
        return np.asarray(self.reward + self.onward.max(axis=3).sum(axis=2))


class EdgeValues(NamedTuple):
    """What each edge of a controller would earn with each target. The start is the last edge."""

    source: Ints  # [edge]
    target: Ints  # [edge]
    worth: Floats  # [edge, node] what it would earn if it led there
    fixed: Flags  # [node] those that cannot be removed

    def losses(self) -> tuple[Floats, Ints]:
        """Return the loss from removing each node, and each edge's next best target."""
        edge = np.arange(len(self.target))
        present, self.worth[edge, self.target] = self.worth[edge, self.target], -np.inf
        next_best = self.worth.argmax(axis=1)
        loss = np.where(self.source == self.target, 0, present - self.worth[edge, next_best])
        self.worth[edge, self.target] = present
        return np.where(self.fixed, np.inf, totals(self.target, loss, len(self.fixed))), next_best

    def without(self, node: int, next_best: Ints) -> "EdgeValues":
        self.worth[:, node], self.fixed[node] = -np.inf, True
        return self._replace(target=np.where(self.target == node, next_best, self.target))


class ControllerEditor:
    """One agent's controller with its value, in the POMDP that its teammates leave it.

    With `lead`, the start node serves a step before the first, and no edge may lead to it.
    """

    def __init__(
        self, tables: Tables, team: Sequence[Graph], agent: int, lead: bool, budget: Budget
    ) -> None:
        self.process = expansion_of(tables, team, budget.meter, agent).process
        self.lead, self.budget, graph = lead, budget, team[agent]
        assert isinstance(graph.start, int)
        cells = len(self.process.reward) + graph.next_node.size * self.process.reward.shape[1]
        budget.reserve(8 * ARRAYS_HELD * cells * (graph.nodes + NEW_NODES), "changing a controller")
        nodes = Nodes(graph.action.copy(), graph.next_node.copy(), graph.start)
        self.current = self._evaluate(nodes)
        earned = np.abs(self.process.reward[:, graph.action])
        self.magnitude = float((self.current.visits * earned).sum())  # the scale of tolerances
        self.values = np.zeros(self.current.visits.shape)  # [extended state, node], less a constant

    @property
    def graph(self) -> Graph:
        return controller(*self.current.nodes)

    @property
    def size(self) -> int:
        return len(self.current.nodes.action)

    def improve(self) -> bool:
        """Give nodes better actions and edges for as long as that gains. Returns whether it did."""
        first_value = self.current.value
        while not self.budget.exhausted:
            last_value, lookahead = self.current.value, self._node_lookahead()
            for nodes, action, edges in self._changes(lookahead):
                changed = self._copy()
                changed.action[nodes], changed.next_node[nodes] = action, edges
                if self._keep_if_better(changed) and len(nodes) > 1:
                    break
            start = int(np.argmax(self.process.start @ self.values[: len(self.process.start)]))
            if start != self.current.nodes.start and not self.lead:
                self._keep_if_better(self.current.nodes._replace(start=start))
            if self.current.value == last_value:
                break
        return self.current.value > first_value

    def shrink(self, size: int) -> None:
        """Remove the node whose loss is least, or several from a large controller.

        Several go at once only if the loss is as predicted, and never to below `size` nodes.
        """
        lookahead = self._node_lookahead()
        count = min(self.size - size, self.size // REMOVE_ONE_IN)
        if count > 1 and self._remove_several(lookahead, count):
            return
        options = [*self._removals(lookahead), *self._mergers(lookahead)]
        gone, trial = max(
            ((gone, self._evaluate(_without(changed, [gone]))) for gone, changed in options),
            key=lambda option: option[1].value,
        )
        self.current, self.values = trial, np.delete(self.values, gone, axis=1)

    def grow(self, rng: np.random.Generator) -> None:
        """Give one edge, or the start, a new node: the best for the visits that arrive by it."""
        old, lookahead = self.current.nodes, self._node_lookahead()
        used = np.flatnonzero(self._taken(lookahead).any(axis=2))
        odds = np.sqrt(self.current.visits.sum(axis=0)[used // old.next_node.shape[1]])
        edges = used[np.argsort(rng.exponential(size=len(used)) / odds)[:NEW_NODES]]
        group = np.full(old.next_node.shape, NONE)
        mass = np.zeros((len(self.values), len(edges) + 1))
        group.flat[edges] = np.arange(len(edges))
        add_arrivals(self.process, old, self.current.visits, group, mass)
        mass[: len(self.process.start), -1] = self.process.start * (not self.lead)
        targets = np.append(old.next_node.flat[edges], old.start)
        drafts = self._lookahead(mass)
        worth = drafts.best() - (mass * self.values[:, targets]).sum(axis=0)[:, None]
        worth -= self._baseline * mass.sum(axis=0)[:, None]

        def grown(group: int, action: int) -> ValuedController:
            row = _best_edges(drafts.onward[group, action], old.next_node[targets[group]])
            more = Nodes(np.append(old.action, action), np.vstack([old.next_node, row]), old.start)
            if group < len(edges):
                more.next_node.flat[edges[group]] = self.size
            return self._evaluate(more._replace(start=self.size) if group == len(edges) else more)

        drawn = zip(*_largest(worth[: len(worth) - self.lead]), strict=True)
        self.current = max((grown(*draft) for draft in drawn), key=lambda trial: trial.value)
        self.values = np.column_stack([self.values, self.values.mean(axis=1)])

    def _changes(self, lookahead: Lookahead) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yield nodes with new actions and edges: all at once, then one node, then one edge."""
        (action, next_node, _), every = self.current.nodes, np.arange(self.size)
        present, taken = self._present(lookahead), self._taken(lookahead)
        worth = lookahead.best() - (lookahead.reward[every, action] + present.sum(axis=1))[:, None]
        if len(nodes := np.flatnonzero(worth.max(axis=1) > LEAST_GAIN * self.magnitude)) > 1:
            best = worth[nodes].argmax(axis=1)
            yield nodes, best, _best_edges(lookahead.onward[nodes, best], next_node[nodes])
        for node, best in zip(*_largest(worth, LEAST_GAIN * self.magnitude), strict=True):
            yield every[[node]], best, _best_edges(lookahead.onward[node, best], next_node[node])
        worth = taken - present[:, :, None]
        promising = _largest(worth, LEAST_GAIN * self.magnitude)
        for node, observation, target in zip(*promising, strict=True):
            edges = self.current.nodes.next_node[node].copy()
            edges[observation] = target
            yield every[[node]], self.current.nodes.action[node], edges

    def _edges(self, lookahead: Lookahead) -> EdgeValues:
        (_, next_node, start), observations = self.current.nodes, lookahead.onward.shape[2]
        start_values = self.process.start @ self.values[: len(self.process.start)]
        worth = np.vstack([self._taken(lookahead).reshape(-1, self.size), start_values])
        kept = np.arange(self.size) == (start if self.lead else NONE)
        worth[:-1, kept] = -np.inf
        self.budget.spend(CALL_WORK + 4 * worth.size)
        return EdgeValues(
            np.arange(len(worth)) // observations, np.append(next_node, start), worth, kept
        )

    def _with_targets(self, target: Ints) -> Nodes:
        action, next_node, _ = self.current.nodes
        return Nodes(action, target[:-1].reshape(next_node.shape), int(target[-1]))

    def _removals(self, lookahead: Lookahead) -> Iterator[tuple[int, Nodes]]:
        edges = self._edges(lookahead)
        loss, next_best = edges.losses()
        for gone in _largest(-loss)[0].tolist():
            yield gone, self._with_targets(np.where(edges.target == gone, next_best, edges.target))

    def _remove_several(self, lookahead: Lookahead, count: int) -> bool:
        """Try to remove up to `count` nodes, each the cheapest after those before it."""
        edges = self._edges(lookahead)
        removals = list[tuple[int, Ints, float]]()
        predicted = 0.0
        for _ in range(count):
            loss, next_best = edges.losses()
            edges = edges.without(gone := int(loss.argmin()), next_best)
            predicted = predicted + loss.min()
            removals.append((gone, edges.target, predicted))
            self.budget.spend(CALL_WORK + edges.worth.size)
        while len(removals) > 1:
            (_, target, predicted), all_gone = removals[-1], [node for node, *_ in removals]
            trial = self._evaluate(_without(self._with_targets(target), all_gone))
            allowed_loss = 2 * max(predicted, 0) + HARMLESS_LOSS * self.magnitude
            if self.current.value - trial.value <= allowed_loss:
                self.current, self.values = trial, np.delete(self.values, all_gone, axis=1)
                return True
            removals = removals[: len(removals) // 2]
        return False

    def _mergers(self, lookahead: Lookahead) -> Iterator[tuple[int, Nodes]]:
        """Yield merges of two nodes with one action: the node that goes, and the controller."""
        action, next_node, start = self.current.nodes
        pairs = np.triu(action[:, None] == action, 1)
        if self.lead:
            pairs[start] = pairs[:, start] = False
        (first, second), taken = np.nonzero(pairs), self._taken(lookahead)
        present, worth = self._present(lookahead).sum(axis=1), np.zeros(len(first))
        for observation in range(taken.shape[1]):
            worth += (taken[first, observation] + taken[second, observation]).max(axis=1)
        self.budget.spend(3 * len(first) * taken[0].size)
        for pair in _largest(worth - present[first] - present[second])[0].tolist():
            kept, gone, edges = int(first[pair]), int(second[pair]), next_node.copy()
            edges[kept] = _best_edges(taken[kept] + taken[gone], edges[kept])
            edges[edges == gone] = kept
            yield gone, Nodes(action, edges, kept if start == gone else start)

    def _node_lookahead(self) -> Lookahead:
        """Update the values, and return the lookahead with a group for each node's visits.

        Edges that are never taken get the node that suits their observation best overall, since
        they decide how good a change looks.
        """
        nodes = self.current.nodes
        work = len(self.process.arrival) / self.process.reward.shape[1]
        for _ in range(MOST_SWEEPS):
            self.budget.spend(ENTRY_WORK * self.size * (work + 2 * len(self.values)))
            span = sweep_values(self.process, nodes, self._baseline, self.values)
            if span <= VALUES_TOLERANCE * (1 - self.process.discount) * self.magnitude:
                break
            self.budget.check()
        lookahead = self._lookahead(self.current.visits)
        overall = lookahead.onward.sum(axis=(0, 1))
        never_taken = ~self._taken(lookahead).any(axis=2) & overall.any(axis=1)
        nodes.next_node[never_taken] = overall.argmax(axis=1)[never_taken.nonzero()[1]]
        return lookahead

    def _lookahead(self, mass: Floats) -> Lookahead:
        actions, observations = self.process.reward.shape[1], self.current.nodes.next_node.shape[1]
        onward = np.zeros((mass.shape[1], actions, observations, self.size))
        values = self.values
        if self.lead:
            values = values.copy()
            values[:, self.current.nodes.start] = values.min() - np.ptp(values) - 1
        add_onward(self.process, mass, values, onward)
        entries = np.count_nonzero(mass) * len(self.process.arrival) / len(mass)
        self.budget.spend(5 * CALL_WORK + entries * (4 + self.size / 2) + 10 * onward.size)
        return Lookahead(np.einsum("sg,sa->ga", mass, self.process.reward), onward)

    def _taken(self, lookahead: Lookahead) -> Floats:
        """Return the values [node, observation, next node] under each node's present action."""
        return lookahead.onward[np.arange(self.size), self.current.nodes.action]

    def _present(self, lookahead: Lookahead) -> Floats:
        """Return what the present edges earn, as [node, observation]."""
        edges = self.current.nodes.next_node[:, :, None]
        return np.take_along_axis(self._taken(lookahead), edges, axis=2)[:, :, 0]

    @property
    def _baseline(self) -> float:
        """The mean reward a step. With it taken off, the values stay small and settle sooner."""
        return (1 - self.process.discount) * self.current.value

    def _copy(self) -> Nodes:
        action, next_node, start = self.current.nodes
        return Nodes(action.copy(), next_node.copy(), start)

    def _keep_if_better(self, changed: Nodes) -> bool:
        trial = self._evaluate(changed)
        if better := trial.value > self.current.value + LEAST_GAIN * self.magnitude:
            self.current = trial
        return better

    def _evaluate(self, nodes: Nodes) -> ValuedController:
        visits = np.zeros((len(self.process.reward), len(nodes.action)))
        self.budget.spend(CALL_WORK + visits.size)
        value = count_visits(self.process, nodes, visits, self.budget.meter)
        self.budget.check()
        return ValuedController(nodes, value, visits)


def _largest(worth: Floats, floor: float = -np.inf) -> tuple[Ints, ...]:
    """Return the indices of the few largest entries above the floor, the largest first."""
    above = np.flatnonzero(worth > floor)
    return np.unravel_index(
        above[np.argsort(-worth.flat[above], kind="stable")[:TRIED_CHANGES]], worth.shape
    )


def _best_edges(onward: Floats, edges: Ints) -> Ints:
    """Return each edge's best target. An edge that cannot be taken stays as it is."""
    return np.where(onward.any(axis=-1), onward.argmax(axis=-1), edges)


def _without(nodes: Nodes, gone: list[int]) -> Nodes:
    kept = ~np.isin(np.arange(len(nodes.action)), gone)
    number = kept.cumsum() - 1
    return Nodes(nodes.action[kept], number[nodes.next_node[kept]], int(number[nodes.start]))
