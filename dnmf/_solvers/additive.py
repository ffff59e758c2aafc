"""Tran's additive update."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dnmf._kernels.sweeps import sweep
from dnmf._solvers.base import Context, Solver


@dataclass(frozen=True, kw_only=True)
class Additive(Solver):
    """Add to each entry in turn the best amount that keeps it non-negative (Tran et al. 2012).

    The paper tracks the residual D = WH − V. As DHᵀ = XG − A, that is one HALS sweep, and D
    need never be formed.
    """

    revives = False

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        sweep(X, A, G, out, 1, 0.0)
        return True
