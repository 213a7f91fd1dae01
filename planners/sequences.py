"""The best blind plan for a turn-based env (turns.py), where making a plan blind has changed it.

The team may have a way to say what it said by timing. So if the game's tree is small, we search
that by alternating best responses in sequence form (Koller, Megiddo and von Stengel, 1996), where
an agent's history holds only its own moves. They begin from the blind plan, and from random ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from decpomdp.core.arrays import Floats, Ints, totals
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.kernels.basics.rounding import gains
from decpomdp.planners.turns import FIRST, made_blind, resting_graph, waiting_symbol
from decpomdp.planners.values.value import value_of
from decpomdp.policies.graph import Graph

MOST_OUTCOMES = 300_000  # in the tree, which then takes about a second to list
MOST_WORK = 3e6  # the tree's size times the restarts
MOST_RESTARTS = 200


def best_blind(
    model: TableModel, plans: Sequence[Sequence[Graph]], value: float, horizon: int, seed: int
) -> tuple[tuple[Graph, ...], float]:
    """Return the best blind plan that is found, and its value. `value` is that of plans[0]."""
    blind = [made_blind(model, plan, horizon) for plan in plans]
    if blind[0].unchanged:
        return blind[0].graphs, value

    def valued(graphs: tuple[Graph, ...]) -> tuple[tuple[Graph, ...], float]:
        found = value_of(model, graphs, horizon, deviation=False)
        return graphs, found.mean if found.kind == "exact" else -np.inf

    best = max((valued(plan.graphs) for plan in blind), key=lambda plan: plan[1])
    if gains(value, best[1], horizon) and (tree := _tree_of(model, horizon)):
        best = max(
            best,
            valued(tree.search(best[0], np.random.default_rng(seed))),
            key=lambda plan: plan[1],
        )
    return best


class _Histories:
    """One agent's histories. Sequence 0 is empty; the others are 1 + history * actions + action."""

    def __init__(self, model: TableModel, agent: int, numbers: dict[tuple[int, int], int]) -> None:
        self.model, self.agent, self.actions = model, agent, len(model.actions[agent])
        self.parent, self.symbol = np.array([*numbers], np.int64).reshape(-1, 2).T  # [history]
        self.earlier = np.where(self.parent > 0, (self.parent - 1) // self.actions, FIRST)
        everything = np.ones((len(numbers), self.actions), bool)
        self.allowed = model.masks[agent][self.symbol] if model.masks else everything
        depth = np.zeros(len(numbers) + 1, np.int64)
        for history, earlier in enumerate(self.earlier):
            depth[history] = depth[earlier] + 1
        self.levels = [np.flatnonzero(depth == level) for level in range(1, depth.max() + 1)]

    def played(self, choice: Ints) -> Floats:
        """Return the realisation plan: 1 for each sequence that the policy takes in full."""
        played: Floats = np.eye(1, 1 + self.allowed.size)[0]
        for level in self.levels:
            played[1 + level * self.actions + choice[level]] = played[self.parent[level]]
        return played

    def respond(self, earned: Floats, choice: Ints) -> float:
        """Change the choices to the best, given what each sequence earns at once. Ties stay."""
        for level in reversed(self.levels):
            values = np.where(
                self.allowed[level], earned[1:].reshape(-1, self.actions)[level], -np.inf
            )
            best, present = values.max(axis=1), values[np.arange(len(level)), choice[level]]
            choice[level] = np.where(best > present, values.argmax(axis=1), choice[level])
            np.add.at(earned, self.parent[level], best)
        return float(earned[0])

    def choices_of(self, graph: Graph) -> Ints:
        nodes = np.zeros(len(self.parent), np.int64)
        edges = np.vstack([graph.next_node, graph.start])
        for level in self.levels:
            earlier = np.where(self.earlier[level] == FIRST, FIRST, nodes[self.earlier[level]])
            nodes[level] = edges[earlier, self.symbol[level]]
        return graph.action[nodes]

    def graph_of(self, choice: Ints) -> Graph:
        reached = np.flatnonzero(self.played(choice)[self.parent])
        memory = dict(zip([FIRST, *reached.tolist()], range(FIRST, len(reached)), strict=True))
        edges = {
            (memory[self.earlier[history]], int(self.symbol[history])): memory[history]
            for history in reached.tolist()
        }
        return resting_graph(self.model, self.agent, choice[reached].tolist(), edges)


class _GameTree:
    def __init__(self, team: list[_Histories], payoffs: dict[tuple[int, ...], float]) -> None:
        self.team, self.sequences = team, np.array([*payoffs]).T  # [agent, payoff]
        self.payoffs = np.array([*payoffs.values()])

    def search(self, start: Sequence[Graph], rng: np.random.Generator) -> tuple[Graph, ...]:
        tries = [[*map(_Histories.choices_of, self.team, start)]]
        for _ in range(min(int(MOST_WORK / len(self.payoffs) / len(self.team)), MOST_RESTARTS)):
            tries.append(
                [
                    (rng.random(histories.allowed.shape) * histories.allowed).argmax(axis=1)
                    for histories in self.team
                ]
            )
        return tuple(map(_Histories.graph_of, self.team, max(tries, key=self._ascend)))

    def _ascend(self, choices: list[Ints]) -> float:
        """Alternate best responses in place until no agent gains, and return the value."""
        played = [*map(_Histories.played, self.team, choices)]
        value = 0.0
        before = None
        while True:
            for agent, histories in enumerate(self.team):
                others = [
                    played[other][self.sequences[other]]
                    for other in range(len(played))
                    if other != agent
                ]
                weights = self.payoffs * np.prod(others, axis=0)
                value = histories.respond(
                    totals(self.sequences[agent], weights, len(played[agent])), choices[agent]
                )
                played[agent] = histories.played(choices[agent])
            if before is not None and not gains(value, before):
                return value
            before = value


def _tree_of(model: TableModel, horizon: int) -> _GameTree | None:
    """List the game's tree in sequence form, or return None if it is too large."""
    team, non_terminal = range(len(model.agents)), model.conditions.non_terminal(model.names)
    waiting = [waiting_symbol(model, agent) for agent in team]
    numbers = [dict[tuple[int, int], int]() for _ in team]  # of histories, by sequence and symbol
    payoffs, size = defaultdict[tuple[int, ...], float](float), 0

    @cache
    def outcomes(
        state: int, mover: int, action: int
    ) -> list[tuple[int, tuple[int, ...], float, float]]:
        joint = np.ravel_multi_index(
            [action * (agent == mover) for agent in team], model.spaces.action_counts
        )
        row = int(joint) * len(model.states) + state
        _, following, seen, chance, reward = model.table.block(row, row + 1)
        symbols = map(tuple, model.names.observation_parts()[seen].tolist())
        return [*zip(following.tolist(), symbols, chance.tolist(), reward.tolist(), strict=True)]

    states, symbols, masses = first_symbols(model.names, model.start, model.conditions.opening)
    starts = zip(states.tolist(), symbols.tolist(), masses.tolist(), strict=True)
    present = {(state, tuple(seen), (0,) * len(team)): mass for state, seen, mass in starts}
    for step in range(horizon):
        following = defaultdict[tuple[int, tuple[int, ...], tuple[int, ...]], float](float)
        for (state, seen, sequences), mass in present.items():
            if not non_terminal[state]:
                continue
            (mover,) = (agent for agent in team if seen[agent] != waiting[agent])
            history = numbers[mover].setdefault(
                (sequences[mover], seen[mover]), len(numbers[mover])
            )
            count = len(model.actions[mover])
            for action in (
                np.flatnonzero(model.masks[mover][seen[mover]]) if model.masks else range(count)
            ):
                after = (
                    *sequences[:mover],
                    1 + history * count + int(action),
                    *sequences[mover + 1 :],
                )
                for next_state, next_seen, chance, reward in outcomes(state, mover, action):
                    payoffs[after] += mass * chance * model.discount**step * reward
                    following[next_state, next_seen, after] += mass * chance
                    size += 1
            if size > MOST_OUTCOMES:
                return None
        present = following
    return _GameTree([_Histories(model, agent, numbers[agent]) for agent in team], payoffs)
