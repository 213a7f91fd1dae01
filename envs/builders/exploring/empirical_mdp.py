"""The state graph as a fully observable MDP, whose optimal policy shows which steps matter.

Agents that cannot see the state also need steps that this policy never takes, such as listening.
So visits are summed over epsilon-greedy policies with several epsilons. If a row is visited w times
an episode, n trials leave an error of about w / sqrt(n), and for a given total of trials the sum of
these errors is least where n grows as w ** (2 / 3).
"""

from collections.abc import Iterator
from random import Random

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints, totals
from decpomdp.envs.builders.exploring.records import ActionTuple, KeyedState, Route, RouteStep
from decpomdp.envs.builders.exploring.state_graph import StateGraph, StateNode

EPSILONS = (0.1, 0.5, 1.0)  # the shares of random actions
MAX_PLANNED_STEPS = 100  # later steps are visited much as the earlier ones are
TIE_TOLERANCE = 1e-9


class EmpiricalMdp:
    """The graph's counts as arrays. A row is a state with a joint action, and has some outcomes."""

    def __init__(self, graph: StateGraph) -> None:
        self.graph = graph
        self.rows = list(graph.rows())
        self.states = len(graph.nodes)
        self.steps = min(graph.horizon, MAX_PLANNED_STEPS)
        self.state_of_row = np.array([node.index for node, _, _ in self.rows], np.int64)  # sorted
        outcomes = [
            (row, graph.nodes[successor.state].index, stats.count, stats.mean_reward)
            for row, (_, _, counts) in enumerate(self.rows)
            for successor, stats in counts.items()
        ]
        row, next_state, count, self.reward = np.array(outcomes).reshape(-1, 4).T  # [outcome]
        self.row = row.astype(np.int64)  # [outcome]
        self.next_state = next_state.astype(np.int64)  # [outcome]
        self.trials = totals(self.row, count, len(self.rows))  # [row]
        self.probability = count / self.trials[self.row]  # [outcome]
        self.is_greedy = self._solve()  # [step][row]

    def greedy_actions(self, state: KeyedState, step: int) -> list[ActionTuple]:
        """The optimal joint actions in a state, or none if it has not been expanded."""
        if (node := self.graph.nodes.get(state)) is None:
            return []
        first_row = int(self.state_of_row.searchsorted(node.index))
        is_greedy = self.is_greedy[min(step, self.steps - 1)][first_row:]
        return [action for action, greedy in zip(node.rows, is_greedy, strict=False) if greedy]

    def allocate_trials(self, budget: float, is_random: Flags) -> Ints:
        """Share out further trials among the random rows."""
        # The probability that two trials differ, or that one differs from all so far.
        spread = 1 - totals(self.row, self.probability**2, len(self.rows)) + 1 / self.trials
        weight = is_random * (sum(map(self._visits, EPSILONS)) * np.sqrt(spread)) ** (2 / 3)
        if not weight.any():
            return np.zeros(len(weight), np.int64)
        # Rows that have more than their share keep it, so the scale is found by bisection.
        low, high = 0.0, (budget + self.trials.sum()) / weight.sum()
        for _ in range(30):
            scale = (low + high) / 2
            lacking = np.maximum(scale * weight - self.trials, 0)
            low, high = (scale, high) if lacking.sum() < budget else (low, scale)
        return np.asarray(lacking.round(), np.int64)

    def allocate_held_out_trials(self, budget: float, is_random: Flags) -> Ints:
        """Share out trials by visits alone, since a row that has never varied may yet do so."""
        weight = is_random * sum(map(self._visits, EPSILONS)) ** (2 / 3)
        return np.asarray(budget * weight / max(weight.sum(), TIE_TOLERANCE), np.int64)

    def routes_to_last_step(self, max_routes: int, rng: Random) -> list[Route]:
        """Sample routes of horizon - 1 steps, each to a state that can also be reached sooner."""
        state_of_outcome = self.state_of_row[self.row]
        start_seeds = {
            self.graph.nodes[start.state].index: stats.seed
            for start, stats in self.graph.starts.items()
        }
        reachable = [np.isin(np.arange(self.states), [*start_seeds])]  # [step][state]
        for _ in range(self.graph.horizon - 1):
            arrivals = totals(self.next_state, reachable[-1][state_of_outcome] * 1.0, self.states)
            reachable.append(arrivals > 0)
        targets = [
            node
            for node in self.graph.nodes.values()
            if reachable[-1][node.index] and node.rows and node.depth + 1 < len(reachable)
        ]
        by_next_state = np.argsort(self.next_state, kind="stable")
        first = self.next_state[by_next_state].searchsorted(np.arange(self.states + 1))

        def steps_back_from(node: StateNode) -> Iterator[RouteStep]:
            for reachable_before in reversed(reachable[:-1]):
                incoming = by_next_state[first[node.index] : first[node.index + 1]]
                weights = self.probability[incoming] * reachable_before[state_of_outcome[incoming]]
                (outcome,) = rng.choices(incoming, weights)
                parent, joint_action, counts = self.rows[self.row[outcome]]
                seed = next(
                    stats.seed for (state, _), stats in counts.items() if state == node.state
                )
                yield RouteStep(joint_action, seed, node.state)
                node = parent
            yield RouteStep(None, start_seeds[node.index], node.state)

        chosen = rng.sample(targets, min(max_routes, len(targets)))
        return [tuple(steps_back_from(node))[::-1] for node in chosen]

    def _solve(self) -> list[Flags]:
        """Find the optimal rows of each step by backward induction."""
        values, is_greedy = np.zeros(self.states), []
        for _ in range(self.steps):
            returns = self.probability * (self.reward + values[self.next_state])
            q_values = totals(self.row, returns, len(self.rows))
            values = np.zeros(self.states)
            values[self.state_of_row] = -np.inf
            np.maximum.at(values, self.state_of_row, q_values)
            tolerance = TIE_TOLERANCE * np.abs(q_values)
            is_greedy.append(q_values >= values[self.state_of_row] - tolerance)
        return is_greedy[::-1]

    def _visits(self, epsilon: float) -> Floats:
        """Each row's visits under the epsilon-greedy policy, in an episode for each reset made."""
        occupancy = np.zeros(self.states)
        for start, stats in self.graph.starts.items():
            occupancy[self.graph.nodes[start.state].index] += stats.count
        visits = np.zeros(len(self.rows))
        action_count = np.bincount(self.state_of_row)[self.state_of_row]
        for is_greedy in self.is_greedy:
            ties = totals(self.state_of_row, is_greedy.astype(float), self.states)[
                self.state_of_row
            ]
            policy = epsilon / action_count + (1 - epsilon) * is_greedy / ties
            taken = occupancy[self.state_of_row] * policy
            visits += taken
            occupancy = totals(self.next_state, taken[self.row] * self.probability, self.states)
        return visits
