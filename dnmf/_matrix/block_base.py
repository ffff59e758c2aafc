"""What dense and sparse blocks share: their place in V, and the checks of their entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from dnmf._errors import BadEntryError, InputError
from dnmf._matrix.fill_values import FillValues

MISSING_REMEDY = 'Fill in missing values, or leave them out with missing="nan" (--missing nan)'
NEGATIVE_REMEDY = (
    "NMF needs V ≥ 0: use data that is not centred, or for noise around zero pass "
    "allow_negative=True (--allow-negative)"
)
Bad = tuple[float, int, int]  # an entry that cannot be fitted, with its row and column
# Waits until the rows of a shared sum below this one are free, and lets go of the earlier ones.
Reach = Callable[[int], None]
STRIPES = 32  # in which a block adds to a shared sum, so that as many threads can add at once


@dataclass(frozen=True)
class Place:
    """Where a block lies. A matrix that is read by columns is `transposed`."""

    first: int
    shape: tuple[int, int]  # of the whole matrix, as it is read
    transposed: bool
    column: int = 0
    fill: FillValues | None = None
    # The numbers that its rows, and its columns, have in the user's V if some are left out.
    user_numbers: tuple[Any, Any] = (None, None)

    @property
    def steps(self) -> tuple[int, int]:
        """What a row and a column each add to a position in the user's V, counted row by row."""
        return (1, self.shape[0]) if self.transposed else (self.shape[1], 1)

    def in_v(self, i: int, j: int) -> tuple[int, int]:
        """The row and column that an entry of the block has in the user's V."""
        row, column = (
            int(at if numbers is None else numbers[at])
            for at, numbers in zip(
                (self.first + i, self.column + j), self.user_numbers, strict=True
            )
        )
        return (column, row) if self.transposed else (row, column)

    def refuse(self, value: float, i: int, j: int) -> InputError:
        row, column = self.in_v(i, j)
        if np.isnan(value):
            problem = (
                f"a missing cell (NaN, or {self.fill})" if self.fill else "a masked cell or NaN"
            )
            remedy = MISSING_REMEDY
        elif value == 0:
            problem = "a zero"
            remedy = "A loss with β ≤ 0 needs V > 0: add a small constant"
        elif np.isinf(value):
            problem = "an infinite entry"
            remedy = "Remove it, or use float64 if it is only large"
        else:
            problem = f"a negative entry, {value:g},"
            remedy = NEGATIVE_REMEDY
        return BadEntryError(f"V has {problem} at row {row}, column {column}. {remedy}.")


def first_bad_position(values: NDArray, signed: bool) -> int | None:
    valid = np.isfinite(values) & (signed | (values >= 0))
    return None if valid.all() else int(np.argmin(valid))


class PlainRows:
    """What the blocks that are held by rows share. `BlockOfRows` describes their methods."""

    place: Place

    def by_rows(self) -> Self:
        return self

    def take_weights(self, chosen: NDArray, across: bool = False) -> None:
        """Give None, since a plain block has no weights."""


def contiguous(values: NDArray, dtype: np.dtype) -> NDArray:
    """The values in this dtype and in C order, copied only if need be."""
    with np.errstate(over="ignore"):  # the survey reports what overflowed, with its place
        return np.ascontiguousarray(values, dtype)


def checksum_of(*arrays: NDArray) -> int:
    crc = 0
    for array in arrays:
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        data.flags.writeable = False
        crc = google_crc32c.extend(crc, data)
    return crc
