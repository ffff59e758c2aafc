"""One iteration of any alternating method."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Side, Sums
from dnmf._loop.measuring import GramForm, evaluate
from dnmf._loop.problem import Problem
from dnmf._loop.state import Gradient, State
from dnmf._loop.stopping import Stop
from dnmf._loop.updates import Improve, Measure, Revival, Subproblem
from dnmf._requests import Factor, Mix, Routine, UpdateRows
from dnmf._seeds import Stream
from dnmf._solvers.base import Context, Solver
from dnmf._solvers.penalty import Penalty

_NO_PENALTY = Penalty()


@dataclass(frozen=True)
class Alternating(GramForm):
    """The method of all solvers that improve W for H, and then H for W."""

    solver: Solver

    def copies(self, balance: bool) -> int:
        return (1 + self.solver.extrapolates) * (2 + balance)

    def prepare(self, problem: Problem, state: State, stop: Stop) -> Routine[State]:
        yield from ()
        # Lin (2007), equation (21)
        tolerance = max(1e-3, stop.tol) * Gradient(*state.first_gradient).norm
        W = _without_spent_product(state.W, stop)
        return replace(state, W=W, tolerances=(tolerance, tolerance))

    def iterate(self, problem: Problem, state: State, stop: Stop) -> Routine[State]:
        return _alternate(problem, state, stop)


def _without_spent_product(W: Factor, stop: Stop) -> Factor:
    """W without VᵀW, if that is as large as H and no test will need it."""
    return W if stop.needs_gradient or W.product is None else replace(W, product=None)


def _alternate(problem: Problem, state: State, stop: Stop) -> Routine[State]:
    """Improve W, then H.

    A state's gradient is complete only once both its products are known. So that no pass serves
    that alone, the run may end at the old state, or halfway, with the new W and the old H.
    """
    with_gradient = stop.needs_gradient
    may_end_halfway = stop.asks_what_is_left and problem.balance is None
    improvement = partial(_improvement, problem, state, stop.negligible(problem.scale, state))
    measures_w = with_gradient or may_end_halfway
    ((W, w),) = yield [improvement("W", state.H, measures_w, measures_new_rows=may_end_halfway)]
    requests = [improvement("H", W, with_gradient, measures_new_rows=True)]
    if may_end_halfway:
        requests.append(UpdateRows("H", Measure(Subproblem.of("H", W, problem)), state.H, W))
    elif with_gradient and state.h_gradient is None:
        measure = Measure(Subproblem.of("H", state.W, problem))
        requests.append(UpdateRows("H", measure, state.H, state.W))
    (H, h), *at_old_h = yield requests
    W = _without_spent_product(W, stop)
    if with_gradient and state.gradient is None:
        h_gradient = at_old_h[0].sums["gradient"] if at_old_h else state.h_gradient
        state = replace(state, gradient=(w["gradient"] + h_gradient).tolist())
        if stop.met(problem.scale, state):
            return replace(state, converged=True)
    if may_end_halfway:
        halfway = _halfway(problem, state, W, w, at_old_h[0].sums)
        objective, _ = evaluate(problem, W, H, w, h)
        if stop.met_halfway(problem.scale, state, halfway.objective, objective):
            return replace(halfway, converged=True)

    if problem.balance is not None:
        w_scale, h_scale = balancing_scales(W.gram, H.gram, problem.balance)
        (W, _), (H, _) = yield [
            UpdateRows("W", Mix(np.diag(w_scale), W.layers), W),
            UpdateRows("H", Mix(np.diag(h_scale), H.layers), H),
        ]
        w["l1"] = w["l1"] * w_scale
        h["l1"] = h["l1"] * h_scale
        h.pop("gradient", None)
    objective, squared_error = evaluate(problem, W, H, w, h)

    momentum = state.momentum
    cap = state.momentum_cap
    if problem.solver.extrapolates and not state.skips_momentum:  # Ang and Gillis (2019)
        if objective > state.objective:
            return replace(
                state, momentum=momentum / 1.5, momentum_cap=momentum, skips_momentum=True
            )
        momentum = min(1.01 * momentum, cap)
        cap = min(1.005 * cap, 1.0)
    # Lin (2007), section 5: a subproblem that was solved from the start is asked for more.
    w_tolerance = state.tolerances[0] / (1 if w["moved"] else 10)
    h_tolerance = state.tolerances[1] / (1 if h["moved"] else 10)
    return replace(
        state,
        W=W,
        H=H,
        objective=objective,
        squared_error=squared_error,
        gradient=None,
        h_gradient=h["gradient"].tolist() if "gradient" in h else None,
        momentum=momentum,
        momentum_cap=cap,
        skips_momentum=False,
        tolerances=(w_tolerance, h_tolerance),
    )


def _halfway(problem: Problem, state: State, W: Factor, w: Sums, h: Sums) -> State:
    """The state at the new W and the old H, from the sums of both there."""
    objective, squared_error = evaluate(problem, W, state.H, w, h)
    return replace(
        state,
        W=W,
        objective=objective,
        squared_error=squared_error,
        gradient=(w["gradient"] + h["gradient"]).tolist(),
        h_gradient=h["gradient"].tolist(),
    )


def _improvement(
    problem: Problem,
    state: State,
    negligible: float,
    side: Side,
    other: Factor,
    with_gradient: bool,
    measures_new_rows: bool,
) -> UpdateRows:
    V = problem.survey
    last = side == "H"
    own = getattr(state, side)
    context = Context(
        V.rows(side),
        V.shape[not last],
        V.nonzeros,
        state.tolerances[last],
        V.factor_unit,
        negligible,
    )
    update = Improve(
        problem.solver,
        Subproblem.of(side, other, problem),
        context,
        momentum=0.0 if state.skips_momentum else state.momentum,
        revival=_revival(problem, state.iteration, side, own, other),
        measures_new_rows=measures_new_rows,
        measures_gradient=with_gradient,
    )
    return UpdateRows(side, update, own, other, with_product=True)


def _revival(
    problem: Problem, iteration: int, side: Side, own: Factor, other: Factor
) -> Revival | None:
    """New values for the components that the other factor has lost, if they are wanted."""
    squares = other.gram.diagonal()
    # Under a penalty or Strategy I a dead component is an answer, not an accident.
    wanted = problem.solver.revives and problem.balance is None
    if squares.all() or not wanted or problem.penalty != _NO_PENALTY:
        return None
    column_squares = own.gram.diagonal().mean() or np.sqrt(problem.survey.squares)
    key = problem.seed.key(Stream.REVIVAL_OF_W if side == "W" else Stream.REVIVAL_OF_H, iteration)
    dead = np.flatnonzero(squares == 0)
    dead = dead[dead >= problem.fixed_count]
    return Revival(dead, np.sqrt(column_squares / problem.survey.rows(side)), key)


def balancing_scales(w_gram: NDArray, h_gram: NDArray, ratio: float) -> tuple[NDArray, NDArray]:
    """Strategy I of Liu, Li and Zheng (2012): the same WH, with ‖w‖ = ratio ‖h‖ in each pair."""
    w = np.sqrt(w_gram.diagonal())
    h = np.sqrt(h_gram.diagonal())
    alive = (w > 0) & (h > 0)
    scale = np.sqrt(np.divide(ratio * h, w, out=np.ones_like(w), where=alive))
    return alive * scale, alive / scale
