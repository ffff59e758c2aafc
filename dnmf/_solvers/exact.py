"""The methods that solve each subproblem to the end."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels import nnls
from dnmf._kernels.jit import Kernel
from dnmf._solvers.base import Context, Solver


@dataclass(frozen=True, kw_only=True)
class BPP(Solver):
    """Block principal pivoting (Kim and Park 2008)."""

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        return _solve(nnls.block_pivoting, X, A, G, out)


@dataclass(frozen=True, kw_only=True)
class ActiveSet(Solver):
    """Lawson and Hanson's active set on the Gram form: Lin's lsqnonneg, Liu's ALNMF."""

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        return _solve(nnls.active_set, X, A, G, out)


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """Projected Newton steps with backtracking (Kim, Sra and Dhillon 2007): Liu's FNNMF."""

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        return _solve(nnls.projected_newton, X, A, G, out)


def _solve(method: Kernel, X: NDArray, A: NDArray, G: NDArray, out: NDArray) -> bool:
    RegularGram(G, X.dtype).solve(method, X, A, out)
    return True


class RegularGram:
    """G scaled to a unit diagonal, and made regular if it is not. It serves any number of rows."""

    def __init__(self, G: NDArray, dtype: np.dtype) -> None:
        self.scale = np.sqrt(G.diagonal())
        self.scale[self.scale == 0] = 1
        self._G = G / np.outer(self.scale, self.scale)
        self._delta = 0.0
        noise = max(10 * float(np.finfo(dtype).eps), 1e-10)
        if not _is_positive_definite(self._G - noise * np.eye(len(G))):
            # A proximal term ½δ‖x − X‖² picks one of the many minima, and still only descends.
            self._delta = noise + max(-np.linalg.eigvalsh(self._G)[0], 0)
            self._G += self._delta * np.eye(len(G))

    def solve(self, method: Kernel, X: NDArray, A: NDArray, out: NDArray) -> None:
        x = X * self.scale
        a = A / self.scale
        if self._delta:
            a += self._delta * x
        method(x, a, self._G)
        np.divide(x, self.scale, out=out)


def _is_positive_definite(G: NDArray) -> bool:
    """Cholesky tells that in a tenth of the time of the eigenvalues."""
    try:
        np.linalg.cholesky(G)
    except np.linalg.LinAlgError:
        return False
    return True
