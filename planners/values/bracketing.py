"""Two numbers that certainly hold a team's value, where its histories are too many to list.

The occupancy of states and joint minds is carried forward, and each step keeps only the entries
that matter most. What a dropped entry goes on to earn lies between the worst and the best that a
team which saw the state could earn from there. If none is dropped, the steps form graphs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decpomdp.core.arrays import (
    Flags,
    Floats,
    Ints,
    distinct_rows,
    geometric_sum,
    offsets,
    owners,
    row_blocks,
    row_keys,
    totals,
)
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.kernels.types import Occupancy
from decpomdp.planners.values.agents import Agent, AgentStates, Links, fans_of, joint_choices
from decpomdp.planners.values.errors import extreme_values
from decpomdp.planners.values.histories import MOST_EDGES, beginnings, graph_from
from decpomdp.planners.values.masks import check_probabilities
from decpomdp.policies.graph import Graph, Level

WORK = 200_000_000  # outcomes followed in all, which takes some seconds
NUMBER_WORK = 1.5  # what each number of a new mind costs, in outcomes
ENTRY_WORK = 10  # and each entry, beside its outcomes
MOST_ENTRIES = 2**22  # at one step, at effort 1: a few hundred MB
BLOCK = 2**19  # outcomes at a time
DENSE = 0.25  # the share of all joint actions from which it pays to list them all


class Bracket(NamedTuple):
    low: float
    high: float
    graphs: list[Graph] | None  # if nothing was dropped; they hold among these teammates only


def bracket_of(
    model: TableModel, machines: Sequence[Agent], horizon: int, effort: float
) -> Bracket:
    """Up to rounding."""
    for machine in machines:
        machine.check()
    walk, (worst, best) = _Walk(model, machines), extreme_values(model, horizon)
    entries, earned, lost, work = walk.begin(), list[float](), np.zeros(2), WORK * effort
    for step in range(horizon):
        if (left := horizon - step - 1) == 0:
            earned.append(model.discount**step * walk.reward(entries))
            break
        share = 1 / geometric_sum(model.discount, left)  # of the weight that is still to come
        room = min(share * (work - walk.spent) / walk.entry_work(entries), MOST_ENTRIES * effort)
        sieve = _Sieve(best[left] - worst[left], max(int(room), 1))
        for reward, arrivals in walk.arrivals(entries):
            earned.append(model.discount**step * reward)
            sieve.add(arrivals)
        entries = sieve.kept([share * (work - walk.spent) / own for own in walk.mind_work])
        lost += model.discount ** (step + 1) * (sieve.dropped @ np.c_[worst[left], best[left]])
        walk.levels = None if sieve.dropped.any() else walk.levels
        if not len(entries.mass):
            break
        entries = walk.advance(step + 1, entries)
    low, high = math.fsum(earned) + lost
    return Bracket(float(low), float(high), walk.graphs(horizon))


class _Sieve:
    """Keeps the entries whose loss would widen the bracket most. Their nodes are links."""

    def __init__(self, width: Floats, room: int) -> None:
        self.width, self.room, self.dropped = width, room, np.zeros(len(width))
        self._parts, self._least = list[Occupancy](), 0.0

    def add(self, entries: Occupancy) -> None:
        self._parts.append(self._only(entries, self._stake(entries) >= self._least))
        if sum(len(own.mass) for own in self._parts) > 2 * self.room:
            self._parts = [self._heaviest()]

    def kept(self, most_links: list[float]) -> Occupancy:
        """Each link costs a call of its agent, so those have a limit too."""
        entries = self._heaviest()
        for agent, most in enumerate(most_links):
            if len(entries.mass) > most:
                distinct, link = np.unique(entries.node[:, agent], return_inverse=True)
                stakes = totals(link, self._stake(entries), len(distinct))
                entries = self._only(entries, _largest(stakes, max(int(most), 1))[link])
        return entries

    def _heaviest(self) -> Occupancy:
        entries = Occupancy._make(map(np.concatenate, zip(*self._parts, strict=True)))
        if len(entries.mass) > self.room:
            entries = self._only(entries, _largest(self._stake(entries), self.room))
            self._least = self._stake(entries).min()
        return entries

    def _stake(self, entries: Occupancy) -> Floats:
        return entries.mass * self.width[entries.state]

    def _only(self, entries: Occupancy, kept: Flags) -> Occupancy:
        self.dropped += totals(entries.state, np.where(kept, 0, entries.mass), len(self.width))
        return Occupancy._make(own.compress(kept, axis=0) for own in entries)


def _largest(numbers: Floats, count: int) -> Flags:
    chosen = np.zeros(len(numbers), bool)
    chosen[np.argpartition(-numbers, min(count, len(numbers) - 1))[:count]] = True
    return chosen


class _Walk:
    """The team's minds at the present step. An entry's nodes are their numbers."""

    def __init__(self, model: TableModel, machines: Sequence[Agent]) -> None:
        names = model.names
        self.model, self.machines, self.spent = model, machines, 0.0
        self.links = [*map(Links.of, machines, names.action_counts, names.observation_counts)]
        self.mind_work = [NUMBER_WORK * own.state_size * len(machines) for own in machines]
        self.levels: list[list[Level]] | None = [[] for _ in machines]
        self._going_on, self._edges = model.conditions.non_terminal(names), 0
        self._moves, self._arrival = self._table_of_moves()

    def begin(self) -> Occupancy:
        model = self.model
        state, symbols, mass = first_symbols(model.names, model.start, model.conditions.opening)
        firsts = [beginnings(model, agent)[0] for agent in range(len(self.machines))]
        self._meet([own.begin(seen) for own, seen in zip(self.machines, firsts, strict=True)])
        nodes = np.column_stack([*map(np.searchsorted, firsts, symbols.T)])
        for agent, minds in enumerate(self.minds):
            acting = nodes[self._going_on[state], agent]
            check_probabilities(model, agent, firsts[agent][acting], minds.probabilities[acting])
        return Occupancy(state, nodes, mass)

    def advance(self, step: int, entries: Occupancy) -> Occupancy:
        """From entries whose nodes are links."""
        following, nodes = [], []
        for agent, (machine, links) in enumerate(zip(self.machines, self.links, strict=True)):
            taken, link = np.unique(entries.node[:, agent], return_inverse=True)
            minds = links.follow(machine, step, self.minds[agent], taken)
            check_probabilities(self.model, agent, taken % links.observations, minds.probabilities)
            minds, number = minds.merged()
            self.spent += NUMBER_WORK * machine.state_size * len(taken)
            if self.levels is not None:
                node, action, _, edges = self.levels[agent][-1]
                wanted = links.number(node[:, None], action[:, None], np.arange(edges.shape[1]))
                edges[:] = number[taken.searchsorted(wanted) % len(taken)]
            following.append(minds)
            nodes.append(number[link])
        self._meet(following)
        order = np.argsort(row_keys(nodes))
        return Occupancy(entries.state[order], np.column_stack(nodes)[order], entries.mass[order])

    def reward(self, entries: Occupancy) -> float:
        rewards = self.model.expected_rewards.ravel()
        return math.fsum(chance @ rewards[row] for _, row, chance in self._cases(entries))

    def entry_work(self, entries: Occupancy) -> float:
        outcomes = len(self.model.table.probability) / self.model.expected_rewards.size
        return ENTRY_WORK + outcomes * float(fans_of(self._choices, [*entries.node.T]).mean())

    def arrivals(self, entries: Occupancy) -> Iterator[tuple[float, Occupancy]]:
        """In blocks: what they earn, and where they lead, with links for nodes."""
        self.spent += len(entries.mass) * self.entry_work(entries)
        fresh = np.append(True, (entries.node[1:] != entries.node[:-1]).any(axis=1))
        group, nodes = fresh.cumsum() - 1, entries.node[fresh]
        sizes = np.array([links.actions * links.observations for links in self.links])
        for entry, row, chance in self._cases(entries):
            lowest = group[entry[0]]
            first = offsets(np.bincount(group[entry] - lowest))
            flow = csr_array((chance, row, first), (len(first) - 1, self._moves.shape[0]))
            flow = flow @ self._moves  # which sums over the states of each joint mind
            arrival, spread = self._arrival.take(flow.indices, axis=0), np.diff(flow.indptr)
            links = (nodes[lowest : lowest + len(spread)] * sizes).repeat(spread, axis=0) + arrival[
                :, 1:
            ]
            yield (
                float(chance @ self.model.expected_rewards.ravel()[row]),
                Occupancy(arrival[:, 0], links, flow.data),
            )

    def graphs(self, horizon: int) -> list[Graph] | None:
        team = enumerate(self.levels or ())
        return [graph_from(self.model, agent, own, horizon) for agent, own in team] or None

    def _meet(self, team: list[AgentStates]) -> None:
        self.minds, self._choices = team, [minds.choices() for minds in team]
        counts = self.model.names.observation_counts
        self._edges += max(len(own.action) for own in self._choices) * max(counts)
        if self.levels is None or self._edges > MOST_EDGES:
            self.levels = None
            return
        for levels, own, count in zip(self.levels, self._choices, counts, strict=True):
            edges = np.zeros((len(own.action), count), np.int64)
            levels.append(Level(owners(own.first), own.action, own.probability, edges))

    def _cases(self, entries: Occupancy) -> Iterator[tuple[Ints, Any, Any]]:
        """Blocks of an entry, a row of the table that it can take, and the probability of both."""
        model, fans = self.model, fans_of(self._choices, [*entries.node.T]).astype(np.int64)
        size = BLOCK * model.expected_rewards.size // len(model.table.probability) + 1
        dense = fans.mean() >= DENSE * len(model.expected_rewards)
        for begin, end in row_blocks(offsets(fans), size):
            state, nodes, mass = (own[begin:end] for own in entries)
            if dense:
                chance = mass[:, None]
                for minds, node in zip(self.minds, nodes.T, strict=True):
                    own = minds.probabilities.take(node, axis=0)
                    chance = np.einsum("ej,ea->eja", chance, own).reshape(len(own), -1)
                rows = state[:, None] + np.arange(chance.shape[1]) * len(model.states)
                yield np.arange(begin, end).repeat(chance.shape[1]), rows.ravel(), chance.ravel()
            else:
                place, _, joint, chance = joint_choices(
                    self._choices, [*nodes.T], model.names.action_counts
                )
                yield begin + place, joint * len(model.states) + state[place], chance * mass[place]

    def _table_of_moves(self) -> tuple[csr_array, Ints]:
        """[row, arrival]; and each arrival's next state, and each agent's link from mind 0."""
        model, table = self.model, self.model.table
        onward = model.conditions.onward(model.names, table)
        rows, seen = (
            table.rows()[onward],
            model.names.observation_parts()[table.observation[onward]],
        )
        actions = np.unravel_index(rows // len(model.states), model.names.action_counts)
        links = [
            own.number(0, *pair) for own, *pair in zip(self.links, actions, seen.T, strict=True)
        ]
        columns = [table.next_state[onward], *links]
        arrival, example = distinct_rows(columns)
        shape = (model.expected_rewards.size, len(example))
        moves = csr_array((table.probability[onward], (rows, arrival)), shape)
        return moves, np.column_stack([own[example] for own in columns])
