"""What a planner is given, and where it leaves what it finds."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from decpomdp.envs.models.model import Model
from decpomdp.planners.graphs import follow, tidied
from decpomdp.planners.kernels.mdp import mdp_values
from decpomdp.planners.kernels.types import Course, Floats, Graph
from decpomdp.planners.values.tables import tables_of

GIGABYTE = 2**30
MEMORY_LIMIT = 4.0  # in GB; a fixed default, so that results do not depend on the machine
SECOND = 1e9  # work is counted in multiply-adds, and about so many are done in one
INTERPRETER_BYTES = 300 * 2**20  # Python with NumPy and Numba loaded


class Stopped(Exception):
    """Ends a planner early. Whatever it has offered stands."""


class OutOfRoom(Stopped):
    """The next step would pass the memory limit. The message says what needs how much."""


class Status(NamedTuple):
    """What a progress callback receives."""

    done: float  # the share of the work, from 0 to 1
    value: float  # -inf until there is a policy
    upper_bound: float


class Task:
    """One call of solve. A planner reads the tables, offers policies and calls check() often."""

    def __init__(
        self,
        model: Model,
        horizon: int,
        seed: int = 0,
        time_limit: float | None = None,
        memory_limit: float = MEMORY_LIMIT,
        target: float | None = None,
    ) -> None:
        self.clock: Callable[[], float] = _stopwatch()
        self.model, self.tables, self.horizon = model, tables_of(model), horizon
        self.rng = np.random.default_rng(seed)
        self.time_limit, self.memory_limit, self.target = time_limit, memory_limit, target
        self.stop = np.zeros(1, dtype=bool)  # long kernels watch this
        self.reason = "finished"
        self.graph: Graph | None = None
        self.value, self.upper_bound = -math.inf, math.inf
        self.history: list[tuple[float, float]] = []  # (seconds, value) at each improvement
        self.bounds: dict[str, float] = {}  # by kind
        self.details: dict[str, Any] = {}
        self.done = 0.0

    @property
    def tolerance(self) -> float:
        """Values that differ by less than this count as equal."""
        discount = self.tables.discount
        steps = self.horizon if discount == 1 else min(self.horizon, 1 / (1 - discount))
        return 10 * self.tables.noise * steps

    @property
    def proven(self) -> bool:
        slack = 2 * self.tolerance + 1e-13 * abs(self.value)
        return self.graph is not None and self.value >= self.upper_bound - slack

    @cached_property
    def memory(self) -> float:
        """The bytes that the planner may use."""
        held = 2 * sum(part.nbytes for part in self.model.table)
        limit = self.memory_limit * GIGABYTE
        return max(limit - held - INTERPRETER_BYTES, limit / 4)

    @cached_property
    def mdp_values(self) -> Floats:
        """[steps to go, state] in the underlying MDP, for as many steps as are quickly done."""
        work = SECOND * min((self.time_limit or math.inf) / 10, 1)
        steps = min(
            self.horizon,
            work / len(self.tables.probability),
            self.memory / 80 / len(self.tables.start),
        )
        return mdp_values(self.tables, max(int(steps), 1), self.stop)

    def entries_a_step(self, share: float) -> int:
        """How many entries of each step's occupancy fit into a share of the memory."""
        entry_bytes = 3 * 8 * (len(self.tables.actions) + 2)  # arrays grow by doubling
        return int(np.clip(share * self.memory / entry_bytes / self.horizon, 4, 20_000))

    def offer(self, graph: Graph, most: int = 1, **details: Any) -> Course:
        """Evaluate a policy exactly. If it is the best so far, keep it and the details about it."""
        course = follow(self.tables, graph, most, None if self.graph is None else self.stop)
        if course.value > self.value:
            self.keep(tidied(graph, course.visited), course.value)
            self.details |= details
        self.check()
        return course

    def keep(self, graph: Graph, value: float) -> None:
        """Make a tidy policy of known value the result."""
        self.graph, self.value = graph, value
        self.history.append((self.clock(), value))
        if self.target is not None and value >= self.target - self.tolerance:
            self.halt("target")
        if self.proven:
            self.halt("optimal")

    def tighten(self, bound: float) -> None:
        self.upper_bound = min(self.upper_bound, bound)
        if self.proven:
            self.halt("optimal")

    def halt(self, reason: str) -> None:
        if not self.stop[0]:
            self.reason, self.stop[0] = reason, True

    def check(self) -> None:
        if self.stop[0]:
            raise Stopped

    def reserve(self, size: float, what: str) -> None:
        """Stop, before allocating, if so many bytes would pass the memory limit."""
        if size > self.memory:
            raise OutOfRoom(f"{what} would take {gigabytes(size)}")

    def seconds_left(self) -> float:
        return max((self.time_limit or math.inf) - self.clock(), 0.01)

    def status(self) -> Status:
        timed = self.clock() / self.time_limit if self.time_limit else 0.0
        return Status(min(max(self.done, timed), 1.0), self.value, self.upper_bound)


def gigabytes(size: float) -> str:
    return f"{size / GIGABYTE:.3g} GB" if size < 1e300 else "more than 1e+290 GB"


def _stopwatch() -> Callable[[], float]:
    began = time.perf_counter()
    return lambda: time.perf_counter() - began
