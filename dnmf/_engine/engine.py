"""Serves routines: turns their requests into passes over V, as few as will do."""

import logging
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.passes import Broadcast, Export, Job, Partial, PartlyStored, column_ranges
from dnmf._engine.plan import Plan
from dnmf._engine.threads import RowThreads
from dnmf._errors import UnseenStoreError
from dnmf._factors import Side, Sums
from dnmf._kernels.mostly_zero import times_small
from dnmf._matrix.base import Matrix, Span
from dnmf._requests import (
    NO_FACTOR,
    Copy,
    Factor,
    InMemory,
    MapBlocks,
    Mix,
    Remote,
    Reply,
    Request,
    Routine,
    Rows,
    RowUpdate,
    T,
    UpdateRows,
    Whole,
)
from dnmf._store.arrays import StoredArray, create_array
from dnmf._store.lazy import LazyArray, StoredLines
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.rows import StoredRows
from dnmf._types import Array
from dnmf._workers.connection import Connection
from dnmf._workers.phases import count_bytes, span
from dnmf._workers.resources import return_freed_memory

log = logging.getLogger("dnmf")

_SMALL_W_BYTES = 1 << 20  # so little is fetched at once, and then does not depend on the output
_FETCHED_BYTES = 16 << 20  # of a remote factor at a time
_LONG_PASS_SECONDS = 2  # beside which it costs nothing to ask the system for memory again


class Slices(Protocol):
    """The broadcast factor's place on a cluster, if that is not the client."""

    def allocate(self, layers: int, width: int) -> Remote:
        """A name for an array that a job will make. The array is freed with that object."""

    def solve(self, jobs: list[Job]) -> list[Sums]:
        """Run jobs that need nothing more from V, over all rows."""

    def save(self, rows: Remote, location: Location) -> StoredRows: ...


class Executor(Protocol):
    """Runs passes over V: `ThreadExecutor` in this process, or `ClusterExecutor` on workers."""

    passes: int  # over V so far, whether its blocks were cached or not

    @property
    def slices(self) -> Slices | None: ...

    @property
    def rebuilds(self) -> int:
        """How often rows were lost with a worker, and solved again."""

    def run_pass(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        """Run the jobs on every block, which is read only if one of them needs it."""

    def allocate(self, layers: int, width: int) -> Rows:
        """Room in memory for a partitioned factor. It is freed with the returned object."""

    def fetch(self, rows: Rows) -> NDArray:
        """The first layer of rows that `allocate` gave."""

    def export(self, export: Export, spans: list[Span]) -> None: ...

    def probe(self, location: Location) -> None:
        """Raise unless every process that will write there can see it."""

    def close(self) -> None: ...


class Engine:
    """Serves the requests of routines, through an executor that reads V."""

    matrix: Matrix
    connection: Connection | None = None  # to the cluster, if V is read there
    scratch: Callable[[], Location]  # makes a new place for rows that fit nowhere in memory
    discard: Callable[[Location], None] = staticmethod(Location.delete)  # deletes such a place
    left_in_the_output: frozenset[Side] = frozenset()  # rather than sent through the client

    def __init__(
        self, plan: Plan, edges: list[int], threads: RowThreads, executor: Executor
    ) -> None:
        self.plan = plan
        self.dtype = threads.pool.dtype
        self.partitioned = plan.layout.partitioned
        self.edges = edges
        self._threads = threads
        self._executor = executor
        self._slices = executor.slices
        self._do_workers_write = False
        self._unused: list[Location] = []
        self.check = threads.check

    @property
    def passes(self) -> int:
        return self._executor.passes

    @property
    def rebuilds(self) -> int:
        return self._executor.rebuilds

    def ask(self, request: Request) -> Reply:
        return self.ask_all([request])[0]

    def run(self, routine: Routine[T]) -> T:
        return self.drive([routine])[0]

    def drive(
        self, routines: Sequence[Routine[T]], before_pass: Callable[[], None] = lambda: None
    ) -> list[T]:
        """Advance each routine until it needs V, then serve them all with one pass."""
        results: dict[int, T] = {}
        replies = dict.fromkeys(range(len(routines)), cast(list[Reply], None))
        while replies:
            waiting = {}
            for index in list(replies):
                try:
                    waiting[index] = routines[index].send(replies.pop(index))
                    while not any(map(self._reads, waiting[index])):
                        waiting[index] = routines[index].send(self.ask_all(waiting.pop(index)))
                except StopIteration as end:
                    results[index] = end.value
            if waiting:
                before_pass()
                served = iter(self.ask_all([each for asked in waiting.values() for each in asked]))
                replies = {index: [next(served) for _ in asked] for index, asked in waiting.items()}
                del served
        return [results[index] for index in range(len(routines))]

    def _is_broadcast(self, request: Request) -> bool:
        return isinstance(request, UpdateRows) and request.side != self.partitioned

    def _reads(self, request: Request) -> bool:
        if isinstance(request, MapBlocks):
            return True
        if self._is_broadcast(request):
            return request.other is not None and request.other.product is None
        return request.other is not None or request.with_product

    def ask_all(self, requests: Sequence[Request]) -> list[Reply]:
        """Serve these requests together, with at most one pass over V."""
        while self._unused:
            self.discard(self._unused.pop())
        in_pass = [each for each in requests if not self._is_broadcast(each)]
        here = [
            each for each in requests if isinstance(each, UpdateRows) and self._is_broadcast(each)
        ]
        needing_product = list(
            {each.other: None for each in here if each.other and self._reads(each)}
        )
        passed = iter(
            self._run_pass(in_pass, needing_product) if in_pass or needing_product else ()
        )
        updated = iter(self._update_broadcast(here))
        return [next(updated if self._is_broadcast(each) else passed) for each in requests]

    def _run_pass(self, requests: list[Request], needing_product: list[Factor]) -> list[Reply]:
        """Serve requests on the partitioned side, and multiply more factors with V too."""
        others = list({r.other: None for r in requests if isinstance(r, UpdateRows) and r.other})
        columns = dict(zip(others, column_ranges(other.width for other in others), strict=True))
        jobs = [self._job(request, columns) for request in requests]
        jobs += [Job(None, factor.rows, product_width=factor.width) for factor in needing_product]
        jobs = [replace(job, sums_to=self._places_for_sums(job)) for job in jobs]
        of_steps = {k: r.other for k, r in enumerate(requests) if isinstance(r, MapBlocks)}
        broadcast = Broadcast(
            [_whole(other) for other in others],
            {k: _whole(other) for k, other in of_steps.items() if other is not None},
        )
        began = time.monotonic()
        passes = self.passes
        reads = any(job.reads for job in jobs)
        with span(f"pass {passes + 1}") if self.connection and reads else nullcontext():
            total = self._executor.run_pass(jobs, broadcast)
        count_bytes((self.passes - passes) * self.plan.layout.nbytes(self.dtype.itemsize))
        if time.monotonic() - began > _LONG_PASS_SECONDS:
            return_freed_memory()
        replies = [self._reply(*each) for each in zip(requests, jobs, total.sums, strict=False)]
        factors = [reply.factor for reply in replies] + needing_product
        parts = column_ranges(job.product_width for job in jobs)
        for factor, job, part, sums in zip(factors, jobs, parts, total.sums, strict=True):
            if "total" in job.sums_to:
                sums["total"] = job.sums_to["total"]
            if "product" in job.sums_to:
                factor.product = job.sums_to["product"]
            elif job.product_width and total.product is not None:
                factor.product = np.ascontiguousarray(total.product[:, part])
            if isinstance(job.out, StoredRows):
                weakref.finalize(job.out, self._unused.append, job.out.array.location)
        return replies

    def _job(self, request: Request, columns: dict[Factor, slice]) -> Job:
        work = request.step if isinstance(request, MapBlocks) else request.update
        return Job(
            work,
            _rows(request.own),
            self._allocate(*work.out_shape),
            columns=columns[request.other]
            if isinstance(request, UpdateRows) and request.other
            else None,
            product_width=work.out_shape[1] if request.with_product else 0,
            has_gram=_is_mix(request),
        )

    def _places_for_sums(self, job: Job) -> dict[str, Remote]:
        if self._slices is None:
            return {}
        widths = {"product": job.product_width, "total": job.total_width}
        return {name: self._slices.allocate(1, width) for name, width in widths.items() if width}

    def _allocate(self, layers: int, width: int) -> Rows | None:
        if layers and self.plan.home == "store":
            return StoredRows.create(self.scratch(), self.edges, (layers, width), self.dtype)
        return self._executor.allocate(layers, width) if layers else None

    def _allocate_broadcast(self, layers: int, width: int) -> Rows:
        if self._slices:
            return self._slices.allocate(layers, width)
        m = self.plan.layout.shape[1]
        pool = self._threads.pool
        if layers == 1 or not self.plan.demand.is_lean:
            return pool.rows(m, layers, width)
        edges = self._threads.edges(m, width)
        further = StoredRows.create(self.scratch(), edges, (layers - 1, width), self.dtype)
        weakref.finalize(further, self._unused.append, further.array.location)
        return PartlyStored((pool.empty(m, width),), further=further)

    def _update_broadcast(self, requests: list[UpdateRows]) -> list[Reply]:
        jobs = []
        widths = []
        for request in requests:
            layers, width = request.update.out_shape
            out = self._allocate_broadcast(layers, width) if layers else None
            A = _rows(request.other.product) if request.other else None
            jobs.append(
                Job(request.update, _rows(request.own), out, A=A, has_gram=_is_mix(request))
            )
            widths.append(width or (request.own.width if isinstance(request.own, Factor) else 1))
        sums = self._solve_broadcast(jobs, widths)
        return [self._reply(*each) for each in zip(requests, jobs, sums, strict=True)]

    def _solve_broadcast(self, jobs: list[Job], widths: list[int]) -> list[Sums]:
        if self._slices and jobs:
            return self._slices.solve(jobs)
        m = self.plan.layout.shape[1]
        pairs = zip(jobs, widths, strict=True)
        return [self._threads.solve([job], m, width).sums[0] for job, width in pairs]

    def product_from(self, work: RowUpdate, rows: Rows) -> Whole:
        """A product with Vᵀ that is made from these rows, where such products are kept."""
        out = self._allocate_broadcast(*work.out_shape)
        self._solve_broadcast([Job(work, rows, out, has_gram=True)], [work.out_shape[1]])
        return out if isinstance(out, Remote) else cast(InMemory, out).layers[0]

    def _reply(self, request: Request, job: Job, sums: Sums) -> Reply:
        if job.out is None:
            return Reply(NO_FACTOR, sums)
        new = partial(Factor, job.out, layers=job.out_shape[0], known_sums=sums.get("column_sums"))
        if not job.has_gram:
            return Reply(new(sums.pop("gram")), sums)
        own = cast(Factor, request.own)
        M = cast(Mix, job.work).M
        factor = new(M.T @ own.gram @ M)
        if own.product is None or factor.is_rebuilt:
            return Reply(factor, sums)
        if isinstance(own.product, Remote):
            factor.product = self.product_from(Mix(M), own.product)
        else:
            product = self._threads.pool.empty(len(own.product), factor.width)
            factor.product = times_small(own.product, M, product)
        return Reply(factor, sums)

    def write_to(self, output: Output) -> None:
        """Have rows go to this output from wherever they are.

        This fails now, not at the first checkpoint, if workers must write where they cannot see.
        """
        self.scratch = output.new_place
        self.discard = output.discard
        plan = self.plan
        if plan.home == "client":
            return
        try:
            self._executor.probe(output.location)
        except UnseenStoreError:
            if not (plan.demand.prefers_workers and plan.home == "workers" and plan.result_fits):
                raise
            log.warning("The workers do not see %s, so W goes through the client.", output.location)
            return
        self._do_workers_write = self.connection is not None
        is_large = plan.layout.shape[0] * plan.demand.width * self.dtype.itemsize > _SMALL_W_BYTES
        if self.connection and self.partitioned == "W" and is_large:
            self.left_in_the_output |= {"W"}
        if self._slices:
            self.left_in_the_output |= {plan.layout.broadcast}

    def save(self, factor: Factor, location: Location) -> StoredRows:
        """Write all layers of a factor to a store, from wherever they are."""
        if self._slices and isinstance(factor.rows, Remote):
            return self._slices.save(factor.rows, location)
        copy = Copy((factor.layers, factor.width))
        if isinstance(factor.rows, InMemory):
            n = len(factor.whole)
            edges = self._threads.edges(n, factor.width)
            stored = StoredRows.create(location, edges, copy.out_shape, self.dtype)
            self._threads.solve([Job(copy, factor.rows, stored)], n, factor.width)
        else:
            stored = StoredRows.create(location, self.edges, copy.out_shape, self.dtype)
            self._executor.run_pass([Job(copy, factor.rows, stored)], Broadcast())
        return_freed_memory()  # of the chunks, which each thread has copied and compressed
        return stored

    def secured(self, factor: Factor) -> Factor:
        """The same factor, with its rows where no single worker can take them away."""
        if isinstance(factor.rows, InMemory | StoredRows | Remote):
            return factor
        if self.plan.result_fits and self.partitioned not in self.left_in_the_output:
            return replace(factor, rows=InMemory((self.fetch(factor),)), layers=1)
        return replace(factor, rows=self.save(factor, self.scratch()))

    def export(self, source: Factor | Whole, target: StoredArray, transposed: bool = False) -> None:
        """Write a secured factor, or a product, to the first lines of an array."""
        rows = _rows(source)
        assert rows
        length = target.shape[transposed] if isinstance(source, Factor) else source.shape[0]
        spans = list(pairwise([*range(0, length, target.chunks[transposed]), length]))
        export = Export(rows, target, transposed)
        if isinstance(rows, InMemory):
            self._threads.export(export, spans)
        elif isinstance(rows, Remote) and not self._do_workers_write:
            export(spans)
        else:
            self._executor.export(export, spans)

    def fetch(self, factor: Factor, transposed: bool = False) -> NDArray:
        """All rows of a factor in memory. With `transposed` they are an array's columns."""
        self._threads.pool.clear()  # which makes room for a transposed copy
        rows = factor.rows
        if isinstance(rows, Remote):
            whole = np.empty(rows.shape[:: -1 if transposed else 1], self.dtype)
            Export(rows, whole, transposed)(_fetched_spans(rows, 0, rows.shape[0]))
            return whole
        if isinstance(rows, InMemory):
            whole = factor.whole
        elif isinstance(rows, StoredRows):
            whole = np.empty((self.edges[-1], factor.width), self.dtype)
            self._threads.export(Export(rows, whole), list(pairwise(self.edges)))
        else:
            whole = self._executor.fetch(rows)
        return np.ascontiguousarray(whole.T) if transposed else whole

    def lines(self, factor: Factor) -> Array:
        """All rows of a factor, as an array that fetches those of a sliced one as they are read."""
        if isinstance(factor.rows, Remote):
            return _RemoteLines(factor.rows)
        return self.fetch(factor)

    def kept(self, factor: Factor) -> Array:
        """The broadcast factor's rows, to outlast this engine. Too many go to a temporary store."""
        if self.plan.broadcast_fits:
            return self.fetch(factor)
        folder = tempfile.TemporaryDirectory(prefix="dnmf-")
        shape = self.plan.layout.shape[1], factor.width
        chunks = min(_FETCHED_BYTES // (factor.width * self.dtype.itemsize), shape[0]), shape[1]
        array = create_array(Location(folder.name) / "rows", shape, chunks, self.dtype)
        weakref.finalize(array, folder.cleanup)
        self.export(factor, array)
        return StoredLines.of(array)

    def fits_client(self, side: Side) -> bool:
        return self.plan.result_fits if side == self.partitioned else self.plan.broadcast_fits


class _RemoteLines(LazyArray):
    """The rows of a sliced factor, which can be read for as long as its engine is open."""

    stores = None
    is_small = False

    def __init__(self, rows: Remote) -> None:
        self._rows = rows
        self.shape = rows.shape
        self.dtype = rows.dtype

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        return (self._rows.read(*span)[0] for span in _fetched_spans(self._rows, first, stop))


def _fetched_spans(rows: Remote, first: int, stop: int) -> Iterator[Span]:
    step = max(_FETCHED_BYTES // (rows.shape[1] * rows.dtype.itemsize), 1)
    return pairwise([*range(first, stop, step), stop])


def _is_mix(request: Request) -> bool:
    """Whether the new factor's sums follow from the old one's, which must still be exact."""
    if not isinstance(request, UpdateRows) or not isinstance(request.update, Mix):
        return False
    return isinstance(request.own, Factor) and not request.own.is_rebuilt


def _rows(source: Factor | Rows | NDArray | None) -> Rows | None:
    if isinstance(source, np.ndarray):
        return InMemory((source,))
    return source.rows if isinstance(source, Factor) else source


def _whole(other: Factor | NDArray) -> Whole:
    if isinstance(other, np.ndarray):
        return other
    return other.rows if isinstance(other.rows, Remote) else other.whole
