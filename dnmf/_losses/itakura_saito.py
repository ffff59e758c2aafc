"""β = 0, whose entries need no power, and so fit into one loop beside the products."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels import itakura_saito
from dnmf._losses.base import Half
from dnmf._losses.beta import Beta, strips
from dnmf._matrix.blocks import RowBlock
from dnmf._requests import Sums


@dataclass(frozen=True)
class ItakuraSaito(Beta):
    def _parts(self, V: NDArray, X: NDArray, Y: NDArray, half: Half) -> tuple[NDArray, NDArray]:
        both = _with_fitted(X, Y)
        itakura_saito.terms(V, both, self._least, self.unit)
        products = both.reshape(-1, len(Y)) @ Y
        return products[: len(X)], products[len(X) :]

    def add_statistics(
        self, block: RowBlock, X: NDArray, Y: NDArray, half: Half, total: NDArray
    ) -> Sums:
        tiny, loss, inner = float(np.finfo(X.dtype).tiny), 0.0, 0.0
        for V, rows in strips(block):
            both = _with_fitted(X[rows], Y)
            inner += itakura_saito.ratios(V, both[0], self._least, tiny, both[1])
            loss += itakura_saito.divergence(both[1], np.log(both[1]))
            itakura_saito.terms(V, both, self._least, self.unit)
            for part, entries in zip(np.hsplit(total, 2), both, strict=True):
                part += entries.T @ X[rows]
        return {"loss": loss, "inner": inner}


def _with_fitted(X: NDArray, Y: NDArray) -> NDArray:
    """WH, and room for as much again."""
    both = np.empty((2, len(X), len(Y)), X.dtype)
    np.matmul(X, Y.T, out=both[0])
    return both
