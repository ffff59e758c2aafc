"""The two products of a CSR block with a dense factor.

One row of the block's own factor is held in registers while the row's non-zeros stream past.
Any width between L and 2L is covered by two vectors of L lanes, a head and a tail. Where they
overlap they compute the same values, so no factor needs padding and no load needs a mask.

Nothing here tests an index: the caller has.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import simd
from dnmf._kernels.jit import bare_kernel, inlined, kernel

_PANEL_BYTES = 256  # of a factor's row: half the registers of AVX2 or NEON
_AHEAD = 16  # non-zeros between asking memory for a row and using it


def times(csr: Csr, X: NDArray, out: NDArray) -> None:
    """out = V X."""
    for panel in panels(X):
        _gather(*csr, X, out, *panel)


def add_transposed_times(csr: Csr, X: NDArray, out: NDArray) -> None:
    """out += Vᵀ X."""
    for panel in panels(X):
        _scatter(*csr, X, out, *panel)


def sampled(csr: Csr, X: NDArray, Y: NDArray) -> NDArray:
    """The entries of XYᵀ where V stores one."""
    out = np.empty(len(csr[1]), X.dtype)
    _sample(*csr[:2], X, Y, out, *head_and_tail(X))
    return out


def head_and_tail(X: NDArray) -> tuple[NDArray, simd.Lanes]:
    """Which lanes of the tail the head does not have too, and their number."""
    width = X.shape[1]
    lanes = 1 << max((width - 1).bit_length() - 1, 0)
    return (np.arange(width - lanes, width) >= lanes).astype(X.dtype), simd.lanes(lanes)


def panels(X: NDArray) -> Iterator[tuple[int, int, simd.Lanes]]:
    """The head column, tail column and lanes of each group of columns that fits in registers."""
    width = X.shape[1]
    count = -(-width * X.itemsize // _PANEL_BYTES)
    for first, stop in pairwise(width * i // count for i in range(count + 1)):
        lanes = 1 << max((stop - first - 1).bit_length() - 1, 0)
        yield first, stop - lanes, simd.lanes(lanes)


@inlined
def prefetch_ahead(
    indices: NDArray, p: int, X: NDArray, head: int, tail: int, lanes: simd.Lanes
) -> None:
    row = indices[np.uint64(min(p + _AHEAD, indices.size - 1))] * X.shape[1]
    for lane in range(0, len(lanes), simd.LINE_BYTES // X.itemsize):
        simd.prefetch(X, row + head + lane)
        simd.prefetch(X, row + tail + len(lanes) - 1 - lane)


@bare_kernel
def _gather(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    X: NDArray,
    out: NDArray,
    head: int,
    tail: int,
    lanes: simd.Lanes,
) -> None:
    width = X.shape[1]
    for i in range(indptr.size - 1):
        head_sum = tail_sum = simd.zeros(X, lanes)
        for p in range(indptr[i], indptr[i + 1]):
            prefetch_ahead(indices, p, X, head, tail, lanes)
            # An unsigned subscript spares numba's test for a negative one.
            value = data[np.uint64(p)]
            row = indices[np.uint64(p)] * width
            head_sum = head_sum + value * simd.load(X, row + head, lanes)
            tail_sum = tail_sum + value * simd.load(X, row + tail, lanes)
        simd.store(out, i * width + head, head_sum)
        simd.store(out, i * width + tail, tail_sum)


@bare_kernel
def _scatter(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    X: NDArray,
    out: NDArray,
    head: int,
    tail: int,
    lanes: simd.Lanes,
) -> None:
    width = X.shape[1]
    for i in range(indptr.size - 1):
        x_head = simd.load(X, i * width + head, lanes)
        x_tail = simd.load(X, i * width + tail, lanes)
        for p in range(indptr[i], indptr[i + 1]):
            prefetch_ahead(indices, p, out, head, tail, lanes)
            value = data[np.uint64(p)]
            row = indices[np.uint64(p)] * width
            # Both loads come before both stores, or the overlap would be added twice.
            head_sum = simd.load(out, row + head, lanes) + value * x_head
            tail_sum = simd.load(out, row + tail, lanes) + value * x_tail
            simd.store(out, row + head, head_sum)
            simd.store(out, row + tail, tail_sum)


@kernel
def _sample(
    indptr: NDArray,
    indices: NDArray,
    X: NDArray,
    Y: NDArray,
    out: NDArray,
    own: NDArray,
    lanes: simd.Lanes,
) -> None:
    width = X.shape[1]
    tail = width - len(lanes)
    once = simd.load(own, 0, lanes)
    for i in range(indptr.size - 1):
        x_head = simd.load(X, i * width, lanes)
        x_rest = simd.load(X, i * width + tail, lanes) * once
        for p in range(indptr[i], indptr[i + 1]):
            prefetch_ahead(indices, p, Y, 0, tail, lanes)
            row = indices[np.uint64(p)] * width
            terms = x_head * simd.load(Y, row, lanes) + x_rest * simd.load(Y, row + tail, lanes)
            out[np.uint64(p)] = simd.total(terms)
