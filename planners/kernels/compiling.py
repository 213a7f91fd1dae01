"""The time that Numba takes to compile kernels or to load them, which no time limit counts."""

import gc
import threading
import time
from collections.abc import Callable

from numba.core import event


class _Busy(event.Listener):
    def __init__(self) -> None:
        self.lock, self.depth, self.total = threading.Lock(), 0, 0.0
        self.collecting = False

    def on_start(self, _: object) -> None:
        with self.lock:
            if not self.depth:
                self.total -= time.perf_counter()
                self.collecting = gc.isenabled()
                gc.disable()  # compiling makes millions of objects, and collecting costs a fifth
            self.depth += 1

    def on_end(self, _: object) -> None:
        with self.lock:
            if self.depth == 1:
                self.total += time.perf_counter()
                if self.collecting:
                    gc.enable()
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
