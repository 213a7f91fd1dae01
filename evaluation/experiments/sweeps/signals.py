"""Keeping Ctrl-C out of steps that must not be left half done."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def ctrl_c_held() -> Iterator[None]:
    """Ctrl-C takes effect after the block, and never reaches a process that starts inside it."""
    pressed = []
    with ExitStack() as undo:
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
        if sys.platform != "win32":  # a new process inherits the mask
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    if pressed:
        signal.raise_signal(signal.SIGINT)
