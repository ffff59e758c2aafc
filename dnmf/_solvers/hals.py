"""Hierarchical alternating least squares."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.greedy_descent import descend
from dnmf._kernels.sweeps import sweep
from dnmf._solvers.base import Context, Solver, check_acceleration, most_steps

# A non-zero waits for memory and a sweep does not, which a count of flops misses.
_NONZERO_COST = 8
# Extrapolation gains more from a new product than from solving the old one closely.
_MOST_EXTRAPOLATED_SWEEPS = 10


@dataclass(frozen=True, kw_only=True)
class HALS(Solver):
    """Minimize exactly over one component at a time (Gillis and Glineur 2012, Algorithm 3).

    Each product with V serves up to ⌊1 + `alpha` ρ⌋ sweeps, or fewer once a sweep moves by
    under `eps` of the first. `alpha=0` is plain HALS, `eps=0` the paper's fixed stop and
    `alpha=inf` its dynamic one. `extrapolate` adds Ang and Gillis's (2019) momentum.
    """

    alpha: float = 0.5
    eps: float = 0.1
    extrapolate: bool = False

    def __post_init__(self) -> None:
        check_acceleration(self.alpha, self.eps)

    @property
    def extrapolates(self) -> bool:
        return self.extrapolate

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        sweeps = self._sweeps(context, len(G))
        if self.extrapolate and self.eps and self.alpha:
            descend(X, A, G, out, sweeps, float(self.eps), context.negligible)
        else:  # the paper's own iterates, whatever X's density
            sweep(X, A, G, out, sweeps, self.eps)
        return True

    def _sweeps(self, context: Context, r: int) -> int:
        if not self.extrapolate:
            return most_steps(self.alpha, context.rho(r))
        cost = min(_NONZERO_COST * context.nonzeros, context.rows * context.other_rows)
        rho = context.rho(r, cost)
        return most_steps(self.alpha, min(rho, 2 * (_MOST_EXTRAPOLATED_SWEEPS - 1)))


@dataclass(frozen=True, kw_only=True)
class ShuffledHALS(HALS):
    """The order is drawn anew for each subproblem, and is the same for all of its rows."""

    seed: int = 0

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        order = np.random.default_rng([self.seed, zlib.crc32(G.tobytes())]).permutation(len(G))
        X = X.take(order, axis=1)
        A = A.take(order, axis=1)
        shuffled = np.empty_like(X)
        super().improve(X, A, G[np.ix_(order, order)], shuffled, context)
        out[:, order] = shuffled
        return True
