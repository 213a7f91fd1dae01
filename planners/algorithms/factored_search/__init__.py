"""The default planner on a factored model, which never forms anything joint.

Elimination solves the first few steps (bounds/factored). That gives a bound, and if those are all
the steps, the optimum. Otherwise each opening is repeated in time and improved, and the best is the
start of a local search (search.py). That changes a few neighbours at a time (patches.py), and
judges a change by sampled episodes (kernels/improvement/circuits.py). It plans up to 20 steps, and
for a longer horizon repeats the middle ones (rules.py).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.limits import check_size
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.planners.algorithms.factored_search.conclusion import Valued, conclude
from decpomdp.planners.algorithms.factored_search.patches import Atlas
from decpomdp.planners.algorithms.factored_search.rules import Lasso, Memory
from decpomdp.planners.algorithms.factored_search.search import FEWEST, Search
from decpomdp.planners.bounds.factored import Finding, plain_bounds, priced_bounds, solved
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.task import Task
from decpomdp.policies.graph import Graph

PLANNED_STEPS, CYCLE_END, PERIODS = 20, 14, range(1, 13)
MOST_VALUES = 2**16 - 1  # of a slot, as a circuit holds them

# The default budget: so much for each agent and step, up to so many steps, and at least so much.
WORK_A_RULE, PAID_STEPS, LEAST_WORK = 7e7, 8, 8e9
PROOF_SHARE, PLAIN_SHARE, PRICED_SHARE = 0.8, 0.3, 0.1  # of it: for a proof, or else for bounds
STARTS_END, KICKS_END, SEARCH_END = 0.5, 0.75, 0.9  # the rest is for the value
HABITS = 4  # actions that are tried as one for all steps
LAST_SWEEPS = 12  # with the most episodes would take the whole budget
KICKS_A_ROUND = 48  # or one for each agent, if that is more


def plan(task: Task, width: int | None, effort: float, threads: int) -> None:
    run, start = _Run(task, width, effort, threads), task.start
    if not start:
        run.propose(run.memory.blank())
    starts, optimal = run.openings()
    if optimal:
        task.start = None  # it cannot be better
        conclude(task, run.graphs(starts[0]), run.until(1), threads)
        return
    habit = run.best_habit()
    if not start:
        task.propose(lambda: habit.graphs, None)
    rules = run.improved([run.memory.imitating(start), *starts] if start else starts)
    rest = run.budget.fork((1 - SEARCH_END) * run.budget.work)
    conclude(task, run.graphs(rules), rest, threads, habit)
    if task.budget.seconds < math.inf:
        task.budget.halt("time limit")


class _Run:
    def __init__(self, task: Task, width: int | None, effort: float, threads: int) -> None:
        assert isinstance(task.model, FactoredModel)
        self.network, self.discount = task.model.network, task.model.discount
        largest = max(self.network.sizes)
        check_size("values of a variable, action or observation", largest, MOST_VALUES)
        steps, agents = int(min(task.horizon, PLANNED_STEPS)), len(self.network.observations)
        self.task, self.threads = task, threads
        self.memory = Memory(self.network.spaces, steps, width)
        self.lasso = Lasso(min(steps, CYCLE_END), 1)
        work = effort * max(WORK_A_RULE * agents * min(steps, PAID_STEPS), LEAST_WORK)
        timed = task.budget.seconds < math.inf
        self.budget = task.budget.fork(math.inf if timed else work)
        self.work = threads * self.budget.left if timed else work

    def until(self, share: float) -> Budget:
        """It is used up when so much of the whole budget is."""
        part = self.budget.part(max(share * self.budget.work - self.budget.spent, 1))
        return replace(part, seconds=share * self.budget.seconds)

    def graphs(self, rules: Small) -> list[Graph]:
        return self.memory.graphs(rules, self.task.horizon, self.lasso)

    def propose(self, rules: Small, returns: Floats | None = None) -> None:
        task, whole = self.task, self.memory.steps == self.task.horizon
        task.budget.progress = self.budget.used
        task.propose(partial(self.graphs, rules.copy()), returns if whole else None)
        task.check()

    def openings(self) -> tuple[list[Small], bool]:
        """Tighten the bound. Returns policies to start from, and whether the first is optimal."""
        task, starts = self.task, dict[bytes, tuple[int, Small]]()
        problem = self.network, task.horizon, self.discount

        def bounding(findings: Iterator[Finding], budget: Budget) -> tuple[list[Finding], float]:
            found = []
            for own in findings:
                found.append(own)
                task.tighten(own.bound)  # at once, so that it counts after a stop
            return found, budget.spent

        def take(result: tuple[list[Finding], float]) -> None:
            self.budget.spend(result[1])
            for opening in (own.opening.rules for own in result[0] if own.opening):
                rules = self.memory.tiled(opening)
                starts[rules.tobytes()] = len(opening[0]), rules

        if whole := solved(*problem, self.budget.share(PROOF_SHARE)):
            task.tighten(whole.bound)
            self.propose(rules := self.memory.tiled(whole.rules))
            if whole.exact and self.memory.holds(whole.rules):
                return [rules], True
            starts[rules.tobytes()] = self.memory.steps, rules
        jobs = []
        for bounds, share in ((plain_bounds, PLAIN_SHARE), (priced_bounds, PRICED_SHARE)):
            own = replace(self.budget.fork(share * self.budget.left), memory=self.budget.memory / 2)
            jobs.append(Job(partial(bounding, bounds(*problem, own), own), take))
        work_on(jobs, self.budget, self.threads)
        longest_first = sorted(starts.values(), key=lambda own: -own[0])
        return [rules for _, rules in longest_first] or [self.memory.blank()], False

    def best_habit(self) -> Valued:
        """Of the policies in which all keep to one action, roughly valued over the whole horizon.

        It is the last resort, since the search sees neither late rewards nor very rare ones.
        """
        found, last = [], self.memory.actions[:, None, None] - 1
        for action in range(min(last.max() + 1, HABITS)):
            graphs = self.graphs((self.memory.blank() + np.minimum(action, last)).astype(np.uint16))
            found.append(Valued(graphs, self.task.rough_value(graphs, self.budget)))
            self.budget.check()
        return max(found, key=lambda blind: blind.value.mean)

    def improved(self, starts: list[Small]) -> Small:
        atlas = Atlas(self.network, self.discount, self.memory)
        search = Search(atlas, starts[0], self.task.rng, self.budget, self.threads)
        most = search.affordable(self.work / LAST_SWEEPS)
        starting, kicks, polish = map(self.until, (STARTS_END, KICKS_END, SEARCH_END))

        seed, scored, few = search.seed(), [], max(most // 16, FEWEST)
        for rules in starts:
            search.rules = rules
            search.resequence(2 * few, starting)
            search.round_of(search.polishing(few, 3, kicks), few)
            scored.append((search.rules, search.returns(search.rules, 2 * FEWEST, seed)))
            scored.sort(key=lambda own: -own[1].mean())
            self.propose(*scored[0])
        search.rules, *search.donors = (rules for rules, _ in scored)

        some, count = max(most // 4, FEWEST), max(len(search.rules), KICKS_A_ROUND)
        while kicks.used < 1:
            jobs = chain(search.polishing(some, 1, kicks), search.kicking(some, count, kicks))
            returns = search.round_of(jobs, 2 * some)
            self.propose(search.rules, returns)
        while polish.used < 1:
            returns = search.round_of(search.polishing(most, 1, polish), most)
            self.propose(search.rules, returns)
        if self.task.horizon > self.memory.steps:
            lassos = (Lasso(CYCLE_END, period) for period in PERIODS)
            self.lasso = max(lassos, key=partial(self._worth, search, few, seed))
        return search.rules

    def _worth(self, search: Search, count: int, seed: int, lasso: Lasso) -> float:
        """Over enough steps to go round the cycle several times."""
        order = lasso.order(PLANNED_STEPS, int(min(self.task.horizon, 10 * PLANNED_STEPS)))
        rules = search.rules.take(order[: 2 * PLANNED_STEPS], axis=1)
        return float(search.returns(rules, count, seed).mean())
