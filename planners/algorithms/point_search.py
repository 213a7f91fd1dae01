"""The point-based solver for one agent, as jobs: walks, controllers, and rounds of the bound.

The two bounds guide each other. The upper one is refined where the gap is wide, and walks follow
its greedy policy to those beliefs. planners/pomdp/ has both.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from decpomdp.core.arrays import Ints, geometric_sum
from decpomdp.planners.budget import SECOND, Budget, Stopped
from decpomdp.planners.graphs import graphs_of
from decpomdp.planners.incumbent import Contender
from decpomdp.planners.jobs import Job
from decpomdp.planners.pomdp.graphs import controller_from, graph_from
from decpomdp.planners.pomdp.guides import Guide, guide_of
from decpomdp.planners.pomdp.lower_bound import Extracted, Finds, LowerBound, View
from decpomdp.planners.pomdp.upper_bound import UpperBound
from decpomdp.planners.task import Task
from decpomdp.planners.values.ending import is_undiscounted
from decpomdp.planners.values.processes import ENTRIES_PER_STATE
from decpomdp.policies.graph import Graph

# The work on the upper bound and on controllers, over that on walks.
UPPER_RATIO = 0.9
STALLED_UPPER_RATIO = 3  # once the policy has not improved in the later half of the walks
CONTROLLERS_RATIO = 0.4

LEAST_JOB_WORK = 3e6
FIRST_WALKS_WORK = 3e7  # before it, the search never counts as stalled
TRANSITION_WORK = 2000  # nor before so much more for each transition of the model
JOB_SHARE = 0.01  # of the earlier work on walks, for the next job of them
UPPER_JOB_SHARE = 0.05  # of all work so far, at most
CONTROLLER_RATIO = 3  # the most work for one controller, over that on walks
QUICK_CONTROLLER_WORK = 3e9  # so much is always allowed
CONTROLLER_GROWTH = 1.05  # of the work on walks, from one controller to the next, at least
TIME_MARGIN = 1.3  # on the time that a controller is expected to take
LAST_CONTROLLER_TIME = 2.2  # it begins so many times the previous one's seconds before the limit
LAST_TIME_SHARE = 0.02  # and this share of the time earlier still
LEAST_GAIN = 1e-14  # as a share of the value: a smaller one is rounding
WORTHWHILE_GAIN = 1e-4  # a share of the gap; a policy that gains less counts as stalled
UPPER_MEMORY = 0.3  # the share of the memory
ADOPTING_MEMORY = 0.2  # the share for the values of a policy that came from elsewhere
SCRIPTS_SHARE = 0.1  # of a job of the upper bound, for the scripts that it hands to the walks
CHAIN_SHARE = 0.125  # of the entries that the memory allows, for a Markov chain without a discount
SPARE_NODES = 4  # under max_nodes, a controller has so many times as many, to be folded

# Without a discount, the search takes one. It moves nearer to 1 whenever the search has stalled.
FIRST_SEARCH_DISCOUNT = 0.99
LAST_SEARCH_DISCOUNT = 1 - 1e-6

Found = TypeVar("Found")


class ControllerCost(NamedTuple):
    values: int  # one for each state of each node
    work: float
    seconds: float


class Offer(NamedTuple):
    extracted: Extracted
    graph: Graph | None  # None if it earns no more than earlier ones
    contender: Contender | None
    finds: list[Finds]
    cost: ControllerCost


class PointSearch:
    """Making it raises OutOfRoom if the model or the horizon is too large for it.

    Other methods may spend the same budget.
    """

    def __init__(self, task: Task, budget: Budget) -> None:
        self.task, self.budget = task, budget
        self.undiscounted = is_undiscounted(task.horizon, task.tables.discount)
        self.best: Extracted | None = None  # at the search's discount
        self.graph: Graph | None = None  # that of the best
        self.spent = dict.fromkeys(("walks", "controllers", "upper"), 0.0)  # or ordered
        self.running = dict.fromkeys(self.spent, 0)
        self._ordered = 0.0  # the work of the running jobs
        self._extracted_at = self._judged_at = self._improved_at = 0.0  # work on walks by then
        self._last_cost: ControllerCost | None = None
        self._concluding = self._upper_is_full = False
        self._region_actions: Ints = np.zeros(0, np.int64)  # the MDP's policy last evaluated
        self._adopted_value = -math.inf  # of the latest policy that came from another method
        discount = FIRST_SEARCH_DISCOUNT if self.undiscounted else task.tables.discount
        self.lower = self._lower_at(discount)
        self._hurried_actions = self._discounted_actions() if self.undiscounted else None
        self.upper = self._new_upper()
        self.guide = self._upper_rounds(None, 0.0, task.rng, budget)
        task.tighten(self.upper.bound)
        if task.start and task.horizon == math.inf:
            for finds in self._values_of(task.start[0], budget):
                self.lower.merge(finds)

    def next_job(self) -> Job | None:
        budget, spent = self.budget, self.spent
        self.task.budget.progress, self.task.incumbent.details["work"] = budget.used, budget.spent
        if budget.reason or self.task.incumbent.proven:
            return None
        if self.must_conclude:
            if self.running["controllers"] or (self._out_of_work and any(self.running.values())):
                return None
            self._concluding = True
            return self._controller_job()
        if self._out_of_work:
            return None
        if not self._concluding and not self.running["controllers"] and self._controller_is_due():
            return self._controller_job()
        ratio = STALLED_UPPER_RATIO if self._has_stalled else UPPER_RATIO
        owed = math.inf if self._concluding else ratio * spent["walks"] - spent["upper"]
        if owed > 0 and not self.running["upper"] and self._upper_can_go_on:
            most = UPPER_JOB_SHARE * sum(spent.values())
            return self._upper_job(max(min(owed, most), LEAST_JOB_WORK))
        return None if self._concluding else self._walks_job()

    @property
    def must_conclude(self) -> bool:
        """Whether it is time for the last controller."""
        needed = LAST_CONTROLLER_TIME * self._last_cost.seconds if self._last_cost else 0
        ending = needed + (1 + LAST_TIME_SHARE) * self.budget.clock() > self.budget.seconds
        return (ending or self._out_of_work) and not self._concluding

    @property
    def _out_of_work(self) -> bool:
        return self.budget.spent + self._ordered >= self.budget.work

    @property
    def value(self) -> float:
        """That of its best controller, at the search's discount."""
        return self.best.values.value if self.best else -math.inf

    @property
    def gap(self) -> float:
        """Between the bounds, or while that is unknown a guess at its size."""
        incumbent, pomdp = self.task.incumbent, self.lower.pomdp
        value, bound = max(incumbent.value, self.value), incumbent.upper_bound
        most = np.ptp(np.append(pomdp.reward, 0)) * geometric_sum(pomdp.discount, self.task.horizon)
        return float(max(min(bound - value, max(abs(value), abs(bound)), most), 0))

    @property
    def _has_stalled(self) -> bool:
        """Whether the later half of the walks, up to the latest controller, has gained nothing."""
        first = FIRST_WALKS_WORK + TRANSITION_WORK * self.lower.pomdp.transitions.first[-1]
        return bool(self._judged_at > 2 * self._improved_at + first)

    def _job(
        self, kind: str, work: float, run: Callable[[Budget], Found], merge: Callable[[Found], None]
    ) -> Job:
        """A job whose `run` takes a budget. Until it is merged, it counts with the work ordered."""
        budget = self.budget.fork(work)
        self.spent[kind] += work
        self._ordered += work
        self.running[kind] += 1

        def attempt() -> Found | None:
            with contextlib.suppress(Stopped):
                return run(budget)
            return None

        def settle(result: Found | None) -> None:
            self.spent[kind] += budget.spent - work
            self._ordered -= work
            self.running[kind] -= 1
            self.budget.spend(budget.spent)
            if result is not None:
                merge(result)

        return Job(attempt, settle)

    def _walks_job(self) -> Job:
        work = max(JOB_SHARE * self.spent["walks"], LEAST_JOB_WORK + 20 * len(self.lower.sizes))
        run = partial(self.lower.view(self.gap).walk, self.guide, self.task.rng.spawn(1)[0])
        return self._job("walks", work, run, partial(self.lower.merge, of_walks=True))

    # The upper bound.

    def _new_upper(self) -> UpperBound:
        task, original = self.task, self.task.pomdp.original
        pomdp = task.pomdp._replace(reward=task.raised.reward.take(original, axis=1))
        return UpperBound(pomdp, task.horizon, task.mdp_values[-1], self._for_upper(self.budget))

    def _for_upper(self, budget: Budget) -> Budget:
        return replace(budget, memory=UPPER_MEMORY * self.budget.memory)

    @property
    def _upper_can_go_on(self) -> bool:
        fits = self.upper.round_work <= SECOND * (self.budget.seconds - self.budget.clock())
        return fits and not self.upper.settled and not self._upper_is_full

    def _upper_job(self, work: float) -> Job:
        def run(budget: Budget) -> Guide:
            with contextlib.suppress(Stopped):  # earlier rounds may have lowered the bound
                return self._upper_rounds(view, work, rng, budget)
            return self.guide

        def merge(guide: Guide) -> None:
            self.guide = guide
            self.task.tighten(self.upper.bound)

        view, rng = self.lower.view(self.gap), self.task.rng.spawn(1)[0]
        return self._job("upper", work, run, merge)

    def _upper_rounds(
        self, view: View | None, work: float, rng: np.random.Generator, budget: Budget
    ) -> Guide:
        """Go on with the upper bound for about so much work, and let it guide the walks."""
        upper, begun, lower = self.upper, budget.spent, view and view.values_at
        open_ended = replace(self._for_upper(budget), _end=math.inf)  # a round must be finished
        try:
            upper.round(open_ended, lower)
            while budget.spent - begun < work and not upper.settled:
                upper.round(open_ended, lower)
        except MemoryError:
            self._upper_is_full = True
            if view is None:
                raise
            return self.guide
        guide = guide_of(upper, rng, open_ended.part(SCRIPTS_SHARE * (budget.spent - begun)))
        hurried = self._hurried_actions
        return guide if hurried is None else guide._replace(state_actions=hurried)

    def _discounted_actions(self) -> Ints:
        """The MDP's policy at the search's discount. Without one, it may wait for ever."""
        budget = self._for_upper(self.budget.fork())
        discounted = UpperBound(self.lower.pomdp, math.inf, np.zeros(0), budget)
        discounted.round(budget)
        return guide_of(discounted, self.task.rng, budget.part(0)).state_actions

    # Controllers.

    def _controller_is_due(self) -> bool:
        walked = self.spent["walks"]
        if self.best and walked <= CONTROLLER_GROWTH * self._extracted_at:
            return False
        return self.spent["controllers"] <= CONTROLLERS_RATIO * walked

    @property
    def _most_values(self) -> float:
        """The size of the next controller, as far as the work, the time and max_nodes allow."""
        task, budget, last = self.task, self.budget, self._last_cost
        most = SPARE_NODES * task.incumbent.max_nodes * len(task.pomdp.region)
        if self.undiscounted:  # its Markov chain must be written out
            entries = CHAIN_SHARE * ENTRIES_PER_STATE * task.tables.most_entries
            most = min(most, entries / max(task.tables.mean_outcomes, ENTRIES_PER_STATE))
        if last:
            work = max(CONTROLLER_RATIO * self.spent["walks"], QUICK_CONTROLLER_WORK, last.work)
            seconds = (budget.seconds - budget.clock()) / TIME_MARGIN
            most = min(most, last.values * min(work / last.work, seconds / last.seconds))
        return max(most, 1)

    def _controller_job(self) -> Job:
        """Extract a controller. Policies of other origins are evaluated on the way."""
        task, others = self.task, list[Callable[[Budget], list[Finds]]]()
        self._extracted_at, actions = self.spent["walks"], self.guide.region_actions
        floor, rival = self.value, task.incumbent.best
        if task.horizon == math.inf and not np.array_equal(actions, self._region_actions):
            self._region_actions, lower = actions, self.lower
            others.append(lambda budget: [lower.by_region(actions, budget.meter)])
        if rival and rival.layers and rival.value.mean > max(floor, self._adopted_value):
            self._adopted_value = rival.value.mean
            others.append(partial(self._values_of, graphs_of(task.model.spaces, rival.layers)[0]))
        run = partial(self._controller, self.lower.view(self.gap), self._most_values, floor, others)
        return self._job("controllers", 0.0, run, self._take)

    def _controller(
        self,
        view: View,
        most_values: float,
        floor: float,
        others: list[Callable[[Budget], list[Finds]]],
        budget: Budget,
    ) -> Offer:
        """Extract a controller, and evaluate it as a policy if it earns more than the floor."""
        task, began, budget = self.task, budget.clock(), replace(budget, _end=math.inf)
        extracted = view.extract(most_values, budget)
        finds, graph, contender = [extracted.finds], None, None
        values, observations = extracted.values, int(task.tables.observations[0])
        if values.value - max(values.error, LEAST_GAIN * abs(values.value)) > floor:
            with contextlib.suppress(MemoryError):
                shape = task.horizon, observations
                graph = graph_from(task.pomdp, values.controller, extracted.step, *shape, budget)
                contender = task.contender_of(graph, values, budget)
        cost = ControllerCost(len(values.values), budget.spent, max(budget.clock() - began, 1e-6))
        with contextlib.suppress(Stopped):
            for other in [] if self._concluding and budget.seconds < math.inf else others:
                finds += other(budget)
        return Offer(extracted, graph, contender, finds, cost)

    def _take(self, offer: Offer) -> None:
        self._judged_at = self._extracted_at
        if offer.contender:
            self.task.keep(offer.contender)
        if offer.graph or not self._last_cost:  # the others are spared an exact evaluation
            self._last_cost = offer.cost
        if offer.graph:
            if (
                not self.best
                or offer.extracted.values.value - self.best.values.value
                > WORTHWHILE_GAIN * self.gap
            ):
                self._improved_at = self._judged_at
            self.best, self.graph = offer.extracted, offer.graph
        if self._concluding:
            return
        for finds in offer.finds:
            self.lower.merge(finds)
        discount = self.lower.pomdp.discount
        if (
            self.undiscounted
            and self._has_stalled
            and discount < LAST_SEARCH_DISCOUNT
            and self.best
        ):
            best, self.best, self._region_actions = self.best, None, self._region_actions[:0]
            self.lower = self._lower_at(1 - (1 - discount) / 10)
            controller = best.values.controller
            self.lower.merge(self.lower.evaluated(controller, best.step, self.budget.meter))

    def _lower_at(self, discount: float) -> LowerBound:
        budget = replace(self.budget, memory=(1 - UPPER_MEMORY) * self.budget.memory)
        return LowerBound(self.task.pomdp._replace(discount=discount), self.task.horizon, budget)

    def _values_of(self, graph: Graph, budget: Budget) -> list[Finds]:
        """Return the values of a graph's nodes as vectors, if they fit the memory."""
        budget = replace(budget, memory=ADOPTING_MEMORY * budget.memory)
        with contextlib.suppress(MemoryError):
            controller, step = controller_from(self.task.pomdp, graph, self.task.horizon, budget)
            return [self.lower.evaluated(controller, step, budget.meter)]
        return []
