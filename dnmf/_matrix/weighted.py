"""V with its values changed as they are read: rows and columns scaled, and logarithms taken."""

import math
import platform
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import BadEntryError
from dnmf._factors import Csr
from dnmf._kernels import preparing
from dnmf._matrix.base import WHOLE, Derived, Matrix, Span, in_whole_strips
from dnmf._matrix.block_base import Place
from dnmf._matrix.blocks import Block, PlainBlock
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock

_LEAST_SUBLINEAR = 1 / math.e

Change = Callable[[Csr, Place, NDArray], None]  # writes a block's new values to an array


class Weighted(Derived):
    """V after some changes to its values. Its blocks are whole, and no entry in them repeats."""

    def __init__(self, V: Matrix, *changes: Change, may_repeat: bool = True) -> None:
        super().__init__(V)
        self._may_repeat = may_repeat
        self._changes = changes
        self.dtype = np.dtype(np.float64 if V.dtype.str[1:] == "f8" else np.float32)
        self.fill = None
        self.layout = in_whole_strips(self.layout)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        for block in self._V.blocks(spans, dtype, WHOLE):
            assert isinstance(block, DenseBlock | SparseBlock)
            yield self._changed(_without_repeats(block) if self._may_repeat else block)

    def _changed(self, block: PlainBlock) -> PlainBlock:
        if not self._changes:
            return block
        indptr, indices, data = entries_of(block)
        out = np.empty_like(data)  # V's own values may be the user's
        for change in self._changes:
            change((indptr, indices, data), block.place, out)
            data = out
        if isinstance(block, DenseBlock):
            return replace(block, values=out.reshape(block.values.shape))
        return replace(block, csr=(indptr, indices, out))

    def reader(self) -> str | None:
        reader = super().reader()
        # Another host's library may round a logarithm otherwise.
        return platform.node() if reader and _has_logarithms(self._changes) else reader


def _has_logarithms(changes: Iterable[Change]) -> bool:
    return any(
        _has_logarithms(x.changes) if isinstance(x, DiscountCopies) else type(x) is TakeLogarithms
        for x in changes
    )


def entries_of(block: PlainBlock) -> Csr:
    """A block as CSR arrays. A dense one lists its zeros too, so that one kernel serves both."""
    if isinstance(block, SparseBlock):
        return block.csr
    height, width = block.values.shape
    indices = np.tile(np.arange(width, dtype=np.int32), height)
    return np.arange(height + 1) * width, indices, block.values.ravel()


def _without_repeats(block: PlainBlock) -> PlainBlock:
    if isinstance(block, DenseBlock) or preparing.ascends(*block.csr[:2]):
        return block
    return block.merged()


def row_sums(csr: Csr, power: int = 1) -> NDArray:
    indptr, _, data = csr
    sums = np.empty(len(indptr) - 1)
    preparing.fill_row_sums(indptr, data, power, sums)
    return sums


@dataclass(frozen=True)
class Normalize:
    """Scales each of a block's rows, so that its sum or its Euclidean length is `target`.

    With `damping` d, a row whose entries to the power have the sum s gets only (s / (s + d)) **
    `steepness` of that, so small rows stay small.
    """

    power: int
    target: float
    damping: float = 0.0
    steepness: float = 1.0

    def scales(self, sums: NDArray) -> NDArray:
        """The factors for rows whose entries, to the power, have these sums."""
        sizes = np.sqrt(sums) if self.power == 2 else sums
        shortness = (sums / (sums + self.damping)) ** self.steepness if self.damping else 1
        return self.target * shortness / np.where(sizes > 0, sizes, 1)

    def __call__(self, csr: Csr, place: Place, out: NDArray) -> None:
        indptr, _, data = csr
        preparing.scale_rows(indptr, data, self.scales(row_sums(csr, self.power)), out)


UNIT_LENGTH = Normalize(power=2, target=1.0)


@dataclass(frozen=True)
class Scale:
    """Multiplies each row of the user's V by its factor, or with `axis` 1 each column."""

    factors: NDArray
    axis: int

    def __call__(self, csr: Csr, place: Place, out: NDArray) -> None:
        indptr, indices, data = csr
        if self.axis == place.transposed:
            preparing.scale_rows(indptr, data, self.factors[place.first :], out)
        else:
            preparing.scale_columns(indices, data, self.factors, out)


@dataclass(frozen=True)
class Saturate:
    """(1 + k) v / (v + k), as in BM25. 1 stays 1, and no count gets beyond 1 + k."""

    k: float

    def __call__(self, csr: Csr, place: Place, out: NDArray) -> None:
        preparing.saturate(csr[2], self.k, out)


@dataclass(frozen=True)
class TakeLogarithms:
    """log(1 + v), or if sublinear 1 + log(v) for the non-zeros."""

    is_sublinear: bool = False

    def __call__(self, csr: Csr, place: Place, out: NDArray) -> None:
        indptr, indices, data = csr
        # Below 1 / e, the sublinear value would be negative.
        is_bad = (data < _LEAST_SUBLINEAR) & (data != 0) if self.is_sublinear else data < 0
        if is_bad.any():
            at = int(np.argmax(is_bad))
            row, column = place.in_v(int(np.searchsorted(indptr, at, "right")) - 1, indices[at])
            where = f"at row {row}, column {column}"
            raise BadEntryError(
                f"V has a negative entry {where}, which has no logarithm. Give raw counts."
                if data[at] < 0
                else f"sublinear_tf is for counts, and V has {data[at]:.3g} {where}, as if it were "
                'weighted already. Give raw counts, as from vectorize(weighting="counts"), or '
                "leave sublinear_tf out."
            )
        preparing.take_logarithms(data, self.is_sublinear, out)


@dataclass(frozen=True)
class DiscountCopies:
    """Makes some changes, and then scales down the rows that have copies.

    The columns from `first` on are families of copies, and the changes see zeros there. A row gets
    the least of the `scales` of its families.
    """

    changes: tuple[Change, ...]
    first: int
    scales: NDArray

    @classmethod
    def after(cls, changes: list[Change], first: int, scales: NDArray) -> Self:
        """`changes` are for the columns before the first family's."""
        widened = (
            replace(x, factors=np.pad(x.factors, (0, len(scales)))) if isinstance(x, Scale) else x
            for x in changes
        )
        return cls(tuple(widened), first, scales)

    def __call__(self, csr: Csr, place: Place, out: NDArray) -> None:
        indptr, indices, data = csr
        entries = np.flatnonzero(indices >= self.first)
        of_rows = np.ones(len(indptr) - 1)
        rows = indptr.searchsorted(entries, "right") - 1
        np.minimum.at(of_rows, rows, self.scales[indices[entries] - self.first])
        out[:] = data
        out[entries] = 0
        for change in self.changes:
            change((indptr, indices, out), place, out)
        preparing.scale_rows(indptr, out, of_rows, out)
