"""Passes over V on the threads of this process."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.buffers import Pool
from dnmf._engine.memory import LEAN_SUMS
from dnmf._engine.partitions import Checksums, Partition, split_evenly
from dnmf._engine.passes import Broadcast, Export, Job, Partial, Pass, combine, product_width
from dnmf._engine.plan import Plan
from dnmf._engine.shared_sum import AddProduct, SharedSum
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.blocks import Block
from dnmf._requests import Rows
from dnmf._store.location import Location
from dnmf._workers.maps import Check, Threads

Task = Callable[[Iterable[Span]], Partial]


class Share(NamedTuple):
    """One thread's part of a pass. Each of its blocks is read only if it is asked for."""

    number: int
    spans: Iterable[Span]
    blocks: Iterator[Block]
    add_product: AddProduct | None  # if the threads share their product with Vᵀ


_SPAN_ROWS = 4096
_WORK_FOR_A_THREAD = 2_000_000  # multiply-adds of one sweep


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

    def over_blocks(
        self,
        task: Callable[[Share], Partial],
        partitions: list[Partition],
        reserved: float,
        shared: NDArray | None = None,
        only: Container[Span] | None = None,
    ) -> Partial:
        """Run the task on each partition, in a thread each. With `shared`, all add to that."""
        shared_sum = None if shared is None else SharedSum(shared, len(partitions))

        def run(index: int, wanted: list[Span], spans: Iterable[Span]) -> Partial:
            with (
                shared_sum.turns(index) if shared_sum else nullcontext() as add_product,
                partitions[index].blocks(wanted, reserved) as blocks,
            ):
                return task(Share(index, spans, blocks, add_product))

        wanted = [[x for x in each.spans if only is None or x in only] for each in partitions]
        total = self.sum_of([(partial(run, k, spans), spans) for k, spans in enumerate(wanted)])
        total.checksums = set().union(*(each.take_checksums() for each in partitions))
        total.product = total.product if shared is None else shared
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
        self.slices = None

    def run_pass(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        reads = any(job.reads for job in jobs)
        reserved = self._plan.reserved_bytes(self.passes)
        pool = self._threads.pool
        width = product_width(jobs)
        is_shared = width and self._plan.demand.is_lean and len(self._partitions) > LEAN_SUMS

        def task(share: Share) -> Partial:
            part = Pass(jobs, broadcast, self._m, pool, share.add_product)
            return part.over(share.spans, share.blocks if reads else None)

        self.passes += reads
        shared = pool.zeros(self._m, width) if is_shared else None
        total = self._threads.over_blocks(task, self._partitions, reserved, shared)
        self._checksums.check(total.checksums)
        return total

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
