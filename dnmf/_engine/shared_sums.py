"""Partial sums that several tasks share, where memory has no room for one in each."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from numpy.typing import NDArray


class SharedSum:
    """An array to which some tasks add in turn, a block each, so that its bits never vary."""

    def __init__(self, array: NDArray, tasks: Iterable[int]) -> None:
        self.array = array
        self._waiting = deque(tasks)
        self._changed = threading.Condition()

    @contextmanager
    def turn(self, task: int) -> Iterator[NDArray]:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting[0] == task)
        try:
            yield self.array
        finally:
            with self._changed:
                self._waiting.rotate(-1)
                self._changed.notify_all()

    def leave(self, task: int) -> None:
        """Give up a task's turns. Every task must, however it ends."""
        with self._changed:
            self._waiting.remove(task)
            self._changed.notify_all()
