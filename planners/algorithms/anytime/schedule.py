"""Which job comes next: for which horizon, by which move, and from which policies."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.algorithms.anytime import moves, widths
from decpomdp.planners.algorithms.anytime.cycles import SETTLING, repeat
from decpomdp.planners.algorithms.anytime.moves import Job
from decpomdp.planners.algorithms.anytime.odds import Record
from decpomdp.planners.algorithms.anytime.windows import solve_window
from decpomdp.planners.budget import Budget, Stopped
from decpomdp.planners.graphs import narrowed
from decpomdp.planners.incumbent import Candidate
from decpomdp.planners.kernels.types import Layers
from decpomdp.planners.task import Task
from decpomdp.planners.values.exact import follow

NARROWEST_SHARE = 0.55  # of the widest layer: jobs draw from the upper range, for variety

# The ladder. Short rungs are cheap to solve well, and splices carry that up to the target.
SHORT, LONG = 12, 200  # it has every horizon up to the one; past the other we tile
TILE_FROM = 130  # the rungs then lie below half of this, which holds a rhythm several times over
TARGET_SHARE = 3  # of the work, against another rung of its length
GAIN, IN_VAIN = 1e-5, 4  # a job that gains a smaller share costs its rung so many times its work
TOO_EARLY = 10  # passes that a rung is set back while none is long enough to be spliced into it
ENDGAME, TARGET_JOBS = 0.8, 4  # the target gets all work from this share on, and so many jobs

# Jobs. They are short, so that what one finds soon reaches the others.
JOB_LAYERS, PASSES, FIRST_PASSES = 1600, (2, 60), (1, 6)  # the first gives a quick early result
JOB_WORK, JOB_SHARE = 3e8, 0.1  # a job ends after so much, or later after this share of all so far
FIRST_GUESS, LEARNING_RATE = 1e5, 0.1  # of the work of one layer, which jobs then correct
PAIRS, PAIR_LAYERS = 8, 2000  # the most pairs of parents that one splice tries, and their steps

# The odds of the moves, before the model has had its say (odds.py). Fresh starts need many passes,
# and a window changes few steps, so past AFRESH steps their odds fall with the horizon's square.
REFINE, POLISH, SPLICE, RESEED, WINDOW, REPEAT = 1.5, 1.0, 2.0, 1.5, 1.5, 2.0
TILE, LONG_TILE, RESTART, SHORT_RESTART, AFRESH = 1.0, 6.0, 0.4, 2.0, 40

Move = Callable[[Job], Candidate]


class Order(NamedTuple):
    job: Job
    move: Move
    refines: bool  # works on the best policy of its horizon, as a second job would do in vain
    estimate: float  # of its work

    def carry_out(self) -> Candidate | None:
        with contextlib.suppress(Stopped, MemoryError):
            return self.move(self.job)
        return None


def _name(move: Move) -> str:
    return str(getattr(move, "func", move).__name__)


def ladder(horizon: int) -> list[int]:
    """The horizons to plan for, each within reach of a splice of two shorter ones, or of a tiling.

    Neighbours come in threes, since a rhythm may suit one horizon and not the next.
    """
    rungs, top = (
        {horizon, *range(3, min(horizon, SHORT))},
        horizon if horizon <= LONG else TILE_FROM,
    )
    while top > SHORT:
        top = math.ceil(top / 2) + 2
        rungs.update([top, top - 1, top - 2])
    return sorted(rungs)


class Schedule:
    def __init__(self, task: Task, budget: Budget, width: int | None) -> None:
        self.task, self.budget, self.width = task, budget, width
        self.best: dict[int, Candidate] = {}  # by horizon
        self.charged = dict.fromkeys(ladder(task.horizon), 0.0)  # by horizon, with open orders
        self.jobs: Counter[int] = Counter()
        self.record = Record()
        self.refining: set[int] = set()
        self.ordered, self.layer_work = 0.0, FIRST_GUESS  # the work under way; that of one layer

    def has_more(self) -> bool:
        """A long horizon may take more than the budget, as the target must get its turn."""
        done = self.budget.spent + self.ordered >= self.budget.work
        return not (self.budget.reason or (done and self.jobs[self.task.horizon] >= TARGET_JOBS))

    def next_order(self) -> Order:
        rng, first = self.task.rng, not self.jobs
        widest = widths.widest(self.task, self.budget, self.width)
        horizon = self.task.horizon if first else self._neediest()
        width = int(rng.integers(math.ceil(NARROWEST_SHARE * widest), widest + 1))
        passes = int(np.clip(JOB_LAYERS // horizon, *(FIRST_PASSES if first else PASSES)))
        options = self._options(horizon)
        odds = np.array([odds * self.record.favour(_name(move)) for odds, move, _ in options])
        _, move, refines = options[0 if first else rng.choice(len(odds), p=odds / odds.sum())]
        work = min(max(JOB_WORK, JOB_SHARE * self.budget.spent), JOB_SHARE * self.budget.work)
        job = Job(self.task, horizon, width, passes, rng.spawn(1)[0], self.budget.fork(), work)
        order = Order(job, move, refines, self.layer_work * horizon * passes)
        self.ordered += order.estimate
        self.charged[horizon] += order.estimate
        self.jobs[horizon] += 1
        if refines:
            self.refining.add(horizon)
        return order

    def merge(self, order: Order, found: Candidate | None) -> None:
        horizon, work = order.job.horizon, order.job.budget.spent if found else order.estimate
        before = self.best[horizon].value if horizon in self.best else -math.inf
        if found and found.value > before:
            self.best[horizon] = found
        gained = found and found.value - GAIN * abs(found.value) > before
        if before > -math.inf:
            self.record.note(_name(order.move), work, bool(gained))
        price = 1 if gained or horizon == self.task.horizon else IN_VAIN
        self.charged[horizon] += price * work - order.estimate
        self.spend(work)
        self.ordered -= order.estimate
        self.layer_work += LEARNING_RATE * (work / (horizon * order.job.passes) - self.layer_work)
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
            if horizon not in self.best or found.value > self.best[horizon].value:
                self.best[horizon] = found
        if solved and horizon != self.task.horizon:
            self.charged[horizon] = math.inf

    def _neediest(self) -> int:
        """Work goes to the rungs in proportion to their length, to the short ones first."""
        target = self.task.horizon
        known = [horizon for horizon in self.best if horizon != target]
        if self.budget.used > ENDGAME and known:
            return target

        def need(horizon: int) -> tuple[float, int]:
            share = TARGET_SHARE if horizon == target else 1
            due = self.charged[horizon] / min(horizon, LONG) / share
            early = min(horizon, LONG / 2) > 2 * max(known, default=SHORT)
            return due + TOO_EARLY * self.layer_work * early, horizon

        return min(self.charged, key=need)

    def _options(self, horizon: int) -> list[tuple[float, Move, bool]]:
        """Each possible move with its odds, and whether it refines."""
        options, afresh = list[tuple[float, Move, bool]](), min(1, AFRESH / horizon) ** 2
        if horizon in self.best and horizon not in self.refining:
            policy, windows = self.best[horizon].policy, horizon > 2 * moves.POLISHED[0]
            options.append((REFINE, partial(moves.refine, policy=policy), True))
            options.append((POLISH * windows, partial(moves.polish, policy=policy), True))
            options.append((WINDOW * afresh, partial(solve_window, policy=policy), True))
        if horizon > 2 * SHORT and (shorter := self._shorter(horizon)):
            odds = LONG_TILE if horizon > LONG else TILE
            options.append((odds, partial(moves.tile, parents=shorter), False))
        if parents := self._parents(horizon):
            options.append((SPLICE, partial(moves.splice, parents=parents), False))
        rival = self.best[horizon].value if horizon in self.best else -math.inf
        odds = SHORT_RESTART if horizon <= SHORT else RESTART
        options.append(
            (REPEAT * (horizon >= 2 * SETTLING) * afresh, partial(repeat, rival=rival), False)
        )
        options.append((RESEED * afresh, moves.reseed, False))
        return [*options, (odds * afresh, moves.restart, False)]

    def _merits(self) -> tuple[Ints, Floats]:
        """The horizons with a policy, and odds that favour those above the line through all."""
        known = np.array(sorted(self.best))
        merit, fitted = np.array([self.best[own].value for own in known.tolist()]), known <= LONG
        if fitted.sum() > 2:
            merit -= np.polyval(np.polyfit(known[fitted], merit[fitted], 1), known)
        return known, 1 / (1.0 + np.argsort(np.argsort(-merit)))

    def _shorter(self, horizon: int) -> list[Candidate]:
        """A few policies to tile. A longer one shows more of its rhythm, but costs more to try."""
        known, odds = self._merits()
        odds *= np.where(2 * known <= horizon, known, 0)
        if not odds.any():
            return []
        drawn = self.task.rng.choice(known, PAIRS if horizon > LONG else 2, p=odds / odds.sum())
        return [self.best[own] for own in drawn.tolist()]

    def _parents(self, horizon: int) -> list[tuple[Layers, Layers]]:
        """A few heads, each with a tail that is long enough. None lies far past the next rung up,
        and half the time the horizon's own policy stays out, so that it cannot crowd out others."""
        rng, (known, odds) = self.task.rng, self._merits()
        odds *= (known <= 2 * horizon + 4) & ((known != horizon) | (rng.random() < 0.5))
        pair_odds = np.outer(odds, odds) * (known[:, None] + known >= horizon)
        pair_odds[np.ix_(known == horizon, known == horizon)] = 0
        most = min(PAIRS, 1 + PAIR_LAYERS // horizon, int(np.count_nonzero(pair_odds)))
        if not most:
            return []
        chances = pair_odds.ravel() / pair_odds.sum()
        drawn = rng.choice(len(chances), rng.integers(1, most + 1), replace=False, p=chances)
        pairs = known[np.column_stack(np.divmod(drawn, len(known)))].tolist()
        return [(self.best[head].policy, self.best[tail].policy) for head, tail in pairs]
