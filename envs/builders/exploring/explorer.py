"""Filling the state graph: sample the reset, try every step, and try the random ones more often."""

import random
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.progress import ProgressUpdate
from decpomdp.envs.builders.exploring.differences import largest_difference
from decpomdp.envs.builders.exploring.empirical_mdp import EmpiricalMdp
from decpomdp.envs.builders.exploring.jobs import (
    MIN_RANDOM_TRIALS,
    CountingJob,
    JobResult,
    SeriesJob,
    TrialRequests,
)
from decpomdp.envs.builders.exploring.records import ActionTuple, OutcomeCounts, Route, TrialResult
from decpomdp.envs.builders.exploring.state_graph import StateGraph, StateNode
from decpomdp.envs.builders.exploring.workers import Jobs, WorkerPool
from decpomdp.envs.drivers import SEED_LIMIT

MAX_JOB_TRIALS = 500  # so that cores share the work evenly, and Ctrl-C need not wait
MIN_RESETS = 3000
RESET_SHARE = 0.05  # of the samples, which a start that varies gets at least
MAX_UNSEEN_STARTS = 0.001  # resets are sampled until a new start is less likely than this
ENDLESS_STARTS = 0.99  # if more of MIN_RESETS are unique, there are some 300,000 starts or more
ROUND_SHARES = (0.1, 0.2, 0.3, 0.4)  # of the samples; each round knows more than the last
MAX_TRIALS_PER_ROW = 5000  # on average, which leaves a probability an error of 0.007
MIN_PAIRED_TRIALS = 200  # on each side of a comparison


class Explorer:
    """Sends jobs to the workers, and adds their results to a state graph."""

    def __init__(
        self,
        graph: StateGraph,
        pool: WorkerPool,
        samples: int,
        rng: random.Random,
        update: ProgressUpdate,
    ) -> None:
        self.graph = graph
        self.pool = pool
        self.runner = pool.runner  # of this process
        self.samples = samples
        self.rng = rng
        self.update = update
        self.trials_made = 0
        self.hidden_noise = False  # whether steps have varied although no known generator moved

    @property
    def unseen_starts(self) -> float:
        """The Good-Turing estimate of the probability that a reset leads to a new start."""
        starts = self.graph.starts
        return sum(stats.count == 1 for stats in starts.values()) / starts.trials

    def may_be_random(self, counts: OutcomeCounts) -> bool:
        """A step that draws a random number may decide an event too rare to have turned up."""
        return counts.used_rng or self.hidden_noise

    def found_randomness(self) -> bool:
        return any(self.may_be_random(row) or row.varies for row in self.graph.all_counts())

    def sample_starts(self) -> None:
        starts, resets = self.graph.starts, MIN_RESETS
        while resets > 0:
            self.sample([(None, [(None, resets)])], "resets")
            if self.runner.single_agent and self.unseen_starts > ENDLESS_STARTS:
                raise DecPomdpError(
                    f"nearly each of {starts.trials:,} resets gave a new start, such as "
                    f"{next(iter(starts)).state.key}, so the env's states or observations are "
                    "continuous, or too many to list. from_env needs a finite set of both. "
                    "Rounding the observations does not make the states finite"
                )
            enough = len(starts) == 1 or starts.trials >= RESET_SHARE * self.samples
            if enough and self.unseen_starts < MAX_UNSEEN_STARTS:
                return
            resets = min(starts.trials // 2, self.samples - starts.trials)

    def expand(self) -> None:
        """Try every joint action in every unexpanded state, breadth first."""
        while nodes := self.graph.frontier():
            requests = [
                (node, [(joint_action, 0) for joint_action in self.graph.joint_actions(node.state)])
                for node in nodes
            ]
            self.sample(requests, f"step {nodes[0].depth + 1}")

    def sample_steps(self) -> None:
        """Spend the samples on the random steps, and expand any new states that they lead to."""
        for number, share in enumerate(ROUND_SHARES, start=1):
            is_random = np.array([self.may_be_random(counts) for _, _, counts in self.graph.rows()])
            if not is_random.any():
                return
            mdp = EmpiricalMdp(self.graph)
            budget = share * min(self.samples, MAX_TRIALS_PER_ROW * int(is_random.sum()))
            minimum = is_random * (MIN_RANDOM_TRIALS - mdp.trials.astype(np.int64))
            allocation = np.maximum(mdp.allocate_trials(budget, is_random), minimum).tolist()
            requests: dict[StateNode, list[tuple[ActionTuple, int]]] = {}
            for (node, joint_action, _), trials in zip(mdp.rows, allocation, strict=True):
                if trials > 0:
                    requests.setdefault(node, []).append((joint_action, trials))
            self.sample(requests.items(), f"samples, round {number} of {len(ROUND_SHARES)}")
            self.expand()

    def sample(
        self, requests: Iterable[tuple[StateNode | None, TrialRequests]], label: str
    ) -> None:
        """Make the trials requested for each node (None for the reset), and add their counts."""
        batches = [(node, batch) for node, trials in requests for batch in _job_batches(trials)]
        jobs = [
            CountingJob(
                node.route() if node else (),
                batch,
                self.rng.randrange(SEED_LIMIT),
                self.hidden_noise,
            )
            for node, batch in batches
        ]
        unrepeatable = []
        for (node, _), job, result in zip(batches, jobs, self.run(jobs, label), strict=True):
            if node and len(job.route) == self.graph.horizon > node.depth + 1:
                continue  # a shorter route has been found since, and the node's rows were cleared
            for (joint_action, _), counts in zip(job.requests, result.counts, strict=True):
                self.graph.add(node, joint_action, counts)
            if result.unrepeatable:
                unrepeatable.append((job.route, result.unrepeatable))
        if unrepeatable:  # either copies are not faithful, or there is hidden noise
            self.hidden_noise = True
            first, *later = unrepeatable
            self.check_copies([first, *later[-1:]])

    def sample_series(
        self,
        steps: Sequence[tuple[Route, ActionTuple]],
        seeds: Sequence[int],
        use_copies: bool = True,
    ) -> list[list[TrialResult]]:
        """Try each step once with each seed. These trials are not added to the graph."""
        size = MAX_JOB_TRIALS
        batches = [seeds[begin : begin + size] for begin in range(0, len(seeds), size)]
        jobs = [
            SeriesJob(route, [(joint_action, seed) for seed in batch], use_copies)
            for route, joint_action in steps
            for batch in batches
        ]
        results = iter([*self.run(jobs, "checks")])
        return [[trial for _ in batches for trial in next(results).trials] for _ in steps]

    def new_seeds(self, count: int) -> list[int]:
        return [self.rng.randrange(SEED_LIMIT) for _ in range(count)]

    def check_copies(self, steps: Sequence[tuple[Route, ActionTuple]]) -> None:
        """Start over without copies, if these steps go differently in copies and in the env."""
        if not self.runner.strategy.use_copies:
            return
        seeds = self.new_seeds(MIN_PAIRED_TRIALS)
        in_copies = self.sample_series(steps, seeds)
        in_env = self.sample_series(steps, seeds, use_copies=False)
        for copied, replayed in zip(in_copies, in_env, strict=True):
            if largest_difference(copied, replayed, self.graph.largest_reward).significant:
                raise self.runner.start_over_without_copies()

    def run(self, jobs: Jobs, label: str) -> Iterator[JobResult]:
        """Yield the jobs' results in order, and show the progress under a label."""
        for done, result in enumerate(self.pool.run(jobs), start=1):
            self.graph.add_observations(result.new_observations or {})
            self.runner.widen_reward_range(*result.reward_range)
            self.trials_made += sum(counts.trials for counts in result.counts) + len(result.trials)
            remark = f"{label}: {len(self.graph.nodes):,} states, {self.trials_made:,} trials"
            self.update(done / len(jobs), remark)
            yield result


def _job_batches(requests: TrialRequests) -> Iterator[TrialRequests]:
    """Cut requests into batches of at most MAX_JOB_TRIALS trials. A request for 0 counts as 1."""
    batch: list[tuple[ActionTuple | None, int]] = []
    size = 0
    for joint_action, requested in requests:
        for done in range(0, requested or 1, MAX_JOB_TRIALS):
            trials = min(requested - done, MAX_JOB_TRIALS)
            if size + (trials or 1) > MAX_JOB_TRIALS:
                yield batch
                batch, size = [], 0
            batch.append((joint_action, trials))
            size += trials or 1
    yield batch
