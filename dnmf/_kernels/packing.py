"""An array without its zeros, which are most of it, for the way across a network."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels import simd
from dnmf._kernels.jit import bare_kernel

_LANES = 16  # entries for each word of the mask
_VECTOR = simd.lanes(_LANES)
_FULL = (1 << _LANES) - 1


@dataclass(frozen=True)
class Packed:
    """Rows as a mask of bits and their non-zeros. A dense array grows by a thirtieth."""

    width: int
    mask: NDArray
    starts: NDArray  # of each row among the values
    values: NDArray

    @classmethod
    def of(cls, X: NDArray) -> "Packed":
        X = np.ascontiguousarray(X)
        mask = np.empty((len(X), -(-X.shape[1] // _LANES)), np.uint16)
        starts = np.zeros(len(X) + 1, np.int32 if X.size < 2**31 else np.int64)
        _mark(X, mask, starts)
        values = np.empty(starts[-1], X.dtype)
        _collect(X, mask, values)
        return cls(X.shape[1], mask, starts, values)

    @property
    def nbytes(self) -> int:
        return self.mask.nbytes + self.starts.nbytes + self.values.nbytes

    def take(self, rows: NDArray) -> "Packed":
        starts = np.zeros(len(rows) + 1, self.starts.dtype)
        np.cumsum(self.starts[rows + 1] - self.starts[rows], out=starts[1:])
        values = np.empty(starts[-1], self.values.dtype)
        _copy_runs(self.values, self.starts[rows], starts, values)
        return Packed(self.width, self.mask[rows], starts, values)

    def add_to(self, out: NDArray, rows: NDArray | None = None, left: int = 0) -> None:
        """Add these rows to those rows of a contiguous array, from its column `left` on."""
        rows = np.arange(len(self.mask)) if rows is None else rows
        _add(self.mask, self.values, out, rows, left)


def packed(X: NDArray) -> NDArray | Packed:
    """X without its zeros, unless that saves little."""
    without_zeros = Packed.of(X)
    return without_zeros if len(without_zeros.values) <= X.size / 2 else X


def unpacked(X: NDArray | Packed) -> NDArray:
    if not isinstance(X, Packed):
        return X
    whole = np.zeros((len(X.mask), X.width), X.values.dtype)
    X.add_to(whole)
    return whole


@bare_kernel
def _mark(X: NDArray, mask: NDArray, starts: NDArray) -> None:
    width = X.shape[1]
    full_words = width // _LANES
    for i in range(len(X)):
        count = np.int32(0)
        for k in range(width):
            count = np.int32(count + np.int32(X[i, k] != 0))
        starts[i + 1] = starts[i] + count
        for word in range(full_words):
            mask[i, word] = simd.nonzero_lanes(simd.load(X, i * width + word * _LANES, _VECTOR))
        if full_words < mask.shape[1]:
            lanes = np.int64(0)
            for lane in range(width - full_words * _LANES):
                lanes |= np.int64(X[i, np.uint64(full_words * _LANES + lane)] != 0) << lane
            mask[i, full_words] = lanes


@bare_kernel
def _collect(X: NDArray, mask: NDArray, values: NDArray) -> None:
    at = 0
    for i in range(len(X)):
        for word in range(mask.shape[1]):
            lanes = np.int64(mask[i, word])
            if lanes == _FULL:
                simd.store(values, at, simd.load(X, i * X.shape[1] + word * _LANES, _VECTOR))
                at += _LANES
                continue
            while lanes:
                values[np.uint64(at)] = X[i, np.uint64(word * _LANES + simd.lowest_lane(lanes))]
                at += 1
                lanes &= lanes - 1


@bare_kernel
def _add(mask: NDArray, values: NDArray, out: NDArray, rows: NDArray, left: int) -> None:
    at = 0
    for i in range(len(mask)):
        row = rows[i]
        for word in range(mask.shape[1]):
            lanes = np.int64(mask[i, word])
            first = left + word * _LANES
            if lanes == _FULL:
                place = row * out.shape[1] + first
                total = simd.load(out, place, _VECTOR) + simd.load(values, at, _VECTOR)
                simd.store(out, place, total)
                at += _LANES
                continue
            while lanes:
                column = np.uint64(first + simd.lowest_lane(lanes))
                out[np.uint64(row), column] += values[np.uint64(at)]
                at += 1
                lanes &= lanes - 1


@bare_kernel
def _copy_runs(source: NDArray, firsts: NDArray, starts: NDArray, out: NDArray) -> None:
    for i in range(len(firsts)):
        for p in range(starts[i + 1] - starts[i]):
            out[np.uint64(starts[i] + p)] = source[np.uint64(firsts[i] + p)]
