"""How many worker processes to start, and how to make them end with their parent."""

import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.connection import wait

MOST_PROCESSES = 1024  # more is a slip of the finger, which would exhaust the machine
MOST_PROCESSES_ON_WINDOWS = 61  # it waits for no more than 63 handles, and Python needs two


def cores() -> int:
    """Count the cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_processes(processes: int) -> int:
    """Cap a number of worker processes at what the system can wait for."""
    return min(processes, MOST_PROCESSES_ON_WINDOWS) if sys.platform == "win32" else processes


def end_with_parent() -> None:
    """Make this worker ignore Ctrl-C, and exit when its parent ends, even by a kill."""

    def watch() -> None:
        wait([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
