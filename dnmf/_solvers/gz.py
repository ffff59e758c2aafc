"""Gonzalez and Zhang's longer multiplicative step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_number
from dnmf._solvers.base import Context, Solver


@dataclass(frozen=True, kw_only=True)
class GZ(Solver):
    """Search each row's multiplicative direction exactly, up to `tau` of the way to a bound.

    Gonzalez and Zhang (2005), as Tran, Do and Pham (2012) give it.
    """

    is_multiplicative = True

    tau: float = 0.99

    def __post_init__(self) -> None:
        check_number("tau", self.tau, positive=True, below=1)

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        XG = X @ G
        descent = A - XG
        direction = _quotient(X, XG, 0) * descent
        slope = (direction * descent).sum(axis=1)
        curvature = (direction @ G * direction).sum(axis=1)
        to_bound = _quotient(X, -direction, np.inf).min(axis=1)
        step = np.minimum(_quotient(slope, curvature, 0), self.tau * to_bound)
        out[...] = X + step[:, None] * direction
        return True


def _quotient(top: NDArray, bottom: NDArray, otherwise: float) -> NDArray:
    """top / bottom where bottom is positive."""
    with np.errstate(over="ignore"):
        return np.divide(top, bottom, out=np.full(top.shape, float(otherwise)), where=bottom > 0)
