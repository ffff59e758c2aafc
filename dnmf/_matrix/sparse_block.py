"""Blocks of a sparse V. `BlockOfRows` says what their methods do."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._factors import Csr, Sums
from dnmf._kernels import columns, mostly_zero, sparse, survey
from dnmf._matrix.block_base import (
    STRIPES,
    Bad,
    Place,
    PlainRows,
    Reach,
    checksum_of,
    contiguous,
    first_bad_position,
)
from dnmf._matrix.line_sums import LineSquares


@dataclass(frozen=True)
class SparseBlock(PlainRows):
    """Sparse rows as CSR, whose indices are known to be in range.

    They may be unsorted, and repeat.
    """

    csr: Csr
    place: Place
    wide: "SparseBlock | None" = None  # the block in all of V's columns, if this one is narrowed

    @classmethod
    def checked(
        cls, indptr: NDArray, indices: NDArray, data: NDArray, dtype: np.dtype, place: Place
    ) -> "SparseBlock":
        width = place.shape[1]
        indptr = np.subtract(indptr, indptr[0], dtype=np.int64, casting="unsafe")
        if (np.diff(indptr) < 0).any() or not indptr[-1] == len(indices) == len(data):
            raise broken_pointers(place.first)
        if len(indices) and not (indices.min() >= 0 and indices.max() < width):
            bad = int(np.argmax((indices < 0) | (indices >= width)))
            line = place.first + np.searchsorted(indptr, bad, "right") - 1
            raise InputError(
                f"V's sparse indices are out of range: {'column' if place.transposed else 'row'} "
                f"{line} has the index {indices[bad]}, outside 0 to {width - 1}. "
                "The matrix is damaged; write it again."
            )
        indices = np.ascontiguousarray(indices, np.int32 if width < 2**31 else np.int64)
        return cls((indptr, indices, contiguous(data, dtype)), place)

    @classmethod
    def alone(cls, values: sp.csr_array, first: int = 0) -> "SparseBlock":
        """A block of floats that is part of no matrix."""
        place = Place(first, values.shape, False)
        return cls.checked(values.indptr, values.indices, values.data, values.dtype, place)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.csr)

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None:
        if nonzeros:
            out.fill(0)
            mostly_zero.gather(np.arange(len(out)), self.csr, Y, nonzeros, out)
        else:
            sparse.times(self.csr, Y, out)

    def add_transposed_times(self, X: NDArray, out: NDArray, reach: Reach | None = None) -> None:
        if reach or mostly_zero.has_few_nonzeros(X):
            self._by_columns().add_transposed_times(X, out, reach)
        else:
            sparse.add_transposed_times(self.csr, X, out)

    @property
    def used_columns(self) -> NDArray:
        """The columns in which the block stores an entry, with repeats."""
        return self.csr[1]

    def narrowed(self, places: NDArray, width: int) -> "SparseBlock":
        """The block among fewer columns. `places` has the new number of each one that it uses."""
        indptr, indices, data = self.csr
        place = replace(self.place, shape=(self.place.shape[0], width))
        return SparseBlock((indptr, places.take(indices), data), place, self)

    def checksum(self) -> int:
        return checksum_of(*self.csr)

    def for_reuse(self) -> "SparseBlock | ColumnBlock":
        """The block in the form that suits many products: by columns, unless it is too sparse."""
        if len(self.csr[2]) < self.place.shape[1] / 2:  # too few columns repeat for it to pay
            return self
        return self._by_columns()

    def _by_columns(self) -> "ColumnBlock":
        csc = self.as_stored().tocsc()
        numbers = np.flatnonzero(np.diff(csc.indptr))
        indptr = np.append(csc.indptr[numbers], csc.nnz)
        indices = csc.indices
        arrays = numbers, indptr.astype(np.int64), indices.astype(np.int32, copy=False), csc.data
        return ColumnBlock(arrays, csc.shape[0], self.place)

    def merged(self) -> "SparseBlock":
        """The same block with a repeated entry's sum in its first place, and zero in the rest."""
        return replace(self, csr=(*self.csr[:2], self._merged()))

    def first_zero(self) -> tuple[int, int] | None:
        matrix = self.export()
        matrix.eliminate_zeros()
        for i in np.flatnonzero(np.diff(matrix.indptr) < matrix.shape[1])[:1]:
            return i, int(np.argmin(matrix[[i]].toarray()))
        return None

    def _merged(self) -> NDArray:
        return survey.merged_values(*self.csr, self.place.shape[1])

    def first_bad(self, signed: bool = False) -> Bad | None:
        indptr, indices, _ = self.csr
        values = self._merged()
        if (p := first_bad_position(values, signed)) is None:
            return None
        return values[p], int(np.searchsorted(indptr, p, "right")) - 1, indices[p]

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        indptr, indices, _ = self.csr
        place = self.place
        values = self._merged()
        total, squares, nonzeros, bad = survey.totals(values, -np.inf if signed else 0.0)
        if bad and (entry := self.first_bad(signed)):
            raise place.refuse(*entry)
        hashed = 0
        if digest:
            hashed = int(survey.sparse_digest(indptr, indices, values, place.first, *place.steps))
        across = np.zeros(place.shape[1])
        survey.add_column_squares(indices, values, across)
        return {
            "lines": LineSquares.of(place.first, survey.row_squares(indptr, values), across),
            "sum": total,
            "squares": squares,
            "nonzeros": nonzeros,
            "digest": hashed,
            "repeats": np.count_nonzero(self.csr[2]) - nonzeros,
        }

    def squared_error(self, X: NDArray, Y: NDArray, y_gram: NDArray) -> float:
        """The squared distance from XYᵀ by the Gram formula, all in float64."""
        squares = survey.totals(self._merged(), 0.0)[1]
        overlap = survey.sampled_inner(*self.csr, X, Y)
        return squares - 2 * overlap + float(np.vdot(mostly_zero.exact_gram(X), y_gram))

    def row_squares(self, weights: NDArray) -> NDArray:
        """The squared entries times the matrix `weights`."""
        return self._scipy(np.square(self._merged(), dtype=np.float64)) @ weights

    def export(self) -> sp.csr_array:
        """A SciPy copy, sorted and without duplicates."""
        matrix = self.as_stored().copy()
        matrix.sum_duplicates()
        return matrix

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        indptr, indices, data = self.csr
        if across:
            weights = (np.power(data, power, dtype=np.float64), None)
            m = self.place.shape[1]
            sizes = np.stack([np.bincount(indices, each, m) for each in weights])
        else:
            roots = np.sqrt(data) if power == 1 else data
            sizes = np.stack([survey.row_squares(indptr, roots), np.diff(indptr)])
        return sizes if power else np.stack([np.ones(sizes.shape[1]), sizes[1]])

    def submatrix(self, rows: NDArray, columns: NDArray) -> "SparseBlock":
        return SparseBlock.alone(self.take(rows)[:, np.flatnonzero(columns)], self.place.first)

    def take(self, chosen: NDArray, across: bool = False) -> sp.csr_array:
        matrix = (self.wide or self).as_stored()
        return matrix[:, np.flatnonzero(chosen)] if across else matrix[np.flatnonzero(chosen)]

    def as_stored(self) -> sp.csr_array:
        """A SciPy view, whose indices may be unsorted and repeat."""
        return self._scipy(self.csr[2])

    def _scipy(self, data: NDArray) -> sp.csr_array:
        indptr, indices, _ = self.csr
        if indptr[-1] < 2**31:  # or SciPy would widen a copy of the indices
            indptr = indptr.astype(indices.dtype)
        return sp.csr_array((data, indices, indptr), (len(indptr) - 1, self.place.shape[1]))


@dataclass(frozen=True)
class ColumnBlock:
    """Sparse rows that stay in memory, turned to columns, which makes both products faster.

    The sums run in the same order as over sorted rows, so caching does not change a result.
    """

    arrays: columns.Columns
    height: int
    place: Place

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.arrays)

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None:
        if nonzeros:
            out.fill(0)
            mostly_zero.scatter(self.arrays[0], self.arrays[1:], Y, nonzeros, out)
        else:
            columns.times(self.arrays, Y, out)

    def add_transposed_times(self, X: NDArray, out: NDArray, reach: Reach | None = None) -> None:
        nonzeros = mostly_zero.nonzeros_if_few(X)
        numbers, indptr, indices, data = self.arrays
        stripes = np.linspace(0, len(out), STRIPES + 1 if reach else 2).astype(int)
        edges = numbers.searchsorted(stripes)
        for stripe_end, (first, stop) in zip(stripes[1:], pairwise(edges), strict=True):
            if reach:
                reach(stripe_end)
            stripe = numbers[first:stop], indptr[first : stop + 1], indices, data
            if nonzeros:
                mostly_zero.gather(stripe[0], stripe[1:], X, nonzeros, out)
            else:
                columns.add_transposed_times(stripe, X, out)

    @property
    def used_columns(self) -> NDArray:
        return self.arrays[0]

    def narrowed(self, places: NDArray, width: int) -> "ColumnBlock":
        numbers, *csc = self.arrays
        place = replace(self.place, shape=(self.place.shape[0], width))
        return ColumnBlock((places.take(numbers).astype(numbers.dtype), *csc), self.height, place)  # type: ignore[arg-type]

    def by_rows(self) -> SparseBlock:
        numbers, indptr, indices, data = self.arrays
        csr = sp.csc_array((data, indices, indptr), (self.height, len(numbers))).tocsr()
        arrays = csr.indptr, numbers[csr.indices], csr.data
        return SparseBlock.checked(*arrays, data.dtype, self.place)


def broken_pointers(near: int) -> InputError:
    return InputError(
        f"V's sparse pointers (indptr) fall or are out of range, at or after entry {near}. "
        "The matrix is damaged; write it again."
    )
