"""Multiplicative steps for the Kullback-Leibler loss on a CSR block, in O(non-zeros × r).

A row x of the block's own factor stays in registers, as a head and a tail (see `sparse`). For
each of its non-zeros v, the row y of the other factor is loaded once and serves both x·y and the
sum of y v / x·y. After a row's first step those rows are in cache, so further steps cost less.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import simd
from dnmf._kernels.jit import bare_kernel, helper, inlined, summing_kernel
from dnmf._kernels.sparse import head_and_tail, prefetch_ahead

_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)
_LOG_2 = np.float32(np.log(2))
_FOUR = simd.lanes(4)
_CACHED_BYTES = 1 << 19  # a smaller Y needs no prefetching


def steps(V: Csr, X: NDArray, Y: NDArray, count: int, terms: NDArray) -> None:
    """x ← max(floor, x ∘ (Σ y v / x·y) / (base + slope x)), `count` times and in place.

    `terms` has the rows base, slope and floor, and one whose entries are the least x·y.
    """
    ratios = np.empty(np.diff(V[0]).max(initial=0), X.dtype)
    _steps(V, X, Y, count, terms, ratios, *head_and_tail(X))


def ratios(V: Csr, X: NDArray, Y: NDArray, least: float, total: NDArray) -> NDArray:
    """v / x·y for each non-zero. Its product with X is added to `total`."""
    out = np.empty_like(V[2])
    _ratios(V, X, Y, X.dtype.type(least), total, out, *head_and_tail(X))
    return out


@bare_kernel
def _steps(
    V: Csr,
    X: NDArray,
    Y: NDArray,
    count: int,
    terms: NDArray,
    ratios: NDArray,
    own: NDArray,
    lanes: simd.Lanes,
) -> None:
    indptr, indices, _ = V
    width = X.shape[1]
    least = terms[3, 0]
    tail = width - len(lanes)
    once = simd.load(own, 0, lanes)
    is_large = Y.nbytes > _CACHED_BYTES
    for i in range(indptr.size - 1):
        x_head = simd.load(X, i * width, lanes)
        x_tail = simd.load(X, i * width + tail, lanes)
        for step in range(count):
            first = indptr[i]
            stop = indptr[i + 1]
            _fill_ratios(
                V,
                first,
                stop,
                x_head,
                x_tail * once,
                Y,
                least,
                is_large and step == 0,
                ratios,
                first,
                lanes,
            )
            head_sum, tail_sum = _weighted_sum(indices, first, stop, ratios, Y, lanes)
            x_head = _stepped(x_head, head_sum, terms, 0, lanes)
            x_tail = _stepped(x_tail, tail_sum, terms, tail, lanes)
        simd.store(X, i * width, x_head)
        simd.store(X, i * width + tail, x_tail)


@inlined
def _terms(x_head: NDArray, x_rest: NDArray, Y: NDArray, column: int, lanes: simd.Lanes) -> NDArray:
    """The terms of x·y, in as many lanes."""
    row = column * Y.shape[1]
    tail = Y.shape[1] - len(lanes)
    return x_head * simd.load(Y, row, lanes) + x_rest * simd.load(Y, row + tail, lanes)


@helper
def _fill_ratios(
    V: Csr,
    first: int,
    stop: int,
    x_head: NDArray,
    x_rest: NDArray,
    Y: NDArray,
    least: float,
    prefetches: bool,
    out: NDArray,
    offset: int,
    lanes: simd.Lanes,
) -> None:
    """Write v / x·y for the entries from `first` to `stop`, each `offset` places earlier."""
    _, indices, data = V
    in_fours = stop - (stop - first) % 4
    for p in range(first, in_fours, 4):
        for ahead in range(p, p + 4 * prefetches):
            prefetch_ahead(indices, ahead, Y, 0, Y.shape[1] - len(lanes), lanes)
        fitted = simd.four_totals(
            _terms(x_head, x_rest, Y, indices[np.uint64(p)], lanes),
            _terms(x_head, x_rest, Y, indices[np.uint64(p + 1)], lanes),
            _terms(x_head, x_rest, Y, indices[np.uint64(p + 2)], lanes),
            _terms(x_head, x_rest, Y, indices[np.uint64(p + 3)], lanes),
        )
        simd.store(out, p - offset, simd.load(data, p, _FOUR) / simd.maximum(fitted, least))
    for p in range(in_fours, stop):
        if prefetches:
            prefetch_ahead(indices, p, Y, 0, Y.shape[1] - len(lanes), lanes)
        total = simd.total(_terms(x_head, x_rest, Y, indices[np.uint64(p)], lanes))
        out[np.uint64(p - offset)] = data[np.uint64(p)] / max(total, least)


@helper
def _weighted_sum(
    indices: NDArray, first: int, stop: int, ratios: NDArray, Y: NDArray, lanes: simd.Lanes
) -> tuple[NDArray, NDArray]:
    """The head and the tail of Σ ratio y. Odd and even entries are summed side by side."""
    width = Y.shape[1]
    tail = width - len(lanes)
    head_sum = tail_sum = odd_head_sum = odd_tail_sum = simd.zeros(Y, lanes)
    for p in range(first, stop, 2):
        row = indices[np.uint64(p)] * width
        ratio = ratios[np.uint64(p - first)]
        head_sum = head_sum + ratio * simd.load(Y, row, lanes)
        tail_sum = tail_sum + ratio * simd.load(Y, row + tail, lanes)
        if p + 1 < stop:
            row = indices[np.uint64(p + 1)] * width
            ratio = ratios[np.uint64(p + 1 - first)]
            odd_head_sum = odd_head_sum + ratio * simd.load(Y, row, lanes)
            odd_tail_sum = odd_tail_sum + ratio * simd.load(Y, row + tail, lanes)
    return head_sum + odd_head_sum, tail_sum + odd_tail_sum


@inlined
def _stepped(x: NDArray, sums: NDArray, terms: NDArray, at: int, lanes: simd.Lanes) -> NDArray:
    width = terms.shape[1]
    below = simd.load(terms, at, lanes) + simd.load(terms, width + at, lanes) * x
    return simd.maximum(x * (sums / below), simd.load(terms, 2 * width + at, lanes))


@bare_kernel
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
    indptr, indices, _ = V
    width = X.shape[1]
    tail = width - len(lanes)
    once = simd.load(own, 0, lanes)
    is_large = Y.nbytes > _CACHED_BYTES
    for i in range(indptr.size - 1):
        x_head = simd.load(X, i * width, lanes)
        x_tail = simd.load(X, i * width + tail, lanes)
        _fill_ratios(
            V,
            indptr[i],
            indptr[i + 1],
            x_head,
            x_tail * once,
            Y,
            least,
            is_large,
            out,
            np.int64(0),
            lanes,
        )
        for p in range(indptr[i], indptr[i + 1]):  # one loop for both would crowd the cache
            if is_large:
                prefetch_ahead(indices, p, total, 0, tail, lanes)
            ratio = out[np.uint64(p)]
            row = indices[np.uint64(p)] * width
            head_sum = simd.load(total, row, lanes) + ratio * x_head
            tail_sum = simd.load(total, row + tail, lanes) + ratio * x_tail
            simd.store(total, row, head_sum)
            simd.store(total, row + tail, tail_sum)


def loss_sums(values: NDArray, ratios: NDArray) -> tuple[float, float]:
    """Σ v (log(v / y) − 1), and Σ v y."""
    np.maximum(ratios, np.finfo(ratios.dtype).tiny, out=ratios)  # keeps them finite where v is 0
    if ratios.dtype == np.float64:
        return _loss_sums(values, ratios, np.log(ratios))
    logs = np.empty_like(ratios)
    _fill_logs(ratios.view(np.int32), logs)
    return _loss_sums(values, ratios, logs)


@summing_kernel
def _fill_logs(bits: NDArray, logs: NDArray) -> None:
    """The logarithms of positive, normal float32, three times as fast as NumPy's.

    With x = 2ᵉ m and m near 1, log m is the series of 2 artanh((m − 1) / (m + 1)).
    """
    one = np.float32(1)
    for p in range(bits.size):
        exponent = np.int32(bits[p] - _BITS_OF_ROOT_HALF) >> 23
        m = np.int32(bits[p] - (exponent << 23)).view(np.float32)
        s = (m - one) / (m + one)
        z = s * s
        series = np.float32(2 / 7) + z * np.float32(2 / 9)
        series = np.float32(2) + z * (np.float32(2 / 3) + z * (np.float32(2 / 5) + z * series))
        logs[p] = np.float32(np.int32(exponent)) * _LOG_2 + s * series


@summing_kernel
def _loss_sums(values: NDArray, ratios: NDArray, logs: NDArray) -> tuple[float, float]:
    loss = inner = 0.0
    for p in range(values.size):
        loss += np.float64(values[p]) * (np.float64(logs[p]) - 1)
        inner += np.float64(values[p]) * (values[p] / ratios[p])
    return loss, inner
