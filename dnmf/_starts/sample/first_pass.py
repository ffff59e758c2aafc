"""From a sample's components to a start on all of V, with an eye on what the sample missed."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import SIDES, Layers, Side, Sums, other_side
from dnmf._kernels.entrywise import gradient_sums
from dnmf._kernels.greedy_descent import descend
from dnmf._loop.measuring import evaluate
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.updates import Measure, Subproblem, Sweep
from dnmf._requests import (
    NO_FACTOR,
    BlockInputs,
    BlockStep,
    Factor,
    MapBlocks,
    Mix,
    Reply,
    Request,
    Routine,
    UpdateRows,
)
from dnmf._starts.constants import Revision
from dnmf._starts.given import place_factor
from dnmf._starts.merging import merge
from dnmf._starts.sample.drawing import Keys, Lines, Reservoir, Sample, TakeAcross
from dnmf._types import Array


class Reviser(Protocol):
    """What the first pass needs of a sample's fit, to find and mend what the sample has missed."""

    side: Side  # whose rows were sampled
    sizes: NDArray | None  # of all those rows, if they lie across V's blocks
    worst_budget: float  # the cost of the worst explained rows that may be kept
    apart_priority: float  # how many times the error counts of a row that no component reaches

    def revise(self, problem: Problem, worst: Sample, Y: Lines, state: State) -> Lines | None:
        """A better Y, given the worst explained rows and the state that Y led to."""


@dataclass(frozen=True)
class _SolveAndKeepWorst(BlockStep):
    """Solve a block's rows, and keep the worst explained."""

    subproblem: Subproblem
    worst: Reservoir
    apart_priority: float = 1.0

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.subproblem.G)

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block = inputs.block
        (X,) = out
        first = inputs.block.place.first
        A = np.empty_like(X)
        block.times(inputs.other, A, inputs.other_nonzeros)
        sums = Sweep(self.subproblem)((), A, out, first)
        changes, gradient = _changes_of_error(self.subproblem, X, A)
        keys = _residual_keys(changes, block.line_sizes(), X.shape[1], first, self.apart_priority)
        wanted = self.worst.wanted(keys)
        if wanted.any():
            self.worst.add(block.take(wanted), keys[wanted])
        return {**sums, "gradient": gradient, "worst": self.worst}


@dataclass(frozen=True)
class _SolveAndWeigh:
    """Solves rows that lie across the blocks, and lists how each changes its squared error."""

    subproblem: Subproblem

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.subproblem.G)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        sums = Sweep(self.subproblem)((), A, out, first)
        changes, gradient = _changes_of_error(self.subproblem, out[0], A)
        return {**sums, "gradient": gradient, "changes": [(first, changes)]}


def from_sample(problem: Problem, reviser: Reviser, known: Lines) -> Routine[State]:
    """Solve the sampled side for the `known` other factor, and then that factor again."""
    state = yield from _solved_and_revised(replace(problem, r=known.shape[1]), reviser, known)
    if state.W.width == problem.r:
        return state

    # Merge the spare components away. Their product with V is carried along, so V is not read.
    # Each step lets go of what it replaces, which a lean plan counts on.
    partitioned, broadcast = problem.survey.oriented(*SIDES)
    to_x, to_y = problem.survey.oriented(*merge(state.W.gram, state.H.gram, problem.r))
    X, Y = problem.survey.oriented(state.W, state.H)
    state = replace(state, W=NO_FACTOR, H=NO_FACTOR)
    ((X, _),) = yield [UpdateRows(partitioned, Mix(to_x), X)]
    ((Y, _),) = yield [UpdateRows(broadcast, Mix(to_y), Y)]
    (_, x), (Y, y) = yield [
        UpdateRows(partitioned, _Penalties(Subproblem.of(partitioned, Y, problem)), X),
        UpdateRows(broadcast, Sweep(Subproblem.of(broadcast, X, problem)), Y, X),
    ]
    W, H = problem.survey.oriented(X, Y)
    objective, squared_error = evaluate(problem, W, H, x, y)
    return replace(state, W=W, H=H, objective=objective, squared_error=squared_error)


def _solved_and_revised(problem: Problem, reviser: Reviser, known: Lines) -> Routine[State]:
    solve_both = _along_blocks if reviser.sizes is None else _across_blocks
    revisions = 0
    while True:
        Y = yield from place_factor(other_side(reviser.side), known)
        state, worst = yield from solve_both(problem, reviser, Y)
        may_revise = revisions < Revision.MOST
        better = reviser.revise(problem, worst, known, state) if worst and may_revise else None
        if better is None:
            return state
        known = better
        revisions = revisions + 1
        del state, Y


@dataclass(frozen=True)
class _Penalties:
    """Sums the L1 penalty of some rows."""

    subproblem: Subproblem
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return self.subproblem.value_sums(own[0], None)


def _along_blocks(
    problem: Problem, reviser: Reviser, Y: Factor
) -> Routine[tuple[State, Sample | None]]:
    """Solve both factors and find the worst explained rows, where blocks hold whole rows."""
    worst = Reservoir(reviser.worst_budget)
    step = _SolveAndKeepWorst(
        Subproblem.of(reviser.side, Y, problem), worst, reviser.apart_priority
    )
    ((X, x),) = yield [MapBlocks(step, other=Y, with_product=True)]
    state = _state(
        problem, reviser.side, (X, x), (yield _other_side_requests(problem, reviser.side, X, Y))
    )
    return state, x["worst"].sample() if x["worst"] else None


def solving_w(subproblem: Subproblem, H: NDArray) -> MapBlocks:
    """The request that solves W for a given H, where blocks hold whole rows. It needs no survey."""
    return MapBlocks(_SolveAndKeepWorst(subproblem, Reservoir(0)), other=H, with_product=True)


def after_solving_w(problem: Problem, solved: Reply, H: Array) -> Routine[State]:
    """Improve H for the W that `solving_w` gave. V is not read."""
    Y = yield from place_factor("H", H)
    replies = yield _other_side_requests(problem, "W", solved.factor, Y)
    return _state(problem, "W", solved, replies)


def _across_blocks(
    problem: Problem, reviser: Reviser, Y: Factor
) -> Routine[tuple[State, Sample | None]]:
    """Solve both factors, and find the worst explained rows, where each block cuts across them."""
    subproblem = Subproblem.of(reviser.side, Y, problem)
    ((X, x),) = yield [UpdateRows(reviser.side, _SolveAndWeigh(subproblem), other=Y)]
    assert reviser.sizes is not None
    changes = np.concatenate([part for _, part in sorted(x["changes"], key=itemgetter(0))])
    keys = _residual_keys(changes, reviser.sizes, X.width, 0, reviser.apart_priority)
    take, assemble = TakeAcross.top(keys, reviser.worst_budget)
    *replies, taken = yield [*_other_side_requests(problem, reviser.side, X, Y), MapBlocks(take)]
    worst = assemble(taken.sums)
    return _state(problem, reviser.side, (X, x), replies), worst if len(worst.keys.costs) else None


def _changes_of_error(subproblem: Subproblem, X: NDArray, A: NDArray) -> tuple[NDArray, NDArray]:
    """What each row of X adds to its squared error at zero, and the sums of the gradient."""
    gradient = subproblem.gradient(X, A)
    changes = np.einsum("ij,ij->i", X, gradient - subproblem.linear(A))
    return changes, np.array(gradient_sums(X, gradient))


def _residual_keys(
    changes: NDArray, sizes: NDArray, r: int, first: int, apart_priority: float
) -> Keys:
    """Keys that have each row's squared error as their weight, and mostly as their priority."""
    left = sizes[0] + changes
    priorities = np.where(changes == 0, apart_priority * left, left)
    return Keys(first + np.arange(len(left)), left, priorities, sizes[1] + r)


def _other_side_requests(problem: Problem, side: Side, X: Factor, Y: Factor) -> list[Request]:
    side = other_side(side)
    subproblem = Subproblem.of(side, X, problem)
    return [
        UpdateRows(side, Measure(subproblem), Y, X),
        UpdateRows(side, Sweep(subproblem), Y, X, with_product=True),
    ]


def _state(problem: Problem, side: Side, first: tuple[Factor, Sums], second: list[Reply]) -> State:
    X, x = first
    (_, before), (Y, y) = second
    W, H = (X, Y) if side == "W" else (Y, X)
    objective, squared_error = evaluate(problem, W, H, x, y)  # ⟨V, WH⟩ is the later half's
    return State(
        W, H, objective, squared_error, (x["gradient"] + before["gradient"]).tolist(), None
    )


def missed_components(worst: Sample, Y: NDArray, G: NDArray, least_gain: float) -> NDArray:
    """New columns for Y, each of which would lower these rows' squared error by `least_gain`.

    Both may lack columns of V in which these rows are zero. G is the Gram matrix of all of Y.
    """
    V = worst.lines
    found = []
    X = np.zeros((V.shape[0], Y.shape[1]), Y.dtype)
    descend(X.copy(), np.ascontiguousarray(V @ Y), G, X, 30, 1e-3)
    left = worst.keys.weights.copy()
    urgency = worst.keys.priorities / np.where(left > 0, left, 1)
    for _ in range(Revision.MOST_TRIALS):
        # Power iteration on the residual, from its most urgent row.
        tried = (urgency * left).argmax()
        x = (np.arange(len(X)) == tried).astype(Y.dtype)
        for _ in range(Revision.POWER_ITERATIONS):
            y = np.maximum(V.T @ x - Y @ (X.T @ x), 0)
            y /= np.linalg.norm(y) or 1
            x = np.maximum(V @ y - X @ (Y.T @ y), 0)
        left -= np.square(x)
        left[tried] = 0
        if x @ x > least_gain:
            found.append(y)
            X = np.column_stack([X, x])
            Y = np.column_stack([Y, y])
    return np.array(found, Y.dtype).reshape(-1, len(Y)).T
