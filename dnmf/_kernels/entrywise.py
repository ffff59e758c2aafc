"""Entry-by-entry loops over factors. Sums are taken in float64."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel, summing_kernel


@summing_kernel
def inner(X: NDArray, Y: NDArray) -> float:
    """⟨X, Y⟩."""
    x = X.reshape(-1)
    y = Y.reshape(-1)
    total = 0.0
    for i in range(x.size):
        total += np.float64(x[i]) * y[i]
    return total


@kernel
def extrapolate(X: NDArray, previous: NDArray, beta: float, out: NDArray) -> None:
    """out = max(0, X + β (X − previous))."""
    x = X.reshape(-1)
    p = previous.reshape(-1)
    y = out.reshape(-1)
    step = X.dtype.type(beta)
    zero = X.dtype.type(0)
    for i in range(x.size):
        y[i] = max(zero, x[i] + step * (x[i] - p[i]))


@summing_kernel
def gradient_sums(X: NDArray, gradient: NDArray) -> tuple[float, float, float, float]:
    """‖∇‖², ‖projected ∇‖², Σ |min(X, ∇)| and the number of that sum's non-zero terms."""
    x = X.reshape(-1)
    g = gradient.reshape(-1)
    plain = projected = violation = violations = 0.0
    for i in range(x.size):
        square = np.float64(g[i]) * np.float64(g[i])
        plain += square
        projected += square if (x[i] > 0) | (g[i] < 0) else 0.0
        gap = abs(min(x[i], g[i]))
        violation += gap
        violations += 1.0 if gap > 0 else 0.0
    return plain, projected, violation, violations


@summing_kernel
def signed_squares(X: NDArray) -> NDArray:
    """The squared norms of each column's positive part (row 0) and negative part (row 1)."""
    sums = np.zeros((2, X.shape[1]))
    for i in range(X.shape[0]):
        for k in range(X.shape[1]):
            sums[0, k] += max(np.float64(X[i, k]), 0.0) ** 2
            sums[1, k] += min(np.float64(X[i, k]), 0.0) ** 2
    return sums


@kernel
def extrapolate_positive(X: NDArray, previous: NDArray, beta: float, out: NDArray) -> None:
    """out = X + β max(X − previous, 0): a multiplicative step could not undo a fall to zero."""
    x = X.reshape(-1)
    p = previous.reshape(-1)
    y = out.reshape(-1)
    step = X.dtype.type(beta)
    for i in range(x.size):
        y[i] = x[i] + step * max(x[i] - p[i], X.dtype.type(0))


@kernel
def column_sums(X: NDArray) -> NDArray:
    sums = np.zeros(X.shape[1])
    for i in range(X.shape[0]):
        for k in range(X.shape[1]):
            sums[k] += X[i, k]
    return sums
