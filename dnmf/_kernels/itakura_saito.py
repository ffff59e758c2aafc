"""The entries of the Itakura-Saito gradient's two terms, in one loop with one division each."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel, summing_kernel


@kernel
def terms(V: NDArray, both: NDArray, least: float, unit: float) -> None:
    """Write both parts of the gradient.

    `both[0]` comes as WH and leaves as V ∘ P / WH. `both[1]` becomes P = unit / WH.
    """
    v = V.reshape(-1)
    first = both[0].reshape(-1)
    second = both[1].reshape(-1)
    one = both.dtype.type(1)
    floor = both.dtype.type(least)
    scale = both.dtype.type(unit)
    for i in range(v.size):
        inverse = one / max(first[i], floor)
        power = scale * inverse
        first[i] = v[i] * inverse * power
        second[i] = power


@summing_kernel
def ratios(V: NDArray, fitted: NDArray, least: float, tiny: float, out: NDArray) -> float:
    """out = max(V / WH, tiny). Returns ⟨V, WH⟩."""
    v = V.reshape(-1)
    y = fitted.reshape(-1)
    found = out.reshape(-1)
    floor = out.dtype.type(least)
    smallest = out.dtype.type(tiny)
    inner = 0.0
    for i in range(v.size):
        found[i] = max(v[i] / max(y[i], floor), smallest)
        inner += np.float64(v[i]) * y[i]
    return inner


@summing_kernel
def divergence(ratios: NDArray, logs: NDArray) -> float:
    x = ratios.reshape(-1)
    log = logs.reshape(-1)
    one = ratios.dtype.type(1)
    total = 0.0
    for i in range(x.size):
        total += np.float64(x[i] - one) - np.float64(log[i])
    return total
