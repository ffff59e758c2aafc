"""HALS and multiplicative sweeps for min ½⟨X, XG⟩ − ⟨A, X⟩, tile by tile.

A tile is a few dozen rows of X, transposed, so that one vector holds one component of all its
rows. Rows are independent, so a sweep is the scalar algorithm run in every lane at once. A tile
stays in the first-level cache for all its sweeps, and decides for itself when to stop.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels import simd
from dnmf._kernels.jit import bare_kernel, helper, inlined

TILE_ROWS = 64
_TILE = simd.lanes(TILE_ROWS)
# numba would compile `_transpose` anew for each literal.
_ZERO: Any = np.int64(0)
_TILE_ROWS: Any = np.int64(TILE_ROWS)


@helper
def _transpose(
    source: NDArray,
    start: int,
    stride: int,
    target: NDArray,
    to: int,
    to_stride: int,
    height: int,
    width: int,
) -> None:
    """Copy a height × width window of the flat `source` into the flat `target`, transposed."""
    side = simd.LINE_BYTES // source.itemsize
    if height < side or width < side:
        for i in range(height):
            for j in range(width):
                target[to + j * to_stride + i] = source[start + i * stride + j]
        return
    for top in range(0, height, side):
        i = min(top, height - side)  # the last square overlaps its neighbour
        for left in range(0, width, side):
            j = min(left, width - side)
            simd.transpose_square(
                source, start + i * stride + j, stride, target, to + j * to_stride + i, to_stride
            )


@inlined
def _component(tile: NDArray, k: int) -> NDArray:
    return simd.load(tile, k * TILE_ROWS, _TILE)


@inlined
def _hals_sweep(x: NDArray, a: NDArray, G: NDArray) -> float:
    """Minimize over each component in turn, in place. Returns the squared change."""
    change = simd.zeros(x, _TILE)
    for k in range(len(G)):
        if G[k, k] > 0:
            descent = _component(a, k)
            for j in range(len(G)):
                descent = descent - G[k, j] * _component(x, j)
            old = _component(x, k)
            new = simd.maximum(old + descent * (1 / G[k, k]), 0)
            simd.store(x, k * TILE_ROWS, new)
            change = change + (new - old) * (new - old)
    return simd.total(change)


@helper
def _multiplicative_sweep(x: NDArray, a: NDArray, G: NDArray, xG: NDArray, floor: float) -> float:
    """x ← max(floor, x a / xG), in place. Returns the squared change."""
    for k in range(len(G)):
        product = simd.zeros(x, _TILE)
        for j in range(len(G)):
            product = product + G[k, j] * _component(x, j)
        simd.store(xG, k * TILE_ROWS, product)
    change = simd.zeros(x, _TILE)
    tiny = np.finfo(x.dtype).tiny
    for k in range(len(G)):
        old = _component(x, k)
        new = simd.maximum(old / simd.maximum(_component(xG, k), tiny) * _component(a, k), floor)
        simd.store(x, k * TILE_ROWS, new)
        change = change + (new - old) * (new - old)
    return simd.total(change)


def sweep(
    X: NDArray,
    A: NDArray,
    G: NDArray,
    out: NDArray,
    most: int,
    eps: float,
    floor: float | None = None,
) -> None:
    """Sweep each tile `most` times, or until it moves by under `eps` of its first sweep's move.

    With a `floor` the sweeps are multiplicative. Each kind is compiled only when it is used.
    """
    size = len(G) * TILE_ROWS
    spare = np.empty(3 * size + simd.LINE_BYTES, X.dtype)
    first = -spare.ctypes.data % simd.LINE_BYTES // X.itemsize
    x, a, xG = spare[first : first + 3 * size].reshape(3, size)
    G = np.ascontiguousarray(G, X.dtype)
    flat = (each.reshape(-1) for each in (X, A, out))
    _sweep_tiles(*flat, G, x, a, xG, most, float(eps), floor)


@bare_kernel
def _sweep_tiles(
    X: NDArray,
    A: NDArray,
    out: NDArray,
    G: NDArray,
    x: NDArray,
    a: NDArray,
    xG: NDArray,
    most: int,
    eps: float,
    floor: float | None,
) -> None:
    r = len(G)
    n = X.size // r
    for first in range(0, n, TILE_ROWS):
        height = min(TILE_ROWS, n - first)
        if height < TILE_ROWS:
            for at in range(x.size):  # spare lanes hold the solved problem x = a = 0
                x[at] = a[at] = 0
        _transpose(X, first * r, r, x, _ZERO, _TILE_ROWS, height, r)
        _transpose(A, first * r, r, a, _ZERO, _TILE_ROWS, height, r)
        enough = 0.0
        for done in range(most):
            if floor is None:
                change = _hals_sweep(x, a, G)
            else:
                change = _multiplicative_sweep(x, a, G, xG, floor)
            if done == 0:
                enough = eps * eps * change
            if change <= enough:
                break
        _transpose(x, _ZERO, _TILE_ROWS, out, first * r, r, r, height)
