"""Graceful shutdown on SIGINT, SIGTERM and SIGHUP."""

import contextlib
import math
import signal
import threading
import time
from typing import Self

from .watchdog import STOP_SIGNAL_NAMES

# Wrappers such as `timeout` deliver one signal twice: to the process and to its group.
_DEBOUNCE_SECONDS = 0.5


class SignalInterrupt(KeyboardInterrupt):
    """A signal requested termination."""

    def __init__(self, received_signal: signal.Signals) -> None:
        super().__init__(received_signal)
        self.received_signal = received_signal


class SignalHandler:
    """A context manager that defers the first signal until `raise_if_signalled`. A second signal raises at once.

    It raises only between bytecodes. `watchdog.py` ends the process if that takes too long.
    """

    def __init__(self, *, defers_first_signal: bool = True) -> None:
        self.received_signal: signal.Signals | None = None
        self.defers_first_signal = defers_first_signal
        self._debounce_deadline = math.inf
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if threading.current_thread() is not threading.main_thread():
            return self
        for name in STOP_SIGNAL_NAMES:
            number = getattr(signal, name, None)
            # Under nohup, SIGHUP stays ignored.
            if number is None or (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                continue
            previous_handler = signal.signal(number, self._handle_signal)
            self._cleanup.callback(signal.signal, number, previous_handler)
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _handle_signal(self, number: int, frame: object) -> None:
        is_first, now = self.received_signal is None, time.monotonic()
        if is_first:
            self.received_signal = signal.Signals(number)
            self._debounce_deadline = now + _DEBOUNCE_SECONDS
        if now > self._debounce_deadline or (is_first and not self.defers_first_signal):
            self._debounce_deadline = now + _DEBOUNCE_SECONDS
            self.raise_if_signalled()

    def raise_if_signalled(self) -> None:
        if self.received_signal is not None:
            raise SignalInterrupt(self.received_signal)
