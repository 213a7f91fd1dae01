"""Which job comes next: for which size, by which move, and from which controllers or plan."""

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
from decpomdp.planners.odds import Record
from decpomdp.planners.task import Task
from decpomdp.policies.graph import Graph, controller

# The odds of each move, before the model has had its say (odds.py).
ODDS = {"fold": 3.0, "grow": 2.0, "shrink": 1.0, "kick": 1.0, "restart": 1.0}
SMALL = 6  # nodes: more are seldom arranged well by chance
AT_THE_TOP = 0.5  # the share of the jobs that are for about the size that will be returned
GAIN = 1e-6  # a job that gains a smaller share has not paid
JOB_WORK, JOB_SHARE = 2e8, 0.05  # a job ends after so much, or later this share of all so far
TRYING = 0.1  # of that, for the moves that go on until it is spent
FIRST_REACH, FURTHER = 8, 1.25  # steps of a lasso; and by how much that changes after a fold
NEWS = 5e-4  # when the longest plan has gained this share, folding it comes first
JOBS_AT_ONCE = 8  # that share the memory

Move = partial[Iterator[FoundControllers]]


class ControllerOrder(NamedTuple):
    attempt: ControllerAttempt
    move: Move

    @property
    def name(self) -> str:
        return self.move.func.__name__

    def carry_out(self) -> list[FoundControllers]:
        """The best of each size."""
        best = dict[int, FoundControllers]()
        with contextlib.suppress(Stopped, MemoryError):
            for found in self.move(self.attempt):
                if found.value >= best.get(found.size, found).value:
                    best[found.size] = found
        return [*best.values()]


class ControllerSearch:
    """The best controllers of each size, and the jobs that may improve them.

    Sizes count the node of a step before the first, if there is one.
    """

    def __init__(self, task: Task, budget: Budget) -> None:
        self.task = task
        self.budget = budget
        self.tables, self.lead, self.rng = task.tables, bool(task.transform.lead), task.rng
        self.best: dict[int, FoundControllers] = {}  # by size
        self.record = Record()
        self.folded = -math.inf  # the value of the longest plan, when it last came first
        self.reach: float = FIRST_REACH  # the longest lasso that a job can fold, as it seems

    def start_from(self, graphs: Sequence[Graph], value: float) -> None:
        self._offer(FoundControllers(tuple(graphs), value))

    def start_blind(self, actions: Sequence[int]) -> None:
        """Start from the controllers that repeat one joint action."""
        edges = [np.zeros((1, count), np.int64) for count in self.tables.observations]
        blind = tuple(map(controller, np.array(actions)[:, None], edges))
        self.start_from(blind, self.task.offer_controllers(blind))

    def next_job(self, plans: Mapping[int, Candidate]) -> Job:
        """`plans` are policies for finite horizons, which a job may fold into controllers."""
        incumbent = self.task.incumbent
        promising = min(incumbent.max_nodes, 2 * incumbent.best.nodes if incumbent.best else 2)
        order = self._next_order(int(promising) + self.lead, plans)
        return Job(order.carry_out, partial(self._merge, order))

    def _next_order(self, top: int, plans: Mapping[int, Candidate]) -> ControllerOrder:
        """`top` is the size that matters most, and the plans are by horizon."""
        rng, least = self.rng, 1 + self.lead
        size = max(round(top * 2 ** rng.uniform(-0.4, 0.2)), least)
        if rng.random() > AT_THE_TOP:
            size = int(least * ((top + 1) / least) ** rng.random())
        options = self._options(size, plans)
        odds = np.array([odds * self.record.favour(move.func.__name__) for odds, move in options])
        move = options[rng.choice(len(odds), p=odds / odds.sum())][1]
        plan, value = plans[max(plans)]
        if value - NEWS * abs(value) > self.folded:
            move, self.folded = self._fold(plan, least=1), value
        work = max(JOB_WORK, JOB_SHARE * self.budget.spent)
        own = self.budget.fork(TRYING * work if move.func in (moves.kick, moves.restart) else work)
        own.memory /= JOBS_AT_ONCE
        return ControllerOrder(
            ControllerAttempt.within(self.tables, self.lead, rng.spawn(1)[0], own, work), move
        )

    def _merge(self, order: ControllerOrder, finds: list[FoundControllers]) -> None:
        work = order.attempt.budget.spent
        paid = any(own.value - GAIN * abs(own.value) > self.value_within(own.size) for own in finds)
        self.record.note(order.name, work, paid)
        self.budget.spend(work)
        if longest := order.move.keywords.get("longest"):
            if not any(own.size <= 1 + self.lead for own in finds):  # it did not finish
                self.reach = max(min(self.reach, longest) / FURTHER, 2)
            else:
                self.reach = max(self.reach, FURTHER * longest + 1)
        for found in sorted(filter(self._offer, finds), key=attrgetter("size")):
            if self.task.incumbent.wants(found.size - self.lead, found.value):
                self.task.offer_controllers(found.team, self.budget)

    def _offer(self, found: FoundControllers) -> bool:
        if better := found.size not in self.best or found.value > self.best[found.size].value:
            self.best[found.size] = found
        return better

    def value_within(self, size: int) -> float:
        return max((self.best[own].value for own in self.best if own <= size), default=-math.inf)

    def _options(self, size: int, plans: Mapping[int, Candidate]) -> list[tuple[float, Move]]:
        options = [(ODDS["restart"], partial(moves.restart, size=min(size, SMALL)))]
        if smaller := [own for own in self.best.values() if 1 + self.lead <= own.size <= size]:
            found = self._drawn(smaller)
            most = found.size + int(self.rng.integers(2 + found.size // 3)) + 1
            options.append((ODDS["grow"], partial(moves.grow, found=found, most=most)))
            options.append((ODDS["kick"], partial(moves.kick, found=found)))
        floor = self.value_within(size)
        if larger := [own for own in self.best.values() if own.size > size and own.value > floor]:
            larger.sort(key=lambda own: own.size)
            found = larger[int((len(larger) + 1) ** self.rng.random()) - 1]
            options.append((ODDS["shrink"], partial(moves.shrink, found=found, least=size - 1)))
        return [*options, (ODDS["fold"], self._fold(self._plan(plans)))]

    def _drawn(self, among: list[FoundControllers]) -> FoundControllers:
        """The best, or else the largest, which keeps other kinds alive."""
        best = self.rng.random() < 0.5
        return max(among, key=lambda own: (own.value, -own.size) if best else (own.size, 0))

    def _plan(self, plans: Mapping[int, Candidate]) -> Layers:
        """Long ones show more of a rhythm, and short ones are solved better."""
        horizons = np.array(sorted(plans))
        drawn = int(self.rng.choice(horizons, p=horizons / horizons.sum()))
        return plans[max(plans) if self.rng.random() < 0.5 else drawn].policy

    def _fold(self, plan: Layers, least: float = 0.0) -> Move:
        """`least` is the share of the reach that the lasso may have at least."""
        share = 1 - (1 - least) * self.rng.random() ** 2
        longest = math.ceil(share * min(len(plan.width), self.reach))
        return partial(moves.fold, plan=plan, longest=max(longest, 1 + self.lead))
