"""Bi-cross-validation (Owen and Perry 2009), without copying any part of V.

A row of W that is held at zero takes its row of V out of WᵀV, and a zero column of H does the
same for a column of V. So masking the factors fits a submatrix, in the passes over the whole.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import SIDES, Layers, Side, Sums
from dnmf._kernels.hashing import fill_uniform
from dnmf._loop.blockwise_steps import Floored
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._loop.updates import Overlap
from dnmf._requests import (
    BlockInputs,
    BlockStep,
    Factor,
    MapBlocks,
    Mix,
    Reply,
    Request,
    Restartable,
    Routine,
    RowUpdate,
    T,
    UpdateRows,
)
from dnmf._seeds import Stream, stream_key

GROUPS = 3  # a fold holds out one group of rows and one of columns


def groups(seed: int, side: Side, first: int, stop: int) -> NDArray:
    """The group of each of these rows.

    Each run of three rows is dealt to the three groups, so that they come out even.
    """
    runs, places = np.divmod(np.arange(first, stop), GROUPS)
    draws = np.empty((runs[-1] - runs[0] + 1, GROUPS))
    fill_uniform(stream_key(seed, Stream.FOLDS, SIDES.index(side)), int(runs[0]), 0.0, draws)
    return draws.argsort(axis=1)[runs - runs[0], places]


@dataclass(frozen=True)
class Fold:
    """One group of rows and one of columns, held out. The corner is where they cross."""

    seed: int
    group: int

    def trains(self, side: Side, rows: NDArray) -> NDArray:
        """For each of these ascending rows, whether it is not held out."""
        parts = np.split(rows, np.flatnonzero(np.diff(rows >> 20)) + 1)  # V may be huge
        found = [groups(self.seed, side, part[0], part[-1] + 1)[part - part[0]] for part in parts]
        return np.concatenate(found) != self.group

    def kept(self, side: Side, first: int, stop: int, held_out: Collection[Side]) -> NDArray:
        """A mask of the training rows, or on a `held_out` side of the held-out rows."""
        return (groups(self.seed, side, first, stop) == self.group) == (side in held_out)

    def restrict(self, routine: Routine[T], held_out: tuple[Side, ...] = ()) -> Routine[T]:
        """The same routine on only the training rows, or on the `held_out` sides the other rows.

        Every factor that the routine makes is zero elsewhere.
        """

        def masked(request: Request) -> Request:
            if isinstance(request, MapBlocks):
                return replace(request, step=_OnSubmatrix(request.step, self, held_out))
            if isinstance(request.update, Mix):  # keeps zero rows zero
                return request
            return replace(request, update=_Masked(request.update, self, request.side, held_out))

        replies: Any = None
        while True:
            try:
                requests = routine.send(replies)
            except StopIteration as end:
                return end.value
            del replies
            replies = yield list(map(masked, requests))

    def corner_loss(self, problem: Problem, state: State) -> Routine[tuple[float, Factor, Factor]]:
        """The loss of a fit's prediction of the held-out corner, and the fit's H in two parts.

        With a Gram form the loss is the squared error, less the corner's own squares. The first
        part of H covers the training columns, and the second part the held-out columns.
        """
        method = problem.method
        state = yield from self.restrict(method.last(problem, state))
        W = yield from self.restrict(method.solve(problem, "W", state.H, "close"), ("W",))
        H = yield from self.restrict(method.solve(problem, "H", state.W, "close"), ("H",))
        if not problem.has_gram_form:
            return (yield from self._divergence(problem, W, H)), state.H, H
        (overlap,) = yield [UpdateRows("H", Overlap(), H, W)]
        return float(np.vdot(W.gram, H.gram) - 2 * overlap.sums["inner"]), state.H, H

    def constant_loss(self, problem: Problem, mean: float) -> Routine[float]:
        """The loss of predicting this mean for every entry of the corner."""

        def constant() -> Routine[list[Reply]]:
            return (yield [UpdateRows(side, Floored(np.full(1, mean**0.5))) for side in SIDES])

        (W, _), (H, _) = yield from self.restrict(constant(), SIDES)
        return (yield from self._divergence(problem, W, H))

    def _divergence(self, problem: Problem, W: Factor, H: Factor) -> Routine[float]:
        measuring = problem.method.measure(problem.without_penalties(), W, H)
        return (yield from self.restrict(measuring, SIDES)).objective


@dataclass(frozen=True)
class _OnSubmatrix(BlockStep):
    """Runs a step on a copy of the fold's entries.

    A step sees V's entries directly, so zeros in the factors would not hide the held-out entries.
    """

    step: BlockStep
    fold: Fold
    held_out: tuple[Side, ...]

    @property
    def out_shape(self) -> tuple[int, int]:
        return self.step.out_shape

    @property
    def total_width(self) -> int:
        return self.step.total_width

    def afresh(self) -> "_OnSubmatrix | None":
        step = self.step.afresh() if isinstance(self.step, Restartable) else None
        return replace(self, step=step) if isinstance(step, BlockStep) else None

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block, own, other, _ = inputs
        place = inputs.block.place
        down, across = SIDES[::-1] if place.transposed else SIDES
        rows = self.fold.kept(down, place.first, place.first + len((own or out)[0]), self.held_out)
        columns = self.fold.kept(across, 0, len(other), self.held_out)
        for X in out:
            X.fill(0)
        if not rows.any():
            return {}
        kept = block.submatrix(rows, columns)
        part = BlockInputs(kept, tuple(X[rows] for X in own), other[columns])
        made = tuple(X[rows] for X in out)
        added = total[columns] if total.size else total
        sums = self.step(part, made, added)
        for target, X in zip(out, made, strict=True):
            target[rows] = X
        if total.size:
            total[columns] = added
        return sums


@dataclass(frozen=True)
class _Masked:
    """Runs an update, and keeps the rows outside the fold at zero."""

    update: RowUpdate
    fold: Fold
    side: Side
    held_out: tuple[Side, ...]

    @property
    def out_shape(self) -> tuple[int, int]:
        return self.update.out_shape

    def afresh(self) -> "_Masked | None":
        update = self.update.afresh() if isinstance(self.update, Restartable) else None
        return update and replace(self, update=update)  # type: ignore[return-value,arg-type]

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        stop = first + len((own or out)[0])
        kept = self.fold.kept(self.side, first, stop, self.held_out)[:, None]
        sums = self.update(own, A * kept if A.size else A, out, first)
        for X in out:
            X *= kept
        return sums


def group_squares(seed: int) -> Routine[NDArray]:
    """‖V‖² within each pair of a group of rows and a group of columns."""
    ((_, sums),) = yield [MapBlocks(_SquaresByGroup(seed))]
    return sums["squares"]


@dataclass(frozen=True)
class _SquaresByGroup(BlockStep):
    """Sums a block's squares by the groups of their rows and columns."""

    seed: int

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block = inputs.block
        place = inputs.block.place
        down, across = SIDES[::-1] if place.transposed else SIDES
        one_hot = np.eye(GROUPS)
        columns = one_hot[groups(self.seed, across, 0, place.shape[1])]
        by_row = block.row_squares(columns)
        rows = one_hot[groups(self.seed, down, place.first, place.first + len(by_row))]
        table = rows.T @ by_row
        return {"squares": table.T if place.transposed else table}


def training_survey(whole: Survey, squares: NDArray, group: int) -> Survey:
    """The survey of the entries that one fold trains on.

    The norm is exact. The other figures only size starts and inner loops, so they are scaled from
    V's.
    """
    kept = np.arange(GROUPS) != group
    share = (1 - 1 / GROUPS) ** 2
    norm = float(squares[kept][:, kept].sum())
    coverage = whole.coverage and replace(
        whole.coverage,
        count=max(int(share * whole.coverage.count), 1),
        plain_squares=whole.coverage.plain_squares * norm / whole.squares,
        has_few_holes=False,  # imputing weighs each block by its share of all rows
    )
    nonzeros = int(share * whole.nonzeros)
    return replace(
        whole, total=share * whole.total, squares=norm, nonzeros=nonzeros, coverage=coverage
    )
