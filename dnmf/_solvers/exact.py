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
    """Run `method` on the problem scaled to a unit diagonal, and made regular if it is not."""
    scale = np.sqrt(G.diagonal())
    scale[scale == 0] = 1
    x = X * scale
    a = A / scale
    G = G / np.outer(scale, scale)
    noise = max(10 * float(np.finfo(X.dtype).eps), 1e-10)
    if not _is_positive_definite(G - noise * np.eye(len(G))):
        # A proximal term ½δ‖x − X‖² picks one of the many minima, and still only descends.
        delta = noise + max(-np.linalg.eigvalsh(G)[0], 0)
        a += delta * x
        G += delta * np.eye(len(G))
    method(x, a, G)
    out[...] = x / scale
    return True


def _is_positive_definite(G: NDArray) -> bool:
    """Cholesky tells that in a tenth of the time of the eigenvalues."""
    try:
        np.linalg.cholesky(G)
    except np.linalg.LinAlgError:
        return False
    return True
