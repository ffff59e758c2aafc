"""Random numbers as a function of position, so that no chunking can change them."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def mix(key: np.uint64, counter: int) -> np.uint64:
    """The `counter`-th output of SplitMix64 (Steele, Lea and Flood 2014) seeded with `key`."""
    z = key + np.uint64(counter) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def fill_uniform(key: np.uint64, first_row: int, low: float, out: NDArray) -> None:
    """Fill `out` with those rows of an endless matrix that is uniform on (low, 1)."""
    flat = out.reshape(-1)
    first = first_row * out.shape[1]
    for i in range(flat.size):
        bits = np.int32(mix(key, first + i) >> np.uint64(41))  # 23 bits are exact in float32
        flat[i] = low + (1 - low) * (bits + 0.5) / (1 << 23)
