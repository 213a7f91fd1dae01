"""Exploring: sample the reset, try every step a few times, and then more often where it matters."""

import random
from collections.abc import Iterable, Sequence

import numpy as np

from decpomdp.core.progress import Update
from decpomdp.envs.builders.exploring.chart import Chart, Node
from decpomdp.envs.builders.exploring.priorities import Priorities
from decpomdp.envs.builders.exploring.prober import FIRST_TRIALS, Job, Report, Series, Trials
from decpomdp.envs.builders.exploring.records import CERTAIN, Joint, Route, Tally, Trial, difference
from decpomdp.envs.builders.exploring.walker import StartOver
from decpomdp.envs.builders.exploring.workers import Workers
from decpomdp.envs.drivers import SEEDS

JOB_TRIALS = 500  # at most, so that cores share the work evenly and Ctrl-C need not wait
FIRST_RESETS, RESET_SHARE, UNSEEN = 3000, 0.05, 0.001  # the last is the chance of a new start
ROUNDS = (0.1, 0.2, 0.3, 0.4)  # the shares of the samples; each round knows more than the last
TRIALS_A_ROW = 5000  # on average at most, which leaves a probability an error of 0.007
DUEL_TRIALS = 200  # on each side of a comparison, at first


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

    def is_random(self, tally: Tally) -> bool:
        return tally.drew or self.noisy

    def sample_starts(self) -> None:
        starts, more = self.chart.starts, FIRST_RESETS
        while more > 0:
            self.record([(None, [(None, more)])], "resets")
            settled = len(starts) == 1 or starts.trials >= RESET_SHARE * self.samples
            if settled and self.unseen_starts < UNSEEN:
                return
            more = min(starts.trials // 2, self.samples - starts.trials)

    def expand(self) -> None:
        while nodes := self.chart.unexpanded():
            orders = [
                (own, [(joint, 0) for joint in self.chart.choices(own.state)]) for own in nodes
            ]
            self.record(orders, f"step {nodes[0].depth + 1}")

    def sample_steps(self) -> None:
        for number, share in enumerate(ROUNDS, start=1):
            uncertain = np.array([self.is_random(tally) for _, _, tally in self.chart.rows()])
            if not uncertain.any():
                return
            priorities, orders = Priorities(self.chart), dict[Node, list[tuple[Joint, int]]]()
            total = share * min(self.samples, TRIALS_A_ROW * int(uncertain.sum()))
            least = uncertain * (FIRST_TRIALS - priorities.trials.astype(np.int64))
            wanted = np.maximum(priorities.shares(total, uncertain), least).tolist()
            for (node, joint, _), trials in zip(priorities.rows, wanted, strict=True):
                if trials > 0:
                    orders.setdefault(node, []).append((joint, trials))
            self.record(orders.items(), f"samples, round {number} of {len(ROUNDS)}")
            self.expand()

    def series(
        self, steps: Sequence[tuple[Route, Joint]], seeds: Sequence[int], copies: bool = True
    ) -> list[list[Trial]]:
        """Fresh trials of each step, one with each seed. The chart does not get them."""
        parts = [seeds[begin : begin + JOB_TRIALS] for begin in range(0, len(seeds), JOB_TRIALS)]
        jobs = [
            Series(route, [(joint, seed) for seed in part], copies)
            for route, joint in steps
            for part in parts
        ]
        reports = iter([*self.reports(jobs, "checks")])
        return [[trial for _ in parts for trial in next(reports).trials] for _ in steps]

    def seeds(self, count: int) -> list[int]:
        return [self.rng.randrange(SEEDS) for _ in range(count)]

    def check_copies(self, steps: Sequence[tuple[Route, Joint]]) -> None:
        """Start over without copies, if these steps go otherwise in them than in the env."""
        if (method := self.workers.prober.method).copies:
            seeds = self.seeds(DUEL_TRIALS)
            pairs = zip(self.series(steps, seeds), self.series(steps, seeds, False), strict=True)
            if any(
                difference(*pair, self.chart.largest_reward).strength > CERTAIN for pair in pairs
            ):
                raise StartOver(method._replace(copies=False))

    def record(self, orders: Iterable[tuple[Node | None, Trials]], what: str) -> None:
        parts = [(node, part) for node, trials in orders for part in _cut_up(trials)]
        jobs = [
            Job(node.route() if node else (), part, self.rng.randrange(SEEDS), self.noisy)
            for node, part in parts
        ]
        doubts = []
        for (node, _), job, report in zip(parts, jobs, self.reports(jobs, what), strict=True):
            if node and len(job.route) == self.chart.horizon > node.depth + 1:
                continue  # a shorter route has been found since, and its rows were cleared
            for (joint, _), tally in zip(job.trials, report.tallies, strict=True):
                self.chart.add(node, joint, tally)
            doubts += [(job.route, report.doubt)] if report.doubt else []
        if doubts:  # one seed gave two results: copies are not faithful, or noise hides somewhere
            self.noisy = True
            self.check_copies(doubts[:1] + doubts[1:][-1:])

    def reports(self, jobs: Sequence[Job | Series], what: str) -> Iterable[Report]:
        for done, report in enumerate(self.workers.run(jobs), start=1):
            self.chart.add_observations(report.observations)
            self.workers.prober.note_rewards(*report.reward_range)
            self.trials += sum(tally.trials for tally in report.tallies) + len(report.trials)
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
