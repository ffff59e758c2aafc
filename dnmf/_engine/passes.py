"""What one task does with its blocks. The same code runs in a thread and on a worker."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.buffers import Pool
from dnmf._engine.partitions import Checksum
from dnmf._factors import Csr, Layers, Sums, add_sums
from dnmf._kernels.mostly_zero import Gram, nonzeros_if_few
from dnmf._kernels.packing import Packed, packed, unpacked
from dnmf._matrix.base import Span
from dnmf._matrix.blocks import Block
from dnmf._requests import NO_ARRAY, BlockInputs, BlockStep, InMemory, Rows, RowUpdate
from dnmf._store.arrays import StoredArray
from dnmf._store.rows import StoredRows

SharedTurn = Callable[[], AbstractContextManager[Any]]  # waits for a turn to add to a shared sum


class Broadcast:
    """The factors that every task of a pass needs whole.

    `stacked` has the factors of all updates, side by side. `others` has the factor of each step, by
    its job's number.
    """

    def __init__(
        self, stacked: NDArray | None = None, others: dict[int, NDArray] | None = None
    ) -> None:
        self.stacked = stacked
        self.others = others or {}
        self._nonzeros: dict[int | None, Csr | None] = {}
        self._lock = threading.Lock()

    def nonzeros(self, job: int | None = None) -> Csr | None:
        """The non-zeros of a step's factor or of `stacked`, if they are few.

        All tasks share a copy.
        """
        with self._lock:
            if job not in self._nonzeros:
                Y = self.stacked if job is None else self.others.get(job)
                self._nonzeros[job] = None if Y is None else nonzeros_if_few(Y)
            return self._nonzeros[job]

    def to_send(self, pack: bool) -> "SentBroadcast":
        form = packed if pack else np.asarray
        stacked = None if self.stacked is None else form(self.stacked)
        return SentBroadcast(stacked, {job: form(Y) for job, Y in self.others.items()})


@dataclass(frozen=True)
class SentBroadcast:
    """A `Broadcast` on its way to the workers, each of which opens it once."""

    stacked: NDArray | Packed | None
    others: dict[int, NDArray | Packed]

    def __reduce__(self) -> tuple[Any, ...]:
        return SentBroadcast, (self.stacked, self.others)

    @property
    def nbytes(self) -> int:
        return sum(Y.nbytes for Y in (self.stacked, *self.others.values()) if Y is not None)

    @cached_property
    def opened(self) -> Broadcast:
        stacked = None if self.stacked is None else unpacked(self.stacked)
        return Broadcast(stacked, {job: unpacked(Y) for job, Y in self.others.items()})


@dataclass(frozen=True)
class Job:
    """A request, as a task sees it."""

    work: BlockStep | RowUpdate | None  # None only multiplies `own` with Vᵀ
    own: Rows | None
    out: Rows | None = None
    columns: slice | None = None  # an update's part of V times the stacked factors
    A: NDArray | None = None  # or its whole product, where that is known beforehand
    product_width: int = 0  # of the factor, if it is to be multiplied with Vᵀ
    has_gram: bool = False  # whether the new factor's Gram matrix is known without a sum

    @property
    def out_shape(self) -> tuple[int, int]:
        return (0, 0) if self.work is None else self.work.out_shape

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
    product: NDArray | None = None
    checksums: set[Checksum] = field(default_factory=set)

    def __sizeof__(self) -> int:
        arrays = self.product, *(sums.get("total") for sums in self.sums)
        return sum(X.nbytes for X in arrays if X is not None)


def combine(*parts: Partial, in_place: bool = False) -> Partial:
    sums = [add_sums(each) for each in zip(*(part.sums for part in parts), strict=True)]
    products = [part.product for part in parts if part.product is not None]
    product = products[0] if products else None
    for index, other in enumerate(products[1:]):
        product = np.add(product, other, out=product if in_place or index else None)  # type: ignore[arg-type]
    return Partial(sums, product, set().union(*(part.checksums for part in parts)))


class Pass:
    """One task's part of a pass.

    However many blocks and jobs there are, each block is read once, and there is one partial sum.
    Updates share one product with it in each direction.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        broadcast: Broadcast,
        m: int,
        pool: Pool,
        shared: SharedTurn | None = None,
    ) -> None:
        self._jobs = jobs
        self._broadcast = broadcast
        self._pool = pool
        width = product_width(jobs)
        self._product = pool.zeros(m, width) if width and not shared else None
        self._turn_to_add: SharedTurn = shared or partial(nullcontext, self._product)
        self._grams = {
            index: Gram(job.out_shape[1])
            for index, job in enumerate(jobs)
            if job.out_shape[0] and not job.has_gram
        }
        self._totals = {
            index: pool.zeros(m, job.work.total_width)
            for index, job in enumerate(jobs)
            if isinstance(job.work, BlockStep) and job.work.total_width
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
            block.times(Y, self._A[:height], self._broadcast.nonzeros())
        if block and any(isinstance(job.work, BlockStep) for job in self._jobs):
            block = cast(Block, block.by_rows())
        made = [self._run(index, span, block) for index in range(len(self._jobs))]
        if block and product_width(self._jobs):
            wanted = [X[0] for X, job in zip(made, self._jobs, strict=True) if job.product_width]
            with self._turn_to_add() as product:
                block.add_transposed_times(stack(wanted), product)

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
        if job.out is None or isinstance(job.out, StoredRows | PartlyStored):
            out = tuple(np.empty((layers, stop - first, width), self._pool.dtype))
        else:
            out = job.out.read(*span)
        if isinstance(job.work, BlockStep):
            assert block
            other = self._broadcast.others.get(index, NO_ARRAY)
            inputs = BlockInputs(block.by_rows(), own, other, self._broadcast.nonzeros(index))
            sums = job.work(inputs, out, self._totals.get(index, NO_ARRAY))
        elif job.columns:
            A = np.ascontiguousarray(self._A[: stop - first, job.columns])
            sums = job.work(own, A, out, first)
        else:
            sums = job.work(own, NO_ARRAY if job.A is None else job.A[first:stop], out, first)
        if isinstance(job.out, StoredRows | PartlyStored):
            job.out.write(first, out)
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


def stack(factors: list[NDArray]) -> NDArray:
    return factors[0] if len(factors) == 1 else np.hstack(factors)


@dataclass(frozen=True)
class Export:
    """Writes a factor to an ordinary array, whose chunks the spans follow."""

    rows: InMemory | StoredRows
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
