"""A worker's side of a fit.

Its blocks of V and rows of the partitioned factor are cached outside Dask's store. Dask would
spill them in the worst order, and would keep every iteration's recipe to be able to rebuild them.
The cache lasts as long as the client holds the future that set it up, so a dead client frees it.
"""

import threading
import time
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
from distributed import Worker, get_worker

from dnmf._engine.buffers import Pool
from dnmf._engine.partitions import Partition
from dnmf._engine.passes import Broadcast, Export, Job, Partial, Pass
from dnmf._engine.plan import Plan
from dnmf._engine.resources import serial_blas
from dnmf._errors import ChangedMatrixError, InputError, RowsLostError
from dnmf._matrix.base import Matrix, Span
from dnmf._requests import InMemory, Layers, Rows, T
from dnmf._store.location import Location

Factors = dict[int, InMemory]


@dataclass(frozen=True)
class OnWorkers:
    """The name of a factor whose rows are in the workers' caches."""

    number: int

    def read(self, first: int, stop: int) -> Layers:
        raise TypeError("These rows are on the workers.")


@dataclass(frozen=True)
class Opaque(Generic[T]):
    """Keeps Dask from searching through a value, or splitting it."""

    value: T


@dataclass
class Cache:
    partitions: list[Partition]
    factors: list[Factors]  # for each partition
    pool: Pool
    m: int


@dataclass(frozen=True)
class PartitionKey:
    cache: str
    index: int
    alive: frozenset[int] = frozenset()  # the factors that the client still has a name for

    def find(self) -> tuple[Cache, Partition, Factors]:
        if self.cache not in CACHES:
            raise RowsLostError("A worker was restarted.")
        cache = CACHES[self.cache]
        factors = cache.factors[self.index]
        for number in factors.keys() - self.alive:
            factors.pop(number, None)
        return cache, cache.partitions[self.index], factors


CACHES: dict[str, Cache] = {}


def probe(location: Location) -> None:
    if location.find() is None:
        raise _unseen(f"{location} does not exist there")


def _unseen(reason: object) -> InputError:
    return InputError(
        f"The worker {get_worker().address} cannot see the store: {reason} "
        "Every worker needs the same mount, or use a URL that all can reach."
    )


def install(
    key: str, setup: Opaque[tuple[Matrix, list[list[Span]], Plan, int]], *moved: Opaque[Factors]
) -> None:
    """Set up a cache. `moved` are rows that other workers held until now."""
    matrix, parts, plan, cache_bytes = setup.value
    try:
        matrix.probe()
    except ChangedMatrixError:
        raise
    except InputError as error:
        raise _unseen(error) from None
    partitions = [Partition(matrix, part, plan, cache_bytes / len(parts)) for part in parts]
    factors = [_adopt(partition, [each.value for each in moved]) for partition in partitions]
    CACHES[key] = Cache(partitions, factors, Pool(plan.demand.dtype), matrix.layout.shape[1])
    threading.Thread(target=_keep, args=(key, get_worker()), daemon=True).start()


def _keep(key: str, worker: Worker) -> None:
    with serial_blas():
        while key in worker.state.tasks and worker.status.name not in ("closing", "closed"):
            time.sleep(0.1)
    if cache := CACHES.pop(key, None):
        cache.pool.clear()


def rows_between(key: PartitionKey, first: int, stop: int) -> Opaque[Factors]:
    _, partition, factors = key.find()
    first, stop = max(first, partition.first), min(stop, partition.stop)
    return Opaque({k: InMemory(rows.read(first, stop), first) for k, rows in factors.items()})


def _adopt(partition: Partition, moved: list[Factors]) -> Factors:
    def within(rows: InMemory) -> Layers:
        return rows.read(max(partition.first, rows.offset), max(partition.stop, rows.offset))

    factors = {}
    for number in moved[0] if moved else ():
        layers = zip(*(within(each[number]) for each in moved), strict=True)
        factors[number] = InMemory(tuple(map(np.concatenate, layers)), partition.first)
    return factors


def _local(rows: Rows | None, factors: Factors) -> Rows | None:
    if isinstance(rows, OnWorkers) and rows.number not in factors:
        raise RowsLostError("A worker was restarted.")
    return factors[rows.number] if isinstance(rows, OnWorkers) else rows


def run_pass(key: PartitionKey, jobs: Opaque[list[Job]], broadcast: Broadcast | None) -> Partial:
    cache, partition, factors = key.find()
    for job in jobs.value:
        if isinstance(job.out, OnWorkers):
            height = partition.stop - partition.first
            factors[job.out.number] = cache.pool.rows(height, *job.makes, partition.first)
    local = [replace(j, own=_local(j.own, factors), out=_local(j.out, factors)) for j in jobs.value]
    blocks = partition.blocks() if any(job.reads for job in local) else None
    total = Pass(local, broadcast or Broadcast(), cache.m, cache.pool).over(partition.spans, blocks)
    return replace(total, checksums=partition.take_checksums())


def multiply(key: PartitionKey, nothing: Opaque[None], broadcast: Broadcast) -> Partial:
    """This partition's rows of V times the stacked factors, for solves on the client."""
    (cache, partition, _), Y = key.find(), broadcast.stacked
    assert Y is not None
    A = cache.pool.rows(partition.stop - partition.first, 1, Y.shape[1], partition.first)
    for span, block in zip(partition.spans, partition.blocks(), strict=True):
        block.times(Y, A.read(*span)[0])
    return Partial([], A.layers[0], partition.take_checksums())


def fetch(key: PartitionKey, rows: Opaque[Rows], _: None) -> Partial:
    local = _local(rows.value, key.find()[2])
    assert isinstance(local, InMemory)
    return Partial([], local.layers[0])


def export(key: PartitionKey, work: Opaque[tuple[Export, list[Span]]], _: None) -> Partial:
    return work.value[0](work.value[1])
