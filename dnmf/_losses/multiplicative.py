"""Multiplicative updates, for any loss whose gradient splits into two non-negative parts.

The gradient in X is P − Q, and a step multiplies X by (Q / P)^γ. All of WH is needed, which is
formed a strip of rows at a time. P and Q are kept divided by unit^(degree − 1), so that they cannot
overflow.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Sums
from dnmf._kernels import entrywise
from dnmf._losses.loss import StepConditions
from dnmf._losses.steps import FactorTerms
from dnmf._matrix.blocks import PlainBlock

_STRIP_ENTRIES = 1 << 16  # so that a strip's three arrays stay in cache
_LEAST_STRIP_ROWS = 32
_FINISHING_STEPS = 500


@dataclass(frozen=True)
class MultiplicativeSteps(ABC):
    """A loss supplies `gradient_parts` and `divergence`, and may replace the rest for speed."""

    degree: float
    step_power: float  # γ
    conditions: StepConditions

    @abstractmethod
    def gradient_parts(self, V: NDArray, fitted: NDArray) -> tuple[NDArray, NDArray]:
        """The entries q and p for which ∂d / ∂y = (p − q) unit^(degree − 1)."""

    @abstractmethod
    def divergence(self, V: NDArray, fitted: NDArray, p: NDArray) -> float:
        """The loss of these entries. `p` is from `gradient_parts`, in case that saves work."""

    @property
    def unit(self) -> float:
        return self.conditions.unit

    @property
    def floor(self) -> float:
        return 1e-16 if self.conditions.dtype == np.float64 else 1e-10

    @property
    def least_fitted(self) -> float:
        """Entries of WH are raised to this, so that they can divide."""
        return self.unit * (1e-60 if self.conditions.dtype == np.float64 else 1e-15)

    def total_width(self, r: int) -> int:
        return 2 * r  # Q and P

    def in_one_step(self, broadcast: bool, exactly: bool) -> None:
        return None

    def extrapolate(self, X: NDArray, previous: NDArray, momentum: float, out: NDArray) -> None:
        entrywise.extrapolate_positive(X, previous, momentum, out)

    def improve(
        self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms, steps: int
    ) -> None:
        for V, rows in strips(block):
            for _ in range(steps):
                Q, P = self._products(V, X[rows], Y, terms)
                self._step(X[rows], Q, P, terms, out=X[rows])

    def finish(self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> None:
        self.improve(block, X, Y, terms, _FINISHING_STEPS)

    def add_statistics(
        self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        r = X.shape[1]
        loss = inner = 0.0
        for V, rows in strips(block):
            fitted = self._fitted(X[rows], Y)
            q, p = self.gradient_parts(V, fitted)
            total[:, :r] += q.T @ X[rows]
            total[:, r:] += p.T @ X[rows]
            inner += entrywise.inner(V, fitted)
            loss += self.divergence(V, fitted, p)
        return {"loss": loss, "inner": inner}

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, terms: FactorTerms, out: NDArray
    ) -> None:
        Q, P = self._broadcast_products(statistics, terms)
        self._step(Y, Q, P, terms, out)

    def gradient(self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> NDArray:
        parts = []
        for V, rows in strips(block):
            Q, P = self._products(V, X[rows], Y, terms)
            parts.append(self._gradient(X[rows], Q, P, terms))
        return np.concatenate(parts)

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, terms: FactorTerms) -> NDArray:
        Q, P = self._broadcast_products(statistics, terms)
        return self._gradient(Y, Q, P, terms)

    def _fitted(self, X: NDArray, Y: NDArray) -> NDArray:
        fitted = X @ Y.T
        return np.maximum(fitted, self.least_fitted, out=fitted)

    def _products(
        self, V: NDArray, X: NDArray, Y: NDArray, terms: FactorTerms
    ) -> tuple[NDArray, NDArray]:
        """Q and P for these rows of X."""
        q, p = self.gradient_parts(V, self._fitted(X, Y))
        return q @ Y, p @ Y

    def _broadcast_products(
        self, statistics: NDArray, terms: FactorTerms
    ) -> tuple[NDArray, NDArray]:
        """Q and P for the rows of Y that have these statistics."""
        r = len(terms.floor)
        return statistics[:, :r], statistics[:, r:]

    def _step(self, X: NDArray, Q: NDArray, P: NDArray, terms: FactorTerms, out: NDArray) -> None:
        below = P + self._penalty_gradient(X, terms) if terms.l1 or terms.l2 else P
        ratio = np.divide(Q, np.maximum(below, np.finfo(X.dtype).tiny), dtype=X.dtype)
        np.multiply(X, ratio if self.step_power == 1 else ratio**self.step_power, out=out)
        np.maximum(out, terms.floor.astype(X.dtype), out=out)

    def _penalty_gradient(self, X: NDArray, terms: FactorTerms) -> NDArray:
        scale = self.unit ** (1 - self.degree)
        return terms.l1 * scale + terms.l2 * scale * X

    def _gradient(self, X: NDArray, Q: NDArray, P: NDArray, terms: FactorTerms) -> NDArray:
        scale = self.unit ** (self.degree - 1)
        return np.subtract(P + self._penalty_gradient(X, terms), Q, dtype=float) * scale


def strips(block: PlainBlock) -> Iterator[tuple[NDArray, slice]]:
    """A block as dense runs of rows, each with its place in the block."""
    values = block.export()
    height = max(_STRIP_ENTRIES // block.place.shape[1], _LEAST_STRIP_ROWS)
    for first in range(0, values.shape[0], height):
        rows = slice(first, first + height)
        strip = values[rows]
        yield (
            np.ascontiguousarray(strip) if isinstance(strip, np.ndarray) else strip.toarray(),
            rows,
        )
