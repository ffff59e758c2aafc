"""Least squares, ½ Σ ω (v − y)².

Without weights ω it needs no steps of its own: the solvers work on Gram matrices. With weights or
missing entries there are three kinds of steps. Each takes one read of V for both factors.

| way | for | numbers for each row of Y |
|---|---|---|
| `OwnGrams` | any weights | about r² / 2 |
| `DiagonalSteps` | the same, where those do not fit | 2r + 1 |
| `Imputing` | few holes, and weights of whole rows or columns | r + 1 |
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr, Sums
from dnmf._kernels import entrywise, grams, sparse
from dnmf._kernels.sweeps import sweep
from dnmf._losses.loss import Loss, StepConditions
from dnmf._losses.steps import FactorTerms, LossSteps
from dnmf._matrix.observed_block import ObservedBlock, Weights
from dnmf._solvers.base import most_steps
from dnmf._solvers.hals import HALS

_STRIP_NUMBERS = 1 << 17  # of equations at a time
_SOLVING = 30, 0.01  # sweeps and their stop, for rows that start from nothing
_RHO = 18  # the cost of a pass over that of a sweep, at the most that e-hals assumes


@dataclass(frozen=True)
class OwnGrams:
    """Steps in which every row of either factor has its own normal equations, which HALS sweeps."""

    sweeps: int
    eps: float
    is_exact: bool = False
    floor = 0.0

    def total_width(self, r: int) -> int:
        return grams.equations_width(r)

    def in_one_step(self, broadcast: bool, exactly: bool) -> "OwnGrams | None":
        return OwnGrams(*_SOLVING, exactly)

    def extrapolate(self, X: NDArray, previous: NDArray, momentum: float, out: NDArray) -> None:
        entrywise.extrapolate(X, previous, momentum, out)

    def _solve(self, equations: NDArray, terms: FactorTerms, X: NDArray) -> None:
        grams.sweep_each(equations, _penalties(terms), terms.fixed, self.sweeps, self.eps, X, X[:0])
        if self.is_exact and not terms.fixed:
            grams.solve_each(equations, _penalties(terms), X)

    def improve(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, steps: int
    ) -> None:
        for rows, equations in _equations(block, X, Y):
            self._solve(equations, terms, X[rows])

    def finish(self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> None:
        OwnGrams(*_SOLVING, is_exact=True).improve(block, X, Y, terms, 1)

    def add_statistics(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        A = _transposed_times(block, X, Y)
        total[:, : X.shape[1]] += A
        block.weights.T.gram_adder(X)(0, total)
        return _sums(block, X, Y, A, terms)

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, terms: FactorTerms, out: NDArray
    ) -> None:
        out[...] = Y
        self._solve(statistics, terms, out)

    def gradient(self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> NDArray:
        A = np.empty_like(X)
        block.weighted.times(Y, A)
        l2 = terms.l2 + terms.ridge * block.weights.sums[:, None]
        return block.weights.fitted_times(X, Y) - A + terms.l1 + l2 * X

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, terms: FactorTerms) -> NDArray:
        gradient = np.empty_like(Y)
        grams.sweep_each(statistics, _penalties(terms), 0, 0, 0.0, Y, gradient)
        return gradient


@dataclass(frozen=True)
class DiagonalSteps(OwnGrams):
    """Steps that keep only a diagonal bound on each broadcast row's Gram matrix.

    For any u > 0, diag(Gu / u) bounds a Gram matrix G ≥ 0 (Lee and Seung 2001). With u a little
    above y, this is the multiplicative step, but one that can leave zero and takes any sign of V.
    """

    def total_width(self, r: int) -> int:
        return 2 * r + 1

    def in_one_step(self, broadcast: bool, exactly: bool) -> OwnGrams | None:
        return None if broadcast else super().in_one_step(broadcast, exactly)

    def add_statistics(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        A = _transposed_times(block, X, Y)
        weights = block.weights.T
        U = Y + np.where(terms.other_sums > 0, terms.other_sums / len(Y) / 20, 1).astype(Y.dtype)
        gradient = weights.fitted_times(Y, X) - A
        bound = weights.fitted_times(U, X) / U
        total += np.hstack([gradient, weights.sums[:, None], bound])
        return _sums(block, X, Y, A, terms)

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, terms: FactorTerms, out: NDArray
    ) -> None:
        _, sums, bound = np.hsplit(statistics, [Y.shape[1], Y.shape[1] + 1])
        bound = bound + terms.l2 + terms.ridge * sums
        gradient = self.broadcast_gradient(Y, statistics, terms)
        np.maximum(
            Y - np.divide(gradient, bound, out=np.zeros_like(Y), where=bound > 0), 0, out=out
        )

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, terms: FactorTerms) -> NDArray:
        gradient, sums, _ = np.hsplit(statistics, [Y.shape[1], Y.shape[1] + 1])
        return gradient + terms.l1 + (terms.l2 + terms.ridge * sums) * Y


@dataclass(frozen=True)
class Imputing(OwnGrams):
    """Steps that fill the holes with the fit's own values (Srebro and Jaakkola 2003).

    All rows then share one Gram matrix. The statistics of a row of Y are its product with V, and
    its own weight.
    """

    def total_width(self, r: int) -> int:
        return r + 1

    def _sweep(self, X: NDArray, A: NDArray, G: NDArray, terms: FactorTerms, out: NDArray) -> None:
        G = (G + terms.l2 * np.eye(len(G))).astype(X.dtype)
        np.fill_diagonal(G[: terms.fixed], 0)  # which the sweep takes for a dead component
        sweep(X, A - A.dtype.type(terms.l1), G, out, self.sweeps, self.eps)

    def improve(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, steps: int
    ) -> None:
        assert block.scales
        scaled = Y * block.scales[1][:, None]
        A = np.empty_like(X)
        filled = np.empty_like(X)
        block.values.times(scaled, A)
        sparse.times(_imputed(block, X, Y), scaled, filled)
        self._sweep(X, A + filled, scaled.T @ Y, terms, X)

    def add_statistics(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        assert block.scales
        a, b = block.scales
        A = _transposed_times(block, X, Y)
        filled = np.zeros_like(Y)
        scaled = X * a[:, None]
        scaled_y = Y * b[:, None]
        sparse.add_transposed_times(_imputed(block, X, Y), scaled, filled)
        total[:, :-1] += A + filled * b[:, None]
        total[:, -1] += b * (len(X) / block.place.shape[0])
        gram = scaled.T @ X
        fitted = entrywise.inner(gram, scaled_y.T @ Y) - entrywise.inner(filled, scaled_y)
        return _loss(block, entrywise.inner(A, Y), fitted) | {"other_gram": gram}

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, terms: FactorTerms, out: NDArray
    ) -> None:
        assert terms.other_gram is not None
        A, b = np.hsplit(statistics, [-1])
        self._sweep(
            Y, np.divide(A, b, out=np.zeros_like(Y), where=b > 0), terms.other_gram, terms, out
        )

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, terms: FactorTerms) -> NDArray:
        A, b = np.hsplit(statistics, [-1])
        return b * (Y @ terms.other_gram) - A + terms.l1 + terms.l2 * Y


def _imputed(block: ObservedBlock, X: NDArray, Y: NDArray) -> Csr:
    return *block.marks[:2], sparse.sampled(block.marks, X, Y)


def _penalties(terms: FactorTerms) -> NDArray:
    return np.array([terms.l1, terms.l2, *np.broadcast_to(terms.ridge, len(terms.floor))])


def _equations(block: ObservedBlock, X: NDArray, Y: NDArray) -> Iterator[tuple[slice, NDArray]]:
    n, r = X.shape
    add_grams = block.weights.gram_adder(Y)
    A = np.empty_like(X)
    block.weighted.times(Y, A)
    height = max(_STRIP_NUMBERS // grams.equations_width(r), 1)
    for first in range(0, n, height):
        rows = slice(first, min(first + height, n))
        equations = np.zeros((rows.stop - first, grams.equations_width(r)), X.dtype)
        equations[:, :r] = A[rows]
        add_grams(first, equations)
        yield rows, equations


def _transposed_times(block: ObservedBlock, X: NDArray, Y: NDArray) -> NDArray:
    A = np.zeros_like(Y)
    block.weighted.add_transposed_times(X, A)
    return A


def _loss(block: ObservedBlock, inner: float, fitted: float) -> Sums:
    return {"loss": (block.squares - 2 * inner + fitted) / 2, "inner": inner, "fitted": fitted}


def _sums(block: ObservedBlock, X: NDArray, Y: NDArray, A: NDArray, terms: FactorTerms) -> Sums:
    sums = _loss(block, entrywise.inner(A, Y), block.weights.fitted_squares(X, Y))
    sums["loss"] += ridge_penalty(block.weights, X, Y, terms)
    return sums


def ridge_penalty(weights: Weights, X: NDArray, Y: NDArray, terms: FactorTerms) -> float:
    """½ Σ ω (‖x‖² + ‖y‖²) over the block's entries, with each component times its ridge."""
    if not np.any(terms.ridge):
        return 0.0
    on_x = weights.sums @ np.square(X, dtype=float) * terms.ridge
    on_y = weights.T.sums @ np.square(Y, dtype=float) * terms.other_ridge
    return float(np.sum(on_x + on_y)) / 2


def _steps(conditions: StepConditions) -> LossSteps:
    solver = conditions.solver
    assert isinstance(solver, HALS)
    kind = OwnGrams if conditions.has_room_for_grams else DiagonalSteps
    kind = Imputing if conditions.can_impute else kind
    return kind(most_steps(solver.alpha, _RHO), float(solver.eps))


FROBENIUS = Loss(
    name="frobenius", degree=2.0, steps=_steps, is_least_squares=True, takes_weights=True
)
