"""The two products of a block that is stored by columns, with its empty columns left out.

The roles in `sparse` are swapped: a row of the large broadcast factor is held in registers, and is
met once and in order, while the non-zeros reach into the block's own rows, which stay in cache.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels import simd
from dnmf._kernels.jit import inlined, kernel
from dnmf._kernels.sparse import panels

Columns = tuple[NDArray, NDArray, NDArray, NDArray]  # their numbers, indptr, indices, data

_AHEAD = 8  # columns between asking memory for a row and using it


def times(V: Columns, Y: NDArray, out: NDArray) -> None:
    """out = V Y."""
    out.fill(0)
    for panel in panels(Y):
        _scatter(*V, Y, out, *panel)


def add_transposed_times(V: Columns, X: NDArray, out: NDArray) -> None:
    """out += Vᵀ X."""
    for panel in panels(X):
        _gather(*V, X, out, *panel)


@inlined
def _prefetch_ahead(numbers: NDArray, k: int, factor: NDArray, first: int, stop: int) -> None:
    row = numbers[min(k + _AHEAD, numbers.size - 1)] * factor.shape[1]
    line = simd.LINE_BYTES // factor.itemsize
    for column in range(first, stop + line - 1, line):
        simd.prefetch(factor, row + column)


@kernel
def _scatter(
    numbers: NDArray,
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    Y: NDArray,
    out: NDArray,
    head: int,
    tail: int,
    lanes: simd.Lanes,
) -> None:
    width = Y.shape[1]
    for k in range(numbers.size):
        _prefetch_ahead(numbers, k, Y, head, tail + len(lanes))
        y_head = simd.load(Y, numbers[k] * width + head, lanes)
        y_tail = simd.load(Y, numbers[k] * width + tail, lanes)
        for p in range(indptr[k], indptr[k + 1]):
            value = data[np.uint64(p)]
            row = indices[np.uint64(p)] * width
            head_sum = simd.load(out, row + head, lanes) + value * y_head
            tail_sum = simd.load(out, row + tail, lanes) + value * y_tail
            simd.store(out, row + head, head_sum)
            simd.store(out, row + tail, tail_sum)


@kernel
def _gather(
    numbers: NDArray,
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
    for k in range(numbers.size):
        _prefetch_ahead(numbers, k, out, head, tail + len(lanes))
        head_sum = simd.load(out, numbers[k] * width + head, lanes)
        tail_sum = simd.load(out, numbers[k] * width + tail, lanes)
        for p in range(indptr[k], indptr[k + 1]):
            value = data[np.uint64(p)]
            row = indices[np.uint64(p)] * width
            head_sum = head_sum + value * simd.load(X, row + head, lanes)
            tail_sum = tail_sum + value * simd.load(X, row + tail, lanes)
        simd.store(out, numbers[k] * width + head, head_sum)
        simd.store(out, numbers[k] * width + tail, tail_sum)
