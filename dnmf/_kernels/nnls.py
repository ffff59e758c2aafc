"""Exact solvers of min ½xᵀGx − aᵀx over x ≥ 0, for each row x of X and a of A.

All is float64, G is positive definite with a unit diagonal, and X is improved in place.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel, summing_kernel

_ROUNDING = 1e-12  # a gradient this small beside a's largest entry counts as zero


@summing_kernel
def _solve_on(G: NDArray, b: NDArray, free: NDArray, x: NDArray, L: NDArray, at: NDArray) -> None:
    """Solve Gx = b on the free variables by Cholesky, with zero in the others."""
    size = 0
    for k in range(len(b)):
        x[k] = 0
        if free[k]:
            at[size] = k
            size += 1
    y = L[-1]  # the spare row
    for i in range(size):
        for j in range(i + 1):
            rest = G[at[i], at[j]]
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            L[i, j] = rest / L[j, j] if j < i else np.sqrt(max(rest, 1e-16))
        rest = b[at[i]]
        for k in range(i):
            rest -= L[i, k] * y[k]
        y[i] = rest / L[i, i]
    for i in range(size - 1, -1, -1):
        x[at[i]] = y[i] / L[i, i]
        for k in range(i):
            y[k] -= L[i, k] * x[at[i]]


@summing_kernel
def _descent(G: NDArray, a: NDArray, x: NDArray, out: NDArray) -> float:
    """out = a − Gx, the negative gradient. Returns the size below which it is only rounding."""
    largest = 0.0
    for j in range(len(a)):
        out[j] = a[j]
        largest = max(largest, abs(a[j]))
    for k in range(len(a)):
        if x[k] != 0:
            for j in range(len(a)):
                out[j] -= G[k, j] * x[k]
    return _ROUNDING * largest


@kernel
def _workspace(r: int) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    return (
        np.empty((r + 1, r)),
        np.empty(r, np.int64),
        np.empty(r, np.bool_),
        np.empty(r),
        np.empty(r),
    )


@kernel
def block_pivoting(X: NDArray, A: NDArray, G: NDArray) -> None:
    """Solve each row by Kim and Park's (2008) pivoting, from its current support."""
    r = len(G)
    L, at, passive, descent, _ = _workspace(r)
    for i in range(len(X)):
        x = X[i]
        a = A[i]
        for k in range(r):
            passive[k] = x[k] > 0
        fewest = r + 1
        chances = 3
        for _ in range(100 + 20 * r):  # finite in exact arithmetic; rounding could cycle
            _solve_on(G, a, passive, x, L, at)
            noise = _descent(G, a, x, descent)
            count = 0
            for k in range(r):
                if x[k] < 0 if passive[k] else descent[k] > noise:
                    at[count] = k
                    count += 1
            if count == 0:
                break
            fewest, chances = (count, 3) if count < fewest else (fewest, chances - 1)
            for p in range(0 if chances >= 0 else count - 1, count):
                passive[at[p]] = not passive[at[p]]
        for k in range(r):
            x[k] = max(x[k], 0.0)


@kernel
def active_set(X: NDArray, A: NDArray, G: NDArray) -> None:
    """Solve each row by Lawson and Hanson's (1974) active set, from its current point."""
    r = len(G)
    L, at, passive, descent, target = _workspace(r)
    for i in range(len(X)):
        x = X[i]
        a = A[i]
        for k in range(r):
            passive[k] = x[k] > 0
        for _ in range(100 + 20 * r):
            _solve_on(G, a, passive, target, L, at)
            step = 1.0
            blocking = -1
            for k in range(r):
                if target[k] < 0 and x[k] / (x[k] - target[k]) < step:
                    step = x[k] / (x[k] - target[k])
                    blocking = k
            for k in range(r):
                x[k] = max(x[k] + step * (target[k] - x[k]), 0.0)
            if blocking >= 0:
                x[blocking] = 0.0
                passive[blocking] = False
                continue
            steepest = _descent(G, a, x, descent)
            entering = -1
            for k in range(r):
                if not passive[k] and descent[k] > steepest:
                    steepest = descent[k]
                    entering = k
            if entering < 0:
                break
            passive[entering] = True


@kernel
def _projected_step(
    G: NDArray, x: NDArray, descent: NDArray, direction: NDArray, move: NDArray
) -> bool:
    """Move x along the projected direction, halving the step until the objective falls."""
    step = 1.0  # −dᵀg / dᵀGd, for a Newton direction
    for _ in range(50):
        for k in range(len(x)):
            move[k] = max(x[k] + step * direction[k], 0.0) - x[k]
        gain = curvature = 0.0
        for k in range(len(x)):
            if move[k] != 0:
                gain += descent[k] * move[k]
                for j in range(len(x)):
                    curvature += move[k] * G[k, j] * move[j]
        if gain > 0 and curvature / 2 <= 0.99 * gain:
            for k in range(len(x)):
                x[k] += move[k]
            return True
        step /= 2
    return False


@kernel
def projected_newton(X: NDArray, A: NDArray, G: NDArray) -> None:
    """Solve each row as Kim, Sra and Dhillon (2007) do, but with the exact Hessian G."""
    r = len(G)
    L, at, free, descent, direction = _workspace(r)
    move = np.empty(r)
    for i in range(len(X)):
        x = X[i]
        a = A[i]
        for _ in range(100 + 20 * r):
            noise = _descent(G, a, x, descent)
            solved = True
            for k in range(r):
                free[k] = x[k] > 0 or descent[k] > noise
                solved &= not free[k] or abs(descent[k]) <= noise
            if solved:
                break
            blocked = True
            while blocked:  # also fix what the direction would push through its bound
                _solve_on(G, descent, free, direction, L, at)
                blocked = False
                for k in range(r):
                    if x[k] == 0 and direction[k] < 0:
                        free[k] = False
                        blocked = True
            if not _projected_step(G, x, descent, direction, move):
                break
