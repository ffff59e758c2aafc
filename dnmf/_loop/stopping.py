"""When a run has converged, and when it has run out."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dnmf._loop.state import Gradient, State

DEFAULT_TOLERANCES = {"progress": 1e-4, "projected-gradient": 1e-4, "residual": 1e-6, "kkt": 1e-4}
MULTIPLICATIVE_TOLERANCE = 4e-5  # under a β loss, where slow gains go on for longer
LEFT_TO_GAIN = 1e-3  # of the explained share, and ten times that of the unexplained one
LEFT_TO_GAIN_ON_COUNTS = 2e-3  # of the KL divergence, which falls slowly for dozens of passes
_LEAST_CHANGE = 0.01  # all smaller ones together would gain about a third of `LEFT_TO_GAIN`
_FASTEST_DECAY = 0.5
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
    left_to_gain: float = LEFT_TO_GAIN  # the tolerance of that default
    least_change: float = 0.0  # that is worth making, as a share of its row's largest component

    def after(self, start: str) -> "Stop":
        """The stop for a run from this start. A sampled start has a default of its own."""
        if start == "sample" and self.is_default:
            return replace(self, rule=None, tol=self.left_to_gain, least_change=_LEAST_CHANGE)
        return self

    @property
    def asks_what_is_left(self) -> bool:
        """Whether this is the default after a sample."""
        return self.rule is None

    @property
    def needs_gradient(self) -> bool:
        return self.rule not in ("progress", None) and self.tol > 0

    def negligible(self, scale: ObjectiveScale, state: State) -> float:
        """The changes that an iteration may leave out. Fewer, as a fit comes near to exact."""
        unexplained, _ = scale.shares(state.objective)
        return self.least_change * min(10 * unexplained, 1.0) ** 0.5

    def limit_reached(self, iteration: int, seconds: float) -> str | None:
        """The name of the limit that has been reached, if any."""
        if iteration >= self.max_iter:
            return "max_iter"
        return "max_time" if self.max_time is not None and seconds >= self.max_time else None

    def met(self, scale: ObjectiveScale, state: State) -> bool:
        """Whether the run has converged."""
        if self.tol == 0:
            return False
        if self.asks_what_is_left:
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

    def met_halfway(
        self, scale: ObjectiveScale, state: State, halfway: float, objective: float
    ) -> bool:
        """Whether the iteration after `state` may end before its update of H, as the default stop.

        The objective is `halfway` then, and `objective` after that update.
        """
        if not state.objective >= halfway >= objective:
            return False
        w_gain = state.objective - halfway
        h_gain = halfway - objective
        if gains := [each for each in _last_gains(state) if each]:
            later = _sum_after(w_gain + h_gain, (w_gain + h_gain) / gains[-1])
        else:  # the two halves must tell how fast the gains fall
            later = _sum_after(h_gain, h_gain / (w_gain or 1))
        return self._is_little(scale, halfway, h_gain + later)

    def _has_little_left(self, scale: ObjectiveScale, state: State) -> bool:
        """Whether all further iterations together would gain under `tol`."""
        gains = _last_gains(state)
        if len(gains) < 2 or (not gains[-1] and gains[-2]):  # an extrapolation was undone
            return False
        before = next((gain for gain in reversed(gains[:-1]) if gain), np.inf)
        return self._is_little(scale, state.objective, _sum_after(gains[-1], gains[-1] / before))

    def _is_little(self, scale: ObjectiveScale, objective: float, left: float) -> bool:
        unexplained, explained = scale.shares(objective)
        return left / scale.unit <= self.tol * max(min(10 * unexplained, explained), self.tol / 10)


def _last_gains(state: State) -> list[float]:
    objectives = [state.first_objective or 0.0, *(each.objective for each in state.history)]
    return [abs(a - b) for a, b in pairwise(objectives[-5:])]


def _sum_after(gain: float, decay: float) -> float:
    """All gains after this one. Near a minimum they fall geometrically."""
    decay = min(max(decay, _FASTEST_DECAY), _SLOWEST_DECAY)
    return gain * decay / (1 - decay)
