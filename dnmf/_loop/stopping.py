"""When a run has converged, and when it has run out."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dnmf._loop.state import Gradient, State

DEFAULT_TOLERANCES = {"progress": 1e-4, "projected-gradient": 1e-4, "residual": 1e-6, "kkt": 1e-4}
MULTIPLICATIVE_TOLERANCE = 4e-5  # under a β loss, where slow gains go on for longer
LEFT_TO_GAIN = 1e-3  # of the explained share, and ten times that of the unexplained one
_SLOWEST_DECAY = 0.9
_WINDOW = 4  # iterations; longer than the pause that a failed extrapolation causes
_LARGEST_RESIDUAL = 1e-2  # Liu, Li and Zheng (2012), equation (30)


@dataclass(frozen=True)
class ObjectiveScale:
    """A unit for the objective that grows with V as the objective does."""

    unit: float
    is_cost_of_zeros: bool  # whether it is the objective at WH = 0, which few losses keep finite

    def shares(self, objective: float) -> tuple[float, float]:
        """What is unexplained and what is explained, in this unit."""
        unexplained = objective / self.unit
        return unexplained, 1 - unexplained if self.is_cost_of_zeros else unexplained


@dataclass(frozen=True)
class Stop:
    """The stopping rule and the limits of a run."""

    rule: str | None  # None, the default after a sample, stops when little is left to gain
    tol: float
    max_iter: int
    max_time: float | None = None
    is_default: bool = False  # whether the user gave neither `stop` nor `tol`

    def after(self, start: str) -> "Stop":
        """The stop for a run from this start. A sampled start has a default of its own."""
        if start == "sample" and self.is_default:
            return replace(self, rule=None, tol=LEFT_TO_GAIN)
        return self

    @property
    def needs_gradient(self) -> bool:
        return self.rule not in ("progress", None) and self.tol > 0

    def limit_reached(self, iteration: int, seconds: float) -> str | None:
        """The name of the limit that has been reached, if any."""
        if iteration >= self.max_iter:
            return "max_iter"
        return "max_time" if self.max_time is not None and seconds >= self.max_time else None

    def met(self, scale: ObjectiveScale, state: State) -> bool:
        """Whether the run has converged."""
        if self.tol == 0:
            return False
        if self.rule is None:
            return self._has_little_left(scale, state)
        if self.rule == "progress":
            return self._stalled(scale, state)
        if state.gradient is None:
            return False
        now = Gradient(*state.gradient)
        first = Gradient(*state.first_gradient)
        if self.rule == "kkt":
            return now.kkt_residual <= self.tol * first.kkt_residual
        bound = self.tol * first.norm  # Lin (2007), equation (20)
        if self.rule == "residual":
            bound = min(bound, _LARGEST_RESIDUAL)
        return now.projected_norm <= bound

    def _stalled(self, scale: ObjectiveScale, state: State) -> bool:
        """Whether an iteration now gains under `tol` of what is unexplained, and of what is
        explained.

        Neither share depends on V's scale or on the start.
        """
        if state.iteration <= _WINDOW:
            return False
        unexplained, explained = scale.shares(state.objective)
        gain = abs(state.history[-1 - _WINDOW].objective / scale.unit - unexplained) / _WINDOW
        return gain <= self.tol * max(min(unexplained, explained), self.tol)

    def _has_little_left(self, scale: ObjectiveScale, state: State) -> bool:
        """Whether all further iterations together would gain under `tol`.

        Near a minimum the gains fall geometrically, so the last two tell what is left.
        """
        objectives = [state.first_objective or 0.0, *(each.objective for each in state.history)]
        gains = [abs(a - b) for a, b in pairwise(objectives[-5:])]
        if len(gains) < 2 or (not gains[-1] and gains[-2]):  # an extrapolation was undone
            return False
        before = next((gain for gain in reversed(gains[:-1]) if gain), np.inf)
        decay = min(max(gains[-1] / before, 0.5), _SLOWEST_DECAY)
        unexplained, explained = scale.shares(state.objective)
        left = gains[-1] / scale.unit * decay / (1 - decay)
        return left <= self.tol * max(min(10 * unexplained, explained), self.tol / 10)
