"""A factor without its zeros, which are most of it, for the way across a network."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel


class Packed(NamedTuple):
    """A mostly zero array, as a mask of bits and its non-zeros."""

    shape: tuple[int, ...]
    mask: NDArray
    values: NDArray

    @property
    def nbytes(self) -> int:
        return self.mask.nbytes + self.values.nbytes


def packed(X: NDArray) -> NDArray | Packed:
    """X without its zeros, unless that saves little."""
    mask = X != 0
    count = np.count_nonzero(mask)
    if count > X.size / 2:
        return X
    return Packed(X.shape, np.packbits(mask), _nonzeros(X.reshape(-1), count))


def unpacked(X: NDArray | Packed) -> NDArray:
    if not isinstance(X, Packed):
        return X
    mask = np.unpackbits(X.mask, count=X.shape[0] * X.shape[1])
    return _spread(mask, X.values).reshape(X.shape)


@kernel
def _nonzeros(values: NDArray, count: int) -> NDArray:
    out = np.empty(count + 1, values.dtype)
    at = np.uint64(0)
    for value in values:
        out[at] = value
        at += np.uint64(value != 0)
    return out


@kernel
def _spread(mask: NDArray, values: NDArray) -> NDArray:
    out = np.empty(mask.size, values.dtype)
    at = np.uint64(0)
    for i in range(mask.size):
        out[i] = values[at] if mask[i] else 0
        at += np.uint64(mask[i])
    return out
