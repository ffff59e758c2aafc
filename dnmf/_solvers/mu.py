"""Multiplicative updates."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dnmf._checks import check_number
from dnmf._kernels.sweeps import sweep
from dnmf._solvers.base import Context, Solver, check_acceleration, most_steps


@dataclass(frozen=True, kw_only=True)
class MU(Solver):
    """Lee and Seung's X ← max(`delta`, X ∘ A / XG), as in Gillis and Glineur (2012), Theorem 1.

    The floor lets an entry leave zero again. `alpha` and `eps` are as in `HALS`.
    """

    is_multiplicative = True

    alpha: float = 2.0
    eps: float = 0.1
    delta: float = 1e-16

    def __post_init__(self) -> None:
        check_acceleration(self.alpha, self.eps)
        check_number("delta", self.delta)

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        steps = most_steps(self.alpha, context.rho(len(G)))
        sweep(X, A, G.astype(X.dtype), out, steps, float(self.eps), True, float(self.delta))
        return True
