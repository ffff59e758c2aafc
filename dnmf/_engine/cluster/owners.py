"""The work that the owners of slices do, beside passing over their blocks.

Each function takes what all workers are given, then this worker's `Peers`, and its own argument.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from dnmf._engine.buffers import Pool
from dnmf._engine.cluster.exchange import Directory, Exchange, Holder, SliceRows
from dnmf._engine.cluster.rows import Sliced
from dnmf._engine.cluster.worker import Assignment, opened_cache
from dnmf._engine.partitions import split_evenly
from dnmf._engine.passes import Broadcast, Export, Job, Partial, Pass
from dnmf._kernels.packing import Packed
from dnmf._matrix.base import Span
from dnmf._requests import Rows
from dnmf._workers.peers import Peers


def add_parts(
    arrays: list[Sliced], workers: list[Holder], directory: Directory, peers: Peers, own: Assignment
) -> Partial:
    with opened_cache(own, peers) as cache:
        cache.exchange(directory).add_parts(arrays, workers)
    return Partial([])


def solve(jobs: list[Job], directory: Directory, peers: Peers, own: Assignment) -> Partial:
    """Run jobs that need nothing from V on this worker's slices."""
    with opened_cache(own, peers) as cache:
        exchange = cache.exchange(directory)
        task = partial(_solve_slices, jobs, exchange, cache.threads.pool)
        parts = split_evenly(exchange.own_spans, cache.threads.count)
        return cache.threads.sum_of([(task, spans) for spans in parts if spans])


def _solve_slices(
    jobs: list[Job], exchange: Exchange, pool: Pool, spans: Iterable[Span]
) -> Partial:
    opened: dict[int, SliceRows] = {}

    def here(rows: Rows | None) -> Rows | None:
        if not isinstance(rows, Sliced):
            return rows
        return opened.setdefault(rows.number, SliceRows(exchange, rows))

    local = [replace(job, own=here(job.own), out=here(job.out), A=here(job.A)) for job in jobs]
    total = Pass(local, Broadcast(), 0, pool).over(spans)
    for job, sums in zip(local, total.sums, strict=True):
        if isinstance(job.out, SliceRows):
            sums["column_sums"] = job.out.column_sums
    return total


def export(
    work: Export, directory: Directory, peers: Peers, own: tuple[Assignment, list[Span]]
) -> Partial:
    assignment, spans = own
    assert isinstance(work.rows, Sliced)
    first_layer = replace(work.rows, layers=1)
    with opened_cache(assignment, peers) as cache:
        exchange = cache.exchange(directory)
        parts = [part for part in split_evenly(spans, cache.threads.count) if part]
        return cache.threads.sum_of(
            [(replace(work, rows=SliceRows(exchange, first_layer)), part) for part in parts]
        )


def read(array: Sliced, span: Span, directory: Directory, peers: Peers, own: Assignment) -> Partial:
    """Give some rows of an array's first layer as the product, without their zeros."""
    with opened_cache(own, peers) as cache:
        return Partial([], Packed.of(cache.exchange(directory).read(array, *span, layers=1)[0]))


def write(
    array: Sliced, directory: Directory, peers: Peers, own: tuple[Assignment, int, list[Packed]]
) -> Partial:
    """Take a slice that the client has sent."""
    assignment, first, layers = own
    with opened_cache(assignment, peers) as cache:
        cache.exchange(directory).write(array, first, layers)
    return Partial([])


def copy(
    arrays: list[Sliced],
    directory: Directory,
    peers: Peers,
    own: tuple[Assignment, list[tuple[int, Holder]]],
) -> Partial:
    assignment, sources = own
    with opened_cache(assignment, peers) as cache:
        cache.exchange(directory).copy(arrays, sources)
    return Partial([])
