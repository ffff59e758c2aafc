"""Rows of the factors on a cluster: where they are, and how they travel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.buffers import Pool
from dnmf._engine.passes import Broadcast, Job
from dnmf._factors import Layers
from dnmf._kernels.packing import Packed, packed, unpacked
from dnmf._matrix.base import Span
from dnmf._requests import BlockStep, Remote, Restartable, Rows, Whole

_LONGEST_LINEAGE = 8


@dataclass
class BlockRows:
    """A factor's layers for some blocks. With `allocation`, they are made when first read."""

    blocks: dict[Span, Layers] = field(default_factory=dict)
    allocation: tuple[Pool, int, int] | None = None

    def read(self, first: int, stop: int) -> Layers:
        if self.allocation and (first, stop) not in self.blocks:
            pool, *out_shape = self.allocation
            self.blocks[first, stop] = pool.rows(stop - first, *out_shape).layers
        return self.blocks[first, stop]

    def __sizeof__(self) -> int:
        return sum(X.nbytes for layers in self.blocks.values() for X in layers)


@dataclass(frozen=True)
class Shipment:
    """Some blocks' rows of a factor, in the form in which they travel."""

    blocks: dict[Span, tuple[NDArray | Packed, ...]]

    @classmethod
    def of(cls, rows: Rows, spans: Iterable[Span], pack: bool, layers: int | None = None) -> Self:
        form = packed if pack else np.asarray
        return cls({span: tuple(map(form, rows.read(*span)[:layers])) for span in spans})

    def open(self) -> BlockRows:
        return BlockRows({span: tuple(map(unpacked, each)) for span, each in self.blocks.items()})

    def __sizeof__(self) -> int:
        return sum(X.nbytes for layers in self.blocks.values() for X in layers)


@dataclass(eq=False)
class Sliced(Remote):
    """The name of an array that the workers hold in slices. It is freed with this object."""

    layers: int
    fetch: Callable[["Sliced", int, int], NDArray] | None  # on the client
    number: int = -1  # each attempt to make it takes another, so that a late worker does no harm

    def __reduce__(self) -> tuple[type, tuple]:
        return Sliced, (self.shape, self.dtype, self.layers, None, self.number)

    def read(self, first: int, stop: int) -> Layers:
        assert self.fetch
        return (self.fetch(self, first, stop),)


Lineage = list[tuple[Job, Whole | None]]  # each job with the broadcast factor that it used


@dataclass(eq=False)
class OnWorkers:
    """The name of a factor whose rows are in the workers' caches.

    Dask's own lineage would reach back to the first iteration. This factor's lineage is cut
    wherever an update can do without the old rows, so it holds little more than the last broadcast
    factor.
    """

    number: int
    width: int = 0
    lineage: Lineage | None = None  # None if it grew too long
    is_rebuilt: bool = False

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return OnWorkers, (self.number,)

    def read(self, first: int, stop: int) -> Layers:
        raise TypeError("These rows are on the workers.")

    def record(self, job: Job, other: Whole | None) -> None:
        """Note the job that has just made these rows."""
        job = replace(job, out=OnWorkers(self.number), product_width=0, sums_to={})
        before = Lineage()
        if isinstance(job.work, Restartable) and (afresh := job.work.afresh()):
            job = replace(job, work=afresh, own=None)
        elif isinstance(own := job.own, OnWorkers):
            self.is_rebuilt = own.is_rebuilt
            if own.lineage is None or len(own.lineage) >= _LONGEST_LINEAGE:
                return
            job = replace(job, own=OnWorkers(own.number))
            before = own.lineage
        self.lineage = [*before, (job, other)]


def replay(lineages: Iterable[Lineage]) -> tuple[list[Job], Broadcast]:
    """One pass that makes all these factors' rows again."""
    steps = {getattr(job.out, "number", 0): (job, Y) for each in lineages for job, Y in each}
    jobs = list[Job]()
    stacked = []
    others = {}
    width = 0
    for _, (job, Y) in sorted(steps.items()):
        if Y is not None and isinstance(job.work, BlockStep):
            others[len(jobs)] = Y
        elif Y is not None:
            job = replace(job, columns=slice(width, width + Y.shape[1]))
            width += Y.shape[1]
            stacked.append(Y)
        jobs.append(job)
    return jobs, Broadcast(stacked, others)
