"""Two numbers that certainly hold a team's value, where its histories are too many to list.

The occupancy over the state and the agents' states is carried forward, and each step keeps only the
entries that matter most. What a dropped entry goes on to earn lies between the worst and the best
that a team which saw the state could earn from there. If none is dropped, the steps form graphs.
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
from decpomdp.planners.values.agents import (
    Agent,
    AgentStates,
    Links,
    joint_action_counts,
    joint_choices,
)
from decpomdp.planners.values.errors import extreme_values
from decpomdp.planners.values.histories import MOST_EDGES, beginnings, graph_from
from decpomdp.planners.values.masks import check_probabilities
from decpomdp.policies.graph import Graph, Level

TOTAL_WORK = 200_000_000  # outcomes followed in all, which takes some seconds
NUMBER_WORK = 1.5  # what each number of a new agent state costs, in outcomes
ENTRY_WORK = 10  # what each entry costs beside its outcomes
MOST_ENTRIES = 2**22  # at one step, at effort 1: a few hundred MB
BLOCK_OUTCOMES = 2**19  # outcomes at a time
DENSE_SHARE = 0.25  # the share of all joint actions from which it pays to list them all


class Bracket(NamedTuple):
    low: float
    high: float
    graphs: list[Graph] | None  # if nothing was dropped; they hold among these teammates only


def bracket_of(model: TableModel, agents: Sequence[Agent], horizon: int, effort: float) -> Bracket:
    """Bracket the agents' value, up to rounding."""
    for agent in agents:
        agent.check()
    team = _TeamStates(model, agents)
    worst, best = extreme_values(model, horizon)
    entries = team.begin()
    earned = list[float]()
    dropped = np.zeros(2)
    work = TOTAL_WORK * effort
    for step in range(horizon):
        if (left := horizon - step - 1) == 0:
            earned.append(model.discount**step * team.reward(entries))
            break
        share = 1 / geometric_sum(model.discount, left)  # of the weight that is still to come
        room = min(share * (work - team.spent) / team.entry_work(entries), MOST_ENTRIES * effort)
        pruner = _Pruner(best[left] - worst[left], max(int(room), 1))
        for reward, arrivals in team.arrivals(entries):
            earned.append(model.discount**step * reward)
            pruner.add(arrivals)
        entries = pruner.kept([share * (work - team.spent) / cost for cost in team.state_work])
        dropped += model.discount ** (step + 1) * (pruner.dropped @ np.c_[worst[left], best[left]])
        team.levels = None if pruner.dropped.any() else team.levels
        if not len(entries.mass):
            break
        entries = team.advance(step + 1, entries)
    low, high = math.fsum(earned) + dropped
    return Bracket(float(low), float(high), team.graphs(horizon))


class _Pruner:
    """Keeps the entries whose loss would widen the bracket most. Their nodes are link numbers."""

    def __init__(self, width: Floats, room: int) -> None:
        self.width, self.room, self.dropped = width, room, np.zeros(len(width))
        self._parts, self._least = list[Occupancy](), 0.0

    def add(self, entries: Occupancy) -> None:
        self._parts.append(self._only(entries, self._stake(entries) >= self._least))
        if sum(len(part.mass) for part in self._parts) > 2 * self.room:
            self._parts = [self._heaviest()]

    def kept(self, most_links: list[float]) -> Occupancy:
        """Return the entries. A link costs a call of its agent, so links are limited too."""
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
        return Occupancy._make(column.compress(kept, axis=0) for column in entries)


def _largest(numbers: Floats, count: int) -> Flags:
    chosen = np.zeros(len(numbers), bool)
    chosen[np.argpartition(-numbers, min(count, len(numbers) - 1))[:count]] = True
    return chosen


class _TeamStates:
    """The agents' states at the present step. An entry's nodes are indices into them."""

    def __init__(self, model: TableModel, agents: Sequence[Agent]) -> None:
        names = model.names
        self.model, self.agents, self.spent = model, agents, 0.0
        self.links = [*map(Links.of, agents, names.action_counts, names.observation_counts)]
        self.state_work = [NUMBER_WORK * agent.state_size * len(agents) for agent in agents]
        self.levels: list[list[Level]] | None = [[] for _ in agents]
        self._non_terminal = model.conditions.non_terminal(names)
        self._edges = 0
        self._moves, self._arrival = self._arrival_matrix()

    def begin(self) -> Occupancy:
        model = self.model
        state, symbols, mass = first_symbols(model.names, model.start, model.conditions.opening)
        firsts = [beginnings(model, agent)[0] for agent in range(len(self.agents))]
        self._set_states(
            [agent.begin(first) for agent, first in zip(self.agents, firsts, strict=True)]
        )
        nodes = np.column_stack([*map(np.searchsorted, firsts, symbols.T)])
        for agent, states in enumerate(self.states):
            acting = nodes[self._non_terminal[state], agent]
            check_probabilities(model, agent, firsts[agent][acting], states.probabilities[acting])
        return Occupancy(state, nodes, mass)

    def advance(self, step: int, entries: Occupancy) -> Occupancy:
        """Step the agents along the entries' links, and return the entries with their new nodes."""
        following, nodes = [], []
        for index, (agent, links) in enumerate(zip(self.agents, self.links, strict=True)):
            taken, link = np.unique(entries.node[:, index], return_inverse=True)
            states = links.follow(agent, step, self.states[index], taken)
            check_probabilities(self.model, index, taken % links.observations, states.probabilities)
            states, number = states.merged()
            self.spent += NUMBER_WORK * agent.state_size * len(taken)
            if self.levels is not None:
                node, action, _, edges = self.levels[index][-1]
                wanted = links.number(node[:, None], action[:, None], np.arange(edges.shape[1]))
                edges[:] = number[taken.searchsorted(wanted) % len(taken)]
            following.append(states)
            nodes.append(number[link])
        self._set_states(following)
        order = np.argsort(row_keys(nodes))
        return Occupancy(entries.state[order], np.column_stack(nodes)[order], entries.mass[order])

    def reward(self, entries: Occupancy) -> float:
        rewards = self.model.expected_rewards.ravel()
        return math.fsum(probability @ rewards[row] for _, row, probability in self._cases(entries))

    def entry_work(self, entries: Occupancy) -> float:
        outcomes = len(self.model.table.probability) / self.model.expected_rewards.size
        return ENTRY_WORK + outcomes * float(
            joint_action_counts(self._choices, [*entries.node.T]).mean()
        )

    def arrivals(self, entries: Occupancy) -> Iterator[tuple[float, Occupancy]]:
        """Yield in blocks the entries' reward and their successors, whose nodes are links."""
        self.spent += len(entries.mass) * self.entry_work(entries)
        fresh = np.append(True, (entries.node[1:] != entries.node[:-1]).any(axis=1))
        group, nodes = fresh.cumsum() - 1, entries.node[fresh]
        sizes = np.array([links.actions * links.observations for links in self.links])
        for entry, row, probability in self._cases(entries):
            lowest = group[entry[0]]
            first = offsets(np.bincount(group[entry] - lowest))
            flow = csr_array((probability, row, first), (len(first) - 1, self._moves.shape[0]))
            flow = flow @ self._moves  # which sums over the states of each joint node
            arrival = self._arrival.take(flow.indices, axis=0)
            spread = np.diff(flow.indptr)
            base = (nodes[lowest : lowest + len(spread)] * sizes).repeat(spread, axis=0)
            links = base + arrival[:, 1:]
            yield (
                float(probability @ self.model.expected_rewards.ravel()[row]),
                Occupancy(arrival[:, 0], links, flow.data),
            )

    def graphs(self, horizon: int) -> list[Graph] | None:
        team = enumerate(self.levels or ())
        return [graph_from(self.model, agent, levels, horizon) for agent, levels in team] or None

    def _set_states(self, team: list[AgentStates]) -> None:
        self.states, self._choices = team, [states.choices() for states in team]
        counts = self.model.names.observation_counts
        self._edges += max(len(choices.action) for choices in self._choices) * max(counts)
        if self.levels is None or self._edges > MOST_EDGES:
            self.levels = None
            return
        for levels, choices, count in zip(self.levels, self._choices, counts, strict=True):
            edges = np.zeros((len(choices.action), count), np.int64)
            levels.append(Level(owners(choices.first), choices.action, choices.probability, edges))

    def _cases(self, entries: Occupancy) -> Iterator[tuple[Ints, Any, Any]]:
        """Yield blocks of (entry, a row of the table that it can take, probability of both)."""
        model, counts = (
            self.model,
            joint_action_counts(self._choices, [*entries.node.T]).astype(np.int64),
        )
        size = BLOCK_OUTCOMES * model.expected_rewards.size // len(model.table.probability) + 1
        dense = counts.mean() >= DENSE_SHARE * len(model.expected_rewards)
        for begin, end in row_blocks(offsets(counts), size):
            state, nodes, mass = (column[begin:end] for column in entries)
            if dense:
                chance = mass[:, None]
                for states, node in zip(self.states, nodes.T, strict=True):
                    factor = states.probabilities.take(node, axis=0)
                    chance = np.einsum("ej,ea->eja", chance, factor).reshape(len(factor), -1)
                rows = state[:, None] + np.arange(chance.shape[1]) * len(model.states)
                yield np.arange(begin, end).repeat(chance.shape[1]), rows.ravel(), chance.ravel()
            else:
                index, _, joint, chance = joint_choices(
                    self._choices, [*nodes.T], model.names.action_counts
                )
                yield begin + index, joint * len(model.states) + state[index], chance * mass[index]

    def _arrival_matrix(self) -> tuple[csr_array, Ints]:
        """Return P as [row, arrival], and each arrival's next state and links from node 0."""
        model, table = self.model, self.model.table
        onward = model.conditions.onward(model.names, table)
        rows = table.rows()[onward]
        observations = model.names.observation_parts()[table.observation[onward]]
        actions = np.unravel_index(rows // len(model.states), model.names.action_counts)
        links = [
            numbering.number(0, *pair)
            for numbering, *pair in zip(self.links, actions, observations.T, strict=True)
        ]
        columns = [table.next_state[onward], *links]
        arrival, example = distinct_rows(columns)
        shape = (model.expected_rewards.size, len(example))
        moves = csr_array((table.probability[onward], (rows, arrival)), shape)
        return moves, np.column_stack([column[example] for column in columns])
