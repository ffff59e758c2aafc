"""A worker's side of a fit: its cache, and the tasks that use it.

Its blocks of V and rows of the partitioned factor are cached outside Dask's store. Dask would
spill them in the worst order, and would keep every iteration's recipe to be able to rebuild them.
The cache lasts as long as the client holds the future that set it up, so a dead client frees it.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from uuid import uuid4

from distributed import Worker, get_worker
from numpy.typing import NDArray

from dnmf._engine.cluster.rows import BlockRows, OnWorkers, Shipment
from dnmf._engine.partitions import Partition, split_evenly
from dnmf._engine.passes import Export, Job, Partial, Pass, SentBroadcast, combine
from dnmf._engine.plan import Plan
from dnmf._engine.threads import RowThreads
from dnmf._errors import ChangedMatrixError, InputError, UnseenStoreError, WorkerLostError
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.blocks import Block
from dnmf._private_apis import worker_has_task, worker_threads
from dnmf._requests import Rows
from dnmf._store.location import Location
from dnmf._workers.connection import Opaque
from dnmf._workers.resources import serial_blas, usual_malloc


@dataclass(frozen=True)
class Assignment:
    """All that a worker should hold in a pass.

    The worker drops everything else without being told.
    """

    cache: str
    attempt: int
    spans: list[Span]
    alive: frozenset[int]  # the factors that the client still has a name for
    only: frozenset[Span] | None = None  # the blocks to work on, if not all


class Cache:
    """One fit's blocks, rows and threads on one worker."""

    def __init__(self, plan: Plan, threads: int) -> None:
        self.plan = plan
        self.m = plan.layout.shape[1]
        self.lock = threading.Lock()
        self.threads = RowThreads(threads, plan.demand.dtype, self.check)
        self.sources: dict[Span, Matrix] = {}
        self.factors: dict[int, BlockRows] = {}
        self.partitions: list[Partition] = []
        self.products: dict[Partition, NDArray] = {}  # under way, while the client solves
        self.running = self.latest = 0
        self.passes = 0  # how many have read V on this worker

    def check(self) -> None:
        if self.running < self.latest:
            raise WorkerLostError("The client has given this attempt up.")

    def close(self) -> None:
        """Free the arrays now, since the garbage collector may not come before the next fit."""
        self.latest += 1
        with self.lock:
            self.threads.close()
            self.sources = {}
            self.factors = {}
            self.partitions = []
            self.products = {}

    def follow(self, assignment: Assignment) -> None:
        """Drop what the assignment does not name, and share its blocks among the threads."""
        self.factors = {k: rows for k, rows in self.factors.items() if k in assignment.alive}
        if assignment.spans == [span for each in self.partitions for span in each.spans]:
            return
        self.sources = {span: self.sources[span] for span in assignment.spans}
        for rows in self.factors.values():
            rows.blocks = {span: X for span, X in rows.blocks.items() if span in self.sources}
        cached = {span: block for each in self.partitions for span, block in each.cached.items()}
        parts = [part for part in split_evenly(assignment.spans, self.threads.count) if part]
        room = self.plan.cache_bytes(sum(stop - first for first, stop in assignment.spans)) / len(
            parts
        )
        self.partitions = [
            Partition({s: self.sources[s] for s in p}, self.plan, room) for p in parts
        ]
        for partition in self.partitions:
            for span in sorted(cached.keys() & set(partition.spans)):
                partition.keep(span, cached.pop(span))

    def map(
        self,
        assignment: Assignment,
        task: Callable[[Partition, Iterable[Span], Iterator[Block]], Partial],
    ) -> Partial:
        """Run the task on each partition, in a thread each.

        A block is read only if the task asks for it.
        """
        reserved = self.plan.reserved_bytes(self.passes)
        tasks = []
        for partition in self.partitions:
            spans = [
                span
                for span in partition.spans
                if assignment.only is None or span in assignment.only
            ]
            tasks.append((partial(_with_blocks, task, partition, spans, reserved), spans))
        total = self.threads.sum_of(tasks)
        checksums = set().union(*(partition.take_checksums() for partition in self.partitions))
        return replace(total, checksums=checksums)


def _with_blocks(
    task: Callable[..., Partial],
    partition: Partition,
    all_spans: list[Span],
    reserved: float,
    spans: Iterable[Span],
) -> Partial:
    with partition.blocks(all_spans, reserved) as blocks:
        return task(partition, spans, blocks)


CACHES: dict[str, Cache] = {}


@contextmanager
def _cache(assignment: Assignment) -> Iterator[Cache]:
    if (cache := CACHES.get(assignment.cache)) is None:
        raise WorkerLostError("A worker was restarted.", get_worker().address)
    cache.latest = max(cache.latest, assignment.attempt)  # which ends an earlier attempt's task
    with cache.lock:
        if assignment.attempt != cache.running:
            cache.running = assignment.attempt
            cache.products = {}
        cache.check()
        yield cache


def install(setup: Opaque[tuple[str, Plan]]) -> str:
    """Make an empty cache, which lasts as long as this task's result, and return its name.

    Dask runs this again on a worker that restarts at its old address. The name is new each time,
    so the client learns that the blocks are gone.
    """
    key, plan = setup.value
    worker = get_worker()
    name = uuid4().hex
    CACHES[name] = Cache(plan, min(worker_threads(worker), plan.tasks))
    threading.Thread(target=_keep, args=(key, name, worker), daemon=True).start()
    return name


def _keep(key: str, name: str, worker: Worker) -> None:
    with serial_blas(), usual_malloc():
        while worker_has_task(worker, key):
            time.sleep(0.2)
    CACHES.pop(name).close()


def probe(location: Location) -> None:
    if location.find() is None:
        raise _unseen(f"{location} does not exist there.")


def _unseen(reason: object) -> UnseenStoreError:
    return UnseenStoreError(
        f"The worker {get_worker().address} cannot see the store: {reason} "
        "Every worker needs the same mount, or use a URL that all can reach."
    )


def receive(
    assignment: Assignment, sources: Opaque[dict[Span, Matrix]], *moved: Opaque[dict[int, Shipment]]
) -> None:
    """Take on blocks, with the rows that other workers had for them."""
    try:
        for matrix in set(sources.value.values()):
            matrix.probe()
    except ChangedMatrixError:
        raise
    except InputError as error:
        raise _unseen(error) from None
    with _cache(assignment) as cache:
        cache.sources |= sources.value
        for number, shipment in (item for each in moved for item in each.value.items()):
            cache.factors.setdefault(number, BlockRows()).blocks |= shipment.open().blocks


def rows_of(assignment: Assignment, pack: bool, layers: int | None) -> Opaque[dict[int, Shipment]]:
    """Pack the rows of the factors and blocks that the assignment names."""
    with _cache(assignment) as cache:
        found = {
            k: Shipment.of(cache.factors[k], assignment.spans, pack, layers)
            for k in assignment.alive
        }
    return Opaque(found, sum(each.__sizeof__() for each in found.values()))


def run_pass(
    assignment: Assignment,
    work: Opaque[tuple[list[Job], SentBroadcast]],
    shipped: Opaque[dict[int, Shipment]],
) -> Partial:
    """Run the jobs on this worker's blocks. `shipped` has the client's rows, by job."""
    jobs, sent = work.value
    broadcast = sent.opened
    local = []
    with _cache(assignment) as cache:
        cache.follow(assignment)

        def here(rows: Rows | None) -> Rows | None:
            return cache.factors[rows.number] if isinstance(rows, OnWorkers) else rows

        for index, job in enumerate(jobs):
            if isinstance(job.out, OnWorkers):
                rows = cache.factors.setdefault(job.out.number, BlockRows())
                rows.allocation = cache.threads.pool, *job.out_shape
            own = shipped.value[index].open() if index in shipped.value else here(job.own)
            local.append(replace(job, own=own, out=here(job.out)))
        reads = any(job.reads for job in jobs)

        def task(_: Partition, spans: Iterable[Span], blocks: Iterator[Block]) -> Partial:
            part = Pass(local, broadcast, cache.m, cache.threads.pool)
            return part.over(spans, blocks if reads else None)

        total = cache.map(assignment, task)
        cache.passes += reads
        return total


def multiply(assignment: Assignment, sent: Opaque[SentBroadcast]) -> Partial:
    """Multiply some blocks of V with the stacked factors, for solves on the client."""
    broadcast = sent.value.opened
    Y = broadcast.stacked
    assert Y is not None
    with _cache(assignment) as cache:
        cache.follow(assignment)
        A = BlockRows(allocation=(cache.threads.pool, 1, Y.shape[1]))

        def task(_: Partition, spans: Iterable[Span], blocks: Iterator[Block]) -> Partial:
            for span in spans:
                next(blocks).times(Y, A.read(*span)[0], broadcast.nonzeros())
            return Partial([])

        return replace(cache.map(assignment, task), sums=[{"A": BlockRows(A.blocks)}])


def multiply_back(
    assignment: Assignment, solved: Opaque[Shipment], is_last: bool, before: Partial | None
) -> Partial:
    """Add some blocks' product with their new rows.

    The sum stays here until the last of these tasks, which `before` keeps in order.
    """
    rows = solved.value.open()
    width = next(iter(rows.blocks.values()))[0].shape[1]
    with _cache(assignment) as cache:
        cache.follow(assignment)

        def task(partition: Partition, spans: Iterable[Span], blocks: Iterator[Block]) -> Partial:
            pool = cache.threads.pool
            if partition not in cache.products:
                cache.products[partition] = pool.zeros(cache.m, width)
            for span in spans:
                next(blocks).add_transposed_times(rows.read(*span)[0], cache.products[partition])
            return Partial([], cache.products.pop(partition) if is_last else None)

        total = cache.map(assignment, task)
        cache.passes += is_last
    return combine(total, before) if before else total


def export(work: Opaque[tuple[Export, list[Span]]]) -> Partial:
    return work.value[0](work.value[1])
