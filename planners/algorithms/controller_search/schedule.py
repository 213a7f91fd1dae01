"""Chooses the controller search's next job: its size, its move, and what it starts from."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.controller_search import moves
from decpomdp.planners.algorithms.controller_search.moves import ControllerAttempt, FoundControllers
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import Candidate
from decpomdp.planners.jobs import Job
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.odds import MoveRecord
from decpomdp.planners.task import Task
from decpomdp.planners.values.infinite import Chain
from decpomdp.policies.graph import Graph

# The prior odds of each move, by its function's name. odds.py adapts them to the model.
ODDS = {"fold": 3.0, "grow": 2.0, "shrink": 1.0, "perturb": 1.0, "restart": 1.0}
MOST_RESTART_NODES = 6  # more are seldom arranged well by chance
TOP_SIZE_SHARE = 0.5  # of the jobs are for about the size that will be returned
LEAST_GAIN = 1e-6  # a job that gains a smaller share has not paid
JOB_WORK = 2e8  # a job ends after so much
JOB_SHARE = 0.05  # or after this share of all work so far, if that is more
OPEN_ENDED_SHARE = 0.1  # of that, for the moves that go on until their work is spent
FIRST_REACH = 8  # the most steps of a lasso, at first
REACH_FACTOR = 1.25  # by which that grows after a fold that finishes, and else shrinks
REFOLD_GAIN = 5e-4  # when the longest plan has gained this share, folding it comes first
JOBS_AT_ONCE = 8  # that share the memory
SEARCH_DISCOUNT = 0.999  # the moves need a discount, and take this one if the model has none

ControllerMove = partial[Iterator[FoundControllers]]


def search_discount(task: Task) -> float:
    return SEARCH_DISCOUNT if task.tables.discount == 1 else task.tables.discount


class ControllerOrder(NamedTuple):
    """A move to run as a job."""

    attempt: ControllerAttempt
    move: ControllerMove

    @property
    def name(self) -> str:
        return self.move.func.__name__

    def carry_out(self) -> list[FoundControllers]:
        """Run the move, and return the best controllers that it found of each size."""
        best = dict[int, FoundControllers]()
        with contextlib.suppress(Stopped, MemoryError):
            for found in self.move(self.attempt):
                if found.value >= best.get(found.size, found).value:
                    best[found.size] = found
        return [*best.values()]


class ControllerSearch:
    """The best controllers of each size, and the jobs that may improve them.

    Sizes count the node of a step before the first, if there is one. Without a discount, the
    values here are those at SEARCH_DISCOUNT, and only the task knows the true ones.
    """

    def __init__(self, task: Task, budget: Budget) -> None:
        self.task = task
        self.budget = budget
        self.undiscounted = task.tables.discount == 1
        self.tables = task.tables._replace(discount=search_discount(task))
        self.lead = bool(task.transform.lead)
        self.rng = task.rng
        self.best: dict[int, FoundControllers] = {}  # by size
        self.record = MoveRecord()
        self.folded_value = -math.inf  # of the longest plan, when folding it last came first
        self.reach: float = FIRST_REACH  # an estimate of the longest lasso that a job can fold

    def start_from(self, graphs: Sequence[Graph], value: float) -> None:
        if self.undiscounted:
            value = Chain(self.tables, graphs, self.budget.meter).value
        self._offer(FoundControllers(tuple(graphs), value))

    def next_job(self, plans: Mapping[int, Candidate]) -> Job:
        """Return a job, which may fold one of `plans`: the best policies by finite horizon."""
        incumbent = self.task.incumbent
        promising = min(incumbent.max_nodes, 2 * incumbent.best.nodes if incumbent.best else 2)
        order = self._next_order(int(promising) + self.lead, plans)
        return Job(order.carry_out, partial(self._merge, order))

    def _next_order(self, top_size: int, plans: Mapping[int, Candidate]) -> ControllerOrder:
        rng, least = self.rng, 1 + self.lead
        size = max(round(top_size * 2 ** rng.uniform(-0.4, 0.2)), least)
        if rng.random() > TOP_SIZE_SHARE:
            size = int(least * ((top_size + 1) / least) ** rng.random())
        options, factor = self._options(size, plans), self.record.odds_factor
        odds = np.array([prior * factor(move.func.__name__) for prior, move in options])
        move = options[rng.choice(len(odds), p=odds / odds.sum())][1]
        longest = plans[max(plans)] if plans else None
        if longest and longest.value - REFOLD_GAIN * abs(longest.value) > self.folded_value:
            move, self.folded_value = self._fold(longest.policy, least_share=1), longest.value
        work = max(JOB_WORK, JOB_SHARE * self.budget.spent)
        open_ended = move.func in (moves.perturb, moves.restart)
        job_budget = self.budget.fork(OPEN_ENDED_SHARE * work if open_ended else work)
        job_budget.memory /= JOBS_AT_ONCE
        return ControllerOrder(
            ControllerAttempt.within(self.tables, self.lead, rng.spawn(1)[0], job_budget, work),
            move,
        )

    def _merge(self, order: ControllerOrder, finds: list[FoundControllers]) -> None:
        work = order.attempt.budget.spent
        paid = any(
            found.value - LEAST_GAIN * abs(found.value) > self.value_within(found.size)
            for found in finds
        )
        self.record.note(order.name, work, paid)
        self.budget.spend(work)
        if longest := order.move.keywords.get("longest"):
            if not any(found.size <= 1 + self.lead for found in finds):  # it did not finish
                self.reach = max(min(self.reach, longest) / REACH_FACTOR, 2)
            else:
                self.reach = max(self.reach, REACH_FACTOR * longest + 1)
        for found in sorted(filter(self._offer, finds), key=attrgetter("size")):
            promise = math.inf if self.undiscounted else found.value
            if self.task.incumbent.wants(found.size - self.lead, promise):
                self.task.offer_controllers(found.team, self.budget)

    def _offer(self, found: FoundControllers) -> bool:
        if better := found.size not in self.best or found.value > self.best[found.size].value:
            self.best[found.size] = found
        return better

    def value_within(self, size: int) -> float:
        values = (self.best[nodes].value for nodes in self.best if nodes <= size)
        return max(values, default=-math.inf)

    def _options(
        self, size: int, plans: Mapping[int, Candidate]
    ) -> list[tuple[float, ControllerMove]]:
        options = [(ODDS["restart"], partial(moves.restart, size=min(size, MOST_RESTART_NODES)))]
        if smaller := [best for best in self.best.values() if 1 + self.lead <= best.size <= size]:
            found = self._draw_controllers(smaller)
            most = found.size + int(self.rng.integers(2 + found.size // 3)) + 1
            options.append((ODDS["grow"], partial(moves.grow, found=found, most=most)))
            options.append((ODDS["perturb"], partial(moves.perturb, found=found)))
        to_beat = self.value_within(size)
        larger = [best for best in self.best.values() if best.size > size and best.value > to_beat]
        if larger:
            larger.sort(key=lambda best: best.size)
            found = larger[int((len(larger) + 1) ** self.rng.random()) - 1]
            options.append((ODDS["shrink"], partial(moves.shrink, found=found, least=size - 1)))
        if plans:
            options.append((ODDS["fold"], self._fold(self._draw_plan(plans))))
        return options

    def _draw_controllers(self, among: list[FoundControllers]) -> FoundControllers:
        """Draw the best or else the largest, which keeps some variety in the search."""
        by_value = self.rng.random() < 0.5
        return max(
            among, key=lambda found: (found.value, -found.size) if by_value else (found.size, 0)
        )

    def _draw_plan(self, plans: Mapping[int, Candidate]) -> Layers:
        """Draw a plan to fold. Long ones show more rhythm, and short ones are solved better."""
        horizons = np.array(sorted(plans))
        drawn = int(self.rng.choice(horizons, p=horizons / horizons.sum()))
        return plans[max(plans) if self.rng.random() < 0.5 else drawn].policy

    def _fold(self, plan: Layers, least_share: float = 0.0) -> ControllerMove:
        """Return a fold whose limit on the lasso is a random share of the reach."""
        share = 1 - (1 - least_share) * self.rng.random() ** 2
        longest = math.ceil(share * min(len(plan.width), self.reach))
        return partial(moves.fold, plan=plan, longest=max(longest, 1 + self.lead))
