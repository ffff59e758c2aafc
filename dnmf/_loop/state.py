"""The problem that a run solves, and all that the run remembers."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._loop.method import Method
from dnmf._requests import Factor, Side, T
from dnmf._solvers.base import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._types import Json


@dataclass(frozen=True)
class Coverage:
    """Which entries are observed."""

    count: int
    empty: dict[Side, NDArray]  # the rows of each factor that have none
    has_few_holes: bool  # in every row and column, and no weights but theirs
    plain_squares: float  # without the weights


@dataclass(frozen=True)
class Survey:
    """What one pass over V tells."""

    shape: tuple[int, int]
    total: float
    squares: float
    nonzeros: int
    digest: int = 0
    partitioned: Side = "W"
    has_repeats: bool = False  # whether a sparse V stores an entry in several parts
    coverage: Coverage | None = None
    # The few lines that hold nearly all of ‖V‖², if any do, and their share.
    dominant: dict[str, tuple[list[int], float]] = field(default_factory=dict, compare=False)

    @property
    def plain_squares(self) -> float:
        return self.coverage.plain_squares if self.coverage else self.squares

    @property
    def unit(self) -> float:
        """The mean non-zero."""
        return self.total / self.nonzeros if self.nonzeros else 1.0

    @property
    def factor_unit(self) -> float:
        return self.unit**0.5

    def oriented(self, W: T, H: T) -> tuple[T, T]:
        """The partitioned one and the broadcast one; or back again."""
        return (W, H) if self.partitioned == "W" else (H, W)

    def rows(self, side: Side) -> int:
        return self.shape[side == "H"]


@dataclass(frozen=True)
class Problem:
    V: Survey
    r: int
    solver: Solver
    method: Method
    penalty: Penalty = field(default_factory=Penalty)
    balance: float | None = None
    seed: tuple[int, int] = (0, 0)  # the user's, and which of several starts this is
    beta: float = 2.0  # of the loss
    ridge: float = 0.0  # L2 on each row of either factor, for each of its observed entries
    fixed: NDArray | None = None  # the first components, as m × k
    known_ridge_scales: NDArray | None = None  # of an earlier fit, whose H is being used

    @property
    def ridge_scales(self) -> NDArray | None:
        """For each component, what multiplies the ridge on W and divides that on H.

        A ridge suits components whose two factors are of a size. Free ones become so, but the
        scale of a fixed one is the user's choice, which must not change the fit.
        """
        if self.fixed is None or not self.ridge or not self.V.coverage:
            return self.known_ridge_scales
        typical_entry = math.sqrt(self.V.plain_squares / self.V.coverage.count)
        mean_squares = np.square(self.fixed, dtype=float).mean(axis=0)
        scales = np.ones(self.r)
        scales[: self.fixed_count] = mean_squares / (typical_entry / self.r)
        return np.where(scales > 0, scales, 1)

    def ridge_on(self, side: Side) -> float | NDArray:
        """One number, or one for each component."""
        scales = self.ridge_scales
        if scales is None:
            return self.ridge
        return self.ridge * scales if side == "W" else self.ridge / scales

    def without_penalties(self) -> "Problem":
        return replace(self, penalty=Penalty(), ridge=0.0)

    def known(self, side: Side) -> NDArray | None:
        return self.fixed if side == "H" else None

    @property
    def fixed_count(self) -> int:
        return 0 if self.fixed is None else self.fixed.shape[1]

    def error_of(self, state: "State") -> float:
        return math.sqrt(state.squared_error / (self.V.squares or 1))

    def shares(self, objective: float) -> tuple[float, float, float]:
        """A unit for the objective that grows with V's as it does, and in that unit what is
        unexplained and what is explained. Only under Frobenius has "nothing" a finite loss.
        """
        if self.beta == 2:
            return (at_zero := self.V.squares / 2), objective / at_zero, 1 - objective / at_zero
        unit = self.V.nonzeros * self.V.unit**self.beta * (self.V.squares / self.V.plain_squares)
        return unit, objective / unit, objective / unit


@dataclass(frozen=True)
class Record(Mapping[str, Any]):
    """One iteration. Its fields read as attributes or as keys."""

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

    W: Factor
    H: Factor
    objective: float
    squared_error: float
    first_gradient: list[float]
    # H's part of the gradient. W's part needs VHᵀ, which the next iteration computes.
    h_gradient: list[float] | None
    gradient: list[float] | None = None  # both parts, if known
    beta: float = 0.5
    beta_cap: float = 1.0
    plain: bool = True  # whether the next iteration leaves out extrapolation
    tolerances: tuple[float, float] = (0.0, 0.0)  # of the subproblems in W and H
    step_size: float = 1.0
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

    def scalars(self) -> Json:
        names = {each.name for each in fields(self)} - {"W", "H", "history", "order"}
        names -= {name for name in ("first_objective", "ridge") if getattr(self, name) is None}
        return {name: getattr(self, name) for name in sorted(names)}
