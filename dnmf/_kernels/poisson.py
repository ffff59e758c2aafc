"""Multiplicative steps for the Kullback-Leibler loss on a CSR block, in O(non-zeros × r).

A row x of the block's own factor stays in registers, as a head and a tail (see `sparse`). For
each of its non-zeros v, the row y of the other factor is loaded once and serves both x·y and the
sum of y v / x·y. After a row's first step those rows are in cache, so further steps cost less.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import simd
from dnmf._kernels.jit import inlined, kernel, summing_kernel
from dnmf._kernels.sparse import head_and_tail, prefetch_ahead

_CACHED_BYTES = 1 << 19  # a smaller Y needs no prefetching


def steps(V: Csr, X: NDArray, Y: NDArray, count: int, terms: NDArray) -> None:
    """x ← max(floor, x ∘ (Σ y v / x·y) / (base + slope x)), `count` times and in place.

    `terms` has the rows base, slope and floor, and one whose entries are the least x·y.
    """
    _steps(V, X, Y, count, terms, *head_and_tail(X))


def ratios(V: Csr, X: NDArray, Y: NDArray, least: float, total: NDArray) -> NDArray:
    """v / x·y for each non-zero. Its product with X is added to `total`."""
    out = np.empty_like(V[2])
    _ratios(V, X, Y, X.dtype.type(least), total, out, *head_and_tail(X))
    return out


@kernel
def _steps(
    V: Csr, X: NDArray, Y: NDArray, count: int, terms: NDArray, own: NDArray, lanes: simd.Lanes
) -> None:
    indptr, indices, data = V
    width = X.shape[1]
    least = terms[3, 0]
    tail = width - len(lanes)
    once = simd.load(own, 0, lanes)
    is_large = Y.nbytes > _CACHED_BYTES
    for i in range(indptr.size - 1):
        x_head = simd.load(X, i * width, lanes)
        x_tail = simd.load(X, i * width + tail, lanes)
        for step in range(count):
            head_sum = tail_sum = simd.zeros(X, lanes)
            x_rest = x_tail * once
            for p in range(indptr[i], indptr[i + 1]):
                if is_large and step == 0:
                    prefetch_ahead(indices, p, Y, 0, tail, lanes)
                row = indices[np.uint64(p)] * width
                y_head = simd.load(Y, row, lanes)
                y_tail = simd.load(Y, row + tail, lanes)
                ratio = data[np.uint64(p)] / max(
                    simd.total(x_head * y_head + x_rest * y_tail), least
                )
                head_sum = head_sum + ratio * y_head
                tail_sum = tail_sum + ratio * y_tail
            x_head = _stepped(x_head, head_sum, terms, 0, lanes)
            x_tail = _stepped(x_tail, tail_sum, terms, tail, lanes)
        simd.store(X, i * width, x_head)
        simd.store(X, i * width + tail, x_tail)


@inlined
def _stepped(x: NDArray, sums: NDArray, terms: NDArray, at: int, lanes: simd.Lanes) -> NDArray:
    width = terms.shape[1]
    below = simd.load(terms, at, lanes) + simd.load(terms, width + at, lanes) * x
    return simd.maximum(x * (sums / below), simd.load(terms, 2 * width + at, lanes))


@kernel
def _ratios(
    V: Csr,
    X: NDArray,
    Y: NDArray,
    least: float,
    total: NDArray,
    out: NDArray,
    own: NDArray,
    lanes: simd.Lanes,
) -> None:
    indptr, indices, data = V
    width = X.shape[1]
    tail = width - len(lanes)
    once = simd.load(own, 0, lanes)
    is_large = Y.nbytes > _CACHED_BYTES
    for i in range(indptr.size - 1):
        x_head = simd.load(X, i * width, lanes)
        x_tail = simd.load(X, i * width + tail, lanes)
        x_rest = x_tail * once
        for p in range(indptr[i], indptr[i + 1]):
            if is_large:
                prefetch_ahead(indices, p, Y, 0, tail, lanes)
            row = indices[np.uint64(p)] * width
            terms = x_head * simd.load(Y, row, lanes) + x_rest * simd.load(Y, row + tail, lanes)
            out[np.uint64(p)] = data[np.uint64(p)] / max(simd.total(terms), least)
        for p in range(indptr[i], indptr[i + 1]):  # one loop for both would crowd the cache
            if is_large:
                prefetch_ahead(indices, p, total, 0, tail, lanes)
            ratio = out[np.uint64(p)]
            row = indices[np.uint64(p)] * width
            head_sum = simd.load(total, row, lanes) + ratio * x_head
            tail_sum = simd.load(total, row + tail, lanes) + ratio * x_tail
            simd.store(total, row, head_sum)
            simd.store(total, row + tail, tail_sum)


@summing_kernel
def loss_sums(values: NDArray, ratios: NDArray, logs: NDArray) -> tuple[float, float]:
    """Σ v (log(v / y) − 1), and Σ v y."""
    loss = inner = 0.0
    for p in range(values.size):
        loss += np.float64(values[p]) * (np.float64(logs[p]) - 1)
        inner += np.float64(values[p]) * (values[p] / ratios[p])
    return loss, inner
