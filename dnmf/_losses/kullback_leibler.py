"""The Kullback-Leibler loss, β = 1.

In the multiplicative step, P is the other factor's column sums, and Q needs only V's non-zeros.
With weights Ω, Q is that of Ω ∘ V, and P is ΩY or ΩᵀX.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Csr, Sums
from dnmf._kernels import poisson
from dnmf._kernels.entrywise import column_sums, inner
from dnmf._losses.beta import BetaSteps
from dnmf._losses.least_squares import ridge_penalty
from dnmf._losses.loss import Loss, StepConditions
from dnmf._losses.multiplicative import strips
from dnmf._losses.steps import FactorTerms, LossSteps
from dnmf._matrix.blocks import PlainBlock
from dnmf._matrix.observed_block import ObservedBlock, arrays_of
from dnmf._matrix.sparse_block import SparseBlock


class KullbackLeiblerSteps(BetaSteps):
    """Steps for a V without weights. Its statistics are Q alone."""

    def total_width(self, r: int) -> int:
        return r

    def improve(
        self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms, steps: int
    ) -> None:
        if not isinstance(block, SparseBlock):
            super().improve(block, X, Y, terms, steps)
            return
        constants = terms.other_sums + terms.l1, terms.l2, terms.floor, self.least_fitted
        poisson.steps(block.csr, X, Y, steps, np.array(np.broadcast_arrays(*constants), X.dtype))

    def finish(self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> None:
        # The loss's own Σ y goes into the linear term, so that V's zeros need no visit.
        self.newton(block, X, Y, terms.l1 + terms.other_sums, terms.l2, terms.floor)

    def add_statistics(
        self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        if isinstance(block, SparseBlock):
            csr = block.merged().csr if self.conditions.has_repeats else block.csr
            ratios = poisson.ratios(csr, X, Y, self.least_fitted, total)
            loss, overlap = poisson.loss_sums(csr[2], ratios)
            return {"loss": loss + column_sums(X) @ terms.other_sums, "inner": overlap}
        loss = overlap = 0.0
        for V, rows in strips(block):
            fitted = self._fitted(X[rows], Y)
            ratios = V / fitted
            overlap += inner(V, fitted)
            total += ratios.T @ X[rows]
            excess = ratios - 1
            loss += inner(fitted, ratios * _log(ratios) - excess)
        return {"loss": loss, "inner": overlap}

    def gradient(self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> NDArray:
        return self._gradient(X, self.numerator(block, X, Y), terms.other_sums, terms)

    def numerator(self, block: PlainBlock, X: NDArray, Y: NDArray) -> NDArray:
        """Q for the block's rows."""
        if not isinstance(block, SparseBlock):
            return np.vstack([V / self._fitted(X[rows], Y) @ Y for V, rows in strips(block)])
        # One step with P = 1 leaves X ∘ Q.
        constants = np.broadcast_arrays(1, np.zeros(X.shape[1]), 0, self.least_fitted)
        Q = X.copy()
        poisson.steps(block.csr, Q, Y, 1, np.array(constants, X.dtype))
        return np.divide(Q, X, out=Q, where=X > 0)

    def _products(
        self, V: NDArray, X: NDArray, Y: NDArray, terms: FactorTerms
    ) -> tuple[NDArray, NDArray]:
        return V / self._fitted(X, Y) @ Y, terms.other_sums

    def _broadcast_products(
        self, statistics: NDArray, terms: FactorTerms
    ) -> tuple[NDArray, NDArray]:
        return statistics, terms.other_sums

    def _entry_lists(self, block: PlainBlock) -> Iterator[tuple[Csr, slice]]:
        if isinstance(block, SparseBlock):
            yield block.merged().csr, slice(None)
            return
        for V, rows in strips(block):
            yield arrays_of(sp.csr_array(V), V.dtype), rows


def _log(ratios: NDArray) -> NDArray:
    """The logarithm, kept finite where v is 0. NumPy's is vectorised, and numba's is not."""
    return np.log(np.maximum(ratios, np.finfo(ratios.dtype).tiny, out=ratios))


@dataclass(frozen=True)
class WeightedKullbackLeiblerSteps:
    """Steps for weighted or missing entries. A row's statistics are Q, its weights' sum and P."""

    plain: KullbackLeiblerSteps

    @property
    def floor(self) -> float:
        return self.plain.floor

    def total_width(self, r: int) -> int:
        return 2 * r + 1

    def in_one_step(self, broadcast: bool, exactly: bool) -> None:
        return None

    def extrapolate(self, X: NDArray, previous: NDArray, momentum: float, out: NDArray) -> None:
        self.plain.extrapolate(X, previous, momentum, out)

    def improve(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, steps: int
    ) -> None:
        P = block.weights.times(Y)
        sums = block.weights.sums[:, None]
        for _ in range(steps):
            _step(X, self.plain.numerator(block.weighted, X, Y), sums, P, terms, X)

    def finish(self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> None:
        linear = block.weights.times(Y) + terms.l1
        quadratic = terms.l2 + terms.ridge * block.weights.sums[:, None]
        self.plain.newton(block.weighted, X, Y, linear, quadratic, terms.floor)

    def add_statistics(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        Q = np.zeros_like(Y)
        weights = block.weights
        sums = self.plain.add_statistics(block.weighted, X, Y, terms, Q)
        P = weights.T.times(X)
        total += np.hstack([Q, weights.T.sums[:, None], P])
        sums["loss"] += inner(P, Y) - column_sums(X) @ terms.other_sums - block.log_weights
        sums["loss"] += ridge_penalty(weights, X, Y, terms)
        return sums | {"fitted": weights.fitted_squares(X, Y)}

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, terms: FactorTerms, out: NDArray
    ) -> None:
        Q, sums, P = np.hsplit(statistics, [Y.shape[1], Y.shape[1] + 1])
        _step(Y, Q, sums, P, terms, out)

    def gradient(self, block: ObservedBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> NDArray:
        below = _denominator(X, block.weights.sums[:, None], block.weights.times(Y), terms)
        return below - self.plain.numerator(block.weighted, X, Y)

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, terms: FactorTerms) -> NDArray:
        Q, sums, P = np.hsplit(statistics, [Y.shape[1], Y.shape[1] + 1])
        return _denominator(Y, sums, P, terms) - Q


def _denominator(X: NDArray, sums: NDArray, P: NDArray, terms: FactorTerms) -> NDArray:
    return P + terms.l1 + (terms.l2 + terms.ridge * sums) * X


def _step(
    X: NDArray, Q: NDArray, sums: NDArray, P: NDArray, terms: FactorTerms, out: NDArray
) -> None:
    below = _denominator(X, sums, P, terms)
    ratios = np.divide(Q, below, out=np.zeros_like(X), where=below > 0)
    np.maximum(X * ratios, terms.floor.astype(X.dtype), out=out)


def _steps(conditions: StepConditions) -> LossSteps:
    plain = KullbackLeiblerSteps(1.0, 1.0, conditions)
    return WeightedKullbackLeiblerSteps(plain) if conditions.is_weighted else plain


KULLBACK_LEIBLER = Loss(
    name="kl", degree=1.0, steps=_steps, is_linear_at_zero=True, takes_weights=True
)
