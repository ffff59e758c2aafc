"""The topics' shares of each row, and how all rows together use them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.factors import slabs
from dnmf._matrix.leaders import Leaders, Ranking
from dnmf._types import Array, Json
from dnmf._workers.maps import one_ahead


def sizes_of(H: Array, settings: Json) -> NDArray:
    """The size of each row of H, which makes W's columns comparable.

    Under KL it is the sum, so that W holds expected counts. Otherwise it is the length.
    """
    power = 1 if settings.get("loss") == "kl" else 2
    total: Any = sum(np.power(slab, power, dtype=float).sum(axis=0) for _, slab in slabs(H.T))
    return total ** (1 / power)


class Slab(NamedTuple):
    """Some rows of W, from `first` on."""

    first: int
    rows: NDArray
    shares: NDArray  # which sum to 1 in each row that has any topic
    has_topics: NDArray


class SumOverRows(Protocol):
    def add(self, slab: Slab) -> None: ...


def read_shares(W: Array, sizes: NDArray, *sums: SumOverRows) -> None:
    """Read W once, and give all its rows to each of these, in order."""
    with one_ahead(_slabs_with_shares(W, sizes)) as all_slabs:
        for slab in all_slabs:
            for each in sums:
                each.add(slab)


def _slabs_with_shares(W: Array, sizes: NDArray) -> Iterator[Slab]:
    scales = (sizes / (sizes.max() or 1)).astype(W.dtype)
    for first, rows in slabs(W):
        shares = rows * scales
        totals = np.einsum("ij->i", shares)
        shares /= np.where(totals > 0, totals, 1)[:, None]
        yield Slab(first, rows, shares, totals > 0)


@dataclass(frozen=True)
class Usage:
    """How all rows together use each topic."""

    rows: int  # how many have any topic
    shares: NDArray  # each topic's mean share of those rows
    deviations: NDArray  # of their shares
    column_sums: NDArray  # of W
    column_squares: NDArray
    rankings: list[Ranking]


def usage_of(W: Array, sizes: NDArray, leading: int = 1, *also: SumOverRows) -> Usage:
    """Read W once, and keep so many `leading` rows of each topic."""
    sums = _UsageSums(Leaders(leading, len(sizes)), np.zeros((4, len(sizes))))
    read_shares(W, sizes, sums, *also)
    means, mean_squares = sums.totals[:2] / max(sums.rows, 1)
    deviations = np.sqrt(np.maximum(mean_squares - means**2, 0))
    column_sums, column_squares = sums.totals[2:]
    return Usage(sums.rows, means, deviations, column_sums, column_squares, sums.leaders.rankings())


@dataclass
class _UsageSums:
    leaders: Leaders
    totals: NDArray  # the sums and the squares of the shares, and then those of W
    rows: int = 0

    def add(self, slab: Slab) -> None:
        self.leaders.add(slab.first, slab.rows)
        self.rows += int(np.count_nonzero(slab.has_topics))
        for at, X in ((0, slab.shares), (2, slab.rows)):
            self.totals[at] += np.einsum("ij->j", X)
            self.totals[at + 1] += np.einsum("ij,ij->j", X, X)
