"""A run of V's rows, and all that is ever done with one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import google_crc32c
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import BadEntryError, InputError
from dnmf._factors import Sums, add_sums
from dnmf._kernels import columns, sparse, survey
from dnmf._kernels.entrywise import inner
from dnmf._matrix.fill_values import FillValues
from dnmf._matrix.line_squares import LineSquares

_STRIP_ENTRIES = 1 << 18  # of a dense residual at a time
MISSING_REMEDY = 'Fill in missing values, or leave them out with missing="nan" (--missing nan)'
NEGATIVE_REMEDY = (
    "NMF needs V ≥ 0: use data that is not centred, or for noise around zero pass "
    "allow_negative=True (--allow-negative)"
)
Bad = tuple[float, int, int]  # an entry that cannot be fitted, with its row and column


@dataclass(frozen=True)
class Place:
    """Where a block lies. A matrix that is read by columns is `transposed`."""

    first: int
    shape: tuple[int, int]  # of the whole matrix, as it is read
    transposed: bool
    column: int = 0
    fill: FillValues | None = None
    user_columns: NDArray | None = None  # their numbers in the user's V, if some are left out

    @property
    def steps(self) -> tuple[int, int]:
        """What a row and a column each add to a position in the user's V, counted row by row."""
        return (1, self.shape[0]) if self.transposed else (self.shape[1], 1)

    def refuse(self, value: float, i: int, j: int) -> InputError:
        row, column = (self.first + i, self.column + j)[:: -1 if self.transposed else 1]
        if self.user_columns is not None:
            column = self.user_columns[column]
        if np.isnan(value):
            problem = (
                f"a missing cell (NaN, or {self.fill})" if self.fill else "a masked cell or NaN"
            )
            remedy = MISSING_REMEDY
        elif value == 0:
            problem = "a zero"
            remedy = "A loss with β ≤ 0 needs V > 0: add a small constant"
        elif np.isinf(value):
            problem = "an infinite entry"
            remedy = "Remove it, or use float64 if it is only large"
        else:
            problem = f"a negative entry, {value:g},"
            remedy = NEGATIVE_REMEDY
        return BadEntryError(f"V has {problem} at row {row}, column {column}. {remedy}.")


def _first_bad(values: NDArray, signed: bool) -> int | None:
    valid = np.isfinite(values) & (signed | (values >= 0))
    return None if valid.all() else int(np.argmin(valid))


class _ByRows:
    """What the blocks that are held by rows share. `BlockOfRows` describes their methods."""

    place: Place

    def by_rows(self) -> Self:
        return self

    def take(self, chosen: NDArray, across: bool = False) -> NDArray | sp.csr_array:
        raise NotImplementedError

    def take_weights(self, chosen: NDArray, across: bool = False) -> None:
        """Give None, since a plain block has no weights."""

    def submatrix(self, rows: NDArray, columns: NDArray) -> "DenseBlock | SparseBlock":
        """A copy of what two masks pick."""
        return block_of(self.take(rows)[:, np.flatnonzero(columns)], self.place.first)


@dataclass(frozen=True)
class DenseBlock(_ByRows):
    """Dense rows in memory."""

    values: NDArray
    place: Place

    @classmethod
    def of(cls, stored: NDArray, dtype: np.dtype, place: Place) -> "DenseBlock":
        """A block of these values, uncopied if BLAS can read them. Fill values become NaN."""
        if place.fill:
            stored = stored.view(place.fill.true_dtype(stored.dtype))
        if place.fill and (missing := place.fill.cells(stored)).any():
            if dtype.kind != "f":
                raise place.refuse(np.nan, *np.argwhere(missing)[0])
            stored = np.where(missing, np.nan, stored)
        is_usable = stored.flags.aligned and min(stored.strides) == stored.itemsize
        return cls(stored if is_usable and stored.dtype == dtype else cast(stored, dtype), place)

    def first_zero(self) -> tuple[int, int] | None:
        return None if self.values.all() else tuple(np.argwhere(self.values == 0)[0])

    def checksum(self) -> int:
        return _checksum(self.values.T if self.values.flags.f_contiguous else self.values)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def times(self, Y: NDArray, out: NDArray) -> None:
        np.matmul(self.values, Y, out=out)

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None:
        out += self.values.T @ X

    def first_bad(self, signed: bool = False) -> Bad | None:
        if (at := _first_bad(self.values, signed)) is None:
            return None
        return self.values.flat[at], *divmod(at, self.values.shape[1])

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        values = np.ascontiguousarray(self.values)
        place = self.place
        total, squares, nonzeros, bad = survey.totals(
            values.reshape(-1), -np.inf if signed else 0.0
        )
        if bad and (entry := self.first_bad(signed)):
            raise place.refuse(*entry)
        hashed = (
            survey.dense_digest(values, place.first, place.column, *place.steps) if digest else 0
        )
        across = np.zeros(place.shape[1])
        down = survey.dense_line_squares(values, across[place.column :])
        sums = {"sum": total, "squares": squares, "nonzeros": nonzeros, "digest": int(hashed)}
        return sums | {"lines": LineSquares.of(place.first, down, across)}

    def squared_error(self, X: NDArray, Y: NDArray) -> float:
        height = max(_STRIP_ENTRIES // len(Y), 1)
        error = 0.0
        Yt = Y.T.astype(np.float64)
        for i in range(0, len(X), height):
            residual = X[i : i + height].astype(np.float64) @ Yt
            residual -= self.values[i : i + height]
            error += inner(residual, residual)
        return error

    def row_squares(self, weights: NDArray) -> NDArray:
        """The squared entries times the matrix `weights`."""
        return np.square(self.values, dtype=np.float64) @ weights

    def export(self) -> NDArray:
        return self.values

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        """For each row, or `across` each column: the sum of its entries to `power`, and their
        number.
        """
        lines = self.values.T if across else self.values
        if power < 2:
            squares = lines.sum(axis=1, dtype=np.float64) if power else np.ones(len(lines))
        elif lines.flags.c_contiguous:
            squares = survey.row_squares(np.arange(len(lines) + 1) * lines.shape[1], lines.ravel())
        else:
            squares = np.einsum("ij,ij->i", lines, lines, dtype=np.float64)
        return np.stack([squares, np.full(len(lines), lines.shape[1])])

    def take(self, chosen: NDArray, across: bool = False) -> NDArray:
        """A copy of the rows that a mask picks, or `across` of such columns."""
        return self.values[:, chosen] if across else self.values[chosen]


@dataclass(frozen=True)
class SparseBlock(_ByRows):
    """Sparse rows as CSR, whose indices are known to be in range.

    They may be unsorted, and repeat.
    """

    csr: sparse.Csr
    place: Place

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
        return cls((indptr, indices, cast(data, dtype)), place)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.csr)

    def times(self, Y: NDArray, out: NDArray) -> None:
        sparse.times(self.csr, Y, out)

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None:
        sparse.add_transposed_times(self.csr, X, out)

    def checksum(self) -> int:
        return _checksum(*self.csr)

    def for_reuse(self) -> "SparseBlock | ColumnBlock":
        """The block in the form that suits many products: by columns, unless it is too sparse."""
        if len(self.csr[2]) < self.place.shape[1] / 2:  # too few columns repeat for it to pay
            return self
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
        if (p := _first_bad(values, signed)) is None:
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

    def squared_error(self, X: NDArray, Y: NDArray) -> float:
        """The squared distance from XYᵀ by the Gram formula, all in float64."""
        squares = survey.totals(self._merged(), 0.0)[1]
        overlap = survey.sampled_inner(*self.csr, X, Y)
        return squares - 2 * overlap + float(np.vdot(exact_gram(X), exact_gram(Y)))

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

    def take(self, chosen: NDArray, across: bool = False) -> sp.csr_array:
        matrix = self.as_stored()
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

    def times(self, Y: NDArray, out: NDArray) -> None:
        columns.times(self.arrays, Y, out)

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None:
        columns.add_transposed_times(self.arrays, X, out)

    def by_rows(self) -> SparseBlock:
        numbers, indptr, indices, data = self.arrays
        csr = sp.csc_array((data, indices, indptr), (self.height, len(numbers))).tocsr()
        arrays = csr.indptr, numbers[csr.indices], csr.data
        return SparseBlock.checked(*arrays, data.dtype, self.place)


@dataclass(frozen=True)
class PanelledBlock(_ByRows):
    """Dense rows too large to hold at once. Each use reads them again, some columns at a time."""

    panels: Callable[[], Iterator[DenseBlock]]
    place: Place
    nbytes = float("inf")

    def _each(self) -> Iterator[tuple[DenseBlock, slice]]:
        for panel in self.panels():
            yield panel, slice(panel.place.column, panel.place.column + panel.values.shape[1])

    def times(self, Y: NDArray, out: NDArray) -> None:
        out[...] = 0
        for panel, span in self._each():
            out += panel.values @ Y[span]

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None:
        for panel, span in self._each():
            panel.add_transposed_times(X, out[span])

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        return add_sums(panel.survey(digest, signed) for panel in self.panels())

    def squared_error(self, X: NDArray, Y: NDArray) -> float:
        return sum(panel.squared_error(X, Y[span]) for panel, span in self._each())

    def row_squares(self, weights: NDArray) -> NDArray:
        return np.sum([panel.row_squares(weights[span]) for panel, span in self._each()], axis=0)

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        sizes = [panel.line_sizes(across, power) for panel in self.panels()]
        return np.hstack(sizes) if across else np.sum(sizes, axis=0)

    def take(self, chosen: NDArray, across: bool = False) -> NDArray:
        return np.hstack(
            [p.take(chosen[span] if across else chosen, across) for p, span in self._each()]
        )


class Block(Protocol):
    """What the engine needs of a block, in whichever form it is cached."""

    @property
    def place(self) -> Place: ...

    @property
    def nbytes(self) -> float: ...

    def times(self, Y: NDArray, out: NDArray) -> None: ...

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None: ...

    def by_rows(self) -> Any:
        """The same entries as a `BlockOfRows`."""


PlainBlock = DenseBlock | SparseBlock  # whole in memory, and without weights


def block_of(values: Any, first: int = 0) -> DenseBlock | SparseBlock:
    """A block that stands alone, from a NumPy or CSR array of floats."""
    place = Place(first, values.shape, False)
    if isinstance(values, np.ndarray):
        return DenseBlock(np.ascontiguousarray(values), place)
    return SparseBlock.checked(values.indptr, values.indices, values.data, values.dtype, place)


def cast(values: NDArray, dtype: np.dtype) -> NDArray:
    with np.errstate(over="ignore"):  # the survey reports what overflowed, with its place
        return np.ascontiguousarray(values, dtype)


def _checksum(*arrays: NDArray) -> int:
    crc = 0
    for array in arrays:
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        data.flags.writeable = False
        crc = google_crc32c.extend(crc, data)
    return crc


def broken_pointers(near: int) -> InputError:
    return InputError(
        f"V's sparse pointers (indptr) fall or are out of range, at or after entry {near}. "
        "The matrix is damaged; write it again."
    )


def exact_gram(X: NDArray) -> NDArray:
    strips = (X[i : i + 8192].astype(np.float64) for i in range(0, len(X), 8192))
    return sum((strip.T @ strip for strip in strips), np.zeros((X.shape[1],) * 2))
