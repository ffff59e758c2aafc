"""Passes over V on a Dask cluster.

Every task is pinned to the worker whose cache it uses, and every pass is a fresh graph of one
task for each thread and a tree of sums. So the scheduler holds no history, and what travels
does not depend on the number of blocks.
"""

import logging
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count, groupby, pairwise
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.checksums import Checksums
from dnmf._engine.cluster import worker
from dnmf._engine.cluster.connection import Connection
from dnmf._engine.cluster.worker import OnWorkers, Opaque, PartitionKey
from dnmf._engine.partitions import Partition, split_evenly
from dnmf._engine.passes import Broadcast, Export, Job, Partial, combine, stack
from dnmf._engine.plan import Plan
from dnmf._engine.threads import Threads
from dnmf._errors import ChangedMatrixError, ClusterError, RowsLostError
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.blocks import PanelledBlock
from dnmf._requests import BlockStep, InMemory, Rows, Sums
from dnmf._store.location import Location

log = logging.getLogger("dnmf")
T = TypeVar("T")
_FAN_IN = 4
_COMPARED_BYTES = 16 << 20
_MOST_ATTEMPTS = 8  # at one pass
_LOOK_FOR_WORKERS_SECONDS = 1.0


@dataclass(frozen=True)
class _Assignment:
    """A partition of V, and where it is."""

    address: str
    key: PartitionKey
    first: int
    stop: int


class ClusterExecutor:
    def __init__(
        self, matrix: Matrix, plan: Plan, edges: list[int], threads: Threads, connection: Connection
    ) -> None:
        self._matrix, self._plan, self._threads, self._connection = (
            matrix,
            plan,
            threads,
            connection,
        )
        self._spans = list(pairwise(edges))
        self._assignments: list[_Assignment] = []
        self._caches: list[Any] = []
        self._futures: list[Any] = []  # of the pass under way
        self._known: set[str] = set()
        self._looked, self._numbers = 0.0, count()
        self.passes = 0
        self._checksums, self._has_compared = Checksums(), matrix.reader() != "store"
        self.alive: set[int] = set()  # the numbers of the factors on the workers

    def close(self) -> None:
        self._release(self._caches)
        self._assignments = []

    def allocate(self, layers: int, width: int) -> Rows:
        if self._plan.home == "client":
            return self._threads.pool.rows(self._spans[-1][1], layers, width)
        return OnWorkers(next(self._numbers))

    def run_pass(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        if self._plan.home != "client":
            total = self._run_on_workers(jobs, broadcast)
        else:
            total = Partial([{} for _ in jobs])
            for index, job in enumerate(jobs):
                if isinstance(job.work, BlockStep):
                    total.sums[index] = self._step_on_workers(job, broadcast.others.get(index))
            updates = {k: j for k, j in enumerate(jobs) if not isinstance(j.work, BlockStep)}
            if updates:
                solved = self._solve_on_client(list(updates.values()), broadcast.stacked)
                total.product = solved.product
                for index, sums in zip(updates, solved.sums, strict=True):
                    total.sums[index] = sums
        if not self._has_compared:
            self._compare_with_workers()
        return total

    def _step_on_workers(self, job: Job, other: NDArray | None) -> Sums:
        """A step runs beside V, and the rows that it makes come here."""
        broadcast = Broadcast(others={} if other is None else {0: other})
        there = job.out and OnWorkers(next(self._numbers))
        (sums,) = self._run_on_workers([replace(job, out=there)], broadcast).sums
        if job.out and there:
            job.out.read(0, self._spans[-1][1])[0][...] = self.fetch(there)
        return sums

    def _run_on_workers(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        def argument(each: _Assignment) -> list[Job]:
            return [replace(job, own=_part(job.own, each)) for job in jobs]

        self.passes += any(job.reads for job in jobs)
        is_heavy = any(isinstance(job.own, InMemory) for job in jobs)
        total = self._retrying(lambda: self._reduce(worker.run_pass, argument, broadcast, is_heavy))
        for out in (job.out for job in jobs if isinstance(job.out, OnWorkers)):
            self.alive.add(out.number)
            weakref.finalize(out, self.alive.discard, out.number)
        return total

    def _solve_on_client(self, jobs: list[Job], Y: NDArray | None) -> Partial:
        """One reduction for V Y, the solves here, and one for Vᵀ X."""
        solves = [replace(job, product_width=0) for job in jobs]
        if Y is not None:
            self.passes += 1
            A = self._retrying(lambda: self._collect(worker.multiply, None, Broadcast(Y)))
            solves = [
                replace(j, columns=None, A=np.ascontiguousarray(A[:, j.columns]))
                if j.columns
                else j
                for j in solves
            ]
        width = max(*(job.makes[1] for job in jobs), 0 if Y is None else Y.shape[1])
        total = self._threads.solve(solves, n := self._spans[-1][1], width)
        factors = [job.out or job.own for job in jobs if job.product_width]
        if factors:
            X = stack([rows.read(0, n)[0] for rows in factors if rows])
            job = Job(None, InMemory((X,)), product_width=X.shape[1])
            total.product = self._run_on_workers([job], Broadcast()).product
        return total

    def _compare_with_workers(self) -> None:
        """Read some of their blocks here too. A stale copy may have the same metadata."""
        self._has_compared, dtype = True, self._threads.pool.dtype
        block_bytes = self._matrix.layout.nbytes(dtype.itemsize) / len(self._spans)
        count = min(max(int(_COMPARED_BYTES / block_bytes), 2), len(self._spans))
        spans = [self._spans[i] for i in np.linspace(0, len(self._spans) - 1, count).astype(int)]
        partition = Partition(self._matrix, spans, self._plan, 0)
        for block in partition.blocks():
            if isinstance(block, PanelledBlock):
                next(block.panels())
        if not self._checksums.agree(partition.take_checksums()):
            raise ChangedMatrixError.on_a_worker()

    def export(self, export: Export, spans: list[Span]) -> None:
        def attempt() -> None:
            parts = iter(split_evenly(spans, len(self._assignments)))
            self._reduce(worker.export, lambda each: (export, next(parts)), Broadcast(), False)

        self._retrying(attempt)

    def fetch(self, rows: Rows) -> NDArray:
        return self._retrying(lambda: self._collect(worker.fetch, rows, Broadcast()))

    def probe(self, location: Location) -> None:
        def attempt() -> None:
            addresses = {each.address for each in self._assignments}
            self._gather([self._submit(worker.probe, address, location) for address in addresses])

        self._retrying(attempt)

    def _retrying(self, attempt: Callable[[], T]) -> T:
        """Try again with the workers that remain, unless the lost one held rows of a factor."""
        for _ in range(_MOST_ATTEMPTS):
            try:
                with self._connection.watching():
                    self._follow_workers()
                    return attempt()
            except RowsLostError as loss:
                log.warning("%s Its blocks go to the other workers.", loss)
                self.close()
                if self.alive:
                    self.alive.clear()
                    raise
                time.sleep(0.2)  # the scheduler may not have noticed yet
            finally:
                self._release(self._futures)
        raise ClusterError(
            f"Workers died in {_MOST_ATTEMPTS} attempts at one pass. See their logs; "
            "if they ran out of memory, lower memory_limit."
        )

    def _follow_workers(self) -> None:
        if self._assignments and time.monotonic() - self._looked < _LOOK_FOR_WORKERS_SECONDS:
            return
        assigned = {each.address for each in self._assignments}
        workers = (
            self._connection.workers_including(assigned)
            if assigned
            else self._connection.wait_for_workers(1)
        )
        self._looked = time.monotonic()
        if not self._assignments or workers.keys() - self._known:
            self._connection.check_installed(sorted(workers))
            self._assign({name: min(w.threads, self._plan.tasks) for name, w in workers.items()})
            self._known = set(workers)

    def _assign(self, threads: dict[str, int]) -> None:
        """Divide the blocks among the workers' threads. Rows move with their blocks."""
        plan = self._plan
        addresses = [address for address, count in threads.items() for _ in range(count)]
        divided = zip(addresses, split_evenly(self._spans, len(addresses)), strict=True)
        assignments, caches = [], []
        for address, group in groupby((pair for pair in divided if pair[1]), lambda pair: pair[0]):
            parts = [part for _, part in group]
            first, stop, cache_key = parts[0][0][0], parts[-1][-1][1], f"dnmf-cache-{uuid4().hex}"
            if (cache := plan.cache_bytes(stop - first)) < 0:
                cache = self._check_room(stop - first, len(threads))
            argument = Opaque((self._matrix.part(first, stop), parts, plan, cache))
            moved = [
                self._submit(worker.rows_between, old.address, self._key(old), first, stop)
                for old in self._assignments
                if self.alive and old.first < stop and first < old.stop
            ]
            sent = self._send(argument, address)
            caches.append(
                self._submit(worker.install, address, cache_key, sent, *moved, key=cache_key)
            )
            assignments += [
                _Assignment(address, PartitionKey(cache_key, i), h[0][0], h[-1][1])
                for i, h in enumerate(parts)
            ]
        self._connection.gather(caches, {each.address for each in assignments + self._assignments})
        self._release(self._caches)
        self._futures[:] = [future for future in self._futures if future not in caches]
        self._assignments, self._caches = assignments, caches

    def _check_room(self, rows: int, workers: int) -> int:
        """Blocks are divided by cost, so some excess of rows is normal. The reserve holds it."""
        if self._plan.cache_bytes(int(rows / 1.25)) < 0:
            raise ClusterError(
                f"{workers} worker(s) cannot hold the factor's rows. "
                "Add workers, and run the same call again."
            )
        return 0

    def _key(self, each: _Assignment) -> PartitionKey:
        return replace(each.key, alive=frozenset(self.alive))

    def _leaves(
        self,
        task: Callable[..., Any],
        argument: Callable[[_Assignment], Any],
        broadcast: Broadcast,
        is_heavy: bool,
    ) -> list[Any]:
        first = self._assignments[0].address
        shared = self._send(broadcast, first) if broadcast.__sizeof__() else None
        leaves = []
        for each in self._assignments:
            opaque = Opaque(argument(each))
            sent = self._send(opaque, each.address) if is_heavy else opaque
            leaves.append(self._submit(task, each.address, self._key(each), sent, shared))
        return leaves

    def _reduce(
        self,
        task: Callable[..., Any],
        argument: Callable[[_Assignment], Any],
        broadcast: Broadcast,
        is_heavy: bool,
    ) -> Partial:
        """Add within each worker, then across workers in a tree."""
        leaves = zip(
            self._assignments, self._leaves(task, argument, broadcast, is_heavy), strict=True
        )
        groups = [
            [(address, future) for _, future in group]
            for address, group in groupby(leaves, lambda pair: pair[0].address)
        ]
        while True:
            level = [self._merged(group) for group in groups]
            if len(level) <= 2:  # the last two meet here, which saves a hop
                total = combine(*self._gather([future for _, future in level]))
                self._checksums.check(total.checksums)
                return total
            groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]

    def _merged(self, group: list[tuple[str, Any]]) -> tuple[str, Any]:
        address, futures = group[0][0], [future for _, future in group]
        return group[0] if len(group) == 1 else (address, self._submit(combine, address, *futures))

    def _collect(self, task: Callable[..., Any], content: Any, broadcast: Broadcast) -> NDArray:
        partials = self._gather(self._leaves(task, lambda each: content, broadcast, False))
        self._checksums.check(crc for each in partials for crc in each.checksums)
        parts = [each.product for each in partials]
        whole = self._threads.pool.empty(self._assignments[-1].stop, parts[0].shape[1])
        return np.concatenate(parts, out=whole)

    def _gather(self, futures: list[Any]) -> list[Any]:
        return self._connection.gather(futures, {each.address for each in self._assignments})

    def _send(self, value: Any, address: str) -> Any:
        self._futures.append(self._connection.send(value, address))
        return self._futures[-1]

    def _submit(self, task: Callable[..., Any], address: str, *args: Any, key: str = "") -> Any:
        key = key or f"dnmf-{task.__name__}-{uuid4().hex}"
        self._futures.append(
            self._connection.client.submit(task, *args, key=key, workers=[address])
        )
        return self._futures[-1]

    @staticmethod
    def _release(futures: list[Any]) -> None:
        """Explicitly, because a traceback that the user keeps would keep them alive."""
        while futures:
            futures.pop().release()


def _part(rows: Rows | None, each: _Assignment) -> Rows | None:
    return (
        InMemory(rows.read(each.first, each.stop), each.first)
        if isinstance(rows, InMemory)
        else rows
    )
