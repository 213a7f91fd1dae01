"""The exact search from a task's start, which can be stopped and resumed."""

import math
from typing import NamedTuple

from decpomdp.core.arrays import Floats
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import Candidate, tidied
from decpomdp.planners.incumbent import Incumbent
from decpomdp.planners.search.exact import Search
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow
from decpomdp.planners.values.tables import start_of

USED_GAP = 2 / 3  # the share of the gap that a proof may leave; the rest is kept for rounding


class ProofResult(NamedTuple):
    horizon: int
    better: Candidate | None  # a policy above the floor, if one was found
    bound: float
    finished: bool


class Prover:
    """Searches for a policy above a floor, or for the proof that there is none.

    The heuristic holds the raised tables' MDP values, up to the longest horizon to be tried.
    """

    def __init__(self, task: Task, heuristic: Floats, budget: Budget) -> None:
        self.tables, self.start = task.tables, start_of(task.raised)
        self.search = Search(task.raised, heuristic, budget)

    def go_on(self, horizon: int, floor: float, budget: Budget) -> ProofResult:
        self.search.budget = budget
        value, bound = self.search.run(self.start, horizon, floor)
        better = None
        if value > floor and (policy := self.search.policy(self.start, horizon)):
            meter = Budget().meter  # the search's time may be up
            policy = tidied(self.tables, policy, follow(self.tables, policy, meter).visited)
            better = Candidate(policy, follow(self.tables, policy, meter).value)
        return ProofResult(horizon, better, bound, not budget.exhausted)


def floor_of(incumbent: Incumbent) -> float:
    """Return the floor above which a search must find nothing to prove the incumbent optimal."""
    if incumbent.best is None:
        return -math.inf
    return incumbent.value + USED_GAP * (incumbent.proving_bound() - incumbent.value)


def report(result: ProofResult, task: Task) -> None:
    """Hand in what a search at the task's own horizon has found."""
    if result.better:
        task.keep_layers(*result.better)
        if result.finished:
            task.settle(*result.better, result.bound)
    task.tighten(result.bound)
