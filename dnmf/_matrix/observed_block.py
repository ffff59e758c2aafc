"""A run of V's rows whose entries have weights, or are missing.

The weights Ω are held as a bᵀ plus a sparse rest. A missing entry has the weight 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Csr, Sums
from dnmf._kernels import grams, sparse, survey
from dnmf._kernels.entrywise import inner
from dnmf._kernels.mostly_zero import exact_gram
from dnmf._matrix.block_base import Place, Reach
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock


def arrays_of(matrix: sp.csr_array, dtype: np.dtype) -> Csr:
    indices = matrix.indices.astype(np.int32, copy=False)
    return matrix.indptr.astype(np.int64), indices, matrix.data.astype(dtype, copy=False)


def matrix_of(csr: Csr, width: int) -> sp.csr_array:
    return sp.csr_array(csr[::-1], (len(csr[0]) - 1, width))


def rows_of(csr: Csr) -> NDArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(len(csr[0]) - 1, dtype=np.int32), np.diff(csr[0]))


@dataclass(frozen=True)
class Weights:
    """The weights Ω = a bᵀ + rest.

    X has a row for each of Ω's rows, and Y for each of its columns. `T` is the transpose.
    """

    a: NDArray
    b: NDArray
    rest: Csr

    @classmethod
    def around(cls, holes: Csr, a: NDArray, b: NDArray) -> "Weights":
        """The weights a bᵀ, but 0 at the holes.

        A line that is mostly holes lists its other entries instead. That is less work, and leaves
        no difference of nearly equal sums.
        """
        (n,) = a.shape
        (m,) = b.shape
        rows = rows_of(holes)
        columns = holes[1]
        full_rows = 2 * np.diff(holes[0]) <= m
        full_columns = 2 * np.bincount(columns, None, m) <= n
        if full_rows.all() and full_columns.all():
            return cls(a, b, (*holes[:2], -a[rows] * b[columns]))

        def product(x: NDArray, y: NDArray) -> sp.csr_array:
            return sp.csr_array(x[:, None]) @ sp.csr_array(y[None])

        rest = product(a * ~full_rows, b) + product(a * full_rows, b * ~full_columns)
        rest -= matrix_of((*holes[:2], a[rows] * b[columns]), m)
        return cls(a * full_rows, b * full_columns, arrays_of(rest, a.dtype))

    @cached_property
    def T(self) -> "Weights":
        turned = sp.csr_array(matrix_of(self.rest, len(self.b)).T)
        return Weights(self.b, self.a, arrays_of(turned, self.a.dtype))

    @cached_property
    def sums(self) -> NDArray:
        """The sum of each row's weights."""
        rest = np.bincount(rows_of(self.rest), self.rest[2], len(self.a))
        return (self.a * self.b.sum(dtype=float) + rest).astype(self.a.dtype)

    def _gram(self, Y: NDArray) -> NDArray:
        return (Y.T * self.b) @ Y if self.b.any() else np.zeros((Y.shape[1],) * 2, Y.dtype)

    def times(self, Y: NDArray) -> NDArray:
        """The product Ω Y."""
        out = np.empty((len(self.a), Y.shape[1]), Y.dtype)
        sparse.times(self.rest, Y, out)
        return out + np.outer(self.a, self.b @ Y) if self.b.any() else out

    def fitted_times(self, X: NDArray, Y: NDArray) -> NDArray:
        """The product (Ω ∘ XYᵀ) Y."""
        out = np.empty_like(X)
        sparse.times((*self.rest[:2], self.rest[2] * sparse.sampled(self.rest, X, Y)), Y, out)
        return out + self.a[:, None] * (X @ self._gram(Y)) if self.b.any() else out

    def fitted_squares(self, X: NDArray, Y: NDArray) -> float:
        """The weighted squares of the fit, Σ Ω ∘ (XYᵀ)²."""
        fitted = sparse.sampled(self.rest, X, Y)
        whole = inner((X.T * self.a) @ X, self._gram(Y)) if self.b.any() else 0.0
        return whole + inner(self.rest[2] * fitted, fitted)

    def gram_adder(self, Y: NDArray) -> "GramAdder":
        common = self._gram(Y)[np.tril_indices(Y.shape[1])]
        return GramAdder(self, grams.padded(Y), Y.shape[1], common)


@dataclass(frozen=True)
class GramAdder:
    """Adds each row's own Gram matrix, Σ ω y yᵀ, to its normal equations."""

    weights: Weights
    padded: NDArray
    r: int
    common: NDArray

    def __call__(self, first: int, equations: NDArray) -> None:
        """Add the Gram matrices and the sums of weights, from row `first` on."""
        indptr, *entries = self.weights.rest
        stop = first + len(equations)
        rest = (indptr[first : stop + 1], *entries)
        shares = self.weights.a[first:stop]
        grams.add_grams(rest, self.padded, self.r, shares, self.common, equations)
        equations[:, self.r] += self.weights.sums[first:stop]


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

    def add_transposed_times(self, X: NDArray, out: NDArray, reach: Reach | None = None) -> None:
        self.values.add_transposed_times(X, out, reach)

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

    def squared_error(self, X: NDArray, Y: NDArray, y_gram: NDArray) -> float:
        """The weighted squared error. It follows from the plain error with zeros in the holes."""
        squares = survey.totals(_entries(self.weighted).reshape(-1), 0.0)[1]
        fitted = float(np.vdot(exact_gram(X), y_gram))
        less_twice_overlap = self.weighted.squared_error(X, Y, y_gram) - squares - fitted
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
    """The entries of a block that is whole in memory, uncopied. Unobserved entries are zero."""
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
