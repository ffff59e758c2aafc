"""What one task does with its blocks. The same code runs in a thread and on a worker."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.buffers import Pool
from dnmf._engine.partitions import Checksum
from dnmf._engine.shared_sum import AddProduct
from dnmf._factors import Csr, Layers, Sums, add_sums
from dnmf._kernels.mostly_zero import Gram, nonzeros_if_few
from dnmf._kernels.packing import packed, unpacked
from dnmf._matrix.base import Span
from dnmf._matrix.blocks import Block
from dnmf._requests import (
    NO_ARRAY,
    BlockInputs,
    BlockStep,
    InMemory,
    Remote,
    Rows,
    RowUpdate,
    Whole,
)
from dnmf._store.arrays import StoredArray
from dnmf._store.rows import StoredRows


class Broadcast:
    """The factors that every task of a pass needs.

    `factors` are those of all updates, which are multiplied with V side by side. `others` has the
    factor of each step, by its job's number.
    """

    def __init__(self, factors: Sequence[Any] = (), others: dict[int, Any] | None = None) -> None:
        self.factors = list(factors)
        self.others = others or {}
        self._stacked: NDArray | None = None
        self._nonzeros: dict[int | None, Csr | None] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Broadcast, (self.factors, self.others)

    @property
    def stacked(self) -> NDArray | None:
        with self._lock:
            if self._stacked is None and self.factors:
                self._stacked = stack(self.factors)
            return self._stacked

    def nonzeros(self, job: int | None = None) -> Csr | None:
        """The non-zeros of a step's factor or of `stacked`, if they are few.

        All tasks share a copy.
        """
        with self._lock:
            if job not in self._nonzeros:
                Y = self.stacked if job is None else self.others.get(job)
                self._nonzeros[job] = None if Y is None else nonzeros_if_few(Y)
            return self._nonzeros[job]

    def of_job(self, number: int, job: "Job") -> Whole | None:
        """The factor that one job uses."""
        if not job.columns:
            return self.others.get(number)
        lefts = list(accumulate((Y.shape[1] for Y in self.factors), initial=0))
        return self.factors[lefts.index(job.columns.start)]

    def map(self, change: Callable[[Any], Any]) -> "Broadcast":
        others = {job: change(Y) for job, Y in self.others.items()}
        return Broadcast([change(Y) for Y in self.factors], others)

    def to_send(self, pack: bool) -> "Broadcast":
        """The factors on their way to the workers, each of which opens them once."""
        return self.map(lambda Y: packed(Y) if pack and isinstance(Y, np.ndarray) else Y)

    @cached_property
    def opened(self) -> "Broadcast":
        return self.map(unpacked)


@dataclass(frozen=True)
class Job:
    """A request, as a task sees it."""

    work: BlockStep | RowUpdate | None  # None only multiplies `own` with Vᵀ
    own: Rows | None
    out: Rows | None = None
    columns: slice | None = None  # an update's part of V times the stacked factors
    A: Rows | None = None  # or its whole product, where that is known beforehand
    product_width: int = 0  # of the factor, if it is to be multiplied with Vᵀ
    has_gram: bool = False  # whether the new factor's Gram matrix is known without a sum
    # Where the product with Vᵀ and a step's total go, if they stay on the workers.
    sums_to: dict[str, Remote] = field(default_factory=dict)

    @property
    def out_shape(self) -> tuple[int, int]:
        return (0, 0) if self.work is None else self.work.out_shape

    @property
    def total_width(self) -> int:
        return self.work.total_width if isinstance(self.work, BlockStep) else 0

    @property
    def reads(self) -> bool:
        return isinstance(self.work, BlockStep) or bool(self.columns or self.product_width)


@dataclass(frozen=True)
class PartlyStored(InMemory):
    """A factor in memory whose further layers, which only its own updates read, are in a store."""

    further: StoredRows = field(kw_only=True)

    def read(self, first: int, stop: int) -> Layers:
        return *super().read(first, stop), *self.further.read(first, stop)

    def write(self, first: int, layers: Layers) -> None:
        self.layers[0][first : first + len(layers[0])] = layers[0]
        self.further.write(first, layers[1:])


@dataclass
class Partial:
    """Sums over some rows: one entry for each job, and Vᵀ times the factors that asked for it."""

    sums: list[Sums]
    product: Any = None  # an array, which may be packed for the way
    checksums: set[Checksum] = field(default_factory=set)

    def __sizeof__(self) -> int:
        arrays = self.product, *(sums.get("total") for sums in self.sums)
        return sum(X.nbytes for X in arrays if X is not None)

    def to_send(self, pack: bool) -> "Partial":
        """The same sums, with `pack` without the zeros of those that are as large as a factor."""
        return self._map(packed) if pack else self

    def opened(self) -> "Partial":
        return self._map(unpacked)

    def _map(self, change: Callable[[Any], Any]) -> "Partial":
        sums = [x | {"total": change(x["total"])} if "total" in x else x for x in self.sums]
        return Partial(sums, None if self.product is None else change(self.product), self.checksums)


def combine(*parts: Partial, in_place: bool = False) -> Partial:
    sums = [add_sums(each) for each in zip(*(part.sums for part in parts), strict=True)]
    products = [part.product for part in parts if part.product is not None]
    product = products[0] if products else None
    for index, other in enumerate(products[1:]):
        if in_place or index:
            product += other
        else:
            product = product + other
    return Partial(sums, product, set().union(*(part.checksums for part in parts)))


def combine_sent(pack: bool, *parts: Partial) -> Partial:
    """Add sums that have come from other workers, and make the total ready to travel on."""
    return combine(*(part.opened() for part in parts)).to_send(pack)


class Pass:
    """One task's part of a pass.

    However many blocks and jobs there are, each block is read once, and there is one partial sum.
    Updates share one product with it in each direction. `add_product` adds to a sum that other
    tasks share. With `narrow`, the broadcast factors and the sums have only m of V's columns, and
    that function gives a block among those.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        broadcast: Broadcast,
        m: int,
        pool: Pool,
        add_product: AddProduct | None = None,
        narrow: Callable[[Any], Any] = lambda block: block,
    ) -> None:
        self._jobs = jobs
        self._broadcast = broadcast
        self._pool = pool
        width = product_width(jobs)
        self._product = pool.zeros(m, width) if width and not add_product else None
        self._add_product = add_product
        self._narrow = narrow
        self._grams = {
            index: Gram(job.out_shape[1])
            for index, job in enumerate(jobs)
            if job.out_shape[0] and not job.has_gram
        }
        self._totals = {
            index: pool.zeros(m, job.total_width)
            for index, job in enumerate(jobs)
            if job.total_width
        }
        self._sums: list[Sums] = [{} for _ in jobs]
        self._A = NO_ARRAY

    def over(self, spans: Iterable[Span], blocks: Iterator[Block] | None = None) -> Partial:
        for span in spans:
            self.add(span, next(blocks) if blocks else None)
        return self.partial()

    def add(self, span: Span, block: Block | None, A: NDArray | None = None) -> None:
        """Run all jobs on one block.

        `A` is its product with the stacked factors, if that is known.
        """
        height = span[1] - span[0]
        self._A = self._A if A is None else A
        if block and (Y := self._broadcast.stacked) is not None:
            if len(self._A) < height:
                self._A = self._pool.empty(height, Y.shape[1])
            self._narrow(block).times(Y, self._A[:height], self._broadcast.nonzeros())
        if block and any(isinstance(job.work, BlockStep) for job in self._jobs):
            block = cast(Block, block.by_rows())
        made = [self._run(index, span, block) for index in range(len(self._jobs))]
        if block and product_width(self._jobs):
            wanted = [X[0] for X, job in zip(made, self._jobs, strict=True) if job.product_width]
            if self._add_product:
                self._add_product(self._narrow(block), stack(wanted))
            else:
                self._narrow(block).add_transposed_times(stack(wanted), self._product)

    def _run(self, index: int, span: Span, block: Block | None) -> Layers:
        """Run one job on one block.

        Give the rows that the job made, or else the rows that it was given.
        """
        job = self._jobs[index]
        first, stop = span
        own = job.own.read(*span) if job.own else ()
        layers, width = job.out_shape
        if job.work is None:
            return own
        write = getattr(job.out, "write", None)  # of rows that cannot be filled where they are
        if job.out is None or write:
            out = tuple(np.empty((layers, stop - first, width), self._pool.dtype))
        else:
            out = job.out.read(*span)
        if isinstance(job.work, BlockStep):
            assert block
            other = self._broadcast.others.get(index, NO_ARRAY)
            rows = block.by_rows()
            if other is not NO_ARRAY or job.total_width:
                rows = self._narrow(rows)
            inputs = BlockInputs(rows, own, other, self._broadcast.nonzeros(index))
            sums = job.work(inputs, out, self._totals.get(index, NO_ARRAY))
        elif job.columns:
            A = np.ascontiguousarray(self._A[: stop - first, job.columns])
            sums = job.work(own, A, out, first)
        else:
            sums = job.work(own, job.A.read(*span)[0] if job.A else NO_ARRAY, out, first)
        if write:
            write(first, out)
        if index in self._grams:
            self._grams[index].add(out[0])
        before = self._sums[index]
        self._sums[index] = add_sums([before, sums]) if before else sums
        return out or own

    def partial(self) -> Partial:
        for index, total in self._totals.items():
            self._sums[index]["total"] = total
        for index, gram in self._grams.items():
            self._sums[index]["gram"] = gram.total()
        return Partial(self._sums, self._product)


def product_width(jobs: Sequence[Job]) -> int:
    return sum(job.product_width for job in jobs)


def column_ranges(widths: Iterable[int]) -> list[slice]:
    """Where arrays of these widths lie, once they are side by side."""
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]


def stack(factors: list[NDArray]) -> NDArray:
    return factors[0] if len(factors) == 1 else np.hstack(factors)


@dataclass(frozen=True)
class Export:
    """Writes a factor to an ordinary array, whose chunks the spans follow."""

    rows: Rows
    target: StoredArray | NDArray
    transposed: bool = False
    target_id: str | None = None  # keeps a worker that answers late out of a newer array

    def __call__(self, spans: Iterable[Span]) -> Partial:
        for first, stop in spans:
            X = self.rows.read(first, stop)[0]
            if self.target_id and isinstance(self.target, StoredArray):
                self.target.check_id(self.target_id)
            if self.transposed:
                self.target[:, first:stop] = X.T
            elif isinstance(self.target, StoredArray) and X.shape == self.target.chunks:
                self.target.write_chunk((first // len(X), 0), X)
            else:
                self.target[first:stop] = X
        return Partial([])
