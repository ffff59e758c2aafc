"""The objective and its gradient, from products and Gram matrices alone."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Side, Sums, other_side
from dnmf._kernels.mostly_zero import exact_gram
from dnmf._loop.problem import Accuracy, Problem
from dnmf._loop.state import State
from dnmf._loop.updates import Measure, Solve, Subproblem, Sweep
from dnmf._requests import BlockInputs, BlockStep, Factor, MapBlocks, Request, Routine, UpdateRows


def evaluate(problem: Problem, W: Factor, H: Factor, w: Sums, h: Sums) -> tuple[float, float]:
    """The objective, and ‖V − WH‖² = ‖V‖² − 2⟨VᵀW, Hᵀ⟩ + ⟨WᵀW, HHᵀ⟩."""
    squared_error = max(
        float(problem.survey.squares - 2 * h["inner"] + np.vdot(W.gram, H.gram)), 0.0
    )
    penalties = np.sum(w["l1"] + h["l1"])  # these come by component
    if problem.penalty.l2_w or problem.penalty.l2_h:
        l2_w = problem.penalty.l2_w
        l2_h = problem.penalty.l2_h
        penalties += (l2_w * W.gram.trace() + l2_h * H.gram.trace()) / 2
    return squared_error / 2 + float(penalties), squared_error


class GramForm:
    """What all methods for the Frobenius loss share."""

    def last(self, problem: Problem, state: State) -> Routine[State]:
        yield from ()
        return state

    def solve(
        self, problem: Problem, side: Side, other: Factor, accuracy: Accuracy
    ) -> Routine[Factor]:
        roughly = accuracy == "rough"
        update = (Sweep if roughly else Solve)(Subproblem.of(side, other, problem))
        (reply,) = yield [UpdateRows(side, update, other=other, with_product=roughly)]
        return reply.factor

    def measure(
        self, problem: Problem, W: Factor, H: Factor, exactly: bool = False
    ) -> Routine[State]:
        requests: list[Request] = [
            UpdateRows("W", Measure(Subproblem.of("W", H, problem)), W, H),
            UpdateRows("H", Measure(Subproblem.of("H", W, problem)), H, W),
        ]
        if exactly:
            requests.append((yield from exact_error(problem, *problem.survey.oriented(W, H))))
        w, h, *exact = yield requests
        objective, squared_error = evaluate(problem, W, H, w.sums, h.sums)
        if exact:
            penalties = max(objective - squared_error / 2, 0.0)
            squared_error = max(float(exact[0].sums["squared_error"]), 0.0)
            objective = squared_error / 2 + penalties
        gradient = (w.sums["gradient"] + h.sums["gradient"]).tolist()
        return State(
            W,
            H,
            objective,
            squared_error,
            first_gradient=gradient,
            gradient=gradient,
            h_gradient=h.sums["gradient"].tolist(),
        )


def remeasure(
    problem: Problem, state: State, W: Factor, H: Factor, exactly: bool = False
) -> Routine[State]:
    """Move a run's state to (W, H), and measure it there."""
    new = yield from problem.method.measure(problem, W, H, exactly)
    return replace(
        state,
        W=new.W,
        H=new.H,
        objective=new.objective,
        squared_error=new.squared_error,
        gradient=new.gradient,
        h_gradient=new.h_gradient,
        skips_momentum=True,
    )


def exact_error(problem: Problem, X: Factor, Y: Factor) -> Routine[MapBlocks]:
    """The request that sums ‖V − WH‖² over the blocks in float64. Y is the broadcast factor."""
    ((_, sums),) = yield [UpdateRows(other_side(problem.survey.partitioned), _ExactGram(), Y)]
    return MapBlocks(_ExactError(sums["exact_gram"]), X, Y)


@dataclass(frozen=True)
class _ExactGram:
    """Sums a factor's Gram matrix, with every product in float64."""

    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return {"exact_gram": exact_gram(own[0])}


@dataclass(frozen=True)
class _ExactError(BlockStep):
    """Sums the blocks' squared errors."""

    other_gram: NDArray

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        error = inputs.block.squared_error(inputs.own[0], inputs.other, self.other_gram)
        return {"squared_error": error}
