"""Planning rules on the latest observations: the bounds with their openings, and then patches."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.limits import check_size
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.planners.algorithms.factored_search.conclusion import ValuedPolicy
from decpomdp.planners.algorithms.factored_search.patches import InfluenceGraph
from decpomdp.planners.algorithms.factored_search.population import evolve, suits_a_population
from decpomdp.planners.algorithms.factored_search.rules import Lasso, ObservationMemory
from decpomdp.planners.algorithms.factored_search.search import EPISODE_BLOCK, PatchSearch
from decpomdp.planners.bounds.factored import (
    FactoredBound,
    plain_bounds,
    priced_bounds,
    relaxed_bounds,
    solved,
)
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.scopes import Scopes
from decpomdp.planners.task import Task
from decpomdp.policies.graph import Graph

PLANNED_STEPS = 20
CYCLE_END = 14  # a longer horizon repeats the steps just before this one
PERIODS = range(1, 13)  # the numbers of repeated steps that are tried
MOST_VALUES = 2**16 - 1  # of a variable, action or observation, as a circuit holds them in 16 bits

# The default budget.
WORK_A_RULE = 7e7  # for each agent and step
PAID_STEPS = 8  # further steps add nothing
LEAST_WORK = 8e9

# The shares of the remaining budget for a proof, and without one for each kind of bound.
PROOF_SHARE = 0.8
PLAIN_SHARE = 0.3
PRICED_SHARE = 0.1
RELAXED_WORK = 6e9  # those of dynamic programming have this budget of their own
RELAXED_TIME = 0.12  # or this share of the time

# The shares of the budget at which the search on patches ends its phases. The rest is for the final
# value. Under a time limit they are shares of each turn that this search gets.
STARTS_END = 0.5
PERTURBING_END = 0.75
SEARCH_END = 0.9
SPLICING_SHARE = 0.8  # of what perturbing has, for a population

BLIND_POLICIES = 4  # so many actions are tried as the one that all agents always take
LAST_SWEEPS = 12  # so many sweeps with the most episodes would take the whole budget
PERTURBATIONS_A_ROUND = 48  # or one for each agent, if that is more


class RulePlanner:
    def __init__(self, task: Task, width: int | None, effort: float, threads: int) -> None:
        assert isinstance(task.model, FactoredModel)
        self.network, self.discount = task.model.network, task.model.discount
        largest = max(self.network.sizes)
        check_size("values of a variable, action or observation", largest, MOST_VALUES)
        steps = int(min(task.horizon, PLANNED_STEPS))
        agents = len(self.network.observations)
        self.task, self.effort, self.threads = task, effort, threads
        self.memory = ObservationMemory(self.network.spaces, steps, width)
        self.scopes = Scopes(self.network)
        self.lasso = Lasso(min(steps, CYCLE_END), 1)
        work = effort * max(WORK_A_RULE * agents * min(steps, PAID_STEPS), LEAST_WORK)
        timed = task.budget.seconds < math.inf
        self.budget = task.budget.fork(math.inf if timed else work)
        self.work = threads * self.budget.left if timed else work
        self.proposing = True  # or else another search has a better policy to return after a stop

    def until(self, share: float, window: Budget | None = None) -> Budget:
        """Return a budget that ends at this share of the work, or of the window's time."""
        part = self.budget.part(max(share * self.budget.work - self.budget.spent, 1))
        seconds = window.stretch(share / SEARCH_END).seconds if window else share * part.seconds
        return replace(part, seconds=seconds)

    def graphs(self, rules: Small) -> list[Graph]:
        return self.memory.graphs(rules, self.task.horizon, self.lasso)

    def propose(self, rules: Small, returns: Floats | None = None) -> None:
        task, whole = self.task, self.memory.steps == self.task.horizon
        task.budget.progress = self.budget.used
        if self.proposing:
            task.propose(partial(self.graphs, rules.copy()), returns if whole else None)
        task.check()

    def openings(self) -> tuple[list[Small], bool]:
        """Tighten the bound. Returns policies to start from, and whether the first is optimal."""
        task, starts = self.task, dict[bytes, tuple[int, Small]]()
        problem = self.network, task.horizon, self.discount

        def run_bounds(
            find: Callable[..., Iterator[FactoredBound]], budget: Budget, share: float
        ) -> tuple[list[FactoredBound], float]:
            found, budget = [], replace(budget.stretch(1), seconds=budget.stretch(share).seconds)
            for finding in find(self.scopes, task.horizon, self.discount, budget):
                found.append(finding)
                task.tighten(finding.bound)  # at once, so that it counts after a stop
            return found, budget.spent

        def merge(result: tuple[list[FactoredBound], float]) -> None:
            self.budget.spend(result[1])
            for opening in (finding.opening.rules for finding in result[0] if finding.opening):
                rules = self.memory.tiled(opening)
                starts[rules.tobytes()] = len(opening[0]), rules

        if whole := solved(*problem, self.budget.share(PROOF_SHARE)):
            task.tighten(whole.bound)
            self.propose(rules := self.memory.tiled(whole.rules))
            if whole.exact and self.memory.holds(whole.rules):
                return [rules], True
            starts[rules.tobytes()] = self.memory.steps, rules
        jobs, timed = [], self.budget.seconds < math.inf
        for bounds, share in (
            (relaxed_bounds, RELAXED_TIME),
            (plain_bounds, PLAIN_SHARE),
            (priced_bounds, PRICED_SHARE),
        ):
            is_apart = bounds is relaxed_bounds and not timed
            work = self.effort * RELAXED_WORK if is_apart else share * self.budget.left
            part = replace(self.budget.fork(work), memory=self.budget.memory / 2)
            run = partial(run_bounds, bounds, part, share)
            jobs.append(Job(run, (lambda _: None) if is_apart else merge))
        work_on(jobs, self.budget, self.threads)
        longest_first = sorted(starts.values(), key=lambda start: -start[0])
        return [rules for _, rules in longest_first] or [self.memory.blank()], False

    def best_blind_policy(self) -> ValuedPolicy:
        """Return the best policy in which all agents keep to one action, with a rough value.

        It is the fallback, since the search sees neither late rewards nor very rare ones.
        """
        found, last = [], self.memory.actions[:, None, None] - 1
        for action in range(min(last.max() + 1, BLIND_POLICIES)):
            graphs = self.graphs((self.memory.blank() + np.minimum(action, last)).astype(np.uint16))
            found.append(ValuedPolicy(graphs, self.task.rough_value(graphs, self.budget)))
            self.budget.check()
        return max(found, key=lambda blind: blind.value.mean)

    def improved(
        self,
        starts: list[Small],
        window: Budget | None = None,
        is_hopeless: Callable[[Small], bool] | None = None,
    ) -> Small:
        """Sweep each start on few episodes, perturb the best on some, and sweep it on the most."""
        influence = InfluenceGraph(self.network, self.discount, self.memory)
        search = PatchSearch(influence, starts[0], self.task.rng, self.budget, self.threads)
        most = search.affordable_episodes(self.work / LAST_SWEEPS)
        ends = STARTS_END, PERTURBING_END, SEARCH_END
        starting, perturbing, polishing = (self.until(share, window) for share in ends)

        seed, scored, few = search.seed(), [], max(most // 16, EPISODE_BLOCK)
        for rules in starts:
            search.rules = rules
            search.copy_steps(2 * few, starting)
            search.run_round(search.sweep_jobs(few, 3, perturbing), few)
            scored.append((search.rules, search.returns(search.rules, 2 * EPISODE_BLOCK, seed)))
            scored.sort(key=lambda pair: -pair[1].mean())
            self.propose(*scored[0])
        search.rules, *search.alternatives = (rules for rules, _ in scored)
        if is_hopeless and is_hopeless(search.rules):
            return search.rules

        some = max(most // 4, EPISODE_BLOCK)
        if suits_a_population(search, some):
            evolve(search, perturbing.stretch(SPLICING_SHARE), self.propose)
        job_count = max(len(search.rules), PERTURBATIONS_A_ROUND)
        while perturbing.used < 1:
            sweeps = search.sweep_jobs(some, 1, perturbing)
            jobs = chain(sweeps, search.perturbation_jobs(some, job_count, perturbing))
            returns = search.run_round(jobs, 2 * some)
            self.propose(search.rules, returns)
        while polishing.used < 1:
            returns = search.run_round(search.sweep_jobs(most, 1, polishing), most)
            self.propose(search.rules, returns)
        if self.task.horizon > self.memory.steps:
            lassos = (Lasso(CYCLE_END, period) for period in PERIODS)
            self.lasso = max(lassos, key=partial(self._lasso_value, search, few, seed))
        return search.rules

    def _lasso_value(self, search: PatchSearch, count: int, seed: int, lasso: Lasso) -> float:
        """Estimate the value over enough steps to go round the cycle several times."""
        order = lasso.order(PLANNED_STEPS, int(min(self.task.horizon, 10 * PLANNED_STEPS)))
        rules = search.rules.take(order[: 2 * PLANNED_STEPS], axis=1)
        return float(search.returns(rules, count, seed).mean())
