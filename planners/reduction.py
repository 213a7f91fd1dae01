"""A model with first observations, terminal states or masks, as the plain one that planners get.

- First observations come from a step before the first, in which no action matters.
- All terminal states are one, which every agent recognises.
- A forbidden action does what the first allowed one does. An agent could make that swap itself, as
  it knows what is allowed. Actions that are never allowed together become one, so that waiting and
  the moves of different phases cost no more actions than the widest real choice.

Each policy for one model so has a policy of equal value for the other, and bounds carry over too.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags, Ints, offsets, row_blocks, spans, totals
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.observations import numbered
from decpomdp.envs.models.table import Table
from decpomdp.policies.graph import END, Graph

LEAST_DISCOUNT = 1e-50  # rewards are divided by it, to make up for the step before the first


class Translation(NamedTuple):
    """Between one agent's actions and observations in the two models."""

    merged: Ints  # [action] its plain one
    meant: Ints  # [symbol, plain action] the action
    kept: Ints  # [plain observation] the observation. If episodes can end, one more tells of that
    first: int  # a symbol that an episode can begin with

    @property
    def plain(self) -> Ints:
        """[observation] its plain one, or 0 if no decision follows it."""
        plain = np.zeros(len(self.meant) - 1, np.int64)
        plain[self.kept] = np.arange(len(self.kept))
        return plain


@dataclass(frozen=True)
class Reduction:
    model: Model  # the plain one
    lead: int = 0  # its steps before the first
    agents: Sequence[Translation] = ()  # none if the model was plain already

    def reduced(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """For the plain model. They must take no forbidden action."""
        return (*map(self._reduced, range(len(graphs)), graphs),) if self.agents else (*graphs,)

    def restored(self, graphs: Sequence[Graph]) -> tuple[Graph, ...]:
        """From layered deterministic graphs for the plain model."""
        return (*map(self._restored, self.agents, graphs),) if self.agents else (*graphs,)

    def _reduced(self, agent: int, graph: Graph) -> Graph:
        own, (first, action, probability, next_node, start, _) = self.agents[agent], graph
        shown = np.append(own.kept, 0)[: len(self.model.observations[agent])]
        action, next_node = own.merged[action], next_node[:, shown]
        if not self.lead:
            node = start if isinstance(start, int) else start[own.first]
            return Graph(first, action, probability, next_node, node)
        root = (
            np.append(action, 0),
            np.append(probability, 1),
            np.vstack([next_node, np.take(start, shown)]),
        )
        return Graph(np.append(first, first[-1] + 1), *root, start=len(first) - 1)

    def _restored(self, own: Translation, graph: Graph) -> Graph:
        """A node becomes one for each action that it can mean. Such a pair has a code."""
        assert graph.layers is not None
        actions, observations = len(own.merged), len(own.meant) - 1
        sees_first, every = own.first < observations, np.arange(observations)

        def code(node: Ints, symbol: Ints) -> Ints:
            return np.where(
                node == END, END, node * actions + own.meant[symbol, graph.action[node]]
            )

        edges, symbols = (
            code(graph.next_node[:, own.plain], every),
            every if sees_first else every[-1:] + 1,
        )
        starts = edges[0] if self.lead else code(np.zeros_like(symbols), symbols)
        codes = np.setdiff1d(np.append(starts, edges[graph.layers[self.lead] :]), [END])
        (node, action), start = np.divmod(codes, actions), codes.searchsorted(starts).tolist()
        return Graph(
            np.arange(len(codes) + 1),
            action,
            np.ones(len(codes)),
            np.where(edges[node] == END, END, codes.searchsorted(edges[node])),
            tuple(start) if sees_first else start[0],
            node.searchsorted(graph.layers[self.lead :]),
        )


_made: "weakref.WeakKeyDictionary[Model, Reduction]" = weakref.WeakKeyDictionary()


def reduction_of(model: Model) -> Reduction:
    if model.conditions.plain:
        return Reduction(model)
    if model not in _made:
        _made[model] = _reduce(model)
    return _made[model]


def _reduce(model: Model) -> Reduction:
    names, table, going_on = model.names, model.table, model.conditions.going_on(model.names)
    state, symbols, chance = first_symbols(names, model.start, model.conditions.opening)
    symbols[~going_on[state]] = symbols[going_on[state].argmax()]  # they tell of no decision
    lead, can_end, live = (
        int((symbols != symbols[0]).any()),
        not going_on.all(),
        np.flatnonzero(going_on),
    )
    if lead and model.discount < LEAST_DISCOUNT:
        raise DecPomdpError(
            f"with first observations, the discount must be at least {LEAST_DISCOUNT:g}. For the "
            "first step's reward alone, plan for horizon 1 with discount 1"
        )
    used = (
        model.conditions.live_rows(names).repeat(np.diff(table.first)) & going_on[table.next_state]
    )
    joint = np.unique(table.observation[used])
    parts = np.vstack([names.observation_parts()[joint], symbols[: lead * len(symbols)]])
    agents = [
        _translation(model, own, parts[:, own], symbols[0, own]) for own in range(len(names.agents))
    ]
    counts = [len(own.kept) + can_end for own in agents]
    parts = np.column_stack([own.plain[seen] for own, seen in zip(agents, parts.T, strict=True)])
    occurring, number = numbered(np.vstack([parts, *[np.subtract(counts, 1)] * can_end]), counts)
    actions = [own.meant.shape[1] for own in agents]
    plain = Names.checked(len(live) + can_end + lead, actions, counts, names.agents, occurring)

    # The table's rows in the new numbers, then a row for the end and one for the opening.
    renamed, ending = np.where(going_on, going_on.cumsum() - 1, len(live)), number[-1]
    by_joint = np.full(len(names.observation_parts()), ending)
    by_joint[joint] = number[: len(joint)]
    opening = number[len(joint) :][: len(state)] if lead else ending
    source = Table(
        np.append(table.first, table.first[-1] + np.array([1, 1 + len(state)])),
        np.concatenate([renamed[table.next_state], [len(live)], renamed[state]]),
        np.concatenate(
            [
                np.where(used, by_joint[table.observation], ending),
                [ending],
                np.where(going_on[state], opening, ending),
            ]
        ),
        np.concatenate([table.probability, [1], chance]),
        np.concatenate([table.reward / model.discount**lead, np.zeros(1 + len(state))]),
    )
    further = [len(table.first) - 1] * can_end + [len(table.first)] * lead
    rows = _rows(model, agents, live)
    rows = np.hstack([rows, np.tile(np.array(further, np.int64), (len(rows), 1))])
    size = len(plain.states)
    start = np.eye(1, size, size - 1)[0] if lead else totals(renamed, model.start, size)
    return Reduction(
        Model(plain, start, _gathered(source, rows.ravel()), model.discount), lead, agents
    )


def _translation(model: Model, agent: int, seen: Ints, first: int) -> Translation:
    names, allowed = model.names, model.conditions.allowed
    actions, symbols = names.action_counts[agent], names.observation_counts[agent] + 1
    if allowed is None or model.masks is None:
        merged: Ints = np.arange(actions)
        masks = np.ones((symbols, actions), bool)
    else:
        merged, masks = (
            _merged(allowed[agent][model.conditions.going_on(names)]),
            model.masks[agent],
        )
    return Translation(merged, _meant(masks, merged), np.unique(seen), int(first))


def _merged(allowed: Flags) -> Ints:
    """Each action takes the lowest number that none has with which it is ever allowed."""
    masks, merged = np.unique(allowed, axis=0), np.zeros(allowed.shape[1], np.int64)
    for action in range(len(merged)):
        rivals = merged[:action][masks[masks[:, action], :action].any(axis=0)]
        merged[action] = np.setdiff1d(np.arange(action + 1), rivals)[0]
    return merged


def _meant(allowed: Flags, merged: Ints) -> Ints:
    """[mask, plain action] the allowed action that it stands for, or else the first allowed."""
    meant = np.tile(allowed.argmax(axis=1)[:, None], merged.max() + 1)
    for action in reversed(range(len(merged))):
        meant[allowed[:, action], merged[action]] = action
    return meant


def _rows(model: Model, agents: list[Translation], states: Ints) -> Ints:
    """[plain joint action, one of these states] the row of the table that it means."""
    joint, allowed = np.zeros((1, len(states)), np.int64), model.conditions.allowed
    for agent, own in enumerate(agents):
        meant = own.merged[None] if allowed is None else _meant(allowed[agent][states], own.merged)
        joint = joint[:, None] * len(own.merged) + meant.T
        joint = joint.reshape(joint.shape[0] * joint.shape[1], len(states))
    return joint * len(model.states) + states


def _gathered(source: Table, rows: Ints) -> Table:
    length, assembler = np.diff(source.first)[rows], Assembler()
    first = offsets(length)
    limits.check_size("table entries, with forbidden actions filled in", first[-1], limits.ENTRIES)
    for begin, end in row_blocks(first):
        own = spans(source.first[rows[begin:end]], length[begin:end])
        block = Table._make([offsets(length[begin:end]), *(column[own] for column in source[1:])])
        assembler.add(block, np.zeros(end - begin, np.int64))
    return assembler.table()
