"""Passes over V on the threads of this process."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.buffers import Pool
from dnmf._engine.memory import LEAN_SUMS
from dnmf._engine.partitions import Checksums, Partition, split_evenly
from dnmf._engine.passes import Broadcast, Export, Job, Partial, Pass, combine, product_width
from dnmf._engine.plan import Plan
from dnmf._matrix.base import Matrix, Span
from dnmf._requests import Rows
from dnmf._store.location import Location
from dnmf._workers.maps import Check, Threads

Task = Callable[[Iterable[Span]], Partial]

_SPAN_ROWS = 4096
_WORK_FOR_A_THREAD = 2_000_000  # multiply-adds of one sweep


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


class RowThreads(Threads):
    """Threads that work on spans of rows, with the buffers that they share."""

    def __init__(self, count: int, dtype: np.dtype, check: Check) -> None:
        super().__init__(count, check)
        self.pool = Pool(dtype)

    def close(self) -> None:
        super().close()
        self.pool.clear()

    def sum_of(self, tasks: Sequence[tuple[Task, list[Span]]]) -> Partial:
        """Run each task over its spans, and add the results in a fixed order."""
        if len(tasks) == 1:
            self.check()
            return _over_spans(self.check, tasks[0])
        work = partial(_over_spans, self.check_for_parts())
        return self.reduce(work, tasks, partial(combine, in_place=True))

    def split(self, rows: int, width: int) -> list[list[Span]]:
        """Even runs of whole tiles for each thread that the work can keep busy."""
        threads = max(min(self.count, rows * width * width // _WORK_FOR_A_THREAD), 1)
        if threads == 1 and rows <= _SPAN_ROWS:
            return [[(0, rows)]]
        count = threads * -(-rows // (threads * _SPAN_ROWS))
        tiles = -(-rows // 64)
        edges = sorted({min(tiles * i // count * 64, rows) for i in range(count + 1)})
        return [spans for spans in split_evenly(list(pairwise(edges)), threads) if spans]

    def edges(self, rows: int, width: int) -> list[int]:
        """Where `solve` cuts a factor."""
        return [*(first for spans in self.split(rows, width) for first, _ in spans), rows]

    def solve(self, jobs: list[Job], rows: int, width: int) -> Partial:
        """Run jobs that need nothing more from V, over all rows of a factor."""

        def task(spans: Iterable[Span]) -> Partial:
            return Pass(jobs, Broadcast(), 0, self.pool).over(spans)

        return self.sum_of([(task, spans) for spans in self.split(rows, width)])

    def export(self, export: Export, spans: list[Span]) -> None:
        self.sum_of([(export, part) for part in split_evenly(spans, self.count) if part])


def _over_spans(check: Check, task: tuple[Task, list[Span]]) -> Partial:
    work, spans = task

    def until_stopped() -> Iterator[Span]:
        for span in spans:
            yield span
            check()

    return work(until_stopped())


class ThreadExecutor:
    """Passes over V without a cluster. Products and solves share each block's one reading."""

    def __init__(self, matrix: Matrix, plan: Plan, edges: list[int], threads: RowThreads) -> None:
        self._threads = threads
        self._n, self._m = matrix.layout.shape
        parts = [part for part in split_evenly(list(pairwise(edges)), plan.tasks) if part]
        cache = plan.cache_bytes(self._n) / len(parts)
        self._partitions = [Partition(dict.fromkeys(part, matrix), plan, cache) for part in parts]
        self._checksums = Checksums()
        self.passes = 0
        self._plan = plan
        self.rebuilds = 0

    def run_pass(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        reads = any(job.reads for job in jobs)
        reserved = self._plan.reserved_bytes(self.passes)
        sums = self._shared_sums(product_width(jobs))

        def task(index: int, spans: Iterable[Span]) -> Partial:
            partition = self._partitions[index]
            shared = sums[index % len(sums)] if sums else None
            try:
                turn = partial(shared.turn, index) if shared else None
                work = Pass(jobs, broadcast, self._m, self._threads.pool, turn)
                with partition.blocks(partition.spans, reserved) as blocks:
                    return work.over(spans, blocks if reads else None)
            finally:
                if shared:
                    shared.leave(index)

        self.passes += reads
        tasks = [(partial(task, k), each.spans) for k, each in enumerate(self._partitions)]
        total = self._threads.sum_of(tasks)
        if sums:
            total.product = combine(*(Partial([], s.array) for s in sums), in_place=True).product
        self._checksums.check(crc for each in self._partitions for crc in each.take_checksums())
        return total

    def _shared_sums(self, width: int) -> list[SharedSum]:
        """The sums for a product of this width, or none if each task has room for its own."""
        tasks = range(len(self._partitions))
        if not width or not self._plan.demand.is_lean or len(tasks) <= LEAN_SUMS:
            return []
        pool = self._threads.pool
        return [
            SharedSum(pool.zeros(self._m, width), tasks[k::LEAN_SUMS]) for k in range(LEAN_SUMS)
        ]

    def allocate(self, layers: int, width: int) -> Rows:
        return self._threads.pool.rows(self._n, layers, width)

    def fetch(self, rows: Rows) -> NDArray:
        return rows.read(0, self._n)[0]

    def export(self, export: Export, spans: list[Span]) -> None:
        self._threads.export(export, spans)

    def probe(self, location: Location) -> None:
        """Do nothing, since the only writer is this process, which has just claimed the place."""

    def close(self) -> None:
        self._partitions.clear()
