"""What one task does with its blocks. The same code runs in a thread and on a worker."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._data.blocks import Block, ColumnBlock
from dnmf._data.matrix import Span
from dnmf._engine.buffers import Pool
from dnmf._engine.shares import Checksum
from dnmf._store.pieces import Pieces
from dnmf._visits import Held, Rows, Sums, Update, add_sums


@dataclass(frozen=True)
class Job:
    """A visit, as a task sees it."""

    update: Update | None  # None only announces `own`
    own: Rows | None
    sink: Any = None  # where new rows go
    columns: slice | None = None  # its part of the product with the stacked near factors
    product: NDArray | None = None  # or the whole product, where that is known beforehand
    announced: int = 0  # the width of the factor, if it is to be multiplied with Vᵀ


@dataclass
class Partial:
    """Sums over some rows: one entry for each job, and Vᵀ times all the announced factors."""

    sums: list[Sums]
    product: NDArray | None = None
    checksums: set[Checksum] = field(default_factory=set)

    def __sizeof__(self) -> int:
        return 0 if self.product is None else self.product.nbytes


def merge(*parts: Partial, in_place: bool = False) -> Partial:
    sums = [add_sums(each) for each in zip(*(part.sums for part in parts), strict=True)]
    product, *others = (part.product for part in parts)
    if product is not None:
        for index, other in enumerate(others):
            product = np.add(product, other, out=product if in_place or index else None)  # type: ignore[arg-type]
    return Partial(sums, product, set().union(*(part.checksums for part in parts)))


def stream(
    spans: Iterable[Span], blocks: Iterator[Block] | None, jobs: list[Job], Y: NDArray | None,
    near_rows: int, pool: Pool,
) -> Partial:  # fmt: skip
    """For each block: multiply it with Y, update its rows, and add their product with it.

    However many blocks and jobs there are, V is read once and there is one partial sum.
    """
    announced = sum(job.announced for job in jobs)
    product = pool.zeros(near_rows, announced) if announced else None
    sums: list[Sums] = [{} for _ in jobs]
    scratch = np.empty((0, 0))
    for first, stop in spans:
        block: Any = blocks and next(blocks)
        if Y is not None:
            if len(scratch) < stop - first:
                scratch = pool.empty(stop - first, Y.shape[1])
            block.times(Y, scratch[: stop - first])
        factors = []
        for index, job in enumerate(jobs):
            A = None if job.product is None else job.product[first:stop]
            if job.columns:
                A = np.ascontiguousarray(scratch[: stop - first, job.columns])
            X, new_sums = _apply(job, A, first, stop, pool.dtype)
            sums[index] = add_sums([sums[index], new_sums])
            factors += [X] if job.announced else []
        if product is not None:
            block.add_transposed_times(stack(factors), product)
    return Partial(sums, product)


def _apply(job: Job, A: NDArray | None, first: int, stop: int, dtype: Any) -> tuple[Any, Sums]:
    own = job.own.read(first, stop) if job.own else ()
    if job.update is None:
        return own[0], {}
    layers, width = job.update.makes
    if not layers:
        return None, job.update(own, A, (), first)
    if isinstance(job.sink, Held):
        out = job.sink.read(first, stop)
    else:
        out = tuple(np.empty((layers, stop - first, width), dtype))
    sums = job.update(own, A, out, first)
    if isinstance(job.sink, Pieces):
        job.sink.write(first, out)
    return out[0], {**sums, "gram": (out[0].T @ out[0]).astype(np.float64)}


def scan(
    spans: Iterable[Span], blocks: Iterator[Block], function: Callable[..., Sums],
    rows: Rows | None, Y: NDArray | None,
) -> Partial:  # fmt: skip
    def each() -> Iterator[Sums]:
        for span in spans:
            block = next(blocks)
            block = block.by_rows() if isinstance(block, ColumnBlock) else block
            yield function(block, *((rows.read(*span)[0], Y) if rows else ()))

    return Partial([add_sums(each())])


def stack(factors: list[NDArray]) -> NDArray:
    return factors[0] if len(factors) == 1 else np.hstack(factors)


def copy_rows(spans: Iterable[Span], rows: Rows, target: Any, transposed: bool) -> Partial:
    """Write a factor to an ordinary array, whose chunks the spans follow."""
    for first, stop in spans:
        X = rows.read(first, stop)[0]
        if transposed:
            target[:, first:stop] = X.T
        else:
            target[first:stop] = X
    return Partial([])
