"""Iterated local search, one patch at a time and several at once."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.algorithms.factored_search.bench import CAUTION, Bench, score
from decpomdp.planners.algorithms.factored_search.kicks import KICKS, Kick, Setting
from decpomdp.planners.algorithms.factored_search.patches import Atlas, Episodes, Patch
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small

CORE = 5  # agents that change together
PROBES = 4  # agents that are swept on trial, to learn what that costs
PLAYS = 4  # distinct steps that may stand in for the others
PROMISE, PROOF = -0.5, 1.0  # standard errors that a kick must gain: to be polished, and to be kept
HARM = 4  # standard errors by which a round must lose to be undone
FEWEST, MOST, MOST_RECORDED = 256, 2**15, 2**14  # episodes. The whole team plays the fewest at once
RECORDING_MEMORY, JOBS_MEMORY = 0.25, 0.5  # shares
ENTRY_BYTES = 7  # for a row of one episode
JOB_WORK = 1e6  # in Python


class Search:
    """It holds one joint policy, and episodes of it."""

    def __init__(
        self, atlas: Atlas, rules: Small, rng: np.random.Generator, budget: Budget, threads: int
    ) -> None:
        self.atlas, self.memory, self.rules = atlas, atlas.memory, rules
        self.rng, self.budget, self.threads = rng, budget, threads
        self.donors: list[Small] = []
        self.cores = [atlas.nearest(agent, CORE) for agent in range(len(rules))]
        self.reach, self._patches = 1, dict[tuple[int, ...], Patch]()
        self._versions = np.zeros(len(rules), np.int64)
        self.recording: Small = np.zeros((0, 0, 0), np.uint16)
        self._alike: dict[bytes, list[list[int]]] = {}
        for core in self.cores:
            self._alike.setdefault(self._sizes(core), []).append(core)

    def patch(self, core: Iterable[int]) -> Patch:
        if (key := tuple(core)) not in self._patches:
            self._patches[key] = self.atlas.patch(key, self.reach)
        return self._patches[key]

    def bench(self, patch: Patch, rng: np.random.Generator) -> Bench:
        return Bench(patch, self.rules[patch.agents], self.recording, rng, self.budget.fork())

    def affordable(self, work: float) -> int:
        """How many episodes a sweep of all agents can have, for so much work."""
        steps, memory = self.memory.steps + 1, JOBS_MEMORY * self.budget.memory
        whole = ENTRY_BYTES * 2 * steps * self.atlas.whole.circuit.rows * FEWEST
        self.budget.reserve(whole / JOBS_MEMORY, "even a few episodes of the whole team")
        self.returns(self.rules, FEWEST, self.seed(), record=True)
        each = ENTRY_BYTES * steps * max(self.patch(core).circuit.rows for core in self.cores)
        tried, spent = self.rng.permutation(len(self.rules))[:PROBES], 0.0
        for agent in tried:
            bench = self.bench(self.patch(self.cores[agent]), self.rng)
            bench.free[1:] = False
            self._polished(FEWEST, 1, bench)
            spent += bench.budget.spent
        self.budget.spend(spent)
        sweeps = work / (spent / len(tried) * len(self.rules))
        count = _power_of_two(min(FEWEST * sweeps, memory / 2 / each), MOST)
        self.threads = max(min(self.threads, int(memory / max(whole, count * each))), 1)
        return count

    def recordable(self, count: int) -> int:
        """So many episodes, or as many as there is room for."""
        each = self.recording.itemsize * (self.memory.steps + 1) * self.atlas.units
        return _power_of_two(
            min(count, RECORDING_MEMORY * self.budget.memory / each), MOST_RECORDED
        )

    def returns(self, rules: Small, count: int, seed: int, record: bool = False) -> Floats:
        """Of the whole team. Equal seeds give equal random numbers."""
        whole, steps = self.atlas.whole, rules.shape[1]
        found = np.zeros(-(-count // FEWEST) * FEWEST)
        if record and self.recording.shape[2] != len(found):
            self.recording = np.zeros((steps + 1, self.atlas.units, len(found)), np.uint16)

        def play(begin: int) -> float:
            budget, block = self.budget.fork(), slice(begin, begin + FEWEST)
            budget.check()
            episodes = Episodes(
                whole, steps, FEWEST, np.random.default_rng([seed, begin]), budget.meter
            )
            found[block] = episodes.returns(rules)
            if record:
                self.recording[:, whole.units, block] = episodes.values[:, : len(whole.units)]
            return budget.spent

        self._run(
            Job(partial(play, begin), self.budget.spend) for begin in range(0, len(found), FEWEST)
        )
        return found

    def resequence(self, count: int, until: Budget) -> None:
        """Let the whole team play one step as it plays another. No patch could bring that about."""
        seed, steps = self.seed(), self.memory.steps
        plays = [*{own.tobytes(): own.copy() for own in self.rules.swapaxes(0, 1)}.values()]
        returns = self.returns(self.rules, count, seed)
        for step, play in itertools.product(range(steps), plays[:PLAYS]):
            if until.used < 1 and (self.rules[:, step] != play).any():
                rules = self.rules.copy()
                rules[:, step] = play
                if score((own := self.returns(rules, count, seed)) - returns) > CAUTION:
                    self.rules, returns = rules, own

    def round_of(self, jobs: Iterator[Job], recorded: int) -> Floats:
        """Run the jobs on a fresh recording, and return fresh returns of the result.

        A patch does not see all that its agents affect. If that did harm, patches grow.
        """
        recorded = self.recordable(recorded)
        before, seed, count = self.rules.copy(), self.seed(), max(recorded // 8, FEWEST)
        old = self.returns(before, recorded, seed, record=True)[:count]
        self._run(jobs)
        new = self.returns(self.rules, count, seed)
        if (new != old).any() and score(new - old) < -HARM:
            self.rules, self.reach, self._patches = before, 2 * self.reach, {}
            return old
        return new

    def polishing(self, count: int, sweeps: int, until: Budget) -> Iterator[Job]:
        """Jobs that sweep each agent once, a few neighbours together."""
        cores, waiting = [], set(range(len(self.rules)))
        for agent in self.rng.permutation(len(self.rules)).tolist():
            if agent in waiting:
                cores.append([own for own in self.cores[agent] if own in waiting])
                waiting -= {*cores[-1]}
        for core in cores:
            if until.used < 1:
                yield self._job(core, partial(self._polished, count, sweeps))

    def kicking(self, count: int, jobs: int, until: Budget) -> Iterator[Job]:
        for agent in np.resize(self.rng.permutation(len(self.rules)), jobs).tolist():
            if until.used >= 1:
                return
            core, kick = self.cores[agent], KICKS[self.rng.integers(len(KICKS))]
            alike = self._alike[self._sizes(core)]
            other = alike[self.rng.integers(len(alike))]
            donors = [own[core] for own in self.donors] + [self.rules[other]] * (other != core)
            yield self._job(core, partial(self._kicked, count, kick, donors))

    def seed(self) -> int:
        return int(self.rng.integers(2**62))

    def _run(self, jobs: Iterator[Job]) -> None:
        work_on(jobs, self.budget, self.threads)
        self.budget.check()

    def _sizes(self, core: list[int]) -> bytes:
        return self.memory.actions[core].tobytes() + self.memory.observations[core].tobytes()

    def _job(self, core: list[int], improve: Callable[[Bench], bool]) -> Job:
        patch = self.patch(core)
        bench = self.bench(patch, self.rng.spawn(1)[0])
        watched = sorted({own for agent in core for own in self.cores[agent][: CORE // 2 + 1]})
        versions = self._versions[watched]

        def take(better: bool) -> None:
            self.budget.spend(bench.budget.spent + JOB_WORK)
            if better and (versions != self._versions[watched]).any():  # others were quicker
                again = self.bench(patch, bench.rng)
                again.rules[: len(core)] = bench.rules[: len(core)]
                better = score(again.gains(bench.count)) > 0
                self.budget.spend(again.budget.spent)
            if better:
                rules = bench.rules[: len(core)]
                self._versions[core] += (self.rules[core] != rules).any(axis=(1, 2))
                self.rules[core] = rules

        return Job(partial(improve, bench), take)

    def _polished(self, count: int, sweeps: int, bench: Bench) -> bool:
        return bench.episodes(count).ascend(bench.rules, [bench.free] * sweeps, CAUTION) > 0

    def _kicked(self, count: int, kick: Kick, donors: list[Small], bench: Bench) -> bool:
        """Most kicks come to nothing, so few episodes are spent until one shows promise."""
        memory, core = self.memory, bench.patch.agents[: bench.patch.core]
        sizes = memory.actions[core], memory.observations[core], memory.contexts[core]
        held = np.zeros_like(bench.free)
        kick(bench.rules[: len(core)], held, Setting(*sizes, donors, bench.rng))
        bench.episodes(count // 4).ascend(
            bench.rules, [bench.free & ~held, *[bench.free] * 2], CAUTION
        )
        if score(bench.gains(count)) <= PROMISE:
            return False
        bench.episodes(count).ascend(bench.rules, [bench.free], CAUTION)
        return score(bench.gains(2 * count)) > PROOF


def _power_of_two(wanted: float, most: int) -> int:
    return 1 << int(math.log2(min(max(wanted, FEWEST), most)))
