"""What pools of worker processes share."""

import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.connection import wait

MOST_PROCESSES = 1024  # more is a slip of the finger, which would exhaust the machine
WINDOWS_PROCESSES = 61  # Windows waits for no more than 63 handles, and Python needs two


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable(processes: int) -> int:
    return min(processes, WINDOWS_PROCESSES) if sys.platform == "win32" else processes


def end_with_parent() -> None:
    """In a worker: leave Ctrl-C to the parent, and end when that does, however it ends."""

    def watch() -> None:
        wait([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
