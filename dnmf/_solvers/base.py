"""What all solvers share: the subproblem's context, and how many inner steps to take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_number


@dataclass(frozen=True)
class Context:
    """What a solver may know of the whole problem while it sees only some rows."""

    rows: int  # of this factor
    other_rows: int
    nonzeros: int  # of V
    tolerance: float = 0.0  # for the projected gradient's norm over all rows
    unit: float = 1.0  # the size of an entry, if both factors have the same
    negligible: float = 0.0  # a change that need not be made, as a share of its row

    def rho(self, r: int, cost_of_v: int | None = None) -> float:
        """The first inner step's cost over a later one's (Gillis and Glineur 2012, section 3.1)."""
        nonzeros = self.nonzeros if cost_of_v is None else cost_of_v
        return 1 + (nonzeros + self.other_rows * r) / (self.rows * r + self.rows)


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Settings of a method that lowers ½⟨X, XG⟩ − ⟨A, X⟩ over X ≥ 0."""

    scheme: ClassVar[str] = "alternating"  # the kind of outer iteration that it belongs to
    is_multiplicative: ClassVar[bool] = False  # then an entry can hardly leave zero
    revives: ClassVar[bool] = True  # whether a component that dies is given a new start

    @property
    def extrapolates(self) -> bool:
        return False

    def improve(self, X: NDArray, A: NDArray, G: NDArray, out: NDArray, context: Context) -> bool:
        """Write better rows to `out`. False means that X already met `context.tolerance`."""
        raise NotImplementedError


def check_acceleration(alpha: float, eps: float) -> None:
    check_number("alpha", alpha, infinite=eps != 0)
    check_number("eps", eps, below=1)


def most_steps(alpha: float, rho: float) -> int:
    """⌊1 + αρ⌋. An infinite α leaves the stop to ε, short of a bound against rounding."""
    return 10_000 if math.isinf(alpha) else int(1 + alpha * rho)


def repeat(step: Callable[[NDArray], NDArray], X: NDArray, most: int, eps: float) -> NDArray:
    """Step `most` times, or until a step moves by under `eps` of the first one's move."""
    enough = None
    for _ in range(most):
        before = X
        X = step(before)
        change = float(np.linalg.norm(X - before))
        enough = eps * change if enough is None else enough
        if change <= enough:
            break
    return X
