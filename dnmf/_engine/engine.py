"""Serves routines: turns their requests into passes over V, as few as will do."""

import logging
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.passes import Broadcast, Export, Job, Partial, PartlyStored, stack
from dnmf._engine.plan import Plan
from dnmf._engine.threads import RowThreads
from dnmf._errors import UnseenStoreError
from dnmf._factors import Side, Sums
from dnmf._kernels.mostly_zero import times_small
from dnmf._matrix.base import Span
from dnmf._requests import (
    NO_FACTOR,
    Copy,
    Factor,
    InMemory,
    MapBlocks,
    Mix,
    Reply,
    Request,
    Routine,
    Rows,
    T,
    UpdateRows,
)
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.rows import StoredRows
from dnmf._workers.connection import Connection
from dnmf._workers.phases import count_bytes, span
from dnmf._workers.resources import return_freed_memory

log = logging.getLogger("dnmf")

_SMALL_W_BYTES = 1 << 20  # so little is fetched at once, and then does not depend on the output
_LONG_PASS_SECONDS = 2  # beside which it costs nothing to ask the system for memory again


class Executor(Protocol):
    """Runs passes over V: `ThreadExecutor` in this process, or `ClusterExecutor` on workers."""

    passes: int  # over V so far, whether its blocks were cached or not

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

    connection: Connection | None = None  # to the cluster, if V is read there
    scratch: Callable[[], Location]  # makes a new place for rows that fit nowhere in memory
    discard: Callable[[Location], None] = staticmethod(Location.delete)  # deletes such a place
    leaves_w_in_the_output = False  # rather than sending it through the client

    def __init__(
        self, plan: Plan, edges: list[int], threads: RowThreads, executor: Executor
    ) -> None:
        self.plan = plan
        self.dtype = threads.pool.dtype
        self.partitioned = plan.layout.partitioned
        self._edges = edges
        self._threads = threads
        self._executor = executor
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
        updated = iter([self._update_broadcast(each) for each in here])
        return [next(updated if self._is_broadcast(each) else passed) for each in requests]

    def _run_pass(self, requests: list[Request], needing_product: list[Factor]) -> list[Reply]:
        """Serve requests on the partitioned side, and multiply more factors with V too."""
        others = list({r.other: None for r in requests if isinstance(r, UpdateRows) and r.other})
        columns = dict(zip(others, _slices([other.width for other in others]), strict=True))
        jobs = [self._job(request, columns) for request in requests]
        jobs += [Job(None, factor.rows, product_width=factor.width) for factor in needing_product]
        broadcast = Broadcast(
            stack([other.whole for other in others]) if others else None,
            {k: r.other for k, r in enumerate(requests) if isinstance(r.other, np.ndarray)},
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
        parts = _slices([job.product_width for job in jobs])
        for factor, job, part in zip(factors, jobs, parts, strict=True):
            if job.product_width and total.product is not None:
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
            columns=columns[request.other] if isinstance(request.other, Factor) else None,
            product_width=work.out_shape[1] if request.with_product else 0,
            has_gram=_is_mix(request),
        )

    def _allocate(self, layers: int, width: int) -> Rows | None:
        if layers and self.plan.home == "store":
            return StoredRows.create(self.scratch(), self._edges, (layers, width), self.dtype)
        return self._executor.allocate(layers, width) if layers else None

    def _allocate_broadcast(self, layers: int, width: int) -> Rows:
        m = self.plan.layout.shape[1]
        pool = self._threads.pool
        if layers == 1 or not self.plan.demand.is_lean:
            return pool.rows(m, layers, width)
        edges = self._threads.edges(m, width)
        further = StoredRows.create(self.scratch(), edges, (layers - 1, width), self.dtype)
        weakref.finalize(further, self._unused.append, further.array.location)
        return PartlyStored((pool.empty(m, width),), further=further)

    def _update_broadcast(self, request: UpdateRows) -> Reply:
        m = self.plan.layout.shape[1]
        layers, width = request.update.out_shape
        out = self._allocate_broadcast(layers, width) if layers else None
        A = request.other.product if request.other else None
        job = Job(request.update, _rows(request.own), out, A=A, has_gram=_is_mix(request))
        width = width or (request.own.width if isinstance(request.own, Factor) else 1)
        return self._reply(request, job, self._threads.solve([job], m, width).sums[0])

    def _reply(self, request: Request, job: Job, sums: Sums) -> Reply:
        if job.out is None:
            return Reply(NO_FACTOR, sums)
        if not job.has_gram:
            return Reply(Factor(job.out, sums.pop("gram"), job.out_shape[0]), sums)
        own = cast(Factor, request.own)
        M = cast(Mix, job.work).M
        factor = Factor(job.out, M.T @ own.gram @ M, job.out_shape[0])
        if own.product is not None and not factor.is_rebuilt:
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
        is_large = plan.layout.shape[0] * plan.demand.width * self.dtype.itemsize > _SMALL_W_BYTES
        self.leaves_w_in_the_output = bool(self.connection) and self.partitioned == "W" and is_large

    def save(self, factor: Factor, location: Location) -> StoredRows:
        """Write all layers of a factor to a store, from wherever they are."""
        copy = Copy((factor.layers, factor.width))
        if isinstance(factor.rows, InMemory):
            n = len(factor.whole)
            edges = self._threads.edges(n, factor.width)
            stored = StoredRows.create(location, edges, copy.out_shape, self.dtype)
            self._threads.solve([Job(copy, factor.rows, stored)], n, factor.width)
        else:
            stored = StoredRows.create(location, self._edges, copy.out_shape, self.dtype)
            self._executor.run_pass([Job(copy, factor.rows, stored)], Broadcast())
        return_freed_memory()  # of the chunks, which each thread has copied and compressed
        return stored

    def secured(self, factor: Factor) -> Factor:
        """The same factor, with its rows where no worker can take them away."""
        if isinstance(factor.rows, InMemory | StoredRows):
            return factor
        if self.plan.result_fits and not self.leaves_w_in_the_output:
            return replace(factor, rows=InMemory((self.fetch(factor),)), layers=1)
        return replace(factor, rows=self.save(factor, self.scratch()))

    def export(self, factor: Factor, target: StoredArray, transposed: bool) -> None:
        """Write a secured factor to an array with regular chunks."""
        rows = factor.rows
        length = target.shape[transposed]
        step = target.chunks[transposed]
        spans = list(pairwise([*range(0, length, step), length]))
        if isinstance(rows, InMemory):
            self._threads.export(Export(rows, target, transposed), spans)
            return
        assert isinstance(rows, StoredRows)
        self._executor.export(Export(rows, target, transposed), spans)

    def fetch(self, factor: Factor) -> NDArray:
        self._threads.pool.clear()  # the caller may need the room, for a transposed copy
        if isinstance(factor.rows, InMemory):
            return factor.whole
        if isinstance(factor.rows, StoredRows):
            whole = np.empty((self._edges[-1], factor.width), self.dtype)
            self._threads.export(Export(factor.rows, whole), list(pairwise(self._edges)))
            return whole
        return self._executor.fetch(factor.rows)

    def fits_client(self, side: Side) -> bool:
        return side != self.partitioned or self.plan.result_fits


def _is_mix(request: Request) -> bool:
    """Whether the new factor's sums follow from the old one's, which must still be exact."""
    if not isinstance(request, UpdateRows) or not isinstance(request.update, Mix):
        return False
    return isinstance(request.own, Factor) and not request.own.is_rebuilt


def _rows(own: Factor | Rows | None) -> Rows | None:
    return own.rows if isinstance(own, Factor) else own


def _slices(widths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
