"""Tasks on Dask's threads in this process."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import dask.threaded
import numpy as np
from numpy.typing import NDArray

from dnmf._data.matrix import Matrix, Span
from dnmf._engine import passes
from dnmf._engine.buffers import Pool
from dnmf._engine.checksums import Checksums
from dnmf._engine.passes import Job, Partial
from dnmf._engine.plan import Plan, cache_bytes
from dnmf._engine.shares import Share, deal
from dnmf._visits import Rows, Sums

Task = Callable[[Iterable[Span]], Partial]
_SLAB_ROWS = 4096
_WORK_FOR_A_THREAD = 2_000_000  # multiply-adds of one sweep


class Threads:
    """The client's cores. `check` is called between blocks, and raises to end a pass early."""

    def __init__(self, count: int, dtype: np.dtype, check: Callable[[], None]) -> None:
        self.count, self.pool, self.check = count, Pool(dtype), check
        self._executor = ThreadPoolExecutor(count, "dnmf")

    def close(self) -> None:
        self._executor.shutdown()
        self.pool.clear()

    def reduce(self, tasks: Sequence[tuple[Task, list[Span]]]) -> Partial:
        """Run each task over its spans, and add the results pairwise, in a fixed order."""
        errors: list[tuple[int, BaseException]] = []
        failed = threading.Event()

        def guarded(spans: list[Span]) -> Iterator[Span]:
            for span in spans:
                self.check()
                yield span
                if failed.is_set():
                    return

        if len(tasks) == 1:
            return tasks[0][0](guarded(tasks[0][1]))

        def leaf(index: int) -> Partial | None:
            # Raising here would return to the caller while other tasks still write.
            try:
                return tasks[index][0](guarded(tasks[index][1]))
            except BaseException as error:
                errors.append((index, error))
                failed.set()
                return None

        def join(left: Partial, right: Partial) -> Partial | None:
            return None if errors else passes.merge(left, right, in_place=True)

        graph: dict[Any, Any] = {f"leaf-{i}": (partial(leaf, i),) for i in range(len(tasks))}
        keys = list(graph)
        while len(keys) > 1:
            left, right, *keys = *keys, f"sum-{len(graph)}"
            graph[keys[-1]] = (join, left, right)
        try:
            total = dask.threaded.get(graph, keys[0], pool=self._executor)
        finally:
            failed.set()
        if errors:
            raise min(errors, key=lambda pair: pair[0])[1]
        return total

    def slabs(self, rows: int, width: int) -> list[list[Span]]:
        """Even runs of whole tiles for each thread that the work can keep busy."""
        threads = max(min(self.count, rows * width * width // _WORK_FOR_A_THREAD), 1)
        count, tiles = threads * -(-rows // (threads * _SLAB_ROWS)), -(-rows // 64)
        edges = sorted({min(tiles * i // count * 64, rows) for i in range(count + 1)})
        return [hand for hand in deal(list(pairwise(edges)), threads) if hand]

    def solve(self, jobs: list[Job], rows: int, width: int) -> Partial:
        """Jobs that need nothing more from V."""

        def task(spans: Iterable[Span]) -> Partial:
            return passes.stream(spans, None, jobs, None, 0, self.pool)

        return self.reduce([(task, hand) for hand in self.slabs(rows, width)])

    def each(self, task: Callable[..., Partial], spans: list[Span], *args: Any) -> Partial:
        hands = filter(None, deal(spans, self.count))
        return self.reduce([(lambda hand: task(hand, *args), hand) for hand in hands])


class Embedded:
    """Passes over V without a cluster. Products and solves share each block's one reading."""

    def __init__(self, matrix: Matrix, plan: Plan, edges: list[int], threads: Threads) -> None:
        self._threads, self._near_rows, self.each = threads, matrix.layout.shape[1], threads.each
        hands = [hand for hand in deal(list(pairwise(edges)), plan.tasks) if hand]
        cache = cache_bytes(plan, edges[-1]) / len(hands)
        dtype, self._checksums = threads.pool.dtype, Checksums()
        self._shares = [Share(matrix, hand, dtype, plan.limits.nbytes, cache) for hand in hands]

    def stream(self, jobs: list[Job], Y: NDArray | None, reads: bool) -> Partial:
        def task(share: Share, spans: Iterable[Span]) -> Partial:
            blocks = share.blocks() if reads else None
            return passes.stream(spans, blocks, jobs, Y, self._near_rows, self._threads.pool)

        return self._reduce(task)

    def scan(self, function: Callable[..., Sums], rows: Rows | None, Y: NDArray | None) -> Partial:
        def task(share: Share, spans: Iterable[Span]) -> Partial:
            return passes.scan(spans, share.blocks(), function, rows, Y)

        return self._reduce(task)

    def _reduce(self, task: Callable[[Share, Iterable[Span]], Partial]) -> Partial:
        total = self._threads.reduce([(partial(task, each), each.spans) for each in self._shares])
        self._checksums.check(crc for share in self._shares for crc in share.take_checksums())
        return total

    def close(self) -> None:
        self._shares.clear()
