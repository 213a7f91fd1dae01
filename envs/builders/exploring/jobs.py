"""Batches of trials, of the reset or of some joint actions in one state, and how they are run."""

import random
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from decpomdp.envs.builders.exploring.attributes import Attributes
from decpomdp.envs.builders.exploring.records import (
    END,
    ActionTuple,
    OutcomeCounts,
    OutcomeStats,
    Route,
    Successor,
    TrialResult,
    same_reward,
)
from decpomdp.envs.builders.exploring.snapshots import generator_state, seed_all
from decpomdp.envs.builders.exploring.stepping import EnvStepper, OutOfReach
from decpomdp.envs.drivers import SEED_LIMIT, Driver

MIN_RANDOM_TRIALS = 6  # of a step that may be random, however little it matters

# Joint actions (None for the reset), each with its number of trials. A 0 leaves the number to the
# runner, which makes one trial of a deterministic step and MIN_RANDOM_TRIALS of any other.
TrialRequests = Sequence[tuple[ActionTuple | None, int]]


class CountingJob(NamedTuple):
    """Trials whose outcomes come back as counts, for the graph."""

    route: Route  # empty for trials of the reset
    requests: TrialRequests
    seed: int
    hidden_noise: bool  # whether the env has noise that no known generator explains


class SeriesJob(NamedTuple):
    """Trials that come back one by one, to be paired with those after another route."""

    route: Route
    steps: Sequence[tuple[ActionTuple, int]]  # joint actions, each with a seed
    use_copies: bool = True
    read_attributes: bool = False
    read_lengths: bool = False  # whether attributes_before also has the lengths of lists


class JobResult(NamedTuple):
    # Of a CountingJob:
    counts: Sequence[OutcomeCounts] = ()  # [request]
    unrepeatable: ActionTuple | None = None  # a joint action whose seed gave two different results
    # Of a SeriesJob:
    trials: Sequence[TrialResult] = ()  # none if the route could not be followed
    attributes_before: Attributes | None = None  # at the end of the route
    attributes_after: Sequence[Attributes] = ()  # [trial]
    # Of both:
    new_observations: dict[tuple[int, str], Any] | None = None  # by agent and text
    reward_range: tuple[float, float] = (0.0, 0.0)  # of all trials that this runner has made


class JobRunner(EnvStepper):
    """Runs jobs in one env. Each process has one runner."""

    def run(self, job: CountingJob | SeriesJob) -> JobResult:
        try:
            if isinstance(job, SeriesJob):
                result = self._run_series(job)
            else:
                result = self._count_steps(job) if job.route else self._count_resets(job)
        except OutOfReach:
            result = JobResult()
        self.check_table()
        observations, self._new_observations = self._new_observations, {}
        return result._replace(new_observations=observations, reward_range=self.reward_range)

    def _run_series(self, job: SeriesJob) -> JobResult:
        use_copies = job.use_copies and self.strategy.use_copies
        rng = random.Random(job.route[0].seed)
        self.reach(job.route, rng, use_copies)
        self.take_snapshot()
        before = self.attributes(self.driver, job.read_lengths) if job.read_attributes else None
        trials, after = [], []
        for joint_action, seed in job.steps:
            driver, trial = self._trial(job.route, joint_action, seed, rng, use_copies)
            trials.append(trial)
            if job.read_attributes:
                after.append({} if trial.successor.state == END else self.attributes(driver))
        if use_copies and after and self.attributes(self.driver, job.read_lengths) != before:
            raise self.start_over_without_copies()  # the copies share some state with the original
        return JobResult(trials=trials, attributes_before=before, attributes_after=after)

    def _count_resets(self, job: CountingJob) -> JobResult:
        rng = random.Random(job.seed)
        use_copies, new_env_per_reset = self.strategy.use_copies, self.strategy.new_env_per_reset
        ((_, trials),) = job.requests
        counts = OutcomeCounts()
        for trial in range(trials):
            seed = rng.randrange(SEED_LIMIT)
            if new_env_per_reset and (trial == 0 or not use_copies):
                self.remake_env()
            if new_env_per_reset and use_copies:
                seed_all(self.snapshot.generators, seed)
                start = self._in_copy(partial(self._reset_copy, seed))
            else:
                start = self.reset(seed)
            counts.add(start, OutcomeStats(1, 0.0, 0.0, seed))
        return JobResult([counts])

    def _reset_copy(self, seed: int, driver: Driver) -> Successor:
        return self._successor(driver, driver.reset(seed))

    def _count_steps(self, job: CountingJob) -> JobResult:
        """Count the outcomes of joint actions in one state.

        Seeding is slow, so a generator is seeded again only if it may have moved. The first trials
        of all joint actions share one seed, so deterministic steps need no seeding at all.
        """
        rng = random.Random(job.seed)
        use_copies = self.strategy.use_copies
        first_seed = rng.randrange(SEED_LIMIT)
        self.reach(job.route, rng, use_copies)
        self.take_snapshot()

        def add_trial(
            counts: OutcomeCounts, joint_action: ActionTuple, seed: int, reseed: list[int] | None
        ) -> TrialResult:
            _, trial = self._trial(job.route, joint_action, seed, rng, use_copies, reseed)
            counts.add(trial.successor, OutcomeStats(1, trial.reward, 0.0, seed))
            return trial

        seed_all(self.snapshot.generators, first_seed)
        seeded = [*map(generator_state, self.snapshot.generators)]
        rows, first_trials = [], []
        moved: list[int] = []  # the generators that the latest joint action drew from
        for joint_action, requested in job.requests:
            assert joint_action is not None
            counts = OutcomeCounts()
            first_trial = add_trial(counts, joint_action, first_seed, None if moved else [])
            first_trials.append((joint_action, first_trial))
            states = zip(seeded, map(generator_state, self.snapshot.generators), strict=False)
            moved = [index for index, (before, after) in enumerate(states) if before != after]
            counts.used_rng = bool(moved)
            trials = requested or (MIN_RANDOM_TRIALS if moved or job.hidden_noise else 1)
            for _ in range(trials - 1):
                add_trial(counts, joint_action, rng.randrange(SEED_LIMIT), moved)
            rows.append(counts)

        # The copies must have left the original as it was, and one trial is repeated in it.
        repeated_action, expected = rng.choice(first_trials)
        key = job.route[-1].state.key
        if use_copies and not self._key_of(self.driver) == self._in_copy(self._key_of) == key:
            raise self.start_over_without_copies()
        if job.hidden_noise:
            return JobResult(rows)
        if not use_copies:
            self.reach(job.route, rng, use_copies)
        seed_all(self.snapshot.generators, first_seed)
        successor, reward = self.step(self.driver, repeated_action)
        repeats = successor == expected.successor and same_reward(reward, expected.reward)
        return JobResult(rows, None if repeats else repeated_action)

    def _trial(
        self,
        route: Route,
        joint_action: ActionTuple,
        seed: int,
        rng: random.Random,
        use_copies: bool,
        reseed: Sequence[int] | None = None,
    ) -> tuple[Driver, TrialResult]:
        """Take a step from the route's end, and return the driver that took it with the result.

        With copies, the snapshot must be of that state, and `reseed` may list the only generators
        that need seeding.
        """
        if use_copies:
            seed_all(self.snapshot.generators, seed, reseed)
            return self._step_copy(joint_action)
        self.reach(route, rng, use_copies)
        seed_all(self.snapshot.generators, seed)
        return self.driver, self.step(self.driver, joint_action)
