"""Blocks of a dense V. `BlockOfRows` says what their methods do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr, Sums, add_sums
from dnmf._kernels import survey
from dnmf._kernels.entrywise import inner
from dnmf._matrix.block_base import (
    STRIPES,
    Bad,
    Place,
    PlainRows,
    Reach,
    checksum_of,
    contiguous,
    first_bad_position,
)
from dnmf._matrix.line_sums import LineSquares

_STRIP_ENTRIES = 1 << 18  # of a residual at a time


@dataclass(frozen=True)
class DenseBlock(PlainRows):
    """Dense rows in memory."""

    values: NDArray
    place: Place

    @classmethod
    def of(cls, stored: NDArray, dtype: np.dtype, place: Place) -> "DenseBlock":
        """A block of these values, uncopied if BLAS can read them. Fill values become NaN."""
        if place.fill:
            stored = stored.view(place.fill.true_dtype(stored.dtype))
        if place.fill and (missing := place.fill.cells(stored)).any():
            if dtype.kind != "f":
                raise place.refuse(np.nan, *np.argwhere(missing)[0])
            stored = np.where(missing, np.nan, stored)
        is_usable = stored.flags.aligned and min(stored.strides) == stored.itemsize
        return cls(
            stored if is_usable and stored.dtype == dtype else contiguous(stored, dtype), place
        )

    @classmethod
    def alone(cls, values: NDArray, first: int = 0) -> "DenseBlock":
        """A block of floats that is part of no matrix."""
        return cls(
            np.ascontiguousarray(values), Place(first, (len(values), values.shape[1]), False)
        )

    def first_zero(self) -> tuple[int, int] | None:
        return None if self.values.all() else tuple(np.argwhere(self.values == 0)[0])

    def checksum(self) -> int:
        return checksum_of(self.values.T if self.values.flags.f_contiguous else self.values)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None:
        np.matmul(self.values, Y, out=out)

    def add_transposed_times(self, X: NDArray, out: NDArray, reach: Reach | None = None) -> None:
        stripes = np.linspace(0, len(out), STRIPES + 1 if reach else 2).astype(int)
        for first, stop in pairwise(stripes):
            product = self.values[:, first:stop].T @ X
            if reach:
                reach(stop)
            out[first:stop] += product

    def first_bad(self, signed: bool = False) -> Bad | None:
        if (at := first_bad_position(self.values, signed)) is None:
            return None
        return self.values.flat[at], *divmod(at, self.values.shape[1])

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        values = np.ascontiguousarray(self.values)
        place = self.place
        total, squares, nonzeros, bad = survey.totals(
            values.reshape(-1), -np.inf if signed else 0.0
        )
        if bad and (entry := self.first_bad(signed)):
            raise place.refuse(*entry)
        hashed = (
            survey.dense_digest(values, place.first, place.column, *place.steps) if digest else 0
        )
        across = np.zeros(place.shape[1])
        down = survey.dense_line_squares(values, across[place.column :])
        sums = {"sum": total, "squares": squares, "nonzeros": nonzeros, "digest": int(hashed)}
        return sums | {"lines": LineSquares.of(place.first, down, across)}

    def squared_error(self, X: NDArray, Y: NDArray, y_gram: NDArray) -> float:
        height = max(_STRIP_ENTRIES // len(Y), 1)
        error = 0.0
        Yt = Y.T.astype(np.float64)
        for i in range(0, len(X), height):
            residual = X[i : i + height].astype(np.float64) @ Yt
            residual -= self.values[i : i + height]
            error += inner(residual, residual)
        return error

    def row_squares(self, weights: NDArray) -> NDArray:
        """The squared entries times the matrix `weights`."""
        return np.square(self.values, dtype=np.float64) @ weights

    def export(self) -> NDArray:
        return self.values

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        """The sum of each row's entries to `power`, and their number; or `across` each column."""
        lines = self.values.T if across else self.values
        if power < 2:
            squares = lines.sum(axis=1, dtype=np.float64) if power else np.ones(len(lines))
        elif lines.flags.c_contiguous:
            squares = survey.row_squares(np.arange(len(lines) + 1) * lines.shape[1], lines.ravel())
        else:
            squares = np.einsum("ij,ij->i", lines, lines, dtype=np.float64)
        return np.stack([squares, np.full(len(lines), lines.shape[1])])

    def submatrix(self, rows: NDArray, columns: NDArray) -> "DenseBlock":
        return DenseBlock.alone(self.take(rows)[:, np.flatnonzero(columns)], self.place.first)

    def take(self, chosen: NDArray, across: bool = False) -> NDArray:
        """A copy of the rows that a mask picks, or `across` of such columns."""
        return self.values[:, chosen] if across else self.values[chosen]


@dataclass(frozen=True)
class PanelledBlock(PlainRows):
    """Dense rows too large to hold at once. Each use reads them again, some columns at a time."""

    panels: Callable[[], Iterator[DenseBlock]]
    place: Place
    nbytes = float("inf")

    def mapped(self, change: Callable[[DenseBlock], DenseBlock], place: Place) -> "PanelledBlock":
        """This block with a change applied to each panel.

        Panels that are left empty are dropped.
        """
        return PanelledBlock(
            lambda: (p for p in map(change, self.panels()) if p.values.size), place
        )

    def _each(self) -> Iterator[tuple[DenseBlock, slice]]:
        for panel in self.panels():
            yield panel, slice(panel.place.column, panel.place.column + panel.values.shape[1])

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None:
        out[...] = 0
        for panel, span in self._each():
            out += panel.values @ Y[span]

    def add_transposed_times(self, X: NDArray, out: NDArray, reach: Reach | None = None) -> None:
        for panel, span in self._each():
            if reach:
                reach(span.stop)
            panel.add_transposed_times(X, out[span])

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        return add_sums(panel.survey(digest, signed) for panel in self.panels())

    def squared_error(self, X: NDArray, Y: NDArray, y_gram: NDArray) -> float:
        return sum(panel.squared_error(X, Y[span], y_gram) for panel, span in self._each())

    def row_squares(self, weights: NDArray) -> NDArray:
        return np.sum([panel.row_squares(weights[span]) for panel, span in self._each()], axis=0)

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        sizes = [panel.line_sizes(across, power) for panel in self.panels()]
        return np.hstack(sizes) if across else np.sum(sizes, axis=0)

    def submatrix(self, rows: NDArray, columns: NDArray) -> "DenseBlock":
        return DenseBlock.alone(self.take(rows)[:, np.flatnonzero(columns)], self.place.first)

    def take(self, chosen: NDArray, across: bool = False) -> NDArray:
        return np.hstack(
            [p.take(chosen[span] if across else chosen, across) for p, span in self._each()]
        )
