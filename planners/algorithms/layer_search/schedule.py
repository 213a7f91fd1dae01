"""Which job comes next: for which horizon, by which move, and from which policies."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.processes import cores
from decpomdp.planners.algorithms.layer_search import moves, widths
from decpomdp.planners.algorithms.layer_search.cycles import SETTLING, repeat
from decpomdp.planners.algorithms.layer_search.folds import unrolled_fold
from decpomdp.planners.algorithms.layer_search.ladder import LONG, SHORT, Ladder, rungs
from decpomdp.planners.algorithms.layer_search.moves import Attempt
from decpomdp.planners.algorithms.layer_search.windows import solve_window
from decpomdp.planners.algorithms.starts import blind_policy, seed
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import Candidate, narrowed, tidied
from decpomdp.planners.jobs import Job, work_through
from decpomdp.planners.odds import Record
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow

TARGET_SHARE = 3  # of the work, against another rung of its length
GAIN, IN_VAIN = 1e-5, 4  # a job that gains a smaller share costs its rung so many times its work
TOO_EARLY = 10  # passes that a rung is set back while none is long enough to be spliced into it
ENDGAME, TARGET_JOBS = 0.8, 4  # the target gets all work from this share on, and so many jobs

# Jobs. They are short, so that what one finds soon reaches the others.
JOB_LAYERS, PASSES, FIRST_PASSES = 1600, (2, 60), (1, 6)  # the first gives a quick early result
JOB_WORK, JOB_SHARE = 1e8, 0.05  # a job ends after so much, or later this share of all so far
LARGEST_SHARE = 0.1  # of the whole budget, for one job
FIRST_GUESS, LEARNING_RATE = 1e5, 0.1  # of the work of one layer, which jobs then correct

# The odds of each move, before the model has had its say (odds.py).
ODDS = {
    "refine": 1.5,
    "polish": 1.0,
    "solve_window": 1.5,
    "tile": 1.0,
    "unrolled_fold": 2.0,
    "splice": 2.0,
    "repeat": 2.0,
    "reseed": 1.5,
    "restart": 0.4,
}
LONG_TILE = 6  # times the odds of a tiling, at a long horizon
SHORT_RESTART = 5  # times the odds of a restart, at a short one
# Fresh starts need many passes, and a window changes few steps. So past this horizon their odds
# fall with its square.
AFRESH = 40

Move = Callable[[Attempt], Candidate]


class LayerOrder(NamedTuple):
    attempt: Attempt
    move: Move
    refines: bool  # works on the best policy of its horizon, as a second job would do in vain
    estimate: float  # of its work

    def carry_out(self) -> Candidate | None:
        with contextlib.suppress(Stopped, MemoryError):
            return self.move(self.attempt)
        return None


def _name(move: Move) -> str:
    return str(getattr(move, "func", move).__name__)


class LayerSearch:
    def __init__(self, task: Task, budget: Budget, width: int | None) -> None:
        self.task, self.budget, self.width = task, budget, width
        self.ladder = Ladder(task.rng)
        self.charged = dict.fromkeys(rungs(task.horizon), 0.0)  # by horizon, with open orders
        self.jobs: Counter[int] = Counter()
        self.record = Record()
        self.refining: set[int] = set()
        self.ordered, self.layer_work = 0.0, FIRST_GUESS  # the work under way; that of one layer

    def has_more(self) -> bool:
        """A long horizon may take more than the budget, as the target must get its turn."""
        done = self.budget.spent + self.ordered >= self.budget.work
        return not (self.budget.reason or (done and self.jobs[self.task.horizon] >= TARGET_JOBS))

    def next_job(self) -> Job | None:
        if not self.has_more():
            return None
        order = self._next_order()
        return Job(order.carry_out, partial(self._merge, order))

    def _next_order(self) -> LayerOrder:
        first = not self.jobs
        horizon = self.task.horizon if first else self._neediest()
        move, refines = self._choose(horizon, first)
        used = int(self.ladder.best[horizon].policy.width.max()) if refines else 0
        width = widths.drawn(self.task, self.budget, self.width, used)
        passes = int(np.clip(JOB_LAYERS // horizon, *(FIRST_PASSES if first else PASSES)))
        work = min(max(JOB_WORK, JOB_SHARE * self.budget.spent), LARGEST_SHARE * self.budget.work)
        rng, rival = self.task.rng.spawn(1)[0], self.ladder.value(horizon)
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
        horizon, work = (
            order.attempt.horizon,
            order.attempt.budget.spent if found else order.estimate,
        )
        before = self.ladder.value(horizon)
        if found:
            self.ladder.offer(horizon, found)
        gained = found and found.value - GAIN * abs(found.value) > before
        if before > -math.inf:
            self.record.note(_name(order.move), work, bool(gained))
        price = 1 if gained or horizon == self.task.horizon else IN_VAIN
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
        """Take a policy from the exact search. A rung that it has solved gets no more jobs."""
        if found:
            room = widths.widest(self.task, self.budget, self.width)
            if found.policy.width.max() > room:
                policy, solved = narrowed(found.policy, room), False
                found = Candidate(policy, follow(self.task.tables, policy, Budget().meter).value)
            self.ladder.offer(horizon, found)
        if solved and horizon != self.task.horizon:
            self.charged[horizon] = math.inf

    def _neediest(self) -> int:
        """Work goes to the rungs in proportion to their length, to the short ones first."""
        target: int = self.task.horizon
        known = [horizon for horizon in self.ladder.best if horizon != target]
        if self.budget.used > ENDGAME and known:
            return target

        def need(horizon: int) -> tuple[float, int]:
            share = TARGET_SHARE if horizon == target else 1
            due = self.charged[horizon] / min(horizon, LONG) / share
            early = min(horizon, LONG / 2) > 2 * max(known, default=SHORT)
            return due + TOO_EARLY * self.layer_work * early, horizon

        return min(self.charged, key=need)

    def _choose(self, horizon: int, first: bool) -> tuple[Move, bool]:
        """A move, and whether it refines. A rung that lags catches up before it does any other."""
        if leader := self.ladder.new_leader(horizon):
            return partial(moves.catch_up, leader=leader, own=self.ladder.best.get(horizon)), False
        options = self._options(horizon)
        odds = np.array([odds * self.record.favour(_name(move)) for odds, move, _ in options])
        return options[0 if first else self.task.rng.choice(len(odds), p=odds / odds.sum())][1:]

    def _options(self, horizon: int) -> list[tuple[float, Move, bool]]:
        """Each possible move with its odds, and whether it refines."""
        options: list[tuple[float, Move, bool]] = []

        def add(move: Move, factor: float = 1, refines: bool = False) -> None:
            options.append((ODDS[_name(move)] * factor, move, refines))

        afresh = min(1, AFRESH / horizon) ** 2
        if horizon in self.ladder.best and horizon not in self.refining:
            policy = self.ladder.best[horizon].policy
            add(partial(moves.refine, policy=policy), refines=True)
            add(partial(moves.polish, policy=policy), horizon > 2 * moves.POLISHED[0], refines=True)
            add(partial(solve_window, policy=policy), afresh, refines=True)
        if horizon > 2 * SHORT and (shorter := self.ladder.shorter(horizon)):
            add(partial(moves.tile, parents=shorter), LONG_TILE if horizon > LONG else 1)
            add(partial(unrolled_fold, parents=shorter), horizon > LONG)
        if parents := self.ladder.parents(horizon):
            add(partial(moves.splice, parents=parents))
        add(repeat, (horizon >= 2 * SETTLING) * afresh)
        add(moves.reseed, afresh)
        add(moves.restart, (SHORT_RESTART if horizon <= SHORT else 1) * afresh)
        return options


def seeded(task: Task, budget: Budget, width: int | None) -> LayerSearch:
    """A schedule whose ladder has a first policy for the task's horizon."""
    schedule, first = LayerSearch(task, budget, width), blind_policy(task)
    schedule.spend(0.0)  # so that the work is reported even if the seed is the last of it
    with contextlib.suppress(MemoryError):  # jobs may get by with less
        seed(task, min(widths.widest(task, budget, width), moves.SEED_TREES))
    task.reserve(widths.job_bytes(task, 1), "the search")
    kept = task.incumbent.best
    best = Candidate(kept.layers, kept.value.mean) if kept and kept.layers else first
    fits = widths.job_bytes(task, int(best.policy.width.max())) <= budget.memory  # a start may not
    schedule.ladder.offer(task.horizon, best if fits else first)
    return schedule


def search_alone(task: Task, work: float) -> None:
    """Run this method by itself, on all cores, until it has done so much work."""
    search = seeded(task, task.budget.fork(work), None)
    work_through((search.next_job() for _ in itertools.count()), search.budget, cores())
    task.check()
