"""Tasks on Dask's threads in this process."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import pairwise
from typing import Any

import dask.threaded
import numpy as np
from numpy.typing import NDArray

from dnmf._engine.broadcast import Broadcast
from dnmf._engine.buffers import Pool
from dnmf._engine.checksums import Checksums
from dnmf._engine.memory import LEAN_SUMS
from dnmf._engine.partitions import Partition, split_evenly
from dnmf._engine.passes import Export, Job, Partial, Pass, combine, product_width
from dnmf._engine.plan import Plan
from dnmf._engine.shared_sums import SharedSum
from dnmf._matrix.base import Matrix, Span
from dnmf._requests import Rows, T
from dnmf._store.location import Location

Task = Callable[[Iterable[Span]], Partial]

_SPAN_ROWS = 4096
_WORK_FOR_A_THREAD = 2_000_000  # multiply-adds of one sweep


class Threads:
    """One process's threads. `check` is called between blocks, and raises to end a pass early."""

    def __init__(self, count: int, dtype: np.dtype, check: Callable[[], None]) -> None:
        self.count = count
        self.pool = Pool(dtype)
        self.check = check
        self.executor = ThreadPoolExecutor(count, "dnmf")

    def close(self) -> None:
        self.executor.shutdown()
        self.pool.clear()

    def _checked(self, spans: list[Span]) -> Iterator[Span]:
        for span in spans:
            self.check()
            yield span

    def reduce(self, tasks: Sequence[tuple[Task, list[Span]]]) -> Partial:
        """Run each task over its spans, and add the results pairwise, in a fixed order."""
        if len(tasks) == 1:
            return tasks[0][0](self._checked(tasks[0][1]))
        errors: list[tuple[int, BaseException]] = []
        failed = threading.Event()

        def guarded(spans: list[Span]) -> Iterator[Span]:
            for span in self._checked(spans):
                yield span
                if failed.is_set():
                    return

        def leaf(index: int) -> Partial | None:
            # Raising here would return to the caller while other tasks still write.
            try:
                return tasks[index][0](guarded(tasks[index][1]))
            except BaseException as error:
                errors.append((index, error))
                failed.set()
                return None

        def join(left: Partial, right: Partial) -> Partial | None:
            return None if errors else combine(left, right, in_place=True)

        graph: dict[str, tuple] = {f"leaf-{i}": (partial(leaf, i),) for i in range(len(tasks))}
        keys = list(graph)
        while len(keys) > 1:
            left, right, *keys = keys
            keys.append(f"sum-{len(graph)}")
            graph[keys[-1]] = (join, left, right)
        try:
            # Tasks that share a sum wait for each other, so none may queue behind another.
            total = dask.threaded.get(graph, keys[0], pool=self.executor, chunksize=1)
        finally:
            failed.set()
        if errors:
            raise min(errors, key=lambda pair: pair[0])[1]
        return total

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

        return self.reduce([(task, spans) for spans in self.split(rows, width)])

    def map(self, work: Callable[..., T], parts: Sequence[Any], at_once: int) -> Iterator[T]:
        """Give `work(part, threads, check)` for each part, in order.

        Small fits gain more from a core each than from sharing every pass among the cores.
        """
        at_once = max(min(at_once, self.count, len(parts)), 1)
        ended = threading.Event()
        running: deque[Future[T]] = deque()

        def check() -> None:
            self.check()
            if ended.is_set():
                raise CancelledError

        try:
            for part in parts:
                running.append(self.executor.submit(work, part, self.count // at_once, check))
                if len(running) > at_once - (at_once < self.count):  # or one more waits its turn
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            ended.set()
            wait(running)

    def export(self, export: Export, spans: list[Span]) -> None:
        self.reduce([(export, part) for part in split_evenly(spans, self.count) if part])


class ThreadExecutor:
    """Passes over V without a cluster. Products and solves share each block's one reading."""

    def __init__(self, matrix: Matrix, plan: Plan, edges: list[int], threads: Threads) -> None:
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
        total = self._threads.reduce(tasks)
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

    def map(self, work: Callable[..., T], parts: Sequence[Any], at_once: int) -> Iterator[T]:
        return self._threads.map(work, parts, at_once)

    def probe(self, location: Location) -> None:
        """Do nothing, since the only writer is this process, which has just claimed the place."""

    def close(self) -> None:
        self._partitions.clear()
