"""The exact search climbs the ladder beside the local search, one horizon after the other.

Its optima hold conventions that no local change leads to, and splices carry those further up. If it
gets to the target, that is the proof.
"""

import contextlib
import math
from dataclasses import replace
from functools import partial

from decpomdp.planners.algorithms.anytime.schedule import Schedule
from decpomdp.planners.algorithms.anytime.workers import Step
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.kernels.rounding import LONGEST_SEARCH
from decpomdp.planners.search.prover import Finding, Prover, floor_of, report

MOST_SHARE, LEAST_SHARE = 0.5, 0.05  # of all work: next to the target, and far from it
MEMORY = 0.25  # its share
FIRST_WORK, GROWTH = 2e7, 0.5  # of a go, and the share of all earlier goes' work that it adds


class Climber:
    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.task = schedule, schedule.task
        self.top = min(self.task.horizon, LONGEST_SEARCH, len(self.task.mdp_values) - 1)
        self.horizon, self.spent, self.busy = 1, 0.0, False  # the horizon is the next to solve
        self.prover: Prover | None = None

    def is_due(self) -> bool:
        nearness = min((self.horizon + 1) / self.task.horizon, 1)
        share, budget = max(MOST_SHARE * nearness**2, LEAST_SHARE), self.schedule.budget
        free = not self.busy and self.horizon <= self.top and not budget.reason
        return free and self.spent <= share * budget.spent and budget.spent < budget.work

    def next_step(self) -> Step:
        budget, self.busy = self.schedule.budget, True
        work = min(FIRST_WORK + GROWTH * self.spent, budget.work - budget.spent)
        own = replace(budget.fork(work), memory=MEMORY * budget.memory)
        floors = {horizon: best.value for horizon, best in self.schedule.best.items()}
        floors[self.task.horizon] = floor_of(self.task.incumbent)
        return partial(self._climb, floors, own), partial(self._merge, own)

    def _climb(self, floors: dict[int, float], budget: Budget) -> list[Finding]:
        findings = list[Finding]()
        with contextlib.suppress(Stopped, MemoryError):
            heuristic = self.task.mdp_values[: self.top + 1]
            self.prover = self.prover or Prover(self.task, heuristic, budget)
            for horizon in range(self.horizon, self.top + 1):
                findings.append(self.prover.go_on(horizon, floors.get(horizon, -math.inf), budget))
                if budget.exhausted:
                    break
            return findings
        self.prover, self.top = None, 0  # its memory is the others' again
        return findings

    def _merge(self, budget: Budget, findings: list[Finding]) -> None:
        self.spent, self.busy = self.spent + budget.spent, False
        self.schedule.budget.spend(budget.spent)
        for finding in findings:
            self.horizon += finding.finished
            self.schedule.adopt(finding.horizon, finding.better, finding.finished)
            if finding.horizon == self.task.horizon:
                report(finding, self.task.incumbent)
