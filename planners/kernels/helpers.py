"""Helper processes, which in a first run compile the kernels that a planner will need later.

The planner's own process compiles what it needs first. Meanwhile each helper compiles some parts
into the cache (planners/precompile.py), and the planner waits only when it comes to one of those.
"""

import contextlib
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence

from decpomdp.planners.kernels import cache

# For each part, what the names of its kernels' modules contain.
MODULES = {
    "search": (".search.", ".clusters"),
    "cycles": (".cycles",),
    "bounds": (".pomdp.",),
    "ascent": (".ascent.",),
    "selection": (".selection",),
    "evaluation": (),  # for the caller, after planning
}
# The parts of each helper, for one helper, for two, and so on. All processes get about equal work.
LOCAL_SEARCH = (
    ("search bounds cycles evaluation",),
    ("search evaluation", "ascent cycles bounds"),
    ("search", "ascent cycles", "selection bounds evaluation"),
)
MBDP = (("selection evaluation",),)
POLL = 0.05  # seconds between looks into the cache


@contextlib.contextmanager
def helpers(plans: Sequence[Sequence[str]], cores: int) -> Iterator[None]:
    """Within this block, the first kernel that is missing from the cache starts the helpers."""
    is_worker = multiprocessing.parent_process() is not None  # its siblings keep the cores busy
    waiting = [] if is_worker or cores < 2 or not plans else [*plans[: cores - 1][-1]]
    started: dict[str, subprocess.Popen[bytes]] = {}

    def wait_for(module: str, is_cached: Callable[[], bool]) -> None:
        with contextlib.suppress(OSError):
            while waiting:
                parts = waiting.pop()
                started[parts] = _start(parts)
        for parts, process in [*started.items()]:
            if any(mark in module for part in parts.split() for mark in MODULES[part]):
                while process.poll() is None and not is_cached():
                    time.sleep(POLL)

    cache.waiters.append(wait_for)
    try:
        yield
    finally:
        cache.waiters.remove(wait_for)
        waiting.clear()
        for process in [*started.values()]:
            process.kill()
            process.communicate()


def _start(parts: str) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", "decpomdp.planners.precompile", *parts.split()]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
