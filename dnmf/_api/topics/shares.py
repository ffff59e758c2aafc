"""The topics' shares of each row, and their means over groups of rows."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._matrix.factors import slabs
from dnmf._matrix.leaders import Leaders, Ranking
from dnmf._types import Array, Json


def sizes_of(H: Array, settings: Json) -> NDArray:
    """The size of each row of H, which makes W's columns comparable.

    Under KL it is the sum, so that W holds expected counts. Otherwise it is the length.
    """
    power = 1 if settings.get("loss") == "kl" else 2
    total: Any = sum(np.power(slab, power, dtype=float).sum(axis=0) for _, slab in slabs(H.T))
    return total ** (1 / power)


def row_shares(rows: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
    """These rows of W as shares that sum to 1, and which of them are not all zero."""
    shares = rows * (sizes / (sizes.max() or 1)).astype(rows.dtype)
    totals = shares.sum(axis=1)
    has_topics = totals > 0
    shares /= np.where(has_topics, totals, 1)[:, None]
    return shares, has_topics


def shares_between(
    W: Array, sizes: NDArray, first: int, stop: int
) -> Iterator[tuple[slice, NDArray, NDArray]]:
    """The `row_shares` of these rows, a few at a time, each with its place among them."""
    for at, rows in slabs(W[first:stop]):
        yield slice(at, at + len(rows)), *row_shares(rows, sizes)


class GroupMeans:
    """Each topic's mean share in groups of rows. A row that has no topic at all is left out."""

    def __init__(self, r: int) -> None:
        self.numbers: dict[Hashable, int] = {}  # of the groups, by their keys
        self._sums = np.zeros((0, r))
        self._counted = np.zeros(0)
        self._rows = np.zeros(0, np.int64)

    def number_of(self, key: Hashable) -> int:
        return self.numbers.setdefault(key, len(self.numbers))

    def add(self, groups: NDArray, shares: NDArray, has_topics: NDArray) -> None:
        """Add rows, each to the group of its number."""
        if more := len(self.numbers) - len(self._sums):
            self._sums = np.pad(self._sums, ((0, more), (0, 0)))
            self._counted = np.pad(self._counted, (0, more))
            self._rows = np.pad(self._rows, (0, more))
        present, places = np.unique(groups, return_inverse=True)
        members = sp.csc_array((np.ones(len(groups)), places, np.arange(len(groups) + 1)))
        self._sums[present] += members @ shares
        self._counted[present] += members @ has_topics
        self._rows[present] += np.bincount(places)

    def of(self, keys: list[Any]) -> tuple[NDArray, NDArray]:
        """The groups × topics means of these groups, and how many rows each has."""
        numbers = [self.numbers[key] for key in keys]
        with np.errstate(invalid="ignore"):
            return self._sums[numbers] / self._counted[numbers, None], self._rows[numbers]


@dataclass(frozen=True)
class Usage:
    """How all rows together use each topic."""

    rows: int  # that have any topic
    shares: NDArray  # the mean over those
    deviations: NDArray  # of their shares
    column_sums: NDArray  # of W
    effective_rows: NDArray  # (Σw²)² / Σw⁴: among how many equal rows its ‖w‖² might be divided
    rankings: list[Ranking]

    @classmethod
    def of(cls, W: Array, sizes: NDArray, leading: int = 1) -> Self:
        """Read W once, and keep so many `leading` rows of each topic."""
        leaders = Leaders(leading, len(sizes))
        sums = np.zeros((5, len(sizes)))
        count = 0
        for first, rows in slabs(W):
            leaders.add(first, rows)
            shares, has_topics = row_shares(rows, sizes)
            count += int(np.count_nonzero(has_topics))
            squares = np.square(rows, dtype=float)
            sums[:4] += [X.sum(axis=0, dtype=float) for X in (shares, shares**2, rows, squares)]
            sums[4] += np.einsum("ij,ij->j", squares, squares)
        means, mean_squares = sums[:2] / max(count, 1)
        deviations = np.sqrt(np.maximum(mean_squares - means**2, 0))
        effective_rows = sums[3] ** 2 / np.where(sums[4] > 0, sums[4], 1)
        return cls(count, means, deviations, sums[2], effective_rows, leaders.rankings())
