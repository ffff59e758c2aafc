"""Ctrl-C and SIGTERM end a fit between two blocks, where its state is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dnmf._errors import Interrupted


class Interruption:
    """The signal that a call has received, if any, which it acts on between two blocks."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._saving = False

    def check(self) -> None:
        if self.received and not self._saving:
            raise Interrupted(signal=self.received)

    def _handle(self, number: int, frame: Any) -> None:
        if self.received and number == signal.SIGINT:  # the user insists
            raise KeyboardInterrupt
        self.received = number

    @contextmanager
    def deferred(self, terminate: bool) -> Iterator[None]:
        """Note signals for `check` instead of acting on them at once."""
        numbers = [signal.SIGINT, signal.SIGTERM] if terminate else [signal.SIGINT]
        if threading.current_thread() is not threading.main_thread():
            numbers = []
        before = {n: h for n in numbers if (h := signal.getsignal(n)) not in (None, signal.SIG_IGN)}
        for number in before:
            signal.signal(number, self._handle)
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Let work that preserves the run go on to its end."""
        self._saving = True
        try:
            yield
        finally:
            self._saving = False
