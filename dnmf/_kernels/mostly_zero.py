"""Products and Gram matrices whose cost follows a factor's non-zeros.

Factors are always held densely. Each function measures how many entries are zero, and leaves a
narrow or dense factor to BLAS or to the other kernels.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import simd
from dnmf._kernels.jit import bare_kernel, inlined

LEAST_WIDTH = 96  # below it, a few vector operations cover a whole row
LANES = 16
VECTOR = simd.lanes(LANES)
_MOST_DENSITY = 0.17
_MEASURED_ROWS = 64
_DENSE_ROW = 6  # a row is added whole once one in so many of its entries is not zero
_AHEAD = 4
_PANEL = 64
_PANEL_VECTOR = simd.lanes(_PANEL)


def some_rows(X: NDArray) -> NDArray:
    """A copy of enough rows, evenly spread, to measure a density by."""
    return X[:: max(len(X) // _MEASURED_ROWS, 1)].copy()


def density(X: NDArray) -> float:
    measured = some_rows(X)
    return np.count_nonzero(measured) / max(measured.size, 1)


def has_few_nonzeros(X: NDArray) -> bool:
    return X.shape[1] >= LEAST_WIDTH and X.flags.c_contiguous and density(X) <= _MOST_DENSITY


def nonzeros_if_few(X: NDArray) -> Csr | None:
    """X as CSR, if that is the quicker form to multiply by."""
    return nonzeros(X) if has_few_nonzeros(X) else None


def nonzeros(X: NDArray) -> Csr:
    """X as CSR. It has at least `LANES` columns."""
    indptr = np.zeros(len(X) + 1, np.int64)
    _count(X, indptr)
    indices = np.empty(indptr[-1], np.int32)
    data = np.empty(indptr[-1], X.dtype)
    _compress(X, indices, data)
    return indptr, indices, data


def times_small(X: NDArray, M: NDArray, out: NDArray | None = None) -> NDArray:
    """X M, for an M with a row for each component."""
    M = np.ascontiguousarray(M, X.dtype)
    out = np.empty((len(X), M.shape[1]), X.dtype) if out is None else out
    is_wide = min(M.shape) >= LEAST_WIDTH
    if is_wide and np.count_nonzero(M != 0) <= 2 * len(M):
        _mix(X, M, out)  # as when components are ordered, scaled or merged
    elif is_wide and (csr := nonzeros_if_few(X)):
        nonzeros_times(csr, M, out)
    else:
        np.matmul(X, M, out=out)
    return out


def _mix(X: NDArray, M: NDArray, out: NDArray) -> None:
    """X M, for an M that has about one entry in each column."""
    columns = np.arange(M.shape[1])
    first = (M != 0).argmax(axis=0)
    weights = M[first, columns]
    rest = M.copy()
    rest[first, columns] = 0
    rows, columns = map(np.ascontiguousarray, np.nonzero(rest))
    _take_and_add(X, first, weights, (rows, columns, rest[rows, columns]), out)


class Gram:
    """XᵀX in float64, summed over runs of X's rows."""

    def __init__(self, width: int) -> None:
        self._whole = np.zeros((width, width))
        self._lower: NDArray | None = None  # the triangle that mostly zero rows add to

    def add(self, X: NDArray) -> None:
        if csr := nonzeros_if_few(X):
            self.add_nonzeros(csr)
        else:
            self._whole += X.T @ X

    def add_nonzeros(self, X: Csr) -> None:
        """Add rows whose columns are sorted, and do not repeat."""
        if self._lower is None:
            self._lower = np.zeros_like(self._whole)
        _add_outer_products(*X, self._lower)

    def __or__(self, other: "Gram") -> "Gram":
        both = Gram(len(self._whole))
        both._whole = self.total() + other.total()
        return both

    def total(self) -> NDArray:
        if self._lower is None:
            return self._whole
        return self._whole + self._lower + np.tril(self._lower, -1).T


def gram_of(X: NDArray) -> NDArray:
    gram = Gram(X.shape[1])
    gram.add(X)
    return gram.total()


def exact_gram(X: NDArray) -> NDArray:
    """XᵀX with every product in float64."""
    strips = (X[i : i + 8192].astype(np.float64) for i in range(0, len(X), 8192))
    return sum((strip.T @ strip for strip in strips), np.zeros((X.shape[1],) * 2))


@bare_kernel
def _count(X: NDArray, indptr: NDArray) -> None:
    for i in range(len(X)):
        count = np.int32(0)
        for k in range(X.shape[1]):
            count = np.int32(count + np.int32(X[i, k] != 0))
        indptr[i + 1] = indptr[i] + count


@bare_kernel
def _compress(X: NDArray, indices: NDArray, data: NDArray) -> None:
    width = X.shape[1]
    size = np.uint64(0)
    for i in range(len(X)):
        for first in range(0, width, LANES):
            start = min(first, width - LANES)  # the last vector overlaps its neighbour
            lanes = simd.nonzero_lanes(simd.load(X, i * width + start, VECTOR)) >> (first - start)
            while lanes:
                k = np.uint64(first + simd.lowest_lane(lanes))
                indices[size] = k
                data[size] = X[i, k]
                size += np.uint64(1)
                lanes &= lanes - 1


@bare_kernel
def _add_outer_products(indptr: NDArray, indices: NDArray, data: NDArray, lower: NDArray) -> None:
    for i in range(indptr.size - 1):
        first = np.uint64(indptr[i])
        for p in range(first, np.uint64(indptr[i + 1])):
            k = np.uint64(indices[p])
            value = np.float64(data[p])
            for q in range(first, p + np.uint64(1)):
                lower[k, np.uint64(indices[q])] += value * data[q]


@bare_kernel
def _take_and_add(
    X: NDArray, first: NDArray, weights: NDArray, rest: tuple[NDArray, ...], out: NDArray
) -> None:
    rows, columns, more = rest
    for i in range(len(X)):
        for k in range(first.size):
            out[i, k] = X[i, np.uint64(first[k])] * weights[k]
        for p in range(more.size):
            out[i, np.uint64(columns[p])] += X[i, np.uint64(rows[p])] * more[p]


@bare_kernel
def nonzeros_times(X: Csr, M: NDArray, out: NDArray) -> None:
    """out = X M, for an M that stays in the cache and has at least `LEAST_WIDTH` columns."""
    indptr, indices, data = X
    width = M.shape[1]
    for i in range(indptr.size - 1):
        for first in range(0, width, _PANEL):
            start = min(first, width - _PANEL)  # the last panel overlaps its neighbour
            total = simd.zeros(M, _PANEL_VECTOR)
            for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total = total + data[p] * simd.load(M, indices[p] * width + start, _PANEL_VECTOR)
            simd.store(out, i * width + start, total)


@inlined
def _add_row(value: float, X: NDArray, csr: Csr, source: int, out: NDArray, target: int) -> None:
    """out[target] += value × X[source]."""
    indptr, indices, data = csr
    width = X.shape[1]
    first = indptr[source]
    stop = indptr[source + 1]
    row = np.uint64(target)
    if _DENSE_ROW * (stop - first) < width:
        for p in range(np.uint64(first), np.uint64(stop)):
            out[row, np.uint32(indices[p])] += value * data[p]
        return
    in_vectors = width - width % LANES
    for k in range(0, in_vectors, LANES):
        added = value * simd.load(X, source * width + k, VECTOR)
        simd.store(out, target * width + k, simd.load(out, target * width + k, VECTOR) + added)
    for k in range(in_vectors, width):
        out[row, np.uint64(k)] += value * X[np.uint64(source), np.uint64(k)]


@bare_kernel
def gather(lines: NDArray, V: Csr, X: NDArray, csr: Csr, out: NDArray) -> None:
    """out[lines] += V X, where `csr` has the non-zeros of X."""
    indptr, indices, data = V
    for i in range(lines.size):
        for p in range(indptr[i], indptr[i + 1]):
            coming = csr[0][np.uint64(indices[np.uint64(min(p + _AHEAD, indices.size - 1))])]
            simd.prefetch(csr[1], coming)
            simd.prefetch(csr[2], coming)
            _add_row(data[np.uint64(p)], X, csr, indices[np.uint64(p)], out, lines[i])


@bare_kernel
def scatter(lines: NDArray, V: Csr, X: NDArray, csr: Csr, out: NDArray) -> None:
    """out += Vᵀ X[lines], where `csr` has the non-zeros of X."""
    indptr, indices, data = V
    for i in range(lines.size):
        for p in range(indptr[i], indptr[i + 1]):
            _add_row(data[np.uint64(p)], X, csr, lines[i], out, indices[np.uint64(p)])


@bare_kernel
def add_sparse_product(V: Csr, X: Csr, out: NDArray) -> None:
    """out += V X, for an X that is held only by its non-zeros."""
    indptr, indices, data = V
    firsts, components, values = X
    for i in range(indptr.size - 1):
        for p in range(indptr[i], indptr[i + 1]):
            coming = firsts[np.uint64(indices[np.uint64(min(p + _AHEAD, indices.size - 1))])]
            simd.prefetch(components, coming)
            simd.prefetch(values, coming)
            row = np.uint64(indices[np.uint64(p)])
            value = data[np.uint64(p)]
            for q in range(np.uint64(firsts[row]), np.uint64(firsts[row + np.uint64(1)])):
                out[np.uint64(i), np.uint32(components[q])] += value * values[q]
