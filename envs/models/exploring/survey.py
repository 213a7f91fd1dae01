"""Exploring: sample the reset, try every step a few times, and then more often where it matters."""

import random
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from decpomdp.core.progress import Update
from decpomdp.envs.models.drivers import SEEDS
from decpomdp.envs.models.exploring.chart import Chart, Node
from decpomdp.envs.models.exploring.priorities import Priorities
from decpomdp.envs.models.exploring.prober import FIRST_TRIALS, Job, Report, Trials
from decpomdp.envs.models.exploring.records import Joint, Route, Tally, difference
from decpomdp.envs.models.exploring.walker import StartOver
from decpomdp.envs.models.exploring.workers import Workers

JOB_TRIALS = 500  # at most, so that cores share the work evenly and Ctrl-C need not wait
FIRST_RESETS, RESET_SHARE, UNSEEN = 3000, 0.05, 0.001  # the last is the chance of a new start
ROUNDS = (0.1, 0.2, 0.3, 0.4)  # the shares of the samples; each round knows more than the last
TRIALS_A_ROW = 5000  # on average at most, which leaves a probability an error of 0.007
DUEL_TRIALS = 200  # on each side of a comparison


class Survey:
    def __init__(
        self, chart: Chart, workers: Workers, samples: int, rng: random.Random, update: Update
    ) -> None:
        self.chart, self.workers, self.samples, self.rng = chart, workers, samples, rng
        self.update, self.trials = update, 0
        self.noisy = False  # whether steps have varied although no known generator moved

    @property
    def unseen_starts(self) -> float:
        """The chance that the next reset leads to a new state, by Good and Turing."""
        starts = self.chart.starts
        return sum(count.times == 1 for count in starts.values()) / starts.trials

    def sample_starts(self) -> None:
        starts, more = self.chart.starts, FIRST_RESETS
        while more > 0:
            self._record([(None, [(None, more)])], "resets")
            settled = len(starts) == 1 or starts.trials >= RESET_SHARE * self.samples
            if settled and self.unseen_starts < UNSEEN:
                return
            more = min(starts.trials // 2, self.samples - starts.trials)

    def expand(self) -> None:
        while nodes := self.chart.unexpanded():
            orders = [
                (own, [(joint, 0) for joint in self.chart.choices(own.state)]) for own in nodes
            ]
            self._record(orders, f"step {nodes[0].depth + 1}")

    def sample_steps(self) -> None:
        for number, share in enumerate(ROUNDS, start=1):
            uncertain = np.array([own.drew or self.noisy for _, _, own in self.chart.rows()])
            if not uncertain.any():
                return
            priorities, orders = Priorities(self.chart), dict[Node, list[tuple[Joint, int]]]()
            total = share * min(self.samples, TRIALS_A_ROW * int(uncertain.sum()))
            least = uncertain * (FIRST_TRIALS - priorities.trials.astype(np.int64))
            wanted = np.maximum(priorities.shares(total, uncertain), least).tolist()
            for (node, joint, _), trials in zip(priorities.rows, wanted, strict=True):
                if trials > 0:
                    orders.setdefault(node, []).append((joint, trials))
            self._record(orders.items(), f"samples, round {number} of {len(ROUNDS)}")
            self.expand()

    def tallies(self, trials: Sequence[tuple[Route, Joint]], copies: bool = True) -> list[Tally]:
        """Fresh ones for comparisons, which the chart does not get."""
        jobs = [self._job(route, [(joint, DUEL_TRIALS)], copies) for route, joint in trials]
        return [report.tallies[0] for report in self._reports(jobs, "checks")]

    def once_each(self, routes: Sequence[Route]) -> Iterator[tuple[Route, Joint, Tally]]:
        """A fresh trial of every joint action after each route."""
        choices = [[*self.chart.choices(route[-1].state)] for route in routes]
        jobs = [
            self._job(route, [(joint, 1) for joint in own])
            for route, own in zip(routes, choices, strict=True)
        ]
        for route, joints, report in zip(
            routes, choices, self._reports(jobs, "checks"), strict=True
        ):
            yield from ((route, *own) for own in zip(joints, report.tallies, strict=True))

    def _record(self, orders: Iterable[tuple[Node | None, Trials]], what: str) -> None:
        parts = [(node, part) for node, trials in orders for part in _cut_up(trials)]
        jobs = [self._job(node.route() if node else (), part) for node, part in parts]
        doubts = []
        for (node, _), job, report in zip(parts, jobs, self._reports(jobs, what), strict=True):
            if node and len(job.route) == self.chart.horizon > node.depth + 1:
                continue  # a shorter route has been found since, and its rows were cleared
            for (joint, _), tally in zip(job.trials, report.tallies, strict=True):
                self.chart.add(node, joint, tally)
            doubts += [(job.route, report.doubt)] if report.doubt else []
        if doubts:
            self._settle(doubts[:1] + doubts[1:][-1:])

    def _settle(self, doubts: list[tuple[Route, Joint]]) -> None:
        """One seed gave two results. Either copies are not faithful, or noise hides somewhere."""
        self.noisy, method = True, self.workers.prober.method
        if method.copies:
            pairs = zip(self.tallies(doubts), self.tallies(doubts, copies=False), strict=True)
            if any(difference(*pair, self.chart.largest_reward) for pair in pairs):
                raise StartOver(method._replace(copies=False))

    def _job(self, route: Route, trials: Trials, copies: bool = True) -> Job:
        return Job(route, trials, self.rng.randrange(SEEDS), self.noisy, copies)

    def _reports(self, jobs: Sequence[Job], what: str) -> Iterable[Report]:
        for done, report in enumerate(self.workers.run(jobs), start=1):
            self.chart.add_observations(report.observations)
            self.trials += sum(tally.trials for tally in report.tallies)
            remark = f"{what}: {len(self.chart.nodes):,} states, {self.trials:,} trials"
            self.update(done / len(jobs), remark)
            yield report


def _cut_up(trials: Trials) -> Iterable[list[tuple[Joint | None, int]]]:
    part, size = list[tuple[Joint | None, int]](), 0
    for joint, wanted in trials:
        for done in range(0, wanted or 1, JOB_TRIALS):
            own = min(wanted - done, JOB_TRIALS)
            if size + (own or 1) > JOB_TRIALS:
                yield part
                part, size = [], 0
            part.append((joint, own))
            size += own or 1
    yield part
