"""A thread that ends the process shortly after a signal, even while the main thread is inside a compiled kernel."""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable
lazy import multiprocessing

from . import terminal

type DeadlineAction = Callable[[signal.Signals], int]
"""Reports what the main thread has not, and returns the exit status."""

STOP_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
STATE_LOCK = threading.RLock()
"""Held while changing or saving the state that the actions at the deadline read."""
# The rest of two seconds is for the action and for the exit.
_DEADLINE_SECONDS = 1.1
_OUTPUT_TIMEOUT_SECONDS = 0.3


def report_stop(received_signal: signal.Signals) -> int:
    """Print the name of the signal, and return the conventional exit status."""
    terminal.print_message("Stopped", f"by {received_signal.name}.")
    return 128 + received_signal


_save: Callable[[], None] = lambda: None  # noqa: E731
_report: DeadlineAction = report_stop


def set_deadline_actions(report: DeadlineAction = report_stop, save: Callable[[], None] = lambda: None) -> None:
    """Set what happens at the deadline. `save` always completes. `report` is abandoned if its output blocks."""
    global _report, _save
    with STATE_LOCK:
        _report, _save = report, save


def start_watchdog() -> None:
    """Start the thread. Only a process that runs nothing but the command may call this."""
    # Python's handlers wait for the main thread, but the signal's number is written to this socket at once.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=_exit_after_signal, args=(reader,), daemon=True).start()


def _exit_after_signal(reader: socket.socket) -> None:
    while (received_signal := signal.Signals(reader.recv(1)[0])).name not in STOP_SIGNAL_NAMES:
        pass
    time.sleep(_DEADLINE_SECONDS)
    exit_statuses = [128 + received_signal]
    # The lock is never released, so the main thread changes nothing after the save.
    STATE_LOCK.acquire()
    try:
        _save()

        def report() -> None:
            with contextlib.suppress(OSError):
                terminal.remove_progress_bars()
                exit_statuses.append(_report(received_signal))

        for process in multiprocessing.active_children():
            process.kill()
        thread = threading.Thread(target=report, daemon=True)
        thread.start()
        thread.join(_OUTPUT_TIMEOUT_SECONDS)
    finally:
        os._exit(exit_statuses[-1])
