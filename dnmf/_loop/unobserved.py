"""A row of a factor that no observed entry decides becomes the mean of the others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Side, Sums
from dnmf._kernels.entrywise import column_sums
from dnmf._loop.problem import Problem
from dnmf._requests import Factor, Routine, UpdateRows


def fill_unobserved(
    problem: Problem, side: Side, X: Factor, mean: Callable[[], NDArray] | None = None
) -> Routine[Factor]:
    """Give X with the `mean`, or that of its other rows, in the rows that no entry decides."""
    coverage = problem.survey.coverage
    if coverage is None or not len(coverage.empty[side]):
        return X
    empty = coverage.empty[side]
    if mean is None:
        ((_, sums),) = yield [UpdateRows(side, _SumOthers(empty), X)]
    row = mean() if mean else sums["sums"] / (problem.survey.rows(side) - len(empty))
    fill = _Fill(empty, row, problem.fixed_count if side == "H" else 0)
    ((X, _),) = yield [UpdateRows(side, fill, X)]
    return X


def _within(rows: NDArray, first: int, count: int) -> NDArray:
    return rows[slice(*np.searchsorted(rows, [first, first + count]))] - first


@dataclass(frozen=True)
class _SumOthers:
    """Sums the columns of the rows that are not empty."""

    empty: NDArray
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return {"sums": column_sums(np.delete(own[0], _within(self.empty, first, len(own[0])), 0))}


@dataclass(frozen=True)
class _Fill:
    """Makes the same rows, with `row` in the empty ones."""

    empty: NDArray
    row: NDArray
    fixed: int

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.row)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        out[0][...] = own[0]
        out[0][_within(self.empty, first, len(own[0])), self.fixed :] = self.row[self.fixed :]
        return {}
