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
from typing import cast
from uuid import uuid4

import numpy as np
from distributed import Worker, get_worker
from numpy.typing import NDArray

from dnmf._engine.buffers import Pool
from dnmf._engine.cluster.exchange import Directory, Exchange
from dnmf._engine.cluster.rows import BlockRows, OnWorkers, Shipment, Sliced
from dnmf._engine.cluster.slice_files import FILES, SliceFiles
from dnmf._engine.cluster.windows import UsedColumns, Window
from dnmf._engine.partitions import Partition, split_evenly
from dnmf._engine.passes import (
    Broadcast,
    Export,
    Job,
    Partial,
    Pass,
    column_ranges,
    combine,
    product_width,
)
from dnmf._engine.plan import Plan
from dnmf._engine.threads import RowThreads, Share
from dnmf._errors import ChangedMatrixError, InputError, UnseenStoreError, WorkerLostError
from dnmf._matrix.base import Matrix, Span
from dnmf._private_apis import worker_has_task, worker_threads
from dnmf._requests import Rows
from dnmf._store.location import Location
from dnmf._workers.connection import Opaque
from dnmf._workers.peers import Peers, listen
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

    def __init__(self, name: str, plan: Plan, threads: int) -> None:
        self.name = name
        self.plan = plan
        self.m = plan.layout.shape[1]
        self.lock = threading.Lock()
        self.threads = RowThreads(threads, plan.demand.dtype, self.check)
        self.sources: dict[Span, Matrix] = {}
        self.factors: dict[int, BlockRows] = {}
        self.partitions: list[Partition] = []
        self.used_columns = (
            UsedColumns(self.m, plan.needs.window) if plan.needs.is_narrowed else None
        )
        self.products: dict[int, NDArray] = {}  # under way, while the client solves
        self.peers: Peers | None = None  # of the work that is running
        self.running = self.latest = 0
        self.passes = 0  # how many have read V on this worker

    def check(self) -> None:
        if self.running < self.latest:
            raise WorkerLostError("The client has given this attempt up.")
        if peers := self.peers:
            peers.check()

    def close(self) -> None:
        """Free the arrays now, since the garbage collector may not come before the next fit."""
        self.latest += 1
        with self.lock:
            self.threads.close()
            self.sources = {}
            self.factors = {}
            self.partitions = []
            self.products = {}
            if files := FILES.pop(self.name, None):
                files.close()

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
        task: Callable[[Share], Partial],
        only: frozenset[Span] | None,
        shared: NDArray | None = None,
    ) -> Partial:
        """Run the task on each partition, in a thread each."""
        reserved = self.plan.reserved_bytes(self.passes)
        return self.threads.over_blocks(task, self.partitions, reserved, shared, only)

    @property
    def shares_sum(self) -> bool:
        return self.plan.needs.shares_sum and len(self.partitions) > 1

    def run(self, jobs: list[Job], broadcast: Broadcast, window: Window, pool: Pool) -> Partial:
        """Run the jobs on a window's blocks. The broadcast factors have only its columns."""
        m = len(window.columns)
        width = product_width(jobs)
        reads = any(job.reads for job in jobs)

        def task(share: Share) -> Partial:
            part = Pass(jobs, broadcast, m, pool, share.add_product, window.narrow)
            for span in share.spans:
                block = next(share.blocks) if reads else None
                if block and self.used_columns:
                    self.used_columns.note(span, block)
                part.add(span, block)
            return part.partial()

        shared = pool.zeros(m, width) if width and self.shares_sum else None
        return self.map(task, window.spans, shared)

    def windows(self, whole: Window) -> Iterable[Window]:
        """Divide some blocks into windows that leave out the columns that they do not use."""
        used = self.used_columns
        if used is None:
            return [whole]

        def note(share: Share) -> Partial:
            for span in share.spans:
                used.note(span, next(share.blocks))
            return Partial([])

        if unseen := frozenset(span for span in whole.spans if span not in used):
            checksums = self.map(note, unseen).checksums
            self.partitions[0].note_checksums(checksums)
        return used.windows([[x for x in p.spans if x in whole.spans] for p in self.partitions])

    def exchange(self, directory: Directory) -> Exchange:
        assert self.peers
        return Exchange(directory, self.peers, self.name, self.threads)


CACHES: dict[str, Cache] = {}


@contextmanager
def opened_cache(assignment: Assignment, peers: Peers | None = None) -> Iterator[Cache]:
    """The fit's cache, for this work alone."""
    if (cache := CACHES.get(assignment.cache)) is None:
        raise WorkerLostError("A worker was restarted.", (peers or get_worker()).address)
    cache.latest = max(cache.latest, assignment.attempt)  # which ends an earlier attempt's task
    with cache.lock:
        if assignment.attempt != cache.running:
            cache.running = assignment.attempt
            cache.products = {}
        cache.peers = peers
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
    CACHES[name] = Cache(name, plan, min(worker_threads(worker), plan.tasks))
    if plan.demand.is_sliced:
        FILES[name] = SliceFiles(worker.local_directory, worker.address)
    listen(worker)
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
    with opened_cache(assignment) as cache:
        cache.sources |= sources.value
        for number, shipment in (item for each in moved for item in each.value.items()):
            cache.factors.setdefault(number, BlockRows()).blocks |= shipment.open().blocks


def rows_of(assignment: Assignment, pack: bool, layers: int | None) -> Opaque[dict[int, Shipment]]:
    """Pack the rows of the factors and blocks that the assignment names."""
    with opened_cache(assignment) as cache:
        found = {
            k: Shipment.of(cache.factors[k], assignment.spans, pack, layers)
            for k in assignment.alive
        }
    return Opaque(found, sum(each.__sizeof__() for each in found.values()))


def run_pass(
    jobs: list[Job],
    sent: Broadcast,
    directory: Directory | None,
    pack: bool,
    peers: Peers,
    own: tuple[Assignment, dict[int, Shipment]],
) -> Partial:
    """Run the jobs on this worker's blocks. It may be given the client's rows too, by job."""
    assignment, shipped = own
    local = []
    with opened_cache(assignment, peers) as cache:
        cache.follow(assignment)

        def here(rows: Rows | None) -> Rows | None:
            return cache.factors[rows.number] if isinstance(rows, OnWorkers) else rows

        for index, job in enumerate(jobs):
            if isinstance(job.out, OnWorkers):
                rows = cache.factors.setdefault(job.out.number, BlockRows())
                rows.allocation = cache.threads.pool, *job.out_shape
            given = shipped[index].open() if index in shipped else here(job.own)
            local.append(replace(job, own=given, out=here(job.out)))

        spans = frozenset(assignment.spans)
        whole = Window(spans & (assignment.only or spans), np.arange(cache.m))
        if directory and (sent.factors or sent.others or any(job.sums_to for job in jobs)):
            exchange = cache.exchange(directory)
            parts = [_with_slices(cache, exchange, local, sent, x) for x in cache.windows(whole)]
            total = combine(*parts)
        else:
            total = cache.run(local, sent.opened, whole, cache.threads.pool)
        cache.passes += any(job.reads for job in jobs)
        return total.to_send(pack)


def _with_slices(
    cache: Cache, exchange: Exchange, jobs: list[Job], sliced: Broadcast, window: Window
) -> Partial:
    """Gather a window's factors, run the jobs, and put the large sums by for their owners."""
    by_number = {Y.number: Y for Y in sliced.others.values()}
    gathered = {number: exchange.gather([Y], window.columns) for number, Y in by_number.items()}
    broadcast = Broadcast(
        [exchange.gather(sliced.factors, window.columns)] if sliced.factors else [],
        {job: gathered[Y.number] for job, Y in sliced.others.items()},
    )
    total = cache.run(jobs, broadcast, window, Pool(cache.plan.demand.dtype))
    del broadcast, gathered
    ranges = column_ranges(job.product_width for job in jobs)
    for job, sums, own in zip(jobs, total.sums, ranges, strict=True):
        large = {"total": sums.pop("total", None)}
        if job.product_width:
            large["product"] = total.product[:, own]
        for name, array in job.sums_to.items():
            exchange.keep_parts(cast(Sliced, array), window.columns, large[name])
    return replace(total, product=None)


def multiply(assignment: Assignment, sent: Opaque[Broadcast]) -> Partial:
    """Multiply some blocks of V with the stacked factors, for solves on the client."""
    broadcast = sent.value.opened
    Y = broadcast.stacked
    assert Y is not None
    with opened_cache(assignment) as cache:
        cache.follow(assignment)
        A = BlockRows(allocation=(cache.threads.pool, 1, Y.shape[1]))

        def task(share: Share) -> Partial:
            for span in share.spans:
                next(share.blocks).times(Y, A.read(*span)[0], broadcast.nonzeros())
            return Partial([])

        return replace(cache.map(task, assignment.only), sums=[{"A": BlockRows(A.blocks)}])


def multiply_back(
    assignment: Assignment,
    solved: Opaque[Shipment],
    is_last: bool,
    pack: bool,
    before: Partial | None,
) -> Partial:
    """Add some blocks' product with their new rows.

    The sum stays here until the last of these tasks, which `before` keeps in order.
    """
    rows = solved.value.open()
    width = next(iter(rows.blocks.values()))[0].shape[1]
    with opened_cache(assignment) as cache:
        cache.follow(assignment)

        def product_of(thread: int) -> NDArray:
            if thread not in cache.products:
                cache.products[thread] = cache.threads.pool.zeros(cache.m, width)
            return cache.products[thread]

        def task(share: Share) -> Partial:
            for span in share.spans:
                block, X = next(share.blocks), rows.read(*span)[0]
                if share.add_product:
                    share.add_product(block, X)
                else:
                    block.add_transposed_times(X, product_of(share.number))
            return Partial([])

        shared = product_of(0) if cache.shares_sum else None
        total = Partial([], checksums=cache.map(task, assignment.only, shared).checksums)
        if is_last:
            products = [Partial([], cache.products.pop(k)) for k in sorted(cache.products)]
            total = combine(total, *products, in_place=True)
        cache.passes += is_last
    return (combine(total, before) if before else total).to_send(pack)


def export(work: Opaque[tuple[Export, list[Span]]]) -> Partial:
    return work.value[0](work.value[1])
