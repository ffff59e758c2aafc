"""The β-divergences (Févotte and Idier 2011). β = 0, 1 and 2 have files of their own."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import entrywise, newton
from dnmf._losses.loss import Loss
from dnmf._losses.multiplicative import MultiplicativeSteps, strips
from dnmf._losses.steps import FactorTerms
from dnmf._matrix.blocks import PlainBlock


def beta_divergence(beta: float) -> Loss:
    step_power = 1 / max(2 - beta, beta - 1, 1)
    return Loss(
        name=beta,
        degree=beta,
        steps=partial(BetaSteps, beta, step_power),
        step_power=step_power,
        needs_positive=beta <= 0,
    )


class BetaSteps(MultiplicativeSteps):
    """Steps for the divergence whose β is `degree`."""

    def gradient_parts(self, V: NDArray, fitted: NDArray) -> tuple[NDArray, NDArray]:
        powers = (fitted * (1 / self.unit)) ** (self.degree - 1)
        q = V / fitted
        q *= powers
        return q, powers

    def divergence(self, V: NDArray, fitted: NDArray, p: NDArray) -> float:
        """It is summed as y^β d(v / y, 1), which cancels least."""
        beta = self.degree
        ratios = V / fitted
        entries = (ratios**beta - 1 - beta * (ratios - 1)) * p
        return self.unit ** (beta - 1) / (beta * (beta - 1)) * entrywise.inner(fitted, entries)

    def finish(self, block: PlainBlock, X: NDArray, Y: NDArray, terms: FactorTerms) -> None:
        self.newton(block, X, Y, terms.l1, terms.l2, terms.floor)

    def newton(
        self,
        block: PlainBlock,
        X: NDArray,
        Y: NDArray,
        linear: float | NDArray,
        quadratic: float | NDArray,
        floor: NDArray,
    ) -> None:
        """Minimize each row's loss plus Σ (linear x + ½ quadratic x²), in place."""
        coefficients = np.empty((2, *X.shape))
        coefficients[0] = linear
        coefficients[1] = quadratic
        coefficients /= self.unit**self.degree
        for entries, rows in self._entry_lists(block):
            newton.solve_rows(
                entries,
                X[rows],
                Y,
                coefficients[0, rows],
                coefficients[1, rows],
                floor.astype(float),
                self.degree,
                self.unit,
                self.least_fitted / self.unit,
            )

    def _entry_lists(self, block: PlainBlock) -> Iterator[tuple[Csr, slice]]:
        """Runs of rows, each with the entries that Newton's method must visit."""
        for V, rows in strips(block):
            height, width = V.shape
            indices = np.tile(np.arange(width, dtype=np.int32), height)
            yield (width * np.arange(height + 1), indices, V.reshape(-1)), rows
