"""Jobs: trials of the reset, or of some joint actions in one state."""

import itertools
import operator
import random
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from decpomdp.envs.models.drivers import SEEDS, Driver
from decpomdp.envs.models.exploring.records import (
    Arrival,
    Count,
    Joint,
    Route,
    Tally,
    same_reward,
)
from decpomdp.envs.models.exploring.snapshots import Snapshot, position_of, seed_all
from decpomdp.envs.models.exploring.walker import OutOfReach, StartOver, Walker

FIRST_TRIALS = 6  # of a step that may be random, however little it matters
Trials = Sequence[tuple[Joint | None, int]]  # how many of each; 0 for as many as it seems to need


class Job(NamedTuple):
    route: Route  # empty to try the reset
    trials: Trials
    seed: int
    noisy: bool  # whether the env has noise that no known generator explains
    copies: bool = True  # if the method allows them


class Report(NamedTuple):
    tallies: list[Tally]
    doubt: Joint | None  # that went otherwise in the original than in the copy, with one seed
    observations: dict[tuple[int, str], Any]  # by agent and text: those that this prober first met


class Prober(Walker):
    def run(self, job: Job) -> Report:
        rng = random.Random(job.seed)
        try:
            tallies, doubt = (
                self._steps(job, rng) if job.route else ([self._resets(job, rng)], None)
            )
        except OutOfReach:
            tallies, doubt = [Tally() for _ in job.trials], None
        news, self._news = self._news, {}
        return Report(tallies, doubt, news)

    def _resets(self, job: Job, rng: random.Random) -> Tally:
        tally, copies = Tally(), self.method.copies
        for trial in range(job.trials[0][1]):
            seed = rng.randrange(SEEDS)
            if self.method.fresh and (trial == 0 or not copies):
                self.renew()
            if self.method.fresh and copies:
                seed_all(self.latest.generators, seed)
                arrival = self._in_copy(partial(self._reset_copy, seed))
            else:
                arrival = self.reset(seed)
            tally.add(arrival, Count(1, 0.0, 0.0, seed))
        return tally

    def _steps(self, job: Job, rng: random.Random) -> tuple[list[Tally], Joint | None]:
        """Every first trial has one seed, so a step that draws nothing needs no seeding."""
        copies, first_seed = job.copies and self.method.copies, rng.randrange(SEEDS)
        self.reach(job.route, rng, copies)
        self.latest, tallies = Snapshot(self.driver), list[Tally]()

        def trial(joint: Joint, seed: int, stale: Sequence[int] | None) -> tuple[Arrival, Count]:
            if not copies:
                self.reach(job.route, rng, copies)
            seed_all(self.latest.generators, seed, stale if copies else None)
            arrival, reward = (
                self._step_copy(joint)[1:] if copies else self.step(self.driver, joint)
            )
            return arrival, Count(1, reward, 0.0, seed)

        seed_all(self.latest.generators, first_seed)
        unmoved, firsts = [*map(position_of, self.latest.generators)], []
        for joint, wanted in job.trials:
            assert joint is not None
            tally = Tally()
            arrival, count = trial(joint, first_seed, None if tallies and tallies[-1].drew else ())
            firsts.append((joint, arrival, count.reward))
            tally.add(arrival, count)
            positions = map(position_of, self.latest.generators)
            moved = [*itertools.compress(itertools.count(), map(operator.ne, unmoved, positions))]
            tally.drew = bool(moved)
            for _ in range((wanted or (FIRST_TRIALS if moved or job.noisy else 1)) - 1):
                tally.add(*trial(joint, rng.randrange(SEEDS), moved))
            tallies.append(tally)
        return tallies, self._doubt(job, copies, first_seed, *rng.choice(firsts), rng)

    def _doubt(
        self,
        job: Job,
        copies: bool,
        seed: int,
        joint: Joint,
        arrival: Arrival,
        reward: float,
        rng: random.Random,
    ) -> Joint | None:
        """Repeat one trial in the original, which the copies must have left as it was."""
        key = job.route[-1].state.key
        if copies and not self._key_of(self.driver) == self._in_copy(self._key_of) == key:
            raise StartOver(self.method._replace(copies=False))
        if job.noisy:
            return None
        if not copies:
            self.reach(job.route, rng, copies)
        seed_all(self.latest.generators, seed)
        again, earned = self.step(self.driver, joint)
        return None if again == arrival and same_reward(earned, reward) else joint

    def _reset_copy(self, seed: int, own: Driver) -> Arrival:
        return self._arrival(own, own.reset(seed))
