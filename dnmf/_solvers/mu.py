"""Multiplicative updates."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dnmf._checks import check_number
from dnmf._kernels.sweeps import sweep
from dnmf._solvers.base import Context, Solver, check_acceleration, most_steps


@dataclass(frozen=True, kw_only=True, repr=False)
class MU(Solver):
    """Lee and Seung's X ← max(`delta`, X ∘ A / XG), as in Gillis and Glineur (2012), Theorem 1.

    The floor lets an entry leave zero again. `alpha`, `eps` and `extrapolate` are as in `HALS`.
    Under a loss other than Frobenius, W takes ⌊1 + `alpha`⌋ steps in each pass.
    """

    is_multiplicative = True

    alpha: float = 2.0
    eps: float = 0.1
    delta: float = 1e-16
    extrapolate: bool = False

    def __post_init__(self) -> None:
        check_acceleration(self.alpha, self.eps)
        check_number("delta", self.delta)

    def __repr__(self) -> str:
        """Stored in outputs, so a later field shows only where it is used."""
        more = ", extrapolate=True" if self.extrapolate else ""
        return f"MU(alpha={self.alpha!r}, eps={self.eps!r}, delta={self.delta!r}{more})"

    @property
    def extrapolates(self) -> bool:
        return self.extrapolate

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        steps = most_steps(self.alpha, context.rho(len(G)))
        floor = self.delta * min(1.0, 1e3 * context.unit)  # which would swamp a V in tiny units
        sweep(X, A, G, out, steps, self.eps, float(floor))
        return True
