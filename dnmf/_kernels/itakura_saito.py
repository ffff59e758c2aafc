"""The entries of the Itakura-Saito gradient's two terms, in one loop with one division each."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel, summing_kernel


@kernel
def terms(V: NDArray, both: NDArray, least: float, unit: float) -> None:
    """`both[0]` comes as WH and leaves as V ∘ P / WH. `both[1]` becomes P = unit / WH."""
    v, first, second = V.reshape(-1), both[0].reshape(-1), both[1].reshape(-1)
    one, floor, scale = both.dtype.type(1), both.dtype.type(least), both.dtype.type(unit)
    for i in range(v.size):
        inverse = one / max(first[i], floor)
        power = scale * inverse
        first[i], second[i] = v[i] * inverse * power, power


@summing_kernel
def ratios(V: NDArray, fitted: NDArray, least: float, tiny: float, out: NDArray) -> float:
    """out = max(V / WH, tiny). Returns ⟨V, WH⟩."""
    v, y, found = V.reshape(-1), fitted.reshape(-1), out.reshape(-1)
    floor, smallest, inner = out.dtype.type(least), out.dtype.type(tiny), 0.0
    for i in range(v.size):
        found[i] = max(v[i] / max(y[i], floor), smallest)
        inner += np.float64(v[i]) * y[i]
    return inner


@summing_kernel
def divergence(ratios: NDArray, logs: NDArray) -> float:
    x, log, one, total = ratios.reshape(-1), logs.reshape(-1), ratios.dtype.type(1), 0.0
    for i in range(x.size):
        total += np.float64(x[i] - one) - np.float64(log[i])
    return total
