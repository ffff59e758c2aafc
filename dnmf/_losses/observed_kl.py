"""The Kullback-Leibler loss with weights, by multiplicative updates.

Its numerators are those of the plain loss on Ω ∘ V, and its denominators are ΩY and ΩᵀX.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.entrywise import column_sums, inner
from dnmf._losses.base import Half
from dnmf._losses.beta import Beta
from dnmf._losses.least_squares import ridge_penalty
from dnmf._matrix.observed_block import ObservedBlock
from dnmf._requests import Sums


@dataclass(frozen=True)
class ObservedKL:
    """The statistics of a row of Y are its numerators, its sum of weights and its denominators."""

    plain: Beta

    @property
    def floor(self) -> float:
        return self.plain.floor

    def total_width(self, r: int) -> int:
        return 2 * r + 1

    def in_one_step(self, broadcast: bool, exactly: bool) -> None:
        return None

    def extrapolate(self, X: NDArray, previous: NDArray, beta: float, out: NDArray) -> None:
        self.plain.extrapolate(X, previous, beta, out)

    def improve(self, block: ObservedBlock, X: NDArray, Y: NDArray, half: Half, steps: int) -> None:
        P, sums = block.weights.times(Y), block.weights.sums[:, None]
        for _ in range(steps):
            _step(X, self.plain.numerator(block.weighted, X, Y), sums, P, half, X)

    def finish(self, block: ObservedBlock, X: NDArray, Y: NDArray, half: Half) -> None:
        linear = block.weights.times(Y) + half.l1
        quadratic = half.l2 + half.ridge * block.weights.sums[:, None]
        self.plain.newton(block.weighted, X, Y, linear, quadratic, half.floor)

    def add_statistics(
        self, block: ObservedBlock, X: NDArray, Y: NDArray, half: Half, total: NDArray
    ) -> Sums:
        Q, weights = np.zeros_like(Y), block.weights
        sums, P = self.plain.add_statistics(block.weighted, X, Y, half, Q), weights.T.times(X)
        total += np.hstack([Q, weights.T.sums[:, None], P])
        sums["loss"] += inner(P, Y) - column_sums(X) @ half.other_sums - block.log_weights
        sums["loss"] += ridge_penalty(weights, X, Y, half)
        return sums | {"fitted": weights.fitted_squares(X, Y)}

    def improve_broadcast(self, Y: NDArray, statistics: NDArray, half: Half, out: NDArray) -> None:
        Q, sums, P = np.hsplit(statistics, [Y.shape[1], Y.shape[1] + 1])
        _step(Y, Q, sums, P, half, out)

    def gradient(self, block: ObservedBlock, X: NDArray, Y: NDArray, half: Half) -> NDArray:
        below = _below(X, block.weights.sums[:, None], block.weights.times(Y), half)
        return below - self.plain.numerator(block.weighted, X, Y)

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, half: Half) -> NDArray:
        Q, sums, P = np.hsplit(statistics, [Y.shape[1], Y.shape[1] + 1])
        return _below(Y, sums, P, half) - Q


def _below(X: NDArray, sums: NDArray, P: NDArray, half: Half) -> NDArray:
    return P + half.l1 + (half.l2 + half.ridge * sums) * X


def _step(X: NDArray, Q: NDArray, sums: NDArray, P: NDArray, half: Half, out: NDArray) -> None:
    below = _below(X, sums, P, half)
    ratios = np.divide(Q, below, out=np.zeros_like(X), where=below > 0)
    np.maximum(X * ratios, half.floor.astype(X.dtype), out=out)
