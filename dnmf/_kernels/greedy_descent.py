"""Coordinate descent on min ½⟨X, XG⟩ − ⟨A, X⟩, row by row, for an X that is mostly zero.

A row keeps its descent direction a − xG. Forming that costs r for each non-zero of x. Looking at a
coordinate then costs 1, and only a change costs r more. The changes that gain most come first
(Hsieh and Dhillon 2011), so few coordinates ever leave zero.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels import mostly_zero, simd
from dnmf._kernels.jit import bare_kernel, helper, inlined
from dnmf._kernels.mostly_zero import LANES, LEAST_WIDTH, VECTOR
from dnmf._kernels.sweeps import sweep

_MOST_DENSITY = 0.35  # above it the tiles of `sweeps` are quicker
_NEAR_THE_LARGEST = 0.4  # a round makes the changes that are at least this share of its largest
_ROUNDS_FOR_A_SWEEP = 6
_ENTRIES_AT_ONCE = 1 << 17  # whose descent directions stay in the cache
# The rows of the scratch array:
_X, _DESCENT, _INVERSE, _LENGTH, _SIZE = range(5)


def descend(
    X: NDArray, A: NDArray, G: NDArray, out: NDArray, most: int, eps: float, negligible: float = 0.0
) -> None:
    """Improve X about as much as `sweep` would, by whichever is quicker at X's density."""
    G = np.ascontiguousarray(G, X.dtype)
    if _stays_mostly_zero(X, A, G, most, eps):
        descend_by_rows(X, A, G, out, most, eps, negligible)
    else:
        sweep(X, A, G, out, most, eps)


def _stays_mostly_zero(X: NDArray, A: NDArray, G: NDArray, most: int, eps: float) -> bool:
    if len(G) < LEAST_WIDTH:
        return False
    tried = mostly_zero.some_rows(X)
    if not tried.any():  # a start from zero tells nothing of the answer
        descend_by_rows(tried, mostly_zero.some_rows(A), G, tried, most, eps)
    return mostly_zero.density(tried) <= _MOST_DENSITY


def descend_by_rows(
    X: NDArray, A: NDArray, G: NDArray, out: NDArray, most: int, eps: float, negligible: float = 0.0
) -> None:
    """Change each row until all changes left are small.

    A change's size is how far it moves the row's fit, which is about the root of its gain. It is
    small if it is under `eps` of the first, or under `negligible` of the row's largest component.
    """
    r = len(G)
    scratch = np.zeros((5, -(-r // LANES) * LANES), X.dtype)
    squares = G.diagonal()
    np.divide(1, squares, out=scratch[_INVERSE, :r], where=squares > np.finfo(X.dtype).tiny)
    scratch[_LENGTH, :r] = np.sqrt(squares)
    # A row's last vector reaches into the next row, and so into lanes that never change.
    flat = np.concatenate([G.reshape(-1), np.zeros(LANES, X.dtype)])
    rounds = _ROUNDS_FOR_A_SWEEP * most
    height = max(_ENTRIES_AT_ONCE // r, 1)
    XG = np.empty((height, r), X.dtype)
    for first in range(0, len(X), height):
        rows = slice(first, first + height)
        mostly_zero.nonzeros_times(mostly_zero.nonzeros(X[rows]), G, XG)
        _descend(X[rows], A[rows], XG, flat, scratch, out[rows], rounds, eps, negligible)


@inlined
def _largest_component(scratch: NDArray) -> float:
    width = scratch.shape[1]
    largest = simd.zeros(scratch, VECTOR)
    for k in range(0, width, LANES):
        x = simd.load(scratch, _X * width + k, VECTOR)
        largest = simd.maximum(x * simd.load(scratch, _LENGTH * width + k, VECTOR), largest)
    return simd.largest(largest)


@helper
def _largest_change(scratch: NDArray) -> float:
    """Write the size of the best change to each coordinate, and give the largest."""
    width = scratch.shape[1]
    largest = simd.zeros(scratch, VECTOR)
    for k in range(0, width, LANES):
        free = simd.load(scratch, _DESCENT * width + k, VECTOR)
        free = free * simd.load(scratch, _INVERSE * width + k, VECTOR)
        change = simd.maximum(free, 0 - simd.load(scratch, _X * width + k, VECTOR))
        size = simd.maximum(change, 0 - change) * simd.load(scratch, _LENGTH * width + k, VECTOR)
        simd.store(scratch, _SIZE * width + k, size)
        largest = simd.maximum(size, largest)
    return simd.largest(largest)


@inlined
def _change(scratch: NDArray, G: NDArray, r: int, k: int, least: float) -> None:
    """Make the best change to one coordinate, if it is above `least` or ends at zero."""
    width = scratch.shape[1]
    at = np.uint64(k)
    old = scratch[_X, at]
    change = max(scratch[_DESCENT, at] * scratch[_INVERSE, at], -old)
    falls_to_zero = old > 0 and change == -old
    if abs(change) * scratch[_LENGTH, at] <= least and not falls_to_zero:
        return
    scratch[_X, at] = old + change
    for j in range(0, width, LANES):
        descent = simd.load(scratch, _DESCENT * width + j, VECTOR)
        descent = descent - change * simd.load(G, k * r + j, VECTOR)
        simd.store(scratch, _DESCENT * width + j, descent)


@helper
def _change_those_above(
    scratch: NDArray, G: NDArray, r: int, judged: int, bar: float, least: float
) -> None:
    """Try the coordinates whose entry in the row `judged` of `scratch` is above the bar."""
    width = scratch.shape[1]
    for first in range(0, width, LANES):
        excess = simd.maximum(simd.load(scratch, judged * width + first, VECTOR) - bar, 0)
        lanes = simd.nonzero_lanes(excess)
        while lanes:
            _change(scratch, G, r, first + simd.lowest_lane(lanes), least)
            lanes &= lanes - 1


@bare_kernel
def _descend(
    X: NDArray,
    A: NDArray,
    XG: NDArray,
    G: NDArray,
    scratch: NDArray,
    out: NDArray,
    rounds: int,
    eps: float,
    negligible: float,
) -> None:
    r = X.shape[1]
    number = X.dtype.type
    for i in range(len(X)):
        for k in range(r, scratch.shape[1]):
            scratch[_DESCENT, k] = 0
        for k in range(r):
            scratch[_X, k] = X[i, k]
            scratch[_DESCENT, k] = A[i, k] - XG[i, k]
        largest = _largest_change(scratch)
        enough = number(max(eps * largest, negligible * _largest_component(scratch)))
        for _ in range(rounds):
            if largest <= enough:
                break
            bar = max(number(_NEAR_THE_LARGEST * largest), enough)
            _change_those_above(scratch, G, r, np.int64(_SIZE), bar, bar)
            largest = _largest_change(scratch)
        # However little it gains, an entry may fall to zero. That keeps the row cheap.
        _change_those_above(scratch, G, r, np.int64(_X), number(0), number(np.inf))
        for k in range(r):
            out[i, k] = scratch[_X, k]
