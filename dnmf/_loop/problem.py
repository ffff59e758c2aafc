"""The problem that a run solves, and the method by which it iterates."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Side
from dnmf._loop.state import State
from dnmf._loop.stopping import ObjectiveScale, Stop
from dnmf._loop.survey import Survey
from dnmf._losses.loss import Loss
from dnmf._requests import Factor, Routine
from dnmf._seeds import Seed
from dnmf._solvers.base import Solver
from dnmf._solvers.penalty import Penalty

# How well one factor is solved for the other. "rough" and "close" take a bounded number of steps,
# and leave multiplicative updates room to go on. "best" is to a tolerance.
Accuracy = Literal["rough", "close", "best"]
Pair = tuple[Factor, Factor]  # W and H


class Method(Protocol):
    """All that the one outer loop asks of a way to iterate."""

    def copies(self, balance: bool) -> int:
        """How many arrays of a factor's size an iteration holds at once."""

    def prepare(self, problem: "Problem", state: State, stop: Stop) -> Routine[State]:
        """Turn a measured start into the state that the first iteration needs."""

    def iterate(self, problem: "Problem", state: State, stop: Stop) -> Routine[State]:
        """Take one iteration.

        If it finds on its way that `stop` is met, the state says so. That may be the old state,
        which must then keep the very same W.
        """

    def last(self, problem: "Problem", state: State) -> Routine[State]:
        """Give the factors to return, which may differ from those to go on from."""

    def measure(
        self, problem: "Problem", W: Factor, H: Factor, exactly: bool = False
    ) -> Routine[State]:
        """Give the state of a run at (W, H). `exactly` sums the error entry by entry."""

    def solve(
        self, problem: "Problem", side: Side, other: Factor, accuracy: Accuracy
    ) -> Routine[Factor]:
        """Give the best factor on this side for a fixed other one."""


@dataclass(frozen=True)
class Problem:
    """What one run minimizes, and by which method."""

    survey: Survey
    r: int
    solver: Solver
    method: Method
    loss: Loss
    penalty: Penalty = field(default_factory=Penalty)
    balance: float | None = None
    seed: Seed = field(default_factory=Seed)
    ridge: float = 0.0  # L2 on each row of either factor, for each of its observed entries
    fixed: NDArray | None = None  # the first components, as m × k
    known_ridge_scales: NDArray | None = None  # of an earlier fit, whose H is being used

    @property
    def ridge_scales(self) -> NDArray | None:
        """For each component, what multiplies the ridge on W and divides that on H.

        A ridge suits components whose two factors are of a size. Free ones become so, but the
        scale of a fixed one is the user's choice, which must not change the fit.
        """
        if self.fixed is None or not self.ridge or not self.survey.coverage:
            return self.known_ridge_scales
        typical_entry = math.sqrt(self.survey.plain_squares / self.survey.coverage.count)
        mean_squares = np.square(self.fixed, dtype=float).mean(axis=0)
        scales = np.ones(self.r)
        scales[: self.fixed_count] = mean_squares / (typical_entry / self.r)
        return np.where(scales > 0, scales, 1)

    def ridge_on(self, side: Side) -> float | NDArray:
        """The ridge on one factor: one number, or one for each component."""
        scales = self.ridge_scales
        if scales is None:
            return self.ridge
        return self.ridge * scales if side == "W" else self.ridge / scales

    def without_penalties(self) -> "Problem":
        return replace(self, penalty=Penalty(), ridge=0.0)

    def known(self, side: Side) -> NDArray | None:
        """The fixed first columns of this side's factor, if it has any."""
        return self.fixed if side == "H" else None

    @property
    def fixed_count(self) -> int:
        return 0 if self.fixed is None else self.fixed.shape[1]

    def error_of(self, state: "State") -> float:
        """The relative error ‖V − WH‖ / ‖V‖."""
        return math.sqrt(state.squared_error / (self.survey.squares or 1))

    @property
    def has_gram_form(self) -> bool:
        """Whether products with V and Gram matrices can stand in for V's entries."""
        return self.loss.is_least_squares and self.survey.coverage is None

    @property
    def scale(self) -> ObjectiveScale:
        V = self.survey
        if self.loss.is_least_squares:
            return ObjectiveScale(V.squares / 2, is_cost_of_zeros=True)
        unit = V.nonzeros * V.unit**self.loss.degree * (V.squares / V.plain_squares)
        return ObjectiveScale(unit, is_cost_of_zeros=False)
