"""The time that Numba takes to compile kernels or to load them, which no time limit counts."""

import threading
import time
from collections.abc import Callable

from numba.core import event


class _Busy(event.Listener):
    def __init__(self) -> None:
        self.lock, self.depth, self.total = threading.Lock(), 0, 0.0

    def on_start(self, _: object) -> None:
        with self.lock:
            self.total -= 0 if self.depth else time.perf_counter()
            self.depth += 1

    def on_end(self, _: object) -> None:
        with self.lock:
            self.total += time.perf_counter() if self.depth == 1 else 0
            self.depth = max(self.depth - 1, 0)

    def other_time(self) -> float:
        with self.lock:
            return -self.total if self.depth else time.perf_counter() - self.total


_BUSY = _Busy()
event.register("numba:compiler_lock", _BUSY)  # type: ignore[no-untyped-call]


def stopwatch() -> Callable[[], float]:
    """A clock that starts at 0, and stands still while Numba is busy."""
    began = _BUSY.other_time()
    return lambda: _BUSY.other_time() - began
