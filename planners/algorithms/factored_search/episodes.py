"""Episodes of the whole team, played on several threads, to compare teams or to record one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.factored.network import Network
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.values.factored.sampled import FEWEST_EPISODES, NO_RECORDING, ReturnSampler
from decpomdp.policies.graph import Graph

PARTS = 4  # the episodes are split alike for any number of threads
LONGEST_EPISODE = 400  # on which teams are compared
MOST_EPISODES = 20_000
MOST_RECORDED_STEPS = 300_000  # of all episodes together
RECORDING_MEMORY = 0.1

Team = Sequence[Graph]


def played(
    sampler: ReturnSampler,
    count: int,
    rng: np.random.Generator,
    budget: Budget,
    threads: int,
    recording: Small = NO_RECORDING,
) -> Floats:
    """Return the returns of about so many episodes, or of fewer if the budget is stopped."""
    parts, each = list[Floats](), math.ceil(count / PARTS)
    pairs = zip(rng.spawn(PARTS), np.split(recording, PARTS), strict=True)
    plays = (partial(sampler.returns, each, rng, budget.meter, part) for rng, part in pairs)
    work_on((Job(play, parts.append) for play in plays), budget.fork(count * sampler.work), threads)
    budget.spend(count * sampler.work)
    return np.concatenate([np.zeros(0), *parts])


@dataclass(frozen=True)
class Episodes:
    """How episodes are played. `work` is for one set of them."""

    network: Network
    horizon: float
    discount: float
    work: float
    threads: int
    straying: float = 0.0  # the chance that an agent acts at random

    def least_work(self, team: Team) -> float:
        """That of the smallest set."""
        return PARTS * FEWEST_EPISODES * self._sampler(team, LONGEST_EPISODE).work

    def returns(self, team: Team, seed: int, budget: Budget) -> Floats:
        """Equal seeds give common random numbers."""
        sampler, rng = self._sampler(team, LONGEST_EPISODE), np.random.default_rng(seed)
        returns = played(sampler, self._count(sampler), rng, budget, self.threads)
        budget.check()
        return returns

    def recording(self, team: Team, most_steps: int, seed: int, budget: Budget) -> Small:
        """Play episodes, and return their values as [slot, episode, step]."""
        sampler = self._sampler(team, most_steps)
        fitting = RECORDING_MEMORY * budget.memory / (4 * sampler.steps * sampler.slots)
        count = min(self._count(sampler), MOST_RECORDED_STEPS / sampler.steps, fitting)
        recording = np.zeros(
            (PARTS * math.ceil(count / PARTS), sampler.steps, sampler.slots), np.uint16
        )
        played(
            sampler, len(recording), np.random.default_rng(seed), budget, self.threads, recording
        )
        budget.check()
        return np.ascontiguousarray(recording.transpose(2, 0, 1))

    def _sampler(self, team: Team, most_steps: int) -> ReturnSampler:
        steps = int(min(self.horizon, most_steps))
        return ReturnSampler(self.network, team, steps, self.discount, self.straying)

    def _count(self, sampler: ReturnSampler) -> int:
        return int(np.clip(self.work / sampler.work, PARTS * FEWEST_EPISODES, MOST_EPISODES))
