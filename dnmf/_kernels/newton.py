"""The best row x ≥ floor for a fixed other factor under a β-divergence, by projected Newton steps.

Each step minimizes the loss's quadratic model over the bounds, and then backtracks until the loss
itself falls. Components that are about to reach their bound are left out of the Hessian
(Bertsekas 1982), so on text a step costs far less than r² for each entry.

All is float64, and entries of V and WH are in units of V's typical one.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels.jit import kernel, summing_kernel
from dnmf._kernels.nnls import active_set

_TOLERANCE = 1e-7  # of a row's objective: a step that promises less is the last
_ROUNDING = 1e-14  # of a row's Σ v^β
_MOST_STEPS = 200
_MOST_HALVINGS = 40
_SUFFICIENT_DECREASE = 1e-4  # Armijo's
_NEAR_BOUND = 0.1  # of the step that a component would take alone
_DAMPING = 1e-9  # a row with few entries has a singular Hessian


@kernel
def solve_rows(
    V: Csr,
    X: NDArray,
    Y: NDArray,
    linear: NDArray,
    quadratic: NDArray,
    floor: NDArray,
    beta: float,
    unit: float,
    least: float,
) -> None:
    """Minimize Σ d(v, x·y) + Σ (linear x + ½ quadratic x²) for each row x of X, in place.

    For β = 1, d lacks its term x·y. `least` is added to every x·y.
    """
    indptr, indices, data = V
    for i in range(len(X)):
        columns = indices[indptr[i] : indptr[i + 1]]
        v = data[indptr[i] : indptr[i + 1]].astype(np.float64) / unit
        x = np.maximum(X[i].astype(np.float64), floor)
        fitted = _times(Y, columns, x / unit) + least
        objective = _loss(v, fitted, beta) + _penalty(x, linear[i], quadratic[i])
        rounding = _ROUNDING * (v.sum() if beta == 1 else (v**beta).sum())
        for _ in range(_MOST_STEPS):
            slopes, curvatures = _derivatives(v, fitted, beta, unit)
            gradient = linear[i] + quadratic[i] * x
            diagonal = quadratic[i].copy()
            _add_gradient_and_diagonal(Y, columns, slopes, curvatures, gradient, diagonal)
            direction = _direction(Y, columns, curvatures, x - floor, gradient, diagonal)
            promised = -np.sum(gradient * direction)
            if not promised > 0:
                break
            change = _times(Y, columns, direction / unit)
            size = 1.0
            has_fallen = False
            for _ in range(_MOST_HALVINGS):
                new_x = np.maximum(x + size * direction, floor)
                new_fitted = np.maximum(fitted + size * change, least)
                new = _loss(v, new_fitted, beta) + _penalty(new_x, linear[i], quadratic[i])
                has_fallen = new <= objective - _SUFFICIENT_DECREASE * size * promised + rounding
                if has_fallen:
                    x = new_x
                    fitted = new_fitted
                    objective = new
                    break
                size /= 2
            if not has_fallen or promised <= _TOLERANCE * objective + rounding:
                break
        for k in range(len(x)):
            X[i, k] = x[k]


@summing_kernel
def _times(Y: NDArray, columns: NDArray, x: NDArray) -> NDArray:
    """Y[columns] x."""
    out = np.empty(len(columns))
    for p in range(len(columns)):
        y = Y[columns[p]]
        total = 0.0
        for k in range(len(x)):
            total += y[k] * x[k]
        out[p] = total
    return out


@kernel
def _loss(values: NDArray, fitted: NDArray, beta: float) -> float:
    total = 0.0
    for p in range(len(values)):
        v = values[p]
        y = fitted[p]
        if beta == 1:
            total += v * (np.log(v / y) - 1) if v > 0 else 0.0
        elif beta == 0:
            total += v / y - np.log(v / y) - 1
        else:
            total += (v**beta + y ** (beta - 1) * ((beta - 1) * y - beta * v)) / (beta * (beta - 1))
    return total


@kernel
def _penalty(x: NDArray, linear: NDArray, quadratic: NDArray) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * (linear[k] + quadratic[k] * x[k] / 2)
    return total


@kernel
def _derivatives(
    values: NDArray, fitted: NDArray, beta: float, unit: float
) -> tuple[NDArray, NDArray]:
    """Each entry's first and second derivative by x·y. Where the loss is not convex, which
    happens for β outside 1 to 2, the second is raised so that the model is.
    """
    slopes = np.empty(len(values))
    curvatures = np.empty(len(values))
    for p in range(len(values)):
        y = fitted[p]
        ratio = values[p] / y
        if beta == 1:
            slopes[p] = -ratio / unit
            curvatures[p] = ratio / y / unit**2
        else:
            power = 1 / y if beta == 0 else y ** (beta - 1)
            bend = max(beta - 1 - (beta - 2) * ratio, 1.0 if ratio > 1 else 0.0)
            slopes[p] = power * (1 - ratio) / unit
            curvatures[p] = power / y * bend / unit**2
    return slopes, curvatures


@kernel
def _add_gradient_and_diagonal(
    Y: NDArray,
    columns: NDArray,
    slopes: NDArray,
    curvatures: NDArray,
    gradient: NDArray,
    diagonal: NDArray,
) -> None:
    for p in range(len(columns)):
        y = Y[columns[p]]
        slope = slopes[p]
        curvature = curvatures[p]
        for k in range(len(gradient)):
            gradient[k] += slope * y[k]
            diagonal[k] += curvature * y[k] * y[k]


@kernel
def _direction(
    Y: NDArray,
    columns: NDArray,
    curvatures: NDArray,
    room: NDArray,
    gradient: NDArray,
    diagonal: NDArray,
) -> NDArray:
    """To the minimum of the quadratic model. `room` is how far each component may fall."""
    direction = np.zeros(len(room))
    free = np.empty(len(room), np.int64)
    count = 0
    for k in range(len(room)):
        if gradient[k] > 0 and room[k] * diagonal[k] <= _NEAR_BOUND * gradient[k]:
            direction[k] = -room[k]
        elif diagonal[k] > 0:
            free[count] = k
            count += 1
    if not count:
        return direction

    # The model in the free components, scaled to a unit diagonal.
    scale = np.empty(count)
    start = np.empty(count)
    for a in range(count):
        scale[a] = np.sqrt(diagonal[free[a]])
        start[a] = room[free[a]] * scale[a]
    hessian = _scaled_hessian(Y, columns, curvatures, free[:count], scale)
    target = np.empty((1, count))
    for a in range(count):
        target[0, a] = np.sum(hessian[a] * start) - gradient[free[a]] / scale[a]
    best = start.copy().reshape(1, count)
    active_set(best, target, hessian)
    for a in range(count):
        direction[free[a]] = (best[0, a] - start[a]) / scale[a]
    return direction


@kernel
def _scaled_hessian(
    Y: NDArray, columns: NDArray, curvatures: NDArray, free: NDArray, scale: NDArray
) -> NDArray:
    count = len(free)
    hessian = np.zeros((count, count))
    y = np.empty(count)
    for p in range(len(columns)):
        for a in range(count):
            y[a] = Y[columns[p], free[a]]
        for a in range(count):
            weighted = curvatures[p] * y[a]
            row = hessian[a]
            for b in range(a):
                row[b] += weighted * y[b]
    for a in range(count):
        for b in range(a):
            hessian[a, b] /= scale[a] * scale[b]
            hessian[b, a] = hessian[a, b]
        hessian[a, a] = 1 + _DAMPING
    return hessian
