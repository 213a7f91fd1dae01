"""Jobs: trials of the reset, or of some joint actions in one state."""

import itertools
import operator
import random
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from decpomdp.envs.builders.exploring.attributes import Attributes
from decpomdp.envs.builders.exploring.records import (
    END,
    Arrival,
    Count,
    Joint,
    Route,
    Tally,
    Trial,
    same_reward,
)
from decpomdp.envs.builders.exploring.snapshots import Snapshot, position_of, seed_all
from decpomdp.envs.builders.exploring.walker import OutOfReach, StartOver, Walker
from decpomdp.envs.drivers import SEEDS, Driver

FIRST_TRIALS = 6  # of a step that may be random, however little it matters
Trials = Sequence[tuple[Joint | None, int]]  # how many of each; 0 for as many as it seems to need


class Job(NamedTuple):
    route: Route  # empty to try the reset
    trials: Trials
    seed: int
    noisy: bool  # whether the env has noise that no known generator explains


class Series(NamedTuple):
    """A job whose trials come back one by one, to be paired with those after another route."""

    route: Route
    steps: Sequence[tuple[Joint, int]]  # each with its seed
    copies: bool = True
    inspect: bool = False  # whether to report the env's attributes


class Report(NamedTuple):
    observations: dict[tuple[int, str], Any]  # by agent and text: those that this prober first met
    tallies: Sequence[Tally] = ()  # of a Job
    doubt: Joint | None = None  # that went otherwise in the original than in the copy
    trials: Sequence[Trial] = ()  # of a Series; none if its route could not be followed
    before: Attributes | None = None  # at the end of its route
    after: Sequence[Attributes] = ()  # [trial]
    reward_range: tuple[float, float] = (0.0, 0.0)  # of all that this prober has met


class Prober(Walker):
    def run(self, job: Job | Series) -> Report:
        try:
            report = self._series(job) if isinstance(job, Series) else self._tallies(job)
        except OutOfReach:
            report = Report({})
        news, self._news = self._news, {}
        return report._replace(observations=news, reward_range=self.reward_range)

    def _tallies(self, job: Job) -> Report:
        rng = random.Random(job.seed)
        tallies, doubt = self._steps(job, rng) if job.route else ([self._resets(job, rng)], None)
        return Report({}, tallies, doubt)

    def _series(self, job: Series) -> Report:
        copies, rng = job.copies and self.method.copies, random.Random(job.route[0].seed)
        self.reach(job.route, rng, copies)
        self.latest, trials, after = Snapshot(self.driver), [], []
        before = self.attributes(self.driver) if job.inspect else None
        for joint, seed in job.steps:
            if not copies:
                self.reach(job.route, rng, copies)
            seed_all(self.latest.generators, seed)
            if copies:
                driver, arrival, reward = self._step_copy(joint)
            else:
                driver, (arrival, reward) = self.driver, self.step(self.driver, joint)
            trials.append(Trial(arrival, reward))
            if job.inspect:
                after.append({} if arrival.state == END else self.attributes(driver))
        if copies and job.inspect and self.attributes(self.driver) != before:
            raise StartOver(self.method._replace(copies=False))  # they share part of their state
        return Report({}, trials=trials, before=before, after=after)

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
        copies, first_seed = self.method.copies, rng.randrange(SEEDS)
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
