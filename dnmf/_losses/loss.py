"""What the rest of dnmf may know about a loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dnmf._losses.steps import LossSteps
from dnmf._solvers.base import Solver


@dataclass(frozen=True)
class StepConditions:
    """What a loss may consider when it chooses its steps for one run."""

    solver: Solver
    dtype: np.dtype
    unit: float  # a typical entry of V
    has_repeats: bool  # whether a sparse V stores an entry in several parts
    is_weighted: bool  # whether entries have weights, or are missing
    can_impute: bool  # whether holes are few, and all rows have the same penalty
    has_room_for_grams: bool  # one Gram matrix for each row of the broadcast factor


@dataclass(frozen=True, kw_only=True)
class Loss:
    """A loss d(v, y), summed over the entries v of V and y of WH."""

    name: str | float  # as the argument `loss` gives it, and as results store it
    degree: float  # d(cv, cy) = c^degree d(v, y)
    steps: Callable[[StepConditions], LossSteps]
    step_power: float = 1.0  # of a multiplicative step under which the loss never rises
    is_least_squares: bool = False  # then products with V and Gram matrices tell all about it
    is_linear_at_zero: bool = False  # d(0, y) = y, so zeros of V cost as an L1 penalty does
    needs_positive: bool = False  # whether d(0, y) is infinite
    takes_weights: bool = False  # and missing entries

    @property
    def default_solver(self) -> str:
        return "e-hals" if self.is_least_squares else "e-mu"

    @property
    def grows_with_scale(self) -> bool:
        """Whether large rows count for much more than small ones. A sample then prefers them."""
        return self.degree >= 1

    @property
    def sampling_power(self) -> int:
        """A row is sampled in proportion to the sum of its entries to this power."""
        if self.is_least_squares:
            return 2
        return 1 if self.grows_with_scale else 0

    @property
    def statistics_per_component(self) -> int:
        """How many sums a pass keeps for each entry of the broadcast factor, without weights."""
        return 1 if self.is_linear_at_zero else 2

    @property
    def sums_over_zeros(self) -> bool:
        """Whether the cost of whole columns of zeros follows from sums over H."""
        return self.is_least_squares or self.is_linear_at_zero
