"""Policies for an env of turns that do not depend on how long an agent has waited.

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
    """Where deterministic graphs act by the timing, the likeliest action takes the others'
    place."""
    team, unchanged = _remembered(model, graphs, horizon)
    return Blind(tuple(moves.blind_graph() for moves in team), unchanged)


def blind_graph(model: TableModel, graphs: Sequence[Graph], agent: int, horizon: int) -> Graph:
    """The same for one agent, whose teammates may be stochastic."""
    return _remembered(model, graphs, horizon)[0][agent].blind_graph()


def _remembered(
    model: TableModel, graphs: Sequence[Graph], horizon: int
) -> tuple[list["_Moves"], bool]:
    """By nodes where those serve or histories are too many. Also whether timing surely has no
    say."""
    by_node, _ = _followed(model, graphs, horizon, by_history=False)
    if not any(moves.forks() for moves in by_node):
        return by_node, True
    by_history, whole = _followed(model, graphs, horizon, by_history=True)
    return (
        (by_history, not any(moves.heeds_timing() for moves in by_history))
        if whole
        else (by_node, False)
    )


def check_blind(model: TableModel, graphs: Sequence[Graph], horizon: int) -> None:
    """Refuse graphs in which an agent acts in two ways after one and the same history."""
    by_node, _ = _followed(model, graphs, horizon, by_history=False)
    if any(moves.forks() for moves in by_node):
        for moves in _followed(model, graphs, horizon, by_history=True)[0]:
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
    """From each memory's action, and edges by a memory (or FIRST) and the next move's symbol.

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
    usual = len(actions) + allowed
    for (_, symbol), memory in reversed([*edges.items()]):
        usual[symbol] = memory
    next_node = np.tile(usual, (acting + 1, 1))
    for place, memory in edges.items():
        next_node[place] = memory
    if (waiting := waiting_symbol(model, agent)) is not None:
        next_node[:, waiting] = acting + np.arange(acting + 1)
    action = np.concatenate([actions, np.arange(choices), np.zeros(acting + 1)]).astype(np.int64)
    return controller(
        action, np.vstack([next_node[:-1], next_node]), tuple(next_node[FIRST].tolist())
    )


class _Moves:
    """One agent's own moves, with their probabilities. Its memory at one is its history or node."""

    def __init__(self, model: TableModel, agent: int, graph: Graph, by_history: bool) -> None:
        self.model, self.agent, self.graph, self.by_history = model, agent, graph, by_history
        self.waiting = waiting_symbol(model, agent)
        self.memories: dict[object, int] = {}
        self.nodes: dict[int, Counter[int]] = defaultdict(Counter)  # by memory
        self.leads: dict[tuple[int, int, int], Counter[int]] = defaultdict(Counter)  # see meet

    def meet(self, memory: Ints, action: Ints, symbol: Ints, node: Ints, mass: Floats) -> Ints:
        """The memories at this step, from the memory and the action of the latest move."""
        which, examples = distinct_rows([memory, action, symbol, node])
        cases = zip(
            *(part[examples].tolist() for part in (memory, action, symbol, node)), strict=True
        )
        following = []
        for (earlier, taken, seen, present), chance in zip(
            cases, totals(which, mass, 0), strict=True
        ):
            if seen != self.waiting:
                way = earlier, taken, seen
                earlier = self.memories.setdefault(
                    way if self.by_history else present, len(self.memories)
                )
                self.leads[way][earlier] += chance
                self.nodes[earlier][present] += chance
            following.append(earlier)
        return np.array(following, np.int64)[which]

    def forks(self) -> bool:
        """Whether one move and the next symbol can lead to two memories."""
        return any(len(following) > 1 for following in self.leads.values())

    def heeds_timing(self) -> bool:
        return any(len({*map(self._behaviour, nodes)}) > 1 for nodes in self.nodes.values())

    def blind_graph(self) -> Graph:
        actions = [
            self._likeliest_action(self.nodes[memory]) for memory in range(len(self.memories))
        ]
        heaviest_first = sorted(self.leads.items(), key=lambda lead: -lead[1].total())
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


def _followed(
    model: TableModel, graphs: Sequence[Graph], horizon: int, by_history: bool
) -> tuple[list[_Moves], bool]:
    """Also whether all steps were followed, before the histories became too many."""
    team = [_Moves(model, agent, graph, by_history) for agent, graph in enumerate(graphs)]
    table, non_terminal = model.table, model.conditions.non_terminal(model.names)
    state, seen, mass = first_symbols(model.names, model.start, model.conditions.opening)
    nodes = np.column_stack([*map(first_nodes, graphs, seen.T)])
    memories, actions = np.full_like(nodes, FIRST), np.zeros_like(nodes)
    for _ in range(horizon):
        columns = [
            part[non_terminal[state]] for part in (state[:, None], seen, nodes, memories, actions)
        ]
        which, examples = distinct_rows([*np.hstack(columns).T])
        mass = totals(which, mass[non_terminal[state]], len(examples))
        state, seen, nodes, memories, actions = (part[examples] for part in columns)
        if by_history and len(state) > MOST_HISTORIES:
            return team, False
        for agent, moves in enumerate(team):
            memory, action, symbol, node = (
                part[:, agent] for part in (memories, actions, seen, nodes)
            )
            memories[:, agent] = moves.meet(memory, action, symbol, node, mass)
        entry, choices, joint, chance = joint_choices(
            graphs, [*nodes.T], model.spaces.action_counts
        )
        row = joint * len(model.states) + state[entry, 0]
        lengths = table.first[row + 1] - table.first[row]
        outcome, case = spans(table.first[row], lengths), np.arange(len(row)).repeat(lengths)
        entry, choices = entry[case], [choice[case] for choice in choices]
        moved = seen[entry] != [moves.waiting for moves in team]
        taken = np.column_stack(
            [graph.action[choice] for graph, choice in zip(graphs, choices, strict=True)]
        )
        memories, actions = memories[entry], np.where(moved, taken, actions[entry])
        state = table.next_state[outcome]
        mass = mass[entry] * chance[case] * table.probability[outcome]
        seen = model.names.observation_parts()[table.observation[outcome]]
        nodes = np.column_stack(
            [
                graph.next_node[choice, symbol]
                for graph, choice, symbol in zip(graphs, choices, seen.T, strict=True)
            ]
        )
    return team, True
