"""The β-divergences, by multiplicative updates (Févotte and Idier 2011).

The gradient is P − Q, with P = (WH)^(β−1) Hᵀ and Q = (V ∘ (WH)^(β−2)) Hᵀ, and a step multiplies
by (Q / P)^γ. For β = 1, P is H's row sums and Q needs only V's non-zeros. Any other β needs all of
WH, which is formed a strip of rows at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._kernels import entrywise, newton, poisson
from dnmf._kernels.sparse import Csr
from dnmf._losses.base import Half, step_power
from dnmf._matrix.blocks import RowBlock, SparseBlock
from dnmf._matrix.weights import arrays_of
from dnmf._requests import Sums

_STRIP_ENTRIES = 1 << 16  # so that its three arrays stay in cache
_LEAST_STRIP_ROWS = 32


@dataclass(frozen=True)
class Beta:
    beta: float
    unit: float  # a typical entry of V. P and Q are kept over unit^(β−1), which cannot overflow.
    dtype: np.dtype
    has_repeats: bool = False  # whether a sparse V stores an entry in several parts

    @property
    def floor(self) -> float:
        return 1e-16 if self.dtype == np.float64 else 1e-10

    @property
    def _least(self) -> float:
        return self.unit * (1e-60 if self.dtype == np.float64 else 1e-15)

    def total_width(self, r: int) -> int:
        return r if self.beta == 1 else 2 * r

    def in_one_step(self, broadcast: bool, exactly: bool) -> None:
        return None

    def extrapolate(self, X: NDArray, previous: NDArray, beta: float, out: NDArray) -> None:
        entrywise.extrapolate_positive(X, previous, beta, out)

    def improve(self, block: RowBlock, X: NDArray, Y: NDArray, half: Half, steps: int) -> None:
        if self.beta == 1 and isinstance(block, SparseBlock):
            terms = half.other_sums + half.l1, half.l2, half.floor, self._least
            poisson.steps(block.csr, X, Y, steps, np.array(np.broadcast_arrays(*terms), X.dtype))
            return
        for V, rows in strips(block):
            for _ in range(steps):
                self._step(X[rows], *self._parts(V, X[rows], Y, half), half, X[rows])

    def finish(self, block: RowBlock, X: NDArray, Y: NDArray, half: Half) -> None:
        linear = half.l1 + half.other_sums if self.beta == 1 else half.l1
        self.newton(block, X, Y, linear, half.l2, half.floor)

    def newton(
        self,
        block: RowBlock,
        X: NDArray,
        Y: NDArray,
        linear: float | NDArray,
        quadratic: float | NDArray,
        floor: NDArray,
    ) -> None:
        """Minimize each row's loss plus Σ (linear x + ½ quadratic x²), in place.

        For β = 1, `linear` must include the loss's own Σ y, so that V's zeros need no visit.
        """
        terms = np.empty((2, *X.shape))
        terms[0] = linear
        terms[1] = quadratic
        terms /= self.unit**self.beta
        for entries, rows in self._entry_lists(block):
            newton.solve_rows(
                entries,
                X[rows],
                Y,
                terms[0, rows],
                terms[1, rows],
                floor.astype(float),
                self.beta,
                self.unit,
                self._least / self.unit,
            )

    def _entry_lists(self, block: RowBlock) -> Iterator[tuple[Csr, slice]]:
        """Runs of rows with the entries that the loss must visit: for β = 1, only the non-zeros."""
        if self.beta == 1 and isinstance(block, SparseBlock):
            yield block.merged().csr, slice(None)
            return
        for V, rows in strips(block):
            if self.beta == 1:
                yield arrays_of(sp.csr_array(V), V.dtype), rows
            else:
                height, width = V.shape
                indices = np.tile(np.arange(width, dtype=np.int32), height)
                yield (width * np.arange(height + 1), indices, V.reshape(-1)), rows

    def _step(self, X: NDArray, Q: NDArray, P: NDArray, half: Half, out: NDArray) -> None:
        below = P + self._penalty(X, half) if half.l1 or half.l2 else P
        ratio = np.divide(Q, np.maximum(below, np.finfo(X.dtype).tiny), dtype=X.dtype)
        gamma = step_power(self.beta)
        np.multiply(X, ratio if gamma == 1 else ratio**gamma, out=out)
        np.maximum(out, half.floor.astype(X.dtype), out=out)

    def _penalty(self, X: NDArray, half: Half) -> NDArray:
        scale = self.unit ** (1 - self.beta)
        return half.l1 * scale + half.l2 * scale * X

    def _entries(
        self, V: NDArray, X: NDArray, Y: NDArray
    ) -> tuple[NDArray, NDArray, NDArray | None]:
        """WH, V over it, and (WH / unit)^(β−1)."""
        fitted = X @ Y.T
        np.maximum(fitted, self._least, out=fitted)
        powers = None if self.beta == 1 else (fitted * (1 / self.unit)) ** (self.beta - 1)
        return fitted, V / fitted, powers

    def _parts(self, V: NDArray, X: NDArray, Y: NDArray, half: Half) -> tuple[NDArray, NDArray]:
        _, ratios, powers = self._entries(V, X, Y)
        if powers is None:
            return ratios @ Y, half.other_sums
        ratios *= powers
        return ratios @ Y, powers @ Y

    def add_statistics(
        self, block: RowBlock, X: NDArray, Y: NDArray, half: Half, total: NDArray
    ) -> Sums:
        if self.beta == 1 and isinstance(block, SparseBlock):
            csr = block.merged().csr if self.has_repeats else block.csr
            ratios = poisson.ratios(csr, X, Y, self._least, total)
            loss, inner = poisson.loss_sums(csr[2], ratios, _log(ratios))
            return {"loss": loss + entrywise.column_sums(X) @ half.other_sums, "inner": inner}
        r, loss, inner = X.shape[1], 0.0, 0.0
        for V, rows in strips(block):
            fitted, ratios, powers = self._entries(V, X[rows], Y)
            inner += entrywise.inner(V, fitted)
            if powers is not None:
                total[:, r:] += powers.T @ X[rows]
            total[:, :r] += (ratios if powers is None else ratios * powers).T @ X[rows]
            loss += self._divergence(V, fitted, ratios, powers)
        return {"loss": loss, "inner": inner}

    def _divergence(
        self, V: NDArray, fitted: NDArray, ratios: NDArray, powers: NDArray | None
    ) -> float:
        """d(v, y) = y^β d(v / y, 1), which cancels least. β = 0 has a class of its own."""
        beta, excess = self.beta, ratios - 1
        if powers is None:
            return entrywise.inner(fitted, ratios * _log(ratios) - excess)
        terms = (ratios**beta - 1 - beta * excess) * powers
        return self.unit ** (beta - 1) / (beta * (beta - 1)) * entrywise.inner(fitted, terms)

    def _split(self, statistics: NDArray, half: Half) -> tuple[NDArray, NDArray]:
        r = len(half.floor)
        return statistics[:, :r], half.other_sums if self.beta == 1 else statistics[:, r:]

    def improve_broadcast(self, Y: NDArray, statistics: NDArray, half: Half, out: NDArray) -> None:
        self._step(Y, *self._split(statistics, half), half, out)

    def numerator(self, block: RowBlock, X: NDArray, Y: NDArray) -> NDArray:
        """Q, for β = 1."""
        if not isinstance(block, SparseBlock):
            return np.vstack([self._entries(V, X[rows], Y)[1] @ Y for V, rows in strips(block)])
        terms = np.broadcast_arrays(1, np.zeros(X.shape[1]), 0, self._least)
        poisson.steps(block.csr, Q := X.copy(), Y, 1, np.array(terms, X.dtype))
        return np.divide(Q, X, out=Q, where=X > 0)

    def gradient(self, block: RowBlock, X: NDArray, Y: NDArray, half: Half) -> NDArray:
        if self.beta == 1:
            return self._gradient(X, self.numerator(block, X, Y), half.other_sums, half)
        parts = ((X[rows], *self._parts(V, X[rows], Y, half)) for V, rows in strips(block))
        return np.concatenate([self._gradient(*each, half) for each in parts])

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, half: Half) -> NDArray:
        return self._gradient(Y, *self._split(statistics, half), half)

    def _gradient(self, X: NDArray, Q: NDArray, P: NDArray, half: Half) -> NDArray:
        scale = self.unit ** (self.beta - 1)
        return np.subtract(P + self._penalty(X, half), Q, dtype=float) * scale


def _log(ratios: NDArray) -> NDArray:
    """Finite where v is 0. NumPy's is vectorised, and numba's is not."""
    return np.log(np.maximum(ratios, np.finfo(ratios.dtype).tiny, out=ratios))


def strips(block: RowBlock) -> Iterator[tuple[NDArray, slice]]:
    values, height = block.export(), max(_STRIP_ENTRIES // block.place.shape[1], _LEAST_STRIP_ROWS)  # type: ignore[union-attr]
    for first in range(0, values.shape[0], height):
        strip = values[rows := slice(first, first + height)]
        yield (
            np.ascontiguousarray(strip) if isinstance(strip, np.ndarray) else strip.toarray(),
            rows,
        )
