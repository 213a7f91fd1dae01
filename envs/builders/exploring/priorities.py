"""Which steps matter: those that the MDP policy of the model so far takes, or nearly takes.

Agents that cannot see the state also need steps that this policy scorns, such as listening. So we
follow it with more and with less straying. If a row is taken w times an episode, n trials leave an
error of about w / sqrt(n), and for a given total the sum is least where n grows as w ** (2 / 3).
"""

from collections.abc import Iterator
from random import Random

import numpy as np

from decpomdp.core.arrays import Floats, Ints, totals
from decpomdp.envs.builders.exploring.chart import Chart, Node
from decpomdp.envs.builders.exploring.records import Joint, Leg, Route, State

STRAYING = (0.1, 0.5, 1.0)  # the shares of random actions
LONGEST = 100  # steps, after which visits are much as before
TIE = 1e-9


class Priorities:
    def __init__(self, chart: Chart) -> None:
        self.chart, self.rows = chart, list(chart.rows())
        self.states, self.steps = len(chart.nodes), min(chart.horizon, LONGEST)
        self.owner = np.array([node.number for node, _, _ in self.rows], np.int64)  # [row]
        entries = [
            (row, chart.nodes[arrival.state].number, count.times, count.reward)
            for row, (_, _, tally) in enumerate(self.rows)
            for arrival, count in tally.items()
        ]
        row, following, times, self.reward = np.array(entries).reshape(-1, 4).T
        self.row, self.following = row.astype(np.int64), following.astype(np.int64)  # [entry]
        self.trials = totals(self.row, times, len(self.rows))
        self.chance = times / self.trials[self.row]
        self.greedy = self._greedy()

    def best(self, state: State, step: int) -> list[Joint]:
        """The MDP policy's joint actions, if the state has rows."""
        if (node := self.chart.nodes.get(state)) is None:
            return []
        first = int(self.owner.searchsorted(node.number))
        greedy = self.greedy[min(step, self.steps - 1)][first:]
        return [joint for joint, good in zip(node.rows, greedy, strict=False) if good]

    def shares(self, total: float, uncertain: np.ndarray) -> Ints:
        """How many more trials each row gets. Only uncertain ones get any."""
        # The chance that two trials differ, or that one differs from all so far.
        spread = 1 - totals(self.row, self.chance**2, len(self.rows)) + 1 / self.trials
        weight = uncertain * (sum(map(self._visits, STRAYING)) * np.sqrt(spread)) ** (2 / 3)
        if not weight.any():
            return np.zeros(len(weight), np.int64)
        low, high = 0.0, (total + self.trials.sum()) / weight.sum()
        for _ in range(30):  # rows that have more than their share keep it
            level = (low + high) / 2
            lacking = np.maximum(level * weight - self.trials, 0)
            low, high = (level, high) if lacking.sum() < total else (low, level)
        return np.asarray(lacking.round(), np.int64)

    def held_out_shares(self, total: float, uncertain: np.ndarray) -> Ints:
        """Trials for judging plans. A row that has never varied may still, so only visits count."""
        weight = uncertain * sum(map(self._visits, STRAYING)) ** (2 / 3)
        return np.asarray(total * weight / max(weight.sum(), TIE), np.int64)

    def late_routes(self, most: int, rng: Random) -> list[Route]:
        """Routes that take all steps but the last, to states that can be reached sooner too."""
        nodes, source = [*self.chart.nodes.values()], self.owner[self.row]
        starts = {
            self.chart.nodes[own.state].number: count.seed
            for own, count in self.chart.starts.items()
        }
        possible = [np.isin(np.arange(self.states), [*starts])]  # [step][state]
        for _ in range(self.chart.horizon - 1):
            possible.append(totals(self.following, possible[-1][source] * 1.0, self.states) > 0)
        ends = [
            own
            for own in nodes
            if possible[-1][own.number] and own.rows and own.depth + 1 < len(possible)
        ]
        order = np.argsort(self.following, kind="stable")
        first = self.following[order].searchsorted(np.arange(self.states + 1))

        def route_to(node: Node) -> Iterator[Leg]:
            for earlier in reversed(possible[:-1]):
                entries = order[first[node.number] : first[node.number + 1]]
                (entry,) = rng.choices(entries, self.chance[entries] * earlier[source[entries]])
                before, joint, tally = self.rows[self.row[entry]]
                yield Leg(
                    joint,
                    next(own.seed for to, own in tally.items() if to.state == node.state),
                    node.state,
                )
                node = before
            yield Leg(None, starts[node.number], node.state)

        return [(*route_to(node),)[::-1] for node in rng.sample(ends, min(most, len(ends)))]

    def _greedy(self) -> list[np.ndarray]:
        """[step][row] whether it is best."""
        values, greedy = np.zeros(self.states), []
        for _ in range(self.steps):
            earns = self.chance * (self.reward + values[self.following])
            by_row, values = totals(self.row, earns, len(self.rows)), np.zeros(self.states)
            values[self.owner] = -np.inf
            np.maximum.at(values, self.owner, by_row)
            greedy.append(by_row >= values[self.owner] - TIE * np.abs(by_row))
        return greedy[::-1]

    def _visits(self, straying: float) -> Floats:
        mass, visits = np.zeros(self.states), np.zeros(len(self.rows))
        for arrival, count in self.chart.starts.items():
            mass[self.chart.nodes[arrival.state].number] += count.times
        choices = np.bincount(self.owner)[self.owner]
        for greedy in self.greedy:
            ties = totals(self.owner, greedy * 1.0, self.states)[self.owner]
            taken = mass[self.owner] * (straying / choices + (1 - straying) * greedy / ties)
            visits += taken
            mass = totals(self.following, taken[self.row] * self.chance, self.states)
        return visits
