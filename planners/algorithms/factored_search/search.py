"""Iterated local search on a factored model, in jobs that each improve one patch."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.algorithms.factored_search.patches import (
    InfluenceGraph,
    Patch,
    PatchEpisodes,
)
from decpomdp.planners.algorithms.factored_search.perturbations import (
    PERTURBATIONS,
    CoreInfo,
    Perturbation,
    splice,
)
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.values.errors import mean_and_error

CORE_AGENTS = 5  # that change together
PROBED_AGENTS = 4  # that are swept on trial, to learn what a sweep costs
COPIED_STEPS = 4  # distinct steps whose rules are tried at the other steps

# Thresholds on a mean gain, in standard errors.
ERRORS_TO_CHANGE = 1.5  # to change a rule
ERRORS_TO_PURSUE = -0.5  # to sweep a perturbation with more episodes
ERRORS_TO_KEEP = 1.0  # to keep a perturbation
ERRORS_TO_UNDO = 4  # a round that loses so much is undone
SPLICE_LOSS = 0.12  # of the returns' standard deviation; a splice that loses more is not swept

EPISODE_BLOCK = 256  # the fewest episodes; the whole team plays so many at once
MOST_EPISODES = 2**15
MOST_RECORDED = 2**14
RECORDING_MEMORY = 0.25  # shares of the memory
JOBS_MEMORY = 0.5
ENTRY_BYTES = 7  # for a row of one episode
JOB_WORK = 1e6  # Python's part of a job


class PatchDraft:
    """One job's copy of a patch's rules, which it changes and compares with the old ones."""

    def __init__(
        self, patch: Patch, rules: Small, recording: Small, rng: np.random.Generator, budget: Budget
    ) -> None:
        self.patch, self.old, self.rules = patch, rules, rules.copy()
        self.recording, self.rng, self.budget = recording, rng, budget
        self.free = np.zeros(rules.shape[:2], bool)  # [agent, step] the rules that may change
        self.free[: patch.core] = True
        self.count = 0  # of the latest episodes
        self._next = int(rng.integers(2**20))

    def episodes(self, count: int) -> PatchEpisodes:
        """Return fresh episodes, which go on through the recording where the last ones ended."""
        self.budget.check()
        found = PatchEpisodes(self.patch, self.rules.shape[1], count, self.rng, self.budget.meter)
        found.replay(self.recording, (self._next + np.arange(count)) % self.recording.shape[2])
        self.count, self._next = count, self._next + count
        return found

    def gains(self, count: int) -> Floats:
        """Return what the new rules gain over the old, in each of so many fresh episodes."""
        episodes = self.episodes(count)
        return episodes.returns(self.rules) - episodes.returns(self.old)


class PatchSearch:
    """One joint policy with a recording of its episodes, and the jobs that improve it."""

    def __init__(
        self,
        influence: InfluenceGraph,
        rules: Small,
        rng: np.random.Generator,
        budget: Budget,
        threads: int,
    ) -> None:
        self.influence, self.memory, self.rules = influence, influence.memory, rules
        self.rng, self.budget, self.threads = rng, budget, threads
        self.alternatives: list[Small] = []  # other starts' rules, which a perturbation may copy
        self.cores = [influence.nearest(agent, CORE_AGENTS) for agent in range(len(rules))]
        self.reach, self._patches = 1, dict[tuple[int, ...], Patch]()
        self._versions = np.zeros(len(rules), np.int64)  # [agent] how often jobs changed its rules
        self.recording: Small = np.zeros((0, 0, 0), np.uint16)
        self._alike: dict[bytes, list[list[int]]] = {}  # the cores, by their agents' sizes
        for core in self.cores:
            self._alike.setdefault(self._sizes(core), []).append(core)

    def patch(self, core: Iterable[int]) -> Patch:
        if (key := tuple(core)) not in self._patches:
            self._patches[key] = self.influence.patch(key, self.reach)
        return self._patches[key]

    def draft(self, patch: Patch, rng: np.random.Generator) -> PatchDraft:
        return PatchDraft(patch, self.rules[patch.agents], self.recording, rng, self.budget.fork())

    def affordable_episodes(self, work: float) -> int:
        """Return how many episodes a sweep of all agents can have for so much work.

        It also lowers the number of threads to what the memory allows.
        """
        steps = self.memory.steps + 1
        room = JOBS_MEMORY * self.budget.memory
        per_block = ENTRY_BYTES * 2 * steps * self.influence.whole.circuit.rows * EPISODE_BLOCK
        self.budget.reserve(per_block / JOBS_MEMORY, "even a few episodes of the whole team")
        self.returns(self.rules, EPISODE_BLOCK, self.seed(), record=True)
        per_episode = (
            ENTRY_BYTES * steps * max(self.patch(core).circuit.rows for core in self.cores)
        )
        tried, spent = self.rng.permutation(len(self.rules))[:PROBED_AGENTS], 0.0
        for agent in tried:
            draft = self.draft(self.patch(self.cores[agent]), self.rng)
            draft.free[1:] = False
            self._sweep(EPISODE_BLOCK, 1, draft)
            spent += draft.budget.spent
        self.budget.spend(spent)
        sweeps = work / (spent / len(tried) * len(self.rules))
        count = _power_of_two(min(EPISODE_BLOCK * sweeps, room / 2 / per_episode), MOST_EPISODES)
        self.threads = max(min(self.threads, int(room / max(per_block, count * per_episode))), 1)
        return count

    def recordable_episodes(self, count: int) -> int:
        """Return `count`, or as many as a recording has room for, as a power of two."""
        per_episode = self.recording.itemsize * (self.memory.steps + 1) * self.influence.units
        return _power_of_two(
            min(count, RECORDING_MEMORY * self.budget.memory / per_episode), MOST_RECORDED
        )

    def returns(self, rules: Small, count: int, seed: int, record: bool = False) -> Floats:
        """Return the returns of the whole team. Equal seeds give equal random numbers."""
        whole, steps = self.influence.whole, rules.shape[1]
        found = np.zeros(-(-count // EPISODE_BLOCK) * EPISODE_BLOCK)
        if record and self.recording.shape[2] != len(found):
            self.recording = np.zeros((steps + 1, self.influence.units, len(found)), np.uint16)

        def play(begin: int) -> float:
            budget, block = self.budget.fork(), slice(begin, begin + EPISODE_BLOCK)
            budget.check()
            episodes = PatchEpisodes(
                whole, steps, EPISODE_BLOCK, np.random.default_rng([seed, begin]), budget.meter
            )
            found[block] = episodes.returns(rules)
            if record:
                self.recording[:, whole.units, block] = episodes.values[:, : len(whole.units)]
            return budget.spent

        self._run(
            Job(partial(play, begin), self.budget.spend)
            for begin in range(0, len(found), EPISODE_BLOCK)
        )
        return found

    def copy_steps(self, count: int, until: Budget) -> None:
        """Give the whole team one step's rules at another step if that gains, as no patch can."""
        seed, steps = self.seed(), self.memory.steps
        by_step = self.rules.swapaxes(0, 1)
        distinct = [*{column.tobytes(): column.copy() for column in by_step}.values()]
        returns = self.returns(self.rules, count, seed)
        for step, step_rules in itertools.product(range(steps), distinct[:COPIED_STEPS]):
            if until.used < 1 and (self.rules[:, step] != step_rules).any():
                rules = self.rules.copy()
                rules[:, step] = step_rules
                new_returns = self.returns(rules, count, seed)
                if _z_score(new_returns - returns) > ERRORS_TO_CHANGE:
                    self.rules, returns = rules, new_returns

    def run_round(self, jobs: Iterator[Job], recorded: int) -> Floats:
        """Run the jobs on a fresh recording, and return fresh returns of the result.

        A patch does not see all that its agents affect. If that did harm, the round is undone and
        patches grow.
        """
        recorded = self.recordable_episodes(recorded)
        before = self.rules.copy()
        seed = self.seed()
        count = max(recorded // 8, EPISODE_BLOCK)
        old = self.returns(before, recorded, seed, record=True)[:count]
        self._run(jobs)
        new = self.returns(self.rules, count, seed)
        if (new != old).any() and _z_score(new - old) < -ERRORS_TO_UNDO:
            self.rules, self.reach, self._patches = before, 2 * self.reach, {}
            return old
        return new

    def sweep_jobs(self, count: int, sweeps: int, until: Budget) -> Iterator[Job]:
        """Yield jobs that between them sweep each agent, a few neighbours together."""
        cores, waiting = [], set(range(len(self.rules)))
        for agent in self.rng.permutation(len(self.rules)).tolist():
            if agent in waiting:
                cores.append([neighbour for neighbour in self.cores[agent] if neighbour in waiting])
                waiting -= {*cores[-1]}
        for core in cores:
            if until.used < 1:
                yield self._job(core, partial(self._sweep, count, sweeps))

    def perturbation_jobs(self, count: int, jobs: int, until: Budget) -> Iterator[Job]:
        for agent in np.resize(self.rng.permutation(len(self.rules)), jobs).tolist():
            if until.used >= 1:
                return
            core = self.cores[agent]
            perturb = PERTURBATIONS[self.rng.integers(len(PERTURBATIONS))]
            alike = self._alike[self._sizes(core)]
            other = alike[self.rng.integers(len(alike))]
            alternatives = [rules[core] for rules in self.alternatives]
            alternatives += [self.rules[other]] * (other != core)
            yield self._job(core, partial(self._perturb, count, perturb, alternatives))

    def splice_jobs(self, count: int, jobs: int, until: Budget) -> Iterator[Job]:
        team = [*range(len(self.rules))]
        for _ in range(jobs):
            if until.used < 1:
                yield self._job(team, partial(self._splice, count, self.alternatives))

    def seed(self) -> int:
        return int(self.rng.integers(2**62))

    def _run(self, jobs: Iterator[Job]) -> None:
        work_on(jobs, self.budget, self.threads)
        self.budget.check()

    def _sizes(self, core: list[int]) -> bytes:
        return self.memory.actions[core].tobytes() + self.memory.observations[core].tobytes()

    def _job(self, core: list[int], improve: Callable[[PatchDraft], bool]) -> Job:
        patch = self.patch(core)
        draft = self.draft(patch, self.rng.spawn(1)[0])
        watched = sorted(
            {near for agent in core for near in self.cores[agent][: CORE_AGENTS // 2 + 1]}
        )
        versions = self._versions[watched]

        def merge(better: bool) -> None:
            self.budget.spend(draft.budget.spent + JOB_WORK)
            # If other jobs have changed the neighbours since, the gain is checked again.
            if better and (versions != self._versions[watched]).any():
                again = self.draft(patch, draft.rng)
                again.rules[: len(core)] = draft.rules[: len(core)]
                better = _z_score(again.gains(draft.count)) > 0
                self.budget.spend(again.budget.spent)
            if better:
                rules = draft.rules[: len(core)]
                self._versions[core] += (self.rules[core] != rules).any(axis=(1, 2))
                self.rules[core] = rules

        return Job(partial(improve, draft), merge)

    def _sweep(self, count: int, sweeps: int, draft: PatchDraft) -> bool:
        changes = draft.episodes(count).ascend(draft.rules, [draft.free] * sweeps, ERRORS_TO_CHANGE)
        return changes > 0

    def _perturb(
        self, count: int, perturb: Perturbation, alternatives: list[Small], draft: PatchDraft
    ) -> bool:
        """Perturb and sweep a core, and return whether that gains.

        Most perturbations come to nothing, so few episodes are spent until one shows promise.
        """
        held = np.zeros_like(draft.free)
        perturb(draft.rules[: draft.patch.core], held, self._core_info(draft, alternatives))
        masks = [draft.free & ~held, *[draft.free] * 2]
        draft.episodes(count // 4).ascend(draft.rules, masks, ERRORS_TO_CHANGE)
        if _z_score(draft.gains(count)) <= ERRORS_TO_PURSUE:
            return False
        draft.episodes(count).ascend(draft.rules, [draft.free], ERRORS_TO_CHANGE)
        return _z_score(draft.gains(2 * count)) > ERRORS_TO_KEEP

    def _splice(self, count: int, alternatives: list[Small], draft: PatchDraft) -> bool:
        """Splice the team's rules, sweep them to mend the seams, and return whether that gains."""
        splice(draft.rules[: draft.patch.core], self._core_info(draft, alternatives))
        episodes = draft.episodes(max(count // 4, EPISODE_BLOCK))
        old, new = episodes.returns(draft.old), episodes.returns(draft.rules)
        if (new == old).all() or (old - new).mean() > SPLICE_LOSS * old.std():
            return False
        self._sweep(count, 1, draft)
        return _z_score(draft.gains(count)) > ERRORS_TO_PURSUE and (
            _z_score(draft.gains(4 * count)) > 0
        )

    def _core_info(self, draft: PatchDraft, alternatives: list[Small]) -> CoreInfo:
        memory, core = self.memory, draft.patch.agents[: draft.patch.core]
        sizes = memory.actions[core], memory.observations[core], memory.contexts[core]
        return CoreInfo(*sizes, alternatives, draft.rng)


def _z_score(gains: Floats) -> float:
    """Return the mean gain in standard errors. A change that makes no difference counts as bad."""
    mean, error = mean_and_error(gains)
    return mean / error if error else math.inf if mean > 0 else -math.inf


def _power_of_two(wanted: float, most: int) -> int:
    return 1 << int(math.log2(min(max(wanted, EPISODE_BLOCK), most)))
