"""One iteration of Lin's direct projected gradients, which moves both factors at once."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Sums
from dnmf._kernels.entrywise import gradient_sums, inner
from dnmf._loop.measuring import GramForm, evaluate, remeasure
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._loop.updates import Subproblem
from dnmf._requests import Factor, Routine, UpdateRows
from dnmf._solvers.pg import MOST_TRIALS, DirectPG, first_step_size


@dataclass(frozen=True)
class Simultaneous(GramForm):
    """The method of `DirectPG`."""

    solver: DirectPG

    def copies(self, balance: bool) -> int:
        return 7

    def prepare(self, problem: Problem, state: State, stop: Stop) -> Routine[State]:
        if not stop.max_iter:
            return state
        # Below the objective at (0, 0), descent cannot end in that stationary point.
        H = yield from self.solve(problem, "H", state.W, "best")
        state = yield from remeasure(problem, state, state.W, H)
        return replace(state, step_size=first_step_size(state.W.gram + H.gram))

    def iterate(self, problem: Problem, state: State, stop: Stop) -> Routine[State]:
        return _step_both(problem, self.solver, state)


def _step_both(problem: Problem, solver: DirectPG, state: State) -> Routine[State]:
    """Algorithm 4 of Lin (2007) on (W, H). Each factor carries its gradient as a second layer."""
    if state.W.layers == 1:
        state = yield from _with_gradients(problem, state, state.W, state.H)

    def trial(size: float) -> Routine[tuple[State | None, float]]:
        move = _Move(problem.r, size)
        (W, w), (H, h) = yield [UpdateRows("W", move, state.W), UpdateRows("H", move, state.H)]
        new = yield from _with_gradients(problem, replace(state, step_size=size), W, H)
        promised = w["slope"] + h["slope"]
        return new if new.objective - state.objective <= solver.sigma * promised else None, promised

    size = state.step_size
    best, promised = yield from trial(size)
    if best is None:
        for _ in range(2 * MOST_TRIALS):
            size *= solver.beta
            best, _ = yield from trial(size)
            if best is not None:
                return best
        return state
    for _ in range(2 * MOST_TRIALS):
        further, further_promised = yield from trial(best.step_size / solver.beta)
        if further is None or further_promised == promised == 0:
            break
        best = further
        promised = further_promised
    return best


def _with_gradients(problem: Problem, state: State, W: Factor, H: Factor) -> Routine[State]:
    (W, w), (H, h) = yield [
        UpdateRows("W", _Differentiate(Subproblem.of("W", H, problem)), W, H),
        UpdateRows("H", _Differentiate(Subproblem.of("H", W, problem)), H, W),
    ]
    objective, squared_error = evaluate(problem, W, H, w, h)
    gradient = (w["gradient"] + h["gradient"]).tolist()
    return replace(
        state, W=W, H=H, objective=objective, squared_error=squared_error, gradient=gradient
    )


@dataclass(frozen=True)
class _Differentiate:
    """Makes the same rows again, with their gradient as a second layer."""

    subproblem: Subproblem

    @property
    def out_shape(self) -> tuple[int, int]:
        return 2, len(self.subproblem.G)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        out[0][...] = own[0]
        out[1][...] = self.subproblem.gradient(own[0], A)
        return {**self.subproblem.value_sums(own[0], A), "gradient": np.array(gradient_sums(*out))}


@dataclass(frozen=True)
class _Move:
    """Makes the rows one projected step of this size along their gradient."""

    width: int
    size: float

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.width

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        X, gradient = own
        np.maximum(X - self.size * gradient, 0, out=out[0])
        return {"slope": inner(gradient, out[0] - X)}
