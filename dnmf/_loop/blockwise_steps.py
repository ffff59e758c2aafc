"""What a loss without a Gram form does to a block, and to the broadcast factor's rows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Sums
from dnmf._kernels import entrywise
from dnmf._losses.steps import FactorTerms, LossSteps
from dnmf._requests import BlockInputs, BlockStep

AFRESH_ROUNDS = 8


def nesterov_momentum(rounds: int) -> float:
    """The momentum after so many rounds since the last restart."""
    return rounds / (rounds + 3)


@dataclass(frozen=True)
class Rounds:
    """How a block's rows are improved: so many times, extrapolate and take some steps."""

    count: int
    steps: int
    momentum: float = 0.0  # for the first, which goes on from the last iteration's move


@dataclass(frozen=True)
class ImproveBlock(BlockStep):
    """Improves a block's rows of the partitioned factor, and adds its statistics.

    The second layer is the rows of the iteration before. Without rows, they start at `flat`.
    """

    loss: LossSteps
    terms: FactorTerms
    rounds: Rounds
    layers: int
    flat: float
    adds_statistics: bool = True
    finishes: bool = False  # whether the rows are then solved to a tolerance
    with_gradient: bool = False

    @property
    def out_shape(self) -> tuple[int, int]:
        return self.layers, len(self.terms.floor)

    @property
    def total_width(self) -> int:
        return self.loss.total_width(self.out_shape[1]) * self.adds_statistics

    def afresh(self) -> "ImproveBlock":
        rounds = Rounds(max(AFRESH_ROUNDS, self.rounds.count), max(self.rounds.steps, 2))
        return replace(self, rounds=rounds, adds_statistics=False, with_gradient=False)

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block, own, Y, _ = inputs
        X = out[0]
        last = own[0] if own else np.full_like(X, self.flat)
        before = own[-1] if own else last
        first = block.place.first
        for done in range(self.rounds.count):
            if done:
                before = last
                last = X.copy()
            self.loss.extrapolate(
                last, before, nesterov_momentum(done - 1) if done else self.rounds.momentum, X
            )
            # A multiplicative step moves what is fixed too, which the next one must not see.
            for steps in [1] * self.rounds.steps if self.terms.fixed else [self.rounds.steps]:
                self.loss.improve(block, self.terms.bound(X, first), Y, self.terms, steps)
        if self.finishes:
            self.loss.finish(block, X, Y, self.terms)
        if self.terms.fixed:
            self.terms.bound(X, first)
        for layer in out[1:]:
            layer[...] = own[0] if own else X
        sums = self.loss.add_statistics(block, X, Y, self.terms, total) if self.total_width else {}
        if self.with_gradient:
            sums |= _gradient_sums(X, self.loss.gradient(block, X, Y, self.terms), self.terms)
        return {**sums, "sums": entrywise.column_sums(X)}


@dataclass(frozen=True)
class MeasureBlock(BlockStep):
    """Adds a block's statistics and loss, and leaves its rows as they are."""

    loss: LossSteps
    terms: FactorTerms
    with_gradient: bool

    @property
    def total_width(self) -> int:
        return self.loss.total_width(len(self.terms.floor))

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block, (X, *_), Y, _ = inputs
        sums = self.loss.add_statistics(block, X, Y, self.terms, total)
        if self.with_gradient:
            sums |= _gradient_sums(X, self.loss.gradient(block, X, Y, self.terms), self.terms)
        return {**sums, "sums": entrywise.column_sums(X)}


@dataclass(frozen=True)
class ImproveBroadcast:
    """Improves rows of the broadcast factor from their statistics.

    The first layer is the extrapolated point, and the last is the step's own result.
    """

    loss: LossSteps
    terms: FactorTerms
    momentum: float
    layers: int

    @property
    def out_shape(self) -> tuple[int, int]:
        return self.layers, len(self.terms.floor)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        bound = partial(self.terms.bound, first=first)
        self.loss.improve_broadcast(bound(own[0].copy()), A, self.terms, out[-1])
        bound(out[-1])
        if self.layers > 1:
            self.loss.extrapolate(out[1], own[-1], self.momentum, out[0])
            bound(out[0])
        return {}


@dataclass(frozen=True)
class MeasureBroadcast:
    """Sums the gradient in the broadcast factor."""

    loss: LossSteps
    terms: FactorTerms
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return _gradient_sums(
            own[0], self.loss.broadcast_gradient(own[0], A, self.terms), self.terms
        )


@dataclass(frozen=True)
class Floored:
    """Makes a factor from one layer of another, raised to a floor. Without one, it is the floor."""

    floor: NDArray
    layer: int = 0

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.floor)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        out[0][...] = np.maximum(own[self.layer], self.floor) if own else self.floor
        return {}


def _gradient_sums(X: NDArray, gradient: NDArray, terms: FactorTerms) -> Sums:
    """The sums of a `Gradient`. An entry on the floor counts as being at its bound."""
    gradient[:, : terms.fixed] = 0
    above = np.where(X > 4 * terms.floor, X, 0).astype(gradient.dtype)
    return {"gradient": np.array(entrywise.gradient_sums(above, np.ascontiguousarray(gradient)))}
