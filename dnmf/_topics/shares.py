"""The topics' shares of each row, and how all rows together use them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import or_
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.mostly_zero import Gram
from dnmf._matrix.factors import sizes_of, slabs
from dnmf._matrix.leaders import Leaders, Ranking
from dnmf._results.record import Factorization
from dnmf._store.crew import Crew
from dnmf._store.lazy import LINES_IN_A_PART, part_of
from dnmf._types import Array
from dnmf._workers.phases import count_bytes

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


_ON_THE_FLOOR = 1e-6  # of a typical row; multiplicative steps leave an empty one just above zero


@dataclass(frozen=True)
class ShareScale:
    """How the entries of W become amounts that can be compared."""

    sizes: NDArray  # of the topics
    least: float = 0  # what a row's amounts must exceed in all, to have any topic

    @classmethod
    def of(cls, result: Factorization) -> Self:
        sizes = sizes_of(result.H, result.settings)
        # Least squares leaves an empty row at zero. Itakura-Saito allows no empty row.
        if result.settings.get("loss", "frobenius") in ("frobenius", "is"):
            return cls(sizes)
        return cls(sizes, _ON_THE_FLOOR * result.norm / math.sqrt(len(result.W)))


class Slab:
    """Some rows of W, from `first` on. Their shares sum to 1 in each row that has any topic."""

    def __init__(self, first: int, rows: NDArray, scale: ShareScale) -> None:
        self.first = first
        self.rows = rows
        unit = scale.sizes.max() or 1
        self.shares = rows * (scale.sizes / unit).astype(rows.dtype)
        totals = np.einsum("ij->i", self.shares)
        self.has_topics = totals > scale.least / unit
        self.shares /= np.where(self.has_topics, totals, np.inf)[:, None]


class SumOverRows(Protocol):
    """A sum over some consecutive rows of W, which can be joined with that over the next."""

    def add(self, slab: Slab) -> None: ...

    def __or__(self, later: Any) -> Self: ...


class Share(NamedTuple):
    """The rows from `first` to `stop`, with what it takes to read them."""

    W: Array
    table: "Table | None"
    first: int
    stop: int


def sum_over_rows(
    W: Array,
    scale: ShareScale,
    begins: Sequence[Callable[[Share], SumOverRows]],
    crew: Crew,
    table: "Table | None" = None,
) -> list[Any]:
    """Read W once, in spans that threads or workers share, and give the sums over all its rows.

    Each of the `begins` makes an empty sum for a span. It may read the columns of the `table` whose
    types have been asked for.
    """
    workers = crew.for_reading(W, table)
    shares = [
        Share(part_of(W, *span), table and table.part(*span), *span)
        for span in workers.spans(len(W), LINES_IN_A_PART)
    ]
    count_bytes(math.prod(W.shape) * W.dtype.itemsize)
    return workers.reduce(partial(_sums_of, scale, begins), shares, _joined, name="sum over W")


def _sums_of(
    scale: ShareScale, begins: Sequence[Callable[[Share], SumOverRows]], share: Share
) -> list[SumOverRows]:
    sums = [begin(share) for begin in begins]
    for first, rows in slabs(share.W, share.first, share.stop):
        slab = Slab(first, rows, scale)
        for each in sums:
            each.add(slab)
    return sums


def _joined(earlier: list[SumOverRows], later: list[SumOverRows]) -> list[SumOverRows]:
    return list(map(or_, earlier, later))


@dataclass(frozen=True)
class Usage:
    """How all rows together use each topic."""

    rows: int  # how many have any topic
    shares: NDArray  # each topic's mean share of those rows
    deviations: NDArray  # of their shares
    column_sums: NDArray  # of W
    column_squares: NDArray
    rankings: list[Ranking]


def usage_of(W: Array, scale: ShareScale, crew: Crew) -> Usage:
    """Read W once. Only the heaviest row of each topic is kept."""
    (sums,) = sum_over_rows(W, scale, [partial(UsageSums.empty, 1)], crew)
    return sums.usage()


def leading_rows(W: Array, k: int, crew: Crew, topics: Sequence[int]) -> list[Ranking]:
    """The k heaviest rows of each of these topics."""
    begin = partial(_LeadingRows.empty, k, list(topics))
    (sums,) = sum_over_rows(W, ShareScale(np.ones(W.shape[1])), [begin], crew)
    return sums.leaders.rankings()


@dataclass
class _LeadingRows:
    """The heaviest rows of some topics."""

    topics: list[int]
    leaders: Leaders

    @classmethod
    def empty(cls, k: int, topics: list[int], share: Share) -> Self:
        return cls(topics, Leaders(k, len(topics)))

    def add(self, slab: Slab) -> None:
        self.leaders.add(slab.first, slab.rows.take(self.topics, axis=1))

    def __or__(self, later: "_LeadingRows") -> Self:
        return replace(self, leaders=self.leaders | later.leaders)


@dataclass
class GramSums:
    """WᵀW, at the cost of W's non-zeros."""

    gram: Gram

    @classmethod
    def empty(cls, share: Share) -> Self:
        return cls(Gram(share.W.shape[1]))

    def add(self, slab: Slab) -> None:
        self.gram.add(np.require(slab.rows, requirements="W"))

    def __or__(self, later: "GramSums") -> Self:
        return type(self)(self.gram | later.gram)


@dataclass
class UsageSums:
    """The sums from which a `Usage` follows."""

    leaders: Leaders
    totals: NDArray  # the sums and the squares of the shares, and then those of W
    rows: int = 0

    @classmethod
    def empty(cls, leading: int, share: Share) -> Self:
        r = share.W.shape[1]
        return cls(Leaders(leading, r), np.zeros((4, r)))

    def add(self, slab: Slab) -> None:
        self.leaders.add(slab.first, slab.rows)
        self.rows += int(np.count_nonzero(slab.has_topics))
        for at, X in ((0, slab.shares), (2, slab.rows)):
            self.totals[at] += np.einsum("ij->j", X)
            self.totals[at + 1] += np.einsum("ij,ij->j", X, X)

    def __or__(self, later: "UsageSums") -> Self:
        leaders = self.leaders | later.leaders
        return type(self)(leaders, self.totals + later.totals, self.rows + later.rows)

    def usage(self) -> Usage:
        means, mean_squares = self.totals[:2] / max(self.rows, 1)
        deviations = np.sqrt(np.maximum(mean_squares - means**2, 0))
        column_sums, column_squares = self.totals[2:]
        rankings = self.leaders.rankings()
        return Usage(self.rows, means, deviations, column_sums, column_squares, rankings)
