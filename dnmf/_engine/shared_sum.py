"""One product with Vᵀ, to which all threads of a process add.

The threads follow each other down the sum's rows, a stripe apart. So they all add at once, and each
row still gets its terms in a fixed order.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from numpy.typing import NDArray

from dnmf._matrix.blocks import Block

AddProduct = Callable[[Block, NDArray], None]  # adds a transposed block times its rows of a factor


class SharedSum:
    """An array to which so many tasks add in turn, a block each."""

    def __init__(self, array: NDArray, tasks: int) -> None:
        self.array = array
        # How many blocks each task has added, and how many rows of its next one.
        self._progress: list[tuple[float, int]] = [(0, 0)] * tasks
        self._reached = [0] * tasks
        self._changed = threading.Condition()

    @contextmanager
    def turns(self, task: int) -> Iterator[AddProduct]:
        """Let one task add. Every task must enter this, or the others would wait for it."""
        try:
            yield partial(self._add, task)
        finally:
            self._advance(task, math.inf, 0)

    def _add(self, task: int, block: Block, X: NDArray) -> None:
        self._reached[task] = 0
        block.add_transposed_times(X, self.array, partial(self._reach, task))
        self._advance(task, self._progress[task][0] + 1, 0)

    def _reach(self, task: int, stop: int) -> None:
        blocks = self._progress[task][0]

        def is_free() -> bool:
            return all(
                progress >= (blocks - (other > task), stop)
                for other, progress in enumerate(self._progress)
                if other != task
            )

        self._advance(task, blocks, self._reached[task])
        self._reached[task] = stop
        with self._changed:
            self._changed.wait_for(is_free)

    def _advance(self, task: int, blocks: float, rows: int) -> None:
        with self._changed:
            self._progress[task] = blocks, rows
            self._changed.notify_all()
