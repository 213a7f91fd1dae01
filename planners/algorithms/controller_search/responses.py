"""Changing one agent's controller, while its teammates keep theirs.

To first order, a change gains the discounted visits to where it acts, times the difference that it
makes there to the present values. That ranks the changes. One is kept only for its own value, since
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

TRIED = 3  # of each kind of change, in the order of their first-order gains
NEW_NODES = 12  # edges for which a new node is drafted
GAIN = 1e-8  # of the sum of absolute rewards: less may be the error of count_visits
SWEEPS, SETTLED = 60, 1e-3  # of the values: at most, and until they change by this share
AT_ONCE, HARMLESS = 10, 1e-5  # one node in so many may go at once; a share that may be lost thereby
CALL_WORK = 4e4  # Python's part of trying a change
TABLES = 6  # as large as the values, and as the gains, are held at once


class Trial(NamedTuple):
    own: Nodes
    value: float
    visits: Floats  # [situation, node]


class Gains(NamedTuple):
    """What each group of visits would earn, with the present values after the next step."""

    reward: Floats  # [group, action]
    onward: Floats  # [group, action, observation, next node]

    def best(self) -> Floats:
        """[group, action] with the best edges."""
        return np.asarray(self.reward + self.onward.max(axis=3).sum(axis=2))


class Edges(NamedTuple):
    """Those of a controller, and last the start. An edge whose node goes takes the next best."""

    source: Ints  # [edge]
    target: Ints  # [edge]
    worth: Floats  # [edge, node] what it would earn if it led there
    barred: Flags  # [node] those that cannot go

    def losses(self) -> tuple[Floats, Ints]:
        """What it loses to remove each node, and where each edge would then lead."""
        edge = np.arange(len(self.target))
        present, self.worth[edge, self.target] = self.worth[edge, self.target], -np.inf
        instead = self.worth.argmax(axis=1)
        loss = np.where(self.source == self.target, 0, present - self.worth[edge, instead])
        self.worth[edge, self.target] = present
        return np.where(self.barred, np.inf, totals(self.target, loss, len(self.barred))), instead

    def without(self, node: int, instead: Ints) -> "Edges":
        self.worth[:, node], self.barred[node] = -np.inf, True
        return self._replace(target=np.where(self.target == node, instead, self.target))


class Response:
    """With `lead`, the start node serves a step before the first, and no edge may lead to it."""

    def __init__(
        self, tables: Tables, team: Sequence[Graph], agent: int, lead: bool, budget: Budget
    ) -> None:
        self.process = expansion_of(tables, team, budget.meter, agent).process
        self.lead, self.budget, graph = lead, budget, team[agent]
        assert isinstance(graph.start, int)
        cells = len(self.process.reward) + graph.next_node.size * self.process.reward.shape[1]
        budget.reserve(8 * TABLES * cells * (graph.nodes + NEW_NODES), "changing a controller")
        self.now = self._trial(Nodes(graph.action.copy(), graph.next_node.copy(), graph.start))
        earned = np.abs(self.process.reward[:, graph.action])
        self.magnitude = float((self.now.visits * earned).sum())
        self.values = np.zeros(self.now.visits.shape)  # [situation, node], less a constant

    @property
    def graph(self) -> Graph:
        return controller(*self.now.own)

    @property
    def size(self) -> int:
        return len(self.now.own.action)

    def improve(self) -> bool:
        """Give nodes better actions and edges for as long as that gains. Returns whether it did."""
        first = self.now.value
        while not self.budget.exhausted:
            before, gains = self.now.value, self._node_gains()
            for nodes, action, edges in self._changes(gains):
                own = self._copy()
                own.action[nodes], own.next_node[nodes] = action, edges
                if self._keep_if_better(own) and len(nodes) > 1:
                    break
            start = int(np.argmax(self.process.start @ self.values[: len(self.process.start)]))
            if start != self.now.own.start and not self.lead:
                self._keep_if_better(self.now.own._replace(start=start))
            if self.now.value == before:
                break
        return self.now.value > first

    def shrink(self, size: int) -> None:
        """Do without one node, at the least loss. A large controller loses several, if that goes as
        foreseen, but keeps so many."""
        gains, count = self._node_gains(), min(self.size - size, self.size // AT_ONCE)
        if count > 1 and self._thinned(gains, count):
            return
        options = [*self._removals(gains), *self._mergers(gains)]
        gone, trial = max(
            ((gone, self._trial(_without(own, [gone]))) for gone, own in options),
            key=lambda option: option[1].value,
        )
        self.now, self.values = trial, np.delete(self.values, gone, axis=1)

    def grow(self, rng: np.random.Generator) -> None:
        """Give one edge, or the start, a node of its own: the best for what arrives by it."""
        own, gains = self.now.own, self._node_gains()
        used = np.flatnonzero(self._taken(gains).any(axis=2))
        odds = np.sqrt(self.now.visits.sum(axis=0)[used // own.next_node.shape[1]])
        edges = used[np.argsort(rng.exponential(size=len(used)) / odds)[:NEW_NODES]]
        group, mass = (
            np.full(own.next_node.shape, NONE),
            np.zeros((len(self.values), len(edges) + 1)),
        )
        group.flat[edges] = np.arange(len(edges))
        add_arrivals(self.process, own, self.now.visits, group, mass)
        mass[: len(self.process.start), -1] = self.process.start * (not self.lead)
        targets, drafts = np.append(own.next_node.flat[edges], own.start), self._gains(mass)
        worth = drafts.best() - (mass * self.values[:, targets]).sum(axis=0)[:, None]
        worth -= self._baseline * mass.sum(axis=0)[:, None]

        def grown(group: int, action: int) -> Trial:
            row = _aimed(drafts.onward[group, action], own.next_node[targets[group]])
            more = Nodes(np.append(own.action, action), np.vstack([own.next_node, row]), own.start)
            if group < len(edges):
                more.next_node.flat[edges[group]] = self.size
            return self._trial(more._replace(start=self.size) if group == len(edges) else more)

        drawn = zip(*_largest(worth[: len(worth) - self.lead]), strict=True)
        self.now = max((grown(*draft) for draft in drawn), key=lambda trial: trial.value)
        self.values = np.column_stack([self.values, self.values.mean(axis=1)])

    def _changes(self, gains: Gains) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Nodes with their new actions and edges: all at once, one node, and then one edge."""
        (action, next_node, _), every = self.now.own, np.arange(self.size)
        present, taken = self._present(gains), self._taken(gains)
        worth = gains.best() - (gains.reward[every, action] + present.sum(axis=1))[:, None]
        if len(nodes := np.flatnonzero(worth.max(axis=1) > GAIN * self.magnitude)) > 1:
            best = worth[nodes].argmax(axis=1)
            yield nodes, best, _aimed(gains.onward[nodes, best], next_node[nodes])
        for node, best in zip(*_largest(worth, GAIN * self.magnitude), strict=True):
            yield every[[node]], best, _aimed(gains.onward[node, best], next_node[node])
        worth = taken - present[:, :, None]
        for node, seen, target in zip(*_largest(worth, GAIN * self.magnitude), strict=True):
            edges = self.now.own.next_node[node].copy()
            edges[seen] = target
            yield every[[node]], self.now.own.action[node], edges

    def _edges(self, gains: Gains) -> Edges:
        (_, next_node, start), observations = self.now.own, gains.onward.shape[2]
        opening = self.process.start @ self.values[: len(self.process.start)]
        worth = np.vstack([self._taken(gains).reshape(-1, self.size), opening])
        kept = np.arange(self.size) == (start if self.lead else NONE)
        worth[:-1, kept] = -np.inf
        self.budget.spend(CALL_WORK + 4 * worth.size)
        return Edges(
            np.arange(len(worth)) // observations, np.append(next_node, start), worth, kept
        )

    def _led(self, target: Ints) -> Nodes:
        action, next_node, _ = self.now.own
        return Nodes(action, target[:-1].reshape(next_node.shape), int(target[-1]))

    def _removals(self, gains: Gains) -> Iterator[tuple[int, Nodes]]:
        edges = self._edges(gains)
        loss, instead = edges.losses()
        for gone in _largest(-loss)[0].tolist():
            yield gone, self._led(np.where(edges.target == gone, instead, edges.target))

    def _thinned(self, gains: Gains, count: int) -> bool:
        """Remove up to so many nodes, each the cheapest after those before it."""
        edges, steps, foreseen = self._edges(gains), list[tuple[int, Ints, float]](), 0.0
        for _ in range(count):
            loss, instead = edges.losses()
            edges, foreseen = (
                edges.without(gone := int(loss.argmin()), instead),
                foreseen + loss.min(),
            )
            steps.append((gone, edges.target, foreseen))
            self.budget.spend(CALL_WORK + edges.worth.size)
        while len(steps) > 1:
            (_, target, foreseen), all_gone = steps[-1], [own for own, *_ in steps]
            trial = self._trial(_without(self._led(target), all_gone))
            if self.now.value - trial.value <= 2 * max(foreseen, 0) + HARMLESS * self.magnitude:
                self.now, self.values = trial, np.delete(self.values, all_gone, axis=1)
                return True
            steps = steps[: len(steps) // 2]
        return False

    def _mergers(self, gains: Gains) -> Iterator[tuple[int, Nodes]]:
        """Two nodes with one action become one, with the edges that suit both."""
        action, next_node, start = self.now.own
        pairs = np.triu(action[:, None] == action, 1)
        if self.lead:
            pairs[start] = pairs[:, start] = False
        (first, second), taken = np.nonzero(pairs), self._taken(gains)
        present, worth = self._present(gains).sum(axis=1), np.zeros(len(first))
        for seen in range(taken.shape[1]):
            worth += (taken[first, seen] + taken[second, seen]).max(axis=1)
        self.budget.spend(3 * len(first) * taken[0].size)
        for pair in _largest(worth - present[first] - present[second])[0].tolist():
            kept, gone, edges = int(first[pair]), int(second[pair]), next_node.copy()
            edges[kept] = _aimed(taken[kept] + taken[gone], edges[kept])
            edges[edges == gone] = kept
            yield gone, Nodes(action, edges, kept if start == gone else start)

    def _node_gains(self) -> Gains:
        """The values are brought up to date first. Edges that are never taken get the node that
        suits their observation best overall, since they decide how good a change looks."""
        own, work = self.now.own, len(self.process.arrival) / self.process.reward.shape[1]
        for _ in range(SWEEPS):
            self.budget.spend(ENTRY_WORK * self.size * (work + 2 * len(self.values)))
            span = sweep_values(self.process, own, self._baseline, self.values)
            if span <= SETTLED * (1 - self.process.discount) * self.magnitude:
                break
            self.budget.check()
        gains = self._gains(self.now.visits)
        usual = gains.onward.sum(axis=(0, 1))
        idle = ~self._taken(gains).any(axis=2) & usual.any(axis=1)
        own.next_node[idle] = usual.argmax(axis=1)[idle.nonzero()[1]]
        return gains

    def _gains(self, mass: Floats) -> Gains:
        actions, observations = self.process.reward.shape[1], self.now.own.next_node.shape[1]
        onward, values = np.zeros((mass.shape[1], actions, observations, self.size)), self.values
        if self.lead:
            values = values.copy()
            values[:, self.now.own.start] = values.min() - np.ptp(values) - 1
        add_onward(self.process, mass, values, onward)
        entries = np.count_nonzero(mass) * len(self.process.arrival) / len(mass)
        self.budget.spend(5 * CALL_WORK + entries * (4 + self.size / 2) + 10 * onward.size)
        return Gains(np.einsum("sg,sa->ga", mass, self.process.reward), onward)

    def _taken(self, gains: Gains) -> Floats:
        """[node, observation, next node] under each node's own action."""
        return gains.onward[np.arange(self.size), self.now.own.action]

    def _present(self, gains: Gains) -> Floats:
        """[node, observation] what the edges earn as they are."""
        edges = self.now.own.next_node[:, :, None]
        return np.take_along_axis(self._taken(gains), edges, axis=2)[:, :, 0]

    @property
    def _baseline(self) -> float:
        """The mean reward. Without it the values stay small, and settle sooner."""
        return (1 - self.process.discount) * self.now.value

    def _copy(self) -> Nodes:
        action, next_node, start = self.now.own
        return Nodes(action.copy(), next_node.copy(), start)

    def _keep_if_better(self, own: Nodes) -> bool:
        trial = self._trial(own)
        if better := trial.value > self.now.value + GAIN * self.magnitude:
            self.now = trial
        return better

    def _trial(self, own: Nodes) -> Trial:
        visits = np.zeros((len(self.process.reward), len(own.action)))
        self.budget.spend(CALL_WORK + visits.size)
        value = count_visits(self.process, own, visits, self.budget.meter)
        self.budget.check()
        return Trial(own, value, visits)


def _largest(worth: Floats, floor: float = -np.inf) -> tuple[Ints, ...]:
    """The indices of the few largest entries above the floor, the largest first."""
    above = np.flatnonzero(worth > floor)
    return np.unravel_index(
        above[np.argsort(-worth.flat[above], kind="stable")[:TRIED]], worth.shape
    )


def _aimed(onward: Floats, edges: Ints) -> Ints:
    """The best edges. Those that cannot be taken stay as they are."""
    return np.where(onward.any(axis=-1), onward.argmax(axis=-1), edges)


def _without(own: Nodes, gone: list[int]) -> Nodes:
    kept = ~np.isin(np.arange(len(own.action)), gone)
    number = kept.cumsum() - 1
    return Nodes(own.action[kept], number[own.next_node[kept]], int(number[own.start]))
