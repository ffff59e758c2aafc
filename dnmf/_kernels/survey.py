"""What must be known of V before a fit, and the exact error after it."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.hashing import mix
from dnmf._kernels.jit import bare_kernel, helper, kernel, summing_kernel


@summing_kernel
def totals(values: NDArray, least: float) -> tuple[float, float, int, int]:
    """Σ|v|, Σv², the number of non-zeros, and that of values not finite or under `least`."""
    total = squares = 0.0
    nonzeros = bad = 0
    for i in range(values.size):
        v = np.float64(values[i])
        total += abs(v)
        squares += v * v
        nonzeros += v != 0
        bad += not ((v >= least) & (abs(v) < np.inf))
    return total, squares, nonzeros, bad


def merged_values(indptr: NDArray, indices: NDArray, data: NDArray, width: int) -> NDArray:
    """`data` with a row's duplicates added into the first of them and zero in the others."""
    merged = np.empty(data.size, data.dtype)
    _merge(indptr, indices, data, np.zeros(width, data.dtype), merged)
    return merged


@bare_kernel
def _merge(indptr: NDArray, indices: NDArray, data: NDArray, row: NDArray, merged: NDArray) -> None:
    for i in range(indptr.size - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            row[np.uint64(indices[p])] += data[p]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            merged[p] = row[np.uint64(indices[p])]
            row[np.uint64(indices[p])] = 0


@helper
def _entry_digest(position: int, value: float) -> np.uint64:
    bits = np.float64(value).view(np.uint64)
    return mix(bits, position) if value != 0 else np.uint64(0)


@kernel
def dense_digest(V: NDArray, top: int, left: int, row_step: int, column_step: int) -> np.uint64:
    """A sum of hashes of (position, value), so that no order of reading can change it."""
    digest = np.uint64(0)
    for i in range(V.shape[0]):
        for j in range(V.shape[1]):
            digest += _entry_digest((top + i) * row_step + (left + j) * column_step, V[i, j])
    return digest


@bare_kernel
def sparse_digest(
    indptr: NDArray, indices: NDArray, data: NDArray, first: int, row_step: int, column_step: int
) -> np.uint64:
    """The digest of a sparse block, which equals that of the same entries held densely."""
    digest = np.uint64(0)
    for i in range(indptr.size - 1):
        for p in range(indptr[i], indptr[i + 1]):
            digest += _entry_digest((first + i) * row_step + indices[p] * column_step, data[p])
    return digest


@summing_kernel
def sampled_inner(
    indptr: NDArray, indices: NDArray, data: NDArray, X: NDArray, Y: NDArray
) -> float:
    """⟨V, XYᵀ⟩, with every product in float64."""
    total = 0.0
    for i in range(indptr.size - 1):
        row_total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            for k in range(X.shape[1]):
                row_total += np.float64(data[p]) * X[i, k] * Y[indices[p], k]
        total += row_total
    return total


@summing_kernel
def dense_line_squares(V: NDArray, columns: NDArray) -> NDArray:
    """The sum of squares of each row. Those of the columns are added to `columns`."""
    rows = np.empty(V.shape[0])
    for i in range(V.shape[0]):
        total = 0.0
        for j in range(V.shape[1]):
            square = np.float64(V[i, j]) ** 2
            total += square
            columns[j] += square
        rows[i] = total
    return rows


@bare_kernel
def add_column_squares(indices: NDArray, data: NDArray, columns: NDArray) -> None:
    for p in range(data.size):
        value = np.float64(data[p])
        columns[np.uint64(indices[p])] += value * value


def row_squares(indptr: NDArray, data: NDArray) -> NDArray:
    squares = np.empty(indptr.size - 1)
    _fill_row_squares(indptr.astype(np.int64, copy=False), data, squares)
    return squares


@summing_kernel
def _fill_row_squares(indptr: NDArray, data: NDArray, squares: NDArray) -> None:
    for i in range(indptr.size - 1):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = np.float64(data[p])
            total += value * value
        squares[i] = total
