"""Policies for a turn-based env that do not depend on how long an agent has waited.

In the model of an AEC env every move is a step, so a plan knows how many moves the others have
made. In the env an agent is asked only for its own. A plan could signal by that timing, so it is
made *blind*: it becomes a graph that rests while the agent waits, and heeds only its own moves.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, distinct_rows, spans, totals
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.native import NOTHING
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.values.agents import joint_choices
from decpomdp.planners.values.exact import first_nodes
from decpomdp.policies.graph import Graph, controller

MOST_HISTORIES = 200_000  # of all agents; with more, an agent remembers only its node
FIRST = -1  # in place of an agent's latest move, before it has made one


class Blind(NamedTuple):
    graphs: tuple[Graph, ...]
    unchanged: bool  # whether they act just as the given ones do


def made_blind(model: TableModel, graphs: Sequence[Graph], horizon: int) -> Blind:
    """Make deterministic graphs blind. Where timing decided an action, the likeliest is taken."""
    team, unchanged = _team_moves(model, graphs, horizon)
    return Blind(tuple(moves.blind_graph() for moves in team), unchanged)


def blind_graph(model: TableModel, graphs: Sequence[Graph], agent: int, horizon: int) -> Graph:
    """Make one agent's graph blind. Its teammates may be stochastic."""
    return _team_moves(model, graphs, horizon)[0][agent].blind_graph()


def _team_moves(
    model: TableModel, graphs: Sequence[Graph], horizon: int
) -> tuple[list["_AgentMoves"], bool]:
    """Record the agents' moves, and tell whether timing surely has no effect.

    The memories are nodes if those suffice or histories are too many, and otherwise histories.
    """
    by_node, _ = _record_moves(model, graphs, horizon, by_history=False)
    if not any(moves.forks() for moves in by_node):
        return by_node, True
    by_history, whole = _record_moves(model, graphs, horizon, by_history=True)
    return (
        (by_history, not any(moves.heeds_timing() for moves in by_history))
        if whole
        else (by_node, False)
    )


def check_blind(model: TableModel, graphs: Sequence[Graph], horizon: int) -> None:
    """Refuse graphs in which an agent acts in two ways after one and the same history."""
    by_node, _ = _record_moves(model, graphs, horizon, by_history=False)
    if any(moves.forks() for moves in by_node):
        for moves in _record_moves(model, graphs, horizon, by_history=True)[0]:
            if moves.heeds_timing():
                raise DecPomdpError(
                    f"the policy of {model.agents[moves.agent]} depends on how many moves the "
                    "others have made, which the env does not show it. Plan it again, or put that "
                    "number into the env's observations"
                )


def waiting_symbol(model: TableModel, agent: int) -> int | None:
    return model.native_values.observation_lookups[agent].find(NOTHING)


def resting_graph(
    model: TableModel, agent: int, actions: Sequence[int], edges: Mapping[tuple[int, int], int]
) -> Graph:
    """Build a blind graph from each memory's action, and edges by (memory or FIRST, symbol).

    The nodes are the memories, one for each action, and then for each of those and for the start
    a node that waits. A missing edge leads where the first one with its symbol does, or else to an
    allowed action.
    """
    symbols, choices = len(model.observations[agent]), len(model.actions[agent])
    acting = len(actions) + choices
    allowed = (
        np.zeros(symbols, np.int64)
        if model.masks is None
        else model.masks[agent][:-1].argmax(axis=1)
    )
    default = len(actions) + allowed
    for (_, symbol), memory in reversed([*edges.items()]):
        default[symbol] = memory
    next_node = np.tile(default, (acting + 1, 1))
    for edge, memory in edges.items():
        next_node[edge] = memory
    if (waiting := waiting_symbol(model, agent)) is not None:
        next_node[:, waiting] = acting + np.arange(acting + 1)
    action = np.concatenate([actions, np.arange(choices), np.zeros(acting + 1)]).astype(np.int64)
    return controller(
        action, np.vstack([next_node[:-1], next_node]), tuple(next_node[FIRST].tolist())
    )


class _AgentMoves:
    """One agent's own moves with their probabilities. Its memory at a move is a history or node."""

    def __init__(self, model: TableModel, agent: int, graph: Graph, by_history: bool) -> None:
        self.model, self.agent, self.graph, self.by_history = model, agent, graph, by_history
        self.waiting = waiting_symbol(model, agent)
        self.memories: dict[object, int] = {}
        self.nodes: dict[int, Counter[int]] = defaultdict(Counter)  # [memory][node] probability
        # [memory, action, symbol][next memory] probability
        self.successors: dict[tuple[int, int, int], Counter[int]] = defaultdict(Counter)

    def record(self, memory: Ints, action: Ints, symbol: Ints, node: Ints, mass: Floats) -> Ints:
        """Record one step, and return its memories. `memory` and `action` are the last move's."""
        which, examples = distinct_rows([memory, action, symbol, node])
        cases = zip(
            *(part[examples].tolist() for part in (memory, action, symbol, node)), strict=True
        )
        following = []
        for (earlier, taken, seen, present), weight in zip(
            cases, totals(which, mass, 0), strict=True
        ):
            if seen != self.waiting:
                link = earlier, taken, seen
                earlier = self.memories.setdefault(
                    link if self.by_history else present, len(self.memories)
                )
                self.successors[link][earlier] += weight
                self.nodes[earlier][present] += weight
            following.append(earlier)
        return np.array(following, np.int64)[which]

    def forks(self) -> bool:
        """Whether one move and the next symbol can lead to two memories."""
        return any(len(following) > 1 for following in self.successors.values())

    def heeds_timing(self) -> bool:
        return any(len({*map(self._behaviour, nodes)}) > 1 for nodes in self.nodes.values())

    def blind_graph(self) -> Graph:
        actions = [
            self._likeliest_action(self.nodes[memory]) for memory in range(len(self.memories))
        ]
        heaviest_first = sorted(self.successors.items(), key=lambda item: -item[1].total())
        edges = {
            (memory, symbol): following.most_common(1)[0][0]
            for (memory, action, symbol), following in heaviest_first
            if memory == FIRST or action == actions[memory]
        }
        return resting_graph(self.model, self.agent, actions, edges)

    def _likeliest_action(self, nodes: Counter[int]) -> int:
        actions = totals(self.graph.action[[*nodes]], np.array([*nodes.values()]), 0)
        return int(actions.argmax())

    def _behaviour(self, node: int) -> tuple[bytes, bytes]:
        choices = slice(*self.graph.first[node : node + 2])
        return self.graph.action[choices].tobytes(), self.graph.probability[choices].round(
            4
        ).tobytes()


def _record_moves(
    model: TableModel, graphs: Sequence[Graph], horizon: int, by_history: bool
) -> tuple[list[_AgentMoves], bool]:
    """Follow the team, and record each agent's moves. The flag is False if histories ran over."""
    team = [_AgentMoves(model, agent, graph, by_history) for agent, graph in enumerate(graphs)]
    table, non_terminal = model.table, model.conditions.non_terminal(model.names)
    state, symbols, mass = first_symbols(model.names, model.start, model.conditions.opening)
    nodes = np.column_stack([*map(first_nodes, graphs, symbols.T)])
    memories, actions = np.full_like(nodes, FIRST), np.zeros_like(nodes)
    for _ in range(horizon):
        columns = [
            part[non_terminal[state]]
            for part in (state[:, None], symbols, nodes, memories, actions)
        ]
        which, examples = distinct_rows([*np.hstack(columns).T])
        mass = totals(which, mass[non_terminal[state]], len(examples))
        state, symbols, nodes, memories, actions = (part[examples] for part in columns)
        if by_history and len(state) > MOST_HISTORIES:
            return team, False
        for agent, moves in enumerate(team):
            memory, action, symbol, node = (
                part[:, agent] for part in (memories, actions, symbols, nodes)
            )
            memories[:, agent] = moves.record(memory, action, symbol, node, mass)
        entry, choices, joint, chance = joint_choices(
            graphs, [*nodes.T], model.spaces.action_counts
        )
        row = joint * len(model.states) + state[entry, 0]
        lengths = table.first[row + 1] - table.first[row]
        outcome, case = spans(table.first[row], lengths), np.arange(len(row)).repeat(lengths)
        entry, choices = entry[case], [choice[case] for choice in choices]
        moved = symbols[entry] != [moves.waiting for moves in team]
        taken = np.column_stack(
            [graph.action[choice] for graph, choice in zip(graphs, choices, strict=True)]
        )
        memories, actions = memories[entry], np.where(moved, taken, actions[entry])
        state = table.next_state[outcome]
        mass = mass[entry] * chance[case] * table.probability[outcome]
        symbols = model.names.observation_parts()[table.observation[outcome]]
        nodes = np.column_stack(
            [
                graph.next_node[choice, symbol]
                for graph, choice, symbol in zip(graphs, choices, symbols.T, strict=True)
            ]
        )
    return team, True
