"""A factor without its zeros, which are most of it, for the way across a network."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel


@kernel
def nonzeros(values: NDArray, count: int) -> NDArray:
    out = np.empty(count + 1, values.dtype)
    at = np.uint64(0)
    for value in values:
        out[at] = value
        at += np.uint64(value != 0)
    return out


@kernel
def spread(mask: NDArray, packed: NDArray) -> NDArray:
    out = np.empty(mask.size, packed.dtype)
    at = np.uint64(0)
    for i in range(mask.size):
        out[i] = packed[at] if mask[i] else 0
        at += np.uint64(mask[i])
    return out
