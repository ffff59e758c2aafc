"""All that a run remembers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # reading a stored history must not import numba
    from dnmf._requests import Factor


@dataclass(frozen=True)
class Record(Mapping[str, Any]):
    """The figures after one iteration. Its fields read as attributes or as keys."""

    iteration: int
    seconds: float
    objective: float
    relative_error: float

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


def records_of(table: NDArray) -> tuple[Record, ...]:
    """The records in a stored history, which has a row for each."""
    return tuple(Record(int(iteration), *rest) for iteration, *rest in table.tolist())


@dataclass(frozen=True)
class Gradient:
    """Sums over a gradient's entries, for one factor or for both."""

    squares: float
    projected_squares: float
    violation: float  # Σ |min(X, ∇)|
    violations: float  # the number of its non-zero terms

    @property
    def norm(self) -> float:
        return float(np.sqrt(self.squares))

    @property
    def projected_norm(self) -> float:
        return float(np.sqrt(self.projected_squares))

    @property
    def kkt_residual(self) -> float:
        return self.violation / max(self.violations, 1)


@dataclass(frozen=True)
class State:
    """A run after a whole iteration. A checkpoint stores exactly this."""

    W: "Factor"
    H: "Factor"
    objective: float
    squared_error: float
    first_gradient: list[float]  # the fields of a `Gradient`, at the start
    # H's part of the gradient. W's part needs VHᵀ, which the next iteration computes.
    h_gradient: list[float] | None
    gradient: list[float] | None = None  # both parts, if known
    momentum: float = 0.5  # of the extrapolation
    momentum_cap: float = 1.0
    skips_momentum: bool = True  # whether the next iteration leaves out extrapolation
    tolerances: tuple[float, float] = (0.0, 0.0)  # of the subproblems in W and H
    step_size: float = 1.0  # of direct projected gradients
    steps_since_restart: int | None = None  # of the momentum, under a loss without a Gram form
    first_objective: float | None = None
    ridge: float | None = None
    converged: bool = False
    history: tuple[Record, ...] = ()
    order: tuple[int, ...] = ()  # once it is closed: the number that each component had

    @property
    def iteration(self) -> int:
        return len(self.history)

    @property
    def seconds(self) -> float:
        return self.history[-1].seconds if self.history else 0.0

    @property
    def is_rebuilt(self) -> bool:
        return self.W.is_rebuilt or self.H.is_rebuilt
