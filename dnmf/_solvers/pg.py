"""Lin's projected gradients."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_number
from dnmf._solvers.base import Context, Solver, check_acceleration, most_steps, repeat

MOST_TRIALS = 20  # of step sizes in one search
_MOST_STEPS = 1000


def first_step_size(G: NDArray) -> float:
    """Lin's 1, unless V's unit puts that so far off that rounding would mislead the search."""
    power = round(math.log10(G.trace() or 1))
    return 1.0 if -2 <= power <= 8 else 10.0**-power


@dataclass(frozen=True, kw_only=True)
class _StepSearch(Solver):
    sigma: float = 0.01
    beta: float = 0.1

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma, positive=True, below=1)
        check_number("beta", self.beta, positive=True, below=1)


@dataclass(frozen=True, kw_only=True)
class DirectPG(_StepSearch):
    """Step in W and H at once (Lin 2007, section 4.2). Each step size tried reads V once.

    A step must gain `sigma` of what the gradient promises; its size changes by `beta`.
    """

    scheme = "simultaneous"


@dataclass(frozen=True, kw_only=True)
class PG(_StepSearch):
    """Alternate, and solve each subproblem by Algorithm 4 of Lin (2007).

    A step must gain `sigma` of what the gradient promises; its size changes by `beta`. By
    default a subproblem ends at Lin's shrinking tolerance (21). With `alpha` it ends as in
    `HALS` instead. Each block of rows searches for its own step size.
    """

    alpha: float | None = None
    eps: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_acceleration(0 if self.alpha is None else self.alpha, self.eps)

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        # These rows' share: if every block meets it, the whole factor meets the tolerance.
        tolerance = context.tolerance * math.sqrt(len(X) / context.rows)
        most = _MOST_STEPS
        if self.alpha is not None:
            tolerance = 0
            most = most_steps(self.alpha, context.rho(len(G)))
        size = first_step_size(G)

        def step(X: NDArray) -> NDArray:
            nonlocal size
            gradient = X @ G - A
            if np.linalg.norm(gradient * ((X > 0) | (gradient < 0))) <= tolerance:
                return X
            X, size = self._search(X, gradient, G, size)
            return X

        start = X.astype(np.float64)
        out[...] = end = repeat(step, start, most, self.eps)
        return end is not start

    def _search(
        self, X: NDArray, gradient: NDArray, G: NDArray, size: float
    ) -> tuple[NDArray, float]:
        def trial(size: float) -> NDArray | None:
            point = np.maximum(X - size * gradient, 0)
            move = point - X
            excess = (1 - self.sigma) * np.vdot(gradient, move) + np.vdot(move @ G, move) / 2
            return point if excess <= 0 else None  # test (16)

        point = trial(size)
        if point is None:
            for _ in range(MOST_TRIALS):
                size *= self.beta
                if (point := trial(size)) is not None:
                    return point, size
            return X, size
        for _ in range(MOST_TRIALS):
            further = trial(size / self.beta)
            if further is None or np.array_equal(further, point):
                break
            point = further
            size = size / self.beta
        return point, size
