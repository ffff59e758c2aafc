"""One iteration for a loss without a Gram form, in one read of V.

A pass improves each block's rows of the partitioned factor X, and then sums what improving the
broadcast factor Y takes. Those statistics are kept as X's `product`. Its `margins` are X's column
sums, under a Gram matrix if the loss sums one. The loss comes from the same entries, so for a
tall V it is that of the new W and the old H. With `extrapolates` this is MUe (Hien, Leplat and
Gillis 2024), with restarts.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dnmf._factors import SIDES, Side, Sums, other_side
from dnmf._loop import blockwise_steps as steps
from dnmf._loop.blockwise_steps import Rounds, nesterov_momentum
from dnmf._loop.measuring import exact_error
from dnmf._loop.problem import Accuracy, Problem
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._losses.steps import FactorTerms, LossSteps
from dnmf._requests import Factor, MapBlocks, Routine, UpdateRows
from dnmf._solvers.penalty import weights

log = logging.getLogger("dnmf")

# Multiplicative steps from a flat start. For "best", Newton's method goes on from there.
_ROUNDS = {
    "rough": Rounds(steps.AFRESH_ROUNDS, 2),
    "close": Rounds(40, 2),
    "best": Rounds(steps.AFRESH_ROUNDS, 2),
}
# Steps across V's blocks end once the later half of them has gained this share of the objective.
_TOLERANCE = 1e-4
_LEAST_PASSES = 20
_MOST_PASSES = 2000


@dataclass(frozen=True)
class Blockwise:
    """The method for a loss that must see V's entries."""

    steps_for: Callable[[Problem], LossSteps]
    inner_steps: int
    extrapolates: bool
    absent_sums: tuple[float, ...] = ()  # in `transform`: of H over the columns that V lacks

    @property
    def _layers(self) -> int:
        return 1 + self.extrapolates

    def copies(self, balance: bool) -> int:
        return 2 * self._layers

    def _terms(self, problem: Problem, side: Side, other: Factor, sums: np.ndarray) -> FactorTerms:
        """The terms of one factor.

        Its floor follows the size that the other factor leaves for it.
        """
        V = problem.survey
        squares = other.gram.diagonal()
        typical = np.sqrt(
            V.plain_squares / other.width / V.rows(side) / np.maximum(squares, 1e-300)
        )
        typical = np.where(squares > 0, np.minimum(typical, 1e6 * typical.min()), 0)
        sums = sums + self.absent_sums if self.absent_sums and side == "W" else sums
        floor = self.steps_for(problem).floor * typical
        known = problem.known(side)
        return FactorTerms(
            *weights(problem.penalty, side),
            floor,
            sums,
            problem.ridge_on(side),
            problem.ridge_on(other_side(side)),
            known=known,
        )

    def _partitioned_terms(self, problem: Problem, Y: Factor) -> FactorTerms:
        return self._terms(problem, problem.survey.partitioned, Y, Y.column_sums)

    def _broadcast_terms(self, problem: Problem, X: Factor) -> FactorTerms:
        assert X.margins is not None
        side = other_side(problem.survey.partitioned)
        *gram, sums = X.margins[:, : X.width].astype(float)
        return replace(self._terms(problem, side, X, sums), other_gram=np.array(gram))

    def _improvement(self, problem: Problem, Y: Factor, rounds: Rounds) -> steps.ImproveBlock:
        terms = self._partitioned_terms(problem, Y)
        V = problem.survey
        flat = V.total / V.rows(V.partitioned) / (terms.other_sums.sum() or 1)
        return steps.ImproveBlock(self.steps_for(problem), terms, rounds, self._layers, flat)

    def _improved_broadcast(
        self, problem: Problem, X: Factor, Y: Factor, momentum: float
    ) -> Routine[Factor]:
        loss = self.steps_for(problem)
        # A checkpoint's statistics may be of a way that another memory limit chose.
        if (
            X.product is None
            or X.margins is None
            or X.margins.shape[1] != loss.total_width(X.width)
        ):
            step = steps.MeasureBlock(loss, self._partitioned_terms(problem, Y), False)
            ((_, sums),) = yield [MapBlocks(step, X, Y)]
            X = _with_statistics(X, sums)
        update = steps.ImproveBroadcast(
            loss, self._broadcast_terms(problem, X), momentum, self._layers
        )
        ((Y, _),) = yield [UpdateRows(other_side(problem.survey.partitioned), update, Y, X)]
        return Y

    def prepare(self, problem: Problem, state: State, stop: Stop) -> Routine[State]:
        yield from ()
        return replace(state, momentum=0.0, steps_since_restart=0)

    def iterate(self, problem: Problem, state: State, stop: Stop) -> Routine[State]:
        """Improve W first, as in the textbook, whichever factor is partitioned."""
        X, Y = problem.survey.oriented(state.W, state.H)
        if problem.survey.partitioned == "H":
            Y = yield from self._improved_broadcast(problem, X, Y, state.momentum)
        step = self._improvement(problem, Y, Rounds(1, self.inner_steps, state.momentum))
        ((X, sums),) = yield [MapBlocks(step, X, Y)]
        X = _with_statistics(X, sums)
        objective, squared_error = _evaluate(problem, X, Y, sums)
        goes_on = self.extrapolates and objective <= state.objective
        count = (state.steps_since_restart or 0) + 1 if goes_on else 0
        momentum = nesterov_momentum(count)
        if problem.survey.partitioned == "W":
            Y = yield from self._improved_broadcast(problem, X, Y, momentum)
            X = replace(X, product=None)
        W, H = problem.survey.oriented(X, Y)
        moved = replace(state, W=W, H=H, objective=objective, squared_error=squared_error)
        return replace(moved, gradient=None, momentum=momentum, steps_since_restart=count)

    def last(self, problem: Problem, state: State) -> Routine[State]:
        """Drop the statistics, and any extrapolation that no pass has tried."""
        X, Y = problem.survey.oriented(state.W, state.H)
        if problem.survey.partitioned == "W" and Y.layers > 1:
            ((Y, _),) = yield [UpdateRows("H", steps.Floored(np.zeros(Y.width), layer=1), Y)]
        W, H = problem.survey.oriented(replace(X, product=None), replace(Y, product=None))
        return replace(state, W=W, H=H, gradient=None)

    def measure(
        self, problem: Problem, W: Factor, H: Factor, exactly: bool = False
    ) -> Routine[State]:
        X, Y = problem.survey.oriented(W, H)
        loss = self.steps_for(problem)
        step = steps.MeasureBlock(loss, self._partitioned_terms(problem, Y), True)
        requests = [MapBlocks(step, X, Y)]
        if exactly:
            requests.append((yield from exact_error(problem, X, Y)))
        (_, x), *exact = yield requests
        X = _with_statistics(X, x)
        update = steps.MeasureBroadcast(loss, self._broadcast_terms(problem, X))
        ((_, y),) = yield [UpdateRows(other_side(problem.survey.partitioned), update, Y, X)]
        objective, squared_error = _evaluate(problem, X, Y, x)
        if exact:
            rough = squared_error
            squared_error = max(exact[0].sums["squared_error"], 0.0)
            objective = max(
                objective + (squared_error - rough) / 2 * problem.loss.is_least_squares, 0.0
            )
        gradient = (x["gradient"] + y["gradient"]).tolist()
        W, H = problem.survey.oriented(X, Y)
        return State(W, H, objective, squared_error, gradient, None, gradient)

    def begin_at(self, problem: Problem, H: Factor) -> Routine[State]:
        """Solve a partitioned W roughly, measure it, and improve H, all in one pass."""
        step = replace(self._improvement(problem, H, _ROUNDS["rough"]), with_gradient=True)
        ((W, w),) = yield [MapBlocks(step, None, H)]
        W = _with_statistics(W, w)
        update = steps.MeasureBroadcast(step.loss, self._broadcast_terms(problem, W))
        ((_, h),) = yield [UpdateRows("H", update, H, W)]
        objective, squared_error = _evaluate(problem, W, H, w)
        H = yield from self._improved_broadcast(problem, W, H, momentum=0.0)
        gradient = (w["gradient"] + h["gradient"]).tolist()
        return State(replace(W, product=None), H, objective, squared_error, gradient, None)

    def solve(
        self, problem: Problem, side: Side, other: Factor, accuracy: Accuracy
    ) -> Routine[Factor]:
        """Solve one factor. The broadcast one takes a pass for every step."""
        method = self
        rounds = _ROUNDS[accuracy]
        is_broadcast = side != problem.survey.partitioned
        direct = self.steps_for(problem).in_one_step(is_broadcast, accuracy != "rough")
        if direct:
            method = replace(self, steps_for=lambda problem: direct)
            rounds = Rounds(1, 1)
        to_tolerance = accuracy == "best" and not direct

        if not is_broadcast:
            step = method._improvement(problem, other, rounds)
            step = replace(step, layers=1, adds_statistics=False, finishes=to_tolerance)
            ((X, _),) = yield [MapBlocks(step, None, other)]
            return X

        flat = np.sqrt(
            problem.survey.plain_squares / problem.survey.rows(side) / (other.gram.sum() or 1)
        )
        ((Y, _),) = yield [UpdateRows(side, steps.Floored(np.full(other.width, flat)))]
        method = replace(method, extrapolates=True)
        X = replace(other, product=None)
        if to_tolerance:
            Y = yield from method._converged_broadcast(problem, X, Y)
        else:
            for done in range(rounds.count * rounds.steps):
                Y = yield from method._improved_broadcast(problem, X, Y, nesterov_momentum(done))
        ((Y, _),) = yield [UpdateRows(side, steps.Floored(np.zeros(Y.width), layer=1), Y)]
        return Y

    def _converged_broadcast(self, problem: Problem, X: Factor, Y: Factor) -> Routine[Factor]:
        """Extrapolated steps on Y, a pass for each, until they gain next to nothing."""
        loss = self.steps_for(problem)
        rounding = 1e-6 * problem.scale.unit if problem.survey.nonzeros else 0.0
        lowest: list[float] = []  # the best objective so far, after each pass
        since_restart = 0
        previous = np.inf
        while len(lowest) < _MOST_PASSES:
            step = steps.MeasureBlock(loss, self._partitioned_terms(problem, Y), False)
            ((_, sums),) = yield [MapBlocks(step, X, Y)]
            measured = _with_statistics(X, sums)
            objective, _ = _evaluate(problem, measured, Y, sums)
            since_restart = since_restart + 1 if objective <= previous else 0
            previous = objective
            Y = yield from self._improved_broadcast(
                problem, measured, Y, nesterov_momentum(since_restart)
            )
            lowest.append(min([objective, *lowest[-1:]]))
            gain = lowest[len(lowest) // 2] - lowest[-1]
            if len(lowest) >= _LEAST_PASSES and gain <= _TOLERANCE * max(lowest[-1], rounding):
                return Y
        log.warning(
            "The solve still gained after %d passes. It is quicker and closer on a V that is "
            "stored by rows, as `dnmf convert` writes a sparse one.",
            _MOST_PASSES,
        )
        return Y


def _with_statistics(X: Factor, sums: Sums) -> Factor:
    """X with the statistics of a pass as its `product`."""
    total = sums.pop("total")
    rows = [*sums.get("other_gram", ()), sums["sums"]]
    margins = np.zeros((len(rows), total.shape[1]), total.dtype)
    margins[:, : X.width] = rows
    return replace(X, product=total, margins=margins)


def _evaluate(problem: Problem, X: Factor, Y: Factor, sums: Sums) -> tuple[float, float]:
    """The objective and ‖V − WH‖², from the sums of a pass."""
    objective = sums["loss"]
    totals = sums["sums"].sum(), Y.column_sums.sum()
    for side, factor, total in zip(problem.survey.oriented(*SIDES), (X, Y), totals, strict=True):
        l1, l2 = weights(problem.penalty, side)
        objective += l1 * total + l2 * factor.gram.trace() / 2
    squared_error = (
        problem.survey.squares - 2 * sums["inner"] + sums.get("fitted", np.vdot(X.gram, Y.gram))
    )
    return max(float(objective), 0.0), max(float(squared_error), 0.0)
