"""Chooses the layer search's next job: its horizon, its move, and the policies to start from."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.planners.algorithms.layer_search import moves, widths
from decpomdp.planners.algorithms.layer_search.cycles import SETTLING_STEPS, repeat
from decpomdp.planners.algorithms.layer_search.horizons import (
    EVERY_HORIZON_BELOW,
    TILE_BEYOND,
    PolicyPool,
    planned_horizons,
)
from decpomdp.planners.algorithms.layer_search.moves import Attempt
from decpomdp.planners.algorithms.layer_search.windows import solve_window
from decpomdp.planners.algorithms.starts import blind_policy, seed
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import Candidate, narrowed, tidied
from decpomdp.planners.jobs import Job
from decpomdp.planners.odds import MoveRecord
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow

# Each horizon is charged for its jobs' work, and the one charged least for its length goes next.
TARGET_SHARE = 3  # the target gets so many times the work of another horizon of its length
LEAST_GAIN = 1e-5  # as a share of the value
NO_GAIN_PENALTY = 4  # a job that gains less is charged so many times its work
EARLY_PENALTY = 10  # passes, while no policy is long enough to be spliced for the horizon
TARGET_ONLY_FROM = 0.8  # the share of the budget after which the target gets all the work
FEWEST_TARGET_JOBS = 4

# Jobs are short, so that what one finds soon reaches the others.
JOB_LAYERS = 1600  # a job's passes times its horizon
PASSES = (2, 60)  # but no fewer or more passes than these
FIRST_PASSES = (1, 6)  # the first job gives a quick early result
JOB_WORK = 1e8  # a job ends after so much
JOB_SHARE = 0.05  # or after this share of all work so far, if that is more
LARGEST_SHARE = 0.1  # of the whole budget, for one job
FIRST_LAYER_WORK = 1e5  # a guess at the work of one layer of a pass
LEARNING_RATE = 0.1  # at which each job corrects that guess

# The prior odds of each move, by its function's name. odds.py adapts them to the model.
ODDS = {
    "refine": 1.5,
    "solve_window": 1.5,
    "tile": 1.0,
    "unrolled_fold": 2.0,
    "splice": 2.0,
    "repeat": 2.0,
    "restart": 0.4,
}
LONG_TILE_FACTOR = 6  # on the odds of a tiling, at a long horizon
SHORT_RESTART_FACTOR = 5  # on the odds of a restart, at a short one
# Fresh starts need many passes, and a window changes few steps. So past this horizon their odds
# fall with its square.
FRESH_STARTS_UP_TO = 40

LayerMove = Callable[[Attempt], Candidate]


class LayerOrder(NamedTuple):
    """A move to run as a job, with what the schedule needs to merge its result."""

    attempt: Attempt
    move: LayerMove
    refines: bool  # whether it edits its horizon's best policy, which only one job at a time does
    estimate: float  # of its work

    def carry_out(self) -> Candidate | None:
        with contextlib.suppress(Stopped, MemoryError):
            return self.move(self.attempt)
        return None


def _name(move: LayerMove) -> str:
    return str(getattr(move, "func", move).__name__)


class LayerSearch:
    def __init__(self, task: Task, budget: Budget, width: int | None) -> None:
        self.task, self.budget, self.width = task, budget, width
        self.pool = PolicyPool(task.rng)
        self.charged = dict.fromkeys(planned_horizons(task.horizon), 0.0)  # running jobs included
        self.jobs: Counter[int] = Counter()  # by horizon
        self.record = MoveRecord()
        self.refining: set[int] = set()  # the horizons whose best policy a job is editing
        self.ordered = 0.0  # the estimated work of the running jobs
        self.layer_work = FIRST_LAYER_WORK

    def has_more(self) -> bool:
        """Return whether a job is due. The target gets its fewest jobs even beyond the budget."""
        done = self.budget.spent + self.ordered >= self.budget.work
        return not (
            self.budget.reason or (done and self.jobs[self.task.horizon] >= FEWEST_TARGET_JOBS)
        )

    def next_job(self) -> Job | None:
        if not self.has_more():
            return None
        order = self._next_order()
        return Job(order.carry_out, partial(self._merge, order))

    def _next_order(self) -> LayerOrder:
        first = not self.jobs
        horizon = self.task.horizon if first else self._neediest()
        move, refines = self._choose(horizon, first)
        used = int(self.pool.best[horizon].policy.width.max()) if refines else 0
        width = widths.drawn(self.task, self.budget, self.width, used)
        passes = int(np.clip(JOB_LAYERS // horizon, *(FIRST_PASSES if first else PASSES)))
        work = min(max(JOB_WORK, JOB_SHARE * self.budget.spent), LARGEST_SHARE * self.budget.work)
        rng, rival = self.task.rng.spawn(1)[0], self.pool.value(horizon)
        attempt = Attempt(self.task, horizon, width, passes, rng, self.budget.fork(), work, rival)
        order = LayerOrder(attempt, move, refines, self.layer_work * horizon * passes)
        self.ordered += order.estimate
        self.charged[horizon] += order.estimate
        self.jobs[horizon] += 1
        if refines:
            self.refining.add(horizon)
        return order

    def _merge(self, order: LayerOrder, found: Candidate | None) -> None:
        task = self.task
        if found and found.value > task.incumbent.value and order.attempt.horizon == task.horizon:
            task.keep_layers(tidied(task.tables, found.policy), found.value)
        horizon = order.attempt.horizon
        work = order.attempt.budget.spent if found else order.estimate
        before = self.pool.value(horizon)
        if found:
            self.pool.offer(horizon, found)
        gained = found and found.value - LEAST_GAIN * abs(found.value) > before
        if before > -math.inf:
            self.record.note(_name(order.move), work, bool(gained))
        price = 1 if gained or horizon == self.task.horizon else NO_GAIN_PENALTY
        self.charged[horizon] += price * work - order.estimate
        self.spend(work)
        self.ordered -= order.estimate
        self.layer_work += LEARNING_RATE * (
            work / (horizon * order.attempt.passes) - self.layer_work
        )
        if order.refines:
            self.refining.remove(horizon)

    def spend(self, work: float) -> None:
        self.budget.spend(work)
        self.task.incumbent.details["work"] = self.budget.spent
        self.task.budget.progress = self.budget.used

    def adopt(self, horizon: int, found: Candidate | None, solved: bool) -> None:
        """Take a policy from the exact search. A solved horizon below the target gets no jobs."""
        if found:
            room = widths.widest(self.task, self.budget, self.width)
            if found.policy.width.max() > room:
                policy, solved = narrowed(found.policy, room), False
                found = Candidate(policy, follow(self.task.tables, policy, Budget().meter).value)
            self.pool.offer(horizon, found)
        if solved and horizon != self.task.horizon:
            self.charged[horizon] = math.inf

    def _neediest(self) -> int:
        """Return the horizon that has had least work for its length; of equals, the shortest."""
        target: int = self.task.horizon
        known = [horizon for horizon in self.pool.best if horizon != target]
        if self.budget.used > TARGET_ONLY_FROM and known:
            return target

        def need(horizon: int) -> tuple[float, int]:
            share = TARGET_SHARE if horizon == target else 1
            due = self.charged[horizon] / min(horizon, TILE_BEYOND) / share
            early = min(horizon, TILE_BEYOND / 2) > 2 * max(known, default=EVERY_HORIZON_BELOW)
            return due + EARLY_PENALTY * self.layer_work * early, horizon

        return min(self.charged, key=need)

    def _choose(self, horizon: int, first: bool) -> tuple[LayerMove, bool]:
        """Return a move, and whether it refines. A horizon that lags catches up first."""
        if leader := self.pool.new_leader(horizon):
            return partial(moves.catch_up, leader=leader, best=self.pool.best.get(horizon)), False
        options = self._options(horizon)
        odds = np.array([odds * self.record.odds_factor(_name(move)) for odds, move, _ in options])
        return options[0 if first else self.task.rng.choice(len(odds), p=odds / odds.sum())][1:]

    def _options(self, horizon: int) -> list[tuple[float, LayerMove, bool]]:
        """Return each possible move with its prior odds, and whether it refines."""
        options: list[tuple[float, LayerMove, bool]] = []

        def add(move: LayerMove, factor: float = 1, refines: bool = False) -> None:
            options.append((ODDS[_name(move)] * factor, move, refines))

        fresh_factor = min(1, FRESH_STARTS_UP_TO / horizon) ** 2
        if horizon in self.pool.best and horizon not in self.refining:
            policy = self.pool.best[horizon].policy
            add(partial(moves.refine, policy=policy), refines=True)
            add(partial(solve_window, policy=policy), fresh_factor, refines=True)
        if horizon > 2 * EVERY_HORIZON_BELOW and (shorter := self.pool.shorter(horizon)):
            add(
                partial(moves.tile, parents=shorter),
                LONG_TILE_FACTOR if horizon > TILE_BEYOND else 1,
            )
            add(partial(moves.unrolled_fold, parents=shorter), horizon > TILE_BEYOND)
        if parents := self.pool.parents(horizon):
            add(partial(moves.splice, parents=parents))
        add(repeat, (horizon >= 2 * SETTLING_STEPS) * fresh_factor)
        add(
            moves.restart,
            (SHORT_RESTART_FACTOR if horizon <= EVERY_HORIZON_BELOW else 1) * fresh_factor,
        )
        return options


def seeded_layer_search(
    task: Task, budget: Budget, width: int | None, by_mbdp: bool = True
) -> LayerSearch:
    """Return a search whose pool has a first policy for the task's horizon."""
    search, blind = LayerSearch(task, budget, width), blind_policy(task)
    search.spend(0.0)  # so that the work is reported even if the seed is the last of it
    with contextlib.suppress(MemoryError):  # jobs may get by with less
        if by_mbdp:
            seed(task, min(widths.widest(task, budget, width), moves.SEED_TREES))
    task.reserve(widths.job_bytes(task, 1), "the search")
    kept = task.incumbent.best
    best = Candidate(kept.layers, kept.value.mean) if kept and kept.layers else blind
    # The user's start may be too wide for the memory.
    fits = widths.job_bytes(task, int(best.policy.width.max())) <= budget.memory
    search.pool.offer(task.horizon, best if fits else blind)
    return search
