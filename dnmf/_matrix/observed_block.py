"""A run of V's rows whose entries have weights, or are missing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Csr, Sums
from dnmf._kernels import survey
from dnmf._kernels.entrywise import inner
from dnmf._matrix.block_base import Place, exact_gram
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._matrix.weights import Weights, matrix_of, rows_of


@dataclass(frozen=True)
class ObservedBlock:
    """A block whose entries have the weights Ω. A hole is an entry that is missing.

    Without `scales`, `marks` are the weights of the observed entries, which `values` lists alike.
    With them, an entry's weight is its row's scale times its column's, and `marks` are the holes.
    """

    values: DenseBlock | SparseBlock  # zero where nothing is observed
    weighted: DenseBlock | SparseBlock  # Ω ∘ V: the same block, if all weights are 0 or 1
    marks: Csr
    scales: tuple[NDArray, NDArray] | None
    added_repeats: int = 0  # stored entries that were added to another at the same place

    @property
    def place(self) -> Place:
        return self.values.place

    @property
    def height(self) -> int:
        return len(self.marks[0]) - 1

    @property
    def has_weights(self) -> bool:
        return self.weighted is not self.values

    @cached_property
    def weights(self) -> Weights:
        if self.scales:
            return Weights.around(self.marks, *self.scales)
        a, b = (np.zeros(size, self.marks[2].dtype) for size in (self.height, self.place.shape[1]))
        return Weights(a, b, self.marks)

    @cached_property
    def squares(self) -> float:
        """The weighted sum of squares, Σ Ω ∘ V²."""
        return inner(_entries(self.values), _entries(self.weighted))

    @cached_property
    def log_weights(self) -> float:
        """The constant Σ Ω ∘ V ∘ log Ω, by which the KL loss of Ω ∘ V exceeds the weighted one."""
        if not self.has_weights:
            return 0.0
        values = _entries(self.values)
        weighted = _entries(self.weighted)
        weights = np.divide(weighted, values, out=np.ones_like(values), where=weighted > 0)
        return inner(weighted, np.log(weights))

    @property
    def nbytes(self) -> int:
        marks = sum(part.nbytes for part in self.marks) + 16 * self.place.shape[1]
        return self.values.nbytes * (1 + self.has_weights) + 2 * marks  # also kept by columns

    def by_rows(self) -> "ObservedBlock":
        return self

    def checksum(self) -> int:
        return self.weighted.checksum() ^ SparseBlock(self.marks, self.place).checksum()

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None:
        """Multiply without the weights and with zeros in the holes, which serves the starts."""
        self.values.times(Y, out)

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None:
        self.values.add_transposed_times(X, out)

    def _marks_by_line(self) -> tuple[NDArray, NDArray]:
        return np.diff(self.marks[0]), np.bincount(self.marks[1], None, self.place.shape[1])

    def _counts(self) -> tuple[NDArray, NDArray]:
        """The number of observed entries in each row, and in each column."""
        down, across = self._marks_by_line()
        if not self.scales:
            return down, across
        a, b = (scale > 0 for scale in self.scales)
        return a * (b.sum() - down), b * (a.sum() - across)

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        sums = self.values.survey(digest, signed)
        down, across = self._counts()
        if digest:
            place = self.place
            marks = survey.sparse_digest(*self.marks, place.first, *place.steps)
            sums["digest"] += 3 * int(marks)
        holes = self._marks_by_line()
        return sums | {
            "squares": self.squares,
            "plain_squares": sums["squares"],
            "counts": across,
            "empty": [self.place.first + np.flatnonzero(down == 0)],
            "holes": holes[1],
            "most_holes": [int(holes[0].max())],
            "added_repeats": self.added_repeats,
            "listed": int(self.scales is None),
        }

    def squared_error(self, X: NDArray, Y: NDArray) -> float:
        """The weighted squared error, from that with zeros in the holes, which is summed in
        float64.
        """
        squares = survey.totals(_entries(self.weighted).reshape(-1), 0.0)[1]
        fitted = float(np.vdot(exact_gram(X), exact_gram(Y)))
        less_twice_overlap = self.weighted.squared_error(X, Y) - squares - fitted
        fitted = self.weights.fitted_squares(X.astype(float), Y.astype(float))
        return self.squares + less_twice_overlap + fitted

    def row_squares(self, weights: NDArray) -> NDArray:
        """The weighted squared entries times the matrix `weights`."""
        squares = _entries(self.values).astype(float) * _entries(self.weighted)
        if isinstance(self.values, DenseBlock):
            return squares @ weights
        return matrix_of((*self.values.csr[:2], squares), self.place.shape[1]) @ weights

    def submatrix(self, rows: NDArray, columns: NDArray) -> "ObservedBlock":
        """A copy of what two masks pick."""
        values = self.values.submatrix(rows, columns)
        weighted = self.weighted.submatrix(rows, columns) if self.has_weights else values
        marks = SparseBlock(self.marks, self.place).submatrix(rows, columns)
        assert isinstance(marks, SparseBlock)
        scales = self.scales and (self.scales[0][rows], self.scales[1][columns])
        return ObservedBlock(values, weighted, marks.csr, scales)

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        """As for any block, but with `power=0` a line that has weights counts as their sum."""
        sizes = self.values.line_sizes(across, power)
        if self.has_weights and not power:
            sizes[0] = (self.weights.T if across else self.weights).sums
        return sizes

    def take_weights(self, chosen: NDArray, across: bool = False) -> sp.csr_array | None:
        """The weights of the entries that `take` gives, if each has one of its own."""
        if self.scales or not self.has_weights:
            return None
        return SparseBlock(self.marks, self.place).take(chosen, across)

    def take(self, chosen: NDArray, across: bool = False) -> NDArray | sp.csr_array:
        """A copy of the chosen lines, without the weights, and with NaN in the holes."""
        lines = self.values.take(chosen, across)
        if not self.scales or not len(self.marks[1]):
            return lines
        return lines + SparseBlock(self.marks, self.place).take(chosen, across) * np.nan


def plain_values(block: Any) -> Any:
    """The entries of a block that is whole in memory, uncopied. Those not observed are zero."""
    plain = block.values if isinstance(block, ObservedBlock) else block
    return plain.as_stored() if isinstance(plain, SparseBlock) else plain.values


def _entries(block: DenseBlock | SparseBlock) -> NDArray:
    return block.values if isinstance(block, DenseBlock) else block.csr[2]


def listed(
    block: DenseBlock | SparseBlock, weights: DenseBlock | SparseBlock, missing: str | None
) -> ObservedBlock:
    """An observed block that has a weight for each entry."""
    values = block.export()
    each = weights.export()
    pattern = sp.csr_array(values if missing == "absent" else each)
    places = rows_of((pattern.indptr, pattern.indices, pattern.data)), pattern.indices
    data, marks = (X[places] if pattern.nnz else pattern.data for X in (values, each))
    kept = (marks > 0) & ~(np.isnan(data) & (missing == "nan"))
    entries = of_entries(SparseBlock(_kept(pattern, data, kept), block.place), marks[kept])
    return replace(entries, added_repeats=_entries(block).size - values.size)


def of_entries(values: SparseBlock, weights: NDArray | None) -> ObservedBlock:
    """An observed block of just these entries, which have no repeats, with these weights."""
    *pattern, data = values.csr
    if weights is None:
        return ObservedBlock(values, values, (pattern[0], pattern[1], np.ones_like(data)), None)
    weighted = SparseBlock((pattern[0], pattern[1], data * weights), values.place)
    return ObservedBlock(values, weighted, (pattern[0], pattern[1], weights), None)


def scaled(
    block: DenseBlock | SparseBlock, scales: tuple[NDArray, NDArray] | None, missing: str | None
) -> ObservedBlock:
    """An observed block that has a weight for each row and each column, or no weights."""
    if isinstance(block, DenseBlock):
        return _scaled_dense(block, scales, missing)
    matrix = block.export()
    place = block.place
    weights = scales and scales[0][rows_of((matrix.indptr,) * 3)] * scales[1][matrix.indices]
    counts = np.ones(matrix.nnz, bool) if weights is None else weights > 0
    is_hole = np.isnan(matrix.data) & (missing == "nan")
    kept = counts & ~is_hole
    values = SparseBlock(_kept(matrix, matrix.data, kept), place)
    entries = of_entries(values, None if weights is None else weights[kept])
    if missing == "absent":
        return replace(entries, added_repeats=len(block.csr[2]) - matrix.nnz)
    holes = _kept(matrix, np.ones_like(matrix.data), is_hole & counts)
    return ObservedBlock(values, entries.weighted, holes, scales or _ones(matrix))


def _scaled_dense(
    block: DenseBlock, scales: tuple[NDArray, NDArray] | None, missing: str | None
) -> ObservedBlock:
    values = np.array(block.values, order="C")
    n, m = block.values.shape
    if scales:
        values[scales[0] == 0] = values[:, scales[1] == 0] = 0
    at = np.flatnonzero(np.isnan(values)) if missing == "nan" else np.empty(0, int)
    values.reshape(-1)[at] = 0
    indptr = np.searchsorted(at, m * np.arange(n + 1))
    holes = indptr, (at % m).astype(np.int32), np.ones(len(at), values.dtype)
    plain = DenseBlock(values, block.place)
    weighted = DenseBlock(values * scales[0][:, None] * scales[1], block.place) if scales else plain
    return ObservedBlock(plain, weighted, holes, scales or _ones(values))


def _ones(matrix: NDArray | sp.csr_array) -> tuple[NDArray, NDArray]:
    return np.ones(matrix.shape[0], matrix.dtype), np.ones(matrix.shape[1], matrix.dtype)


def _kept(pattern: sp.csr_array, data: NDArray, kept: NDArray) -> Csr:
    indptr = pattern.indptr.astype(np.int64)
    indices = pattern.indices.astype(np.int32, copy=False)
    if kept.all():
        return indptr, indices, data
    return np.searchsorted(np.flatnonzero(kept), indptr), indices[kept], data[kept]
