"""What a search may use: time, work and memory. It also carries the signal to stop.

Work is counted, not timed, so that runs repeat. Its unit is a multiply-add.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from decpomdp.core.arrays import Flags, Floats
from decpomdp.planners.kernels.compiling import stopwatch
from decpomdp.planners.kernels.types import Meter

GIGABYTE = 2**30
SECOND = 1e9  # about the work that is done in one second


class Stopped(Exception):
    """Ends a planner early. Whatever it has offered stands."""


class OutOfRoom(MemoryError):
    """The next step would pass the memory limit. The message says what needs how much."""


@dataclass(eq=False)
class Budget:
    """The limits of a search, and the work that it has spent.

    A part of a budget shares its clock and its stop signal, and what it spends counts for both.
    """

    seconds: float = math.inf  # on the clock, when the work is stopped
    memory: float = math.inf  # the bytes that are free
    clock: Callable[[], float] = field(default_factory=stopwatch)
    progress: float = 0.0  # the share that is done, as far as the planner can tell
    _begin: float = 0.0
    _end: float = math.inf
    _since: float = 0.0  # on the clock
    _spent: Floats = field(default_factory=lambda: np.zeros(1))
    _stop: Flags = field(default_factory=lambda: np.zeros(1, bool))
    _reasons: list[str] = field(default_factory=list)

    @staticmethod
    def of(meter: Meter, memory: float) -> "Budget":
        """Return a budget that stops with a meter, and counts its work there."""
        return Budget(memory=memory, _end=meter.limit, _spent=meter.spent, _stop=meter.stop)

    def part(self, work: float) -> "Budget":
        """Return a part with at most this much of the work that is left."""
        now = self._spent.item()
        return replace(self, _begin=now, _end=min(self._end, now + work))

    def share(self, fraction: float) -> "Budget":
        return self.part(fraction * self.left)

    def stretch(self, fraction: float) -> "Budget":
        """Return a part with this share of the work that is left, and of the time."""
        now = self.clock()
        part = self.part(max(fraction * (self.work - self.spent), 1))
        return replace(part, seconds=now + fraction * (self.seconds - now), _since=now)

    def fork(self, work: float = math.inf) -> "Budget":
        """Return a budget for another thread. It counts apart, until its owner spends that here."""
        return replace(self, _begin=0.0, _end=work, _spent=np.zeros(1))

    @property
    def meter(self) -> Meter:
        return Meter(self._stop, self._spent, self._end)

    def spend(self, work: float) -> None:
        self._spent[0] = self._spent.item() + work

    @property
    def work(self) -> float:
        return self._end - self._begin

    @property
    def spent(self) -> float:
        return self._spent.item() - self._begin

    @property
    def left(self) -> float:
        """The work that is left, or that the time still allows."""
        return min(self.work - self.spent, SECOND * (self.seconds - self.clock()))

    @property
    def used(self) -> float:
        """The share of the work or of the time that is gone."""
        time = self.seconds - self._since
        timed = (self.clock() - self._since) / time if time > 0 else 1
        return max(self.spent / self.work if self.work > 0 else 1, timed)

    @property
    def exhausted(self) -> bool:
        """Whether the work is spent or was stopped. Kernels apply the same test."""
        return bool(self._stop[0]) or self._spent.item() > self._end

    @property
    def reason(self) -> str | None:
        """Why the work was stopped, if it was."""
        return self._reasons[0] if self._reasons else None

    @property
    def interrupted(self) -> bool:
        return "interrupted" in self._reasons

    def halt(self, reason: str) -> None:
        if reason not in self._reasons:
            self._reasons.append(reason)
        self._stop[0] = True

    def check_clock(self) -> None:
        if self.clock() >= self.seconds:
            self.halt("time limit")

    def check(self) -> None:
        if self._stop[0]:
            raise Stopped

    def reserve(self, size: float, what: str, keep: bool = False) -> None:
        """Raise OutOfRoom unless `size` bytes are free. With `keep` they stay taken."""
        if size > self.memory:
            amount = f"{size / GIGABYTE:.3g}" if size < 1e300 else "more than 1e+290"
            raise OutOfRoom(f"{what} would take {amount} GB")
        if keep:
            self.memory -= size
