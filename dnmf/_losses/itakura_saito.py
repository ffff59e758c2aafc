"""The Itakura-Saito loss, β = 0.

It needs no powers, so one loop gives both parts of the gradient.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Sums
from dnmf._kernels import itakura_saito
from dnmf._losses.beta import BetaSteps
from dnmf._losses.loss import Loss
from dnmf._losses.multiplicative import strips
from dnmf._losses.steps import FactorTerms
from dnmf._matrix.blocks import PlainBlock


class ItakuraSaitoSteps(BetaSteps):
    """The steps for β = 0, with compiled loops in place of NumPy's powers."""

    def _products(
        self, V: NDArray, X: NDArray, Y: NDArray, terms: FactorTerms
    ) -> tuple[NDArray, NDArray]:
        both = _with_fitted(X, Y)
        itakura_saito.terms(V, both, self.least_fitted, self.unit)
        products = both.reshape(-1, len(Y)) @ Y
        return products[: len(X)], products[len(X) :]

    def add_statistics(
        self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        tiny = float(np.finfo(X.dtype).tiny)
        loss = 0.0
        inner = 0.0
        for V, rows in strips(block):
            both = _with_fitted(X[rows], Y)
            inner += itakura_saito.ratios(V, both[0], self.least_fitted, tiny, both[1])
            loss += itakura_saito.divergence(both[1], np.log(both[1]))
            itakura_saito.terms(V, both, self.least_fitted, self.unit)
            for part, entries in zip(np.hsplit(total, 2), both, strict=True):
                part += entries.T @ X[rows]
        return {"loss": loss, "inner": inner}


def _with_fitted(X: NDArray, Y: NDArray) -> NDArray:
    """Two arrays of WH's shape, of which the first holds WH."""
    both = np.empty((2, len(X), len(Y)), X.dtype)
    np.matmul(X, Y.T, out=both[0])
    return both


ITAKURA_SAITO = Loss(
    name="is",
    degree=0.0,
    steps=partial(ItakuraSaitoSteps, 0.0, 0.5),
    step_power=0.5,
    needs_positive=True,
)
