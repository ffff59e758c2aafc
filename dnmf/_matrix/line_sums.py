"""Sums over V's lines as they are read: how ‖V‖² is spread, and which rows are empty."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._block_protocol import BlockOfRows
from dnmf._errors import warn

_FEW = 10
_NEARLY_ALL = 0.99


@dataclass(frozen=True)
class LineSquares:
    """The sums of squares of the largest rows, and of all columns."""

    rows: Counter[int]  # only the largest
    columns: NDArray

    @classmethod
    def of(cls, first: int, rows: NDArray, columns: NDArray) -> Self:
        return cls(Counter({first + k: square for k, square in _largest(rows)}), columns)

    def __add__(self, other: "LineSquares") -> "LineSquares":
        rows = Counter(dict((self.rows + other.rows).most_common(_FEW + 1)))
        return LineSquares(rows, self.columns + other.columns)

    def dominant(self, rows: int) -> list[tuple[list[int], float]]:
        """The few rows and columns that hold nearly all of ‖V‖², if any do, and their share."""
        total = self.columns.sum()
        return [
            _few(self.rows.most_common(), total, rows),
            _few(_largest(self.columns), total, len(self.columns)),
        ]


def _largest(squares: NDArray) -> list[tuple[int, float]]:
    top = np.argpartition(-squares, min(_FEW, len(squares) - 1))[: _FEW + 1]
    return sorted(((int(k), squares[k]) for k in top if squares[k]), key=lambda each: -each[1])


def _few(largest: Sequence[tuple[int, float]], total: float, count: int) -> tuple[list[int], float]:
    """The few lines that hold nearly all of the total, and their share.

    A smaller line is named too if it would in turn hold nearly all of the rest.
    """
    squares = np.array([square for _, square in largest[:-1]][: count // 2])
    left = total - np.cumsum(squares)
    enough = left <= (1 - _NEARLY_ALL) * total
    if not enough.any():
        return [], 0.0
    stands_out = squares * (1 - _NEARLY_ALL) >= np.maximum(
        left, [s for _, s in largest[1:]][: len(left)]
    )
    last = max([int(enough.argmax()), *np.flatnonzero(stands_out)])
    return [line for line, _ in largest[: last + 1]], 1 - left[last] / total


@dataclass(frozen=True)
class EmptyRows:
    """Counts the empty rows in some blocks.

    Blocks of columns only tell in which rows they are zero.
    """

    count: int = 0
    mask: NDArray | None = None

    @classmethod
    def of(cls, block: BlockOfRows) -> Self:
        is_across = block.place.transposed
        is_empty = block.line_sizes(is_across)[0] == 0
        return cls(mask=is_empty) if is_across else cls(int(is_empty.sum()))

    def __add__(self, other: "EmptyRows") -> "EmptyRows":
        masks = [each.mask for each in (self, other) if each.mask is not None]
        return EmptyRows(self.count + other.count, np.all(masks, axis=0) if masks else None)

    def warn(self, n: int) -> None:
        if count := self.count if self.mask is None else int(self.mask.sum()):
            warn(
                f"{count:,} of the {n:,} rows of the prepared matrix are empty. They stay, with "
                "zeros in W. To drop them choose other rows, or keep more columns."
            )
