"""Whether a fit starts from a sample, and from how large a one. Sizes alone decide."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dnmf._engine.machine import memory_budget
from dnmf._engine.memory import usable
from dnmf._factors import Side
from dnmf._matrix.base import Layout, Matrix
from dnmf._matrix.observed import Observed
from dnmf._session.model import OVERSAMPLING
from dnmf._types import MemoryLimit

SOLVE_COST = 1.5  # of a row, in entries for each component
_LEAST_LARGE = 8e6  # costs; under this a pass takes a few milliseconds
_LEAST_FOR_A_RACE = 5e5  # costs times r; under this the time is Python's
_SHARE_OF_MEMORY = 1 / 12
# What a sample should have at least, for each component:
_LEAST_COST = 60_000
_LEAST_ROWS = 100
_LEAST_ENTRIES_IN_A_COLUMN = 1.25  # of a sparse V
_SHARE_OF_A_HUGE_V = 25  # one part in so many, up to four times the least sample
# What it holds while it is fitted:
_COPIES_OF_THE_SAMPLE = 4
_COPIES_OF_ITS_ROWS_FACTOR = 4
_COPIES_OF_THE_OTHER_FACTOR = 8


@dataclass(frozen=True)
class SampleSize:
    """How large a sample of V is.

    Sizes are costs. A row costs its number of entries, plus `SOLVE_COST` r for its solve.
    """

    layout: Layout
    entries: int
    r: int
    itemsize: int
    memory: int  # that is usable under the limit
    limit: MemoryLimit = None  # the user's
    multiple: float = 1  # of the size that one start wants
    has_entry_weights: bool = False  # which are sampled beside the entries
    is_for_counts: bool = False  # of a fit under KL, where a rare column counts as much as any

    @classmethod
    def of(cls, V: Matrix, r: int, dtype: np.dtype, memory_limit: MemoryLimit) -> Self:
        memory = usable(memory_budget(memory_limit))
        size = cls(V.layout, V.layout.entries, r, dtype.itemsize, memory, memory_limit)
        if isinstance(V, Observed) and V.has_entry_weights:
            return replace(size, entries=V.most_entries, has_entry_weights=True)
        return size

    @property
    def side(self) -> Side:
        """The factor whose rows are sampled: that on V's longer side."""
        return "W" if self.layout.user_shape[0] >= self.layout.user_shape[1] else "H"

    @property
    def is_across(self) -> bool:
        """Whether V's blocks cut across the sampled rows, so that none holds a whole one."""
        return self.side != self.layout.partitioned

    @property
    def shape(self) -> tuple[int, int]:
        """V's shape, with the sampled side first."""
        n, m = self.layout.user_shape
        return (n, m) if self.side == "W" else (m, n)

    @property
    def total_cost(self) -> float:
        """The cost of all of V."""
        return self.entries + SOLVE_COST * self.r * self.shape[0]

    @property
    def wanted_cost(self) -> float:
        """The cost of the sample that one start should have, if memory allows."""
        n, m = self.shape
        total = self.total_cost
        least = self.r * max(
            _LEAST_COST,
            _LEAST_ROWS * total / n,
            _LEAST_ENTRIES_IN_A_COLUMN * m * self.layout.sparse,
        )
        return (
            total if total < 1.5 * least else min(max(total / _SHARE_OF_A_HUGE_V, least), 4 * least)
        )

    @property
    def _cost_bytes(self) -> int:
        if self.has_entry_weights:
            return 2 * (self.itemsize + 4)
        return self.itemsize + 4 * self.layout.sparse

    @property
    def _affordable_cost(self) -> float:
        return _SHARE_OF_MEMORY * self.memory / self._cost_bytes

    @property
    def budget_cost(self) -> float:
        """The cost of the sample that is used."""
        return min(self.multiple * self.wanted_cost, self.total_cost, self._affordable_cost)

    @property
    def is_like_text(self) -> bool:
        """Whether V is sparse, with most columns too rare to decide anything."""
        return self.layout.sparse and self.shape[1] >= 100 * self.r

    @property
    def start_rank(self) -> int:
        """The rank at which the sample is fitted.

        A sample of text is too small to tell which of the weakest components to keep. So a few more
        go through the first pass, and are merged away by their weights in all of V.
        """
        spare = min(-(-self.r // 5), OVERSAMPLING) * (
            self.is_like_text and self.budget_cost < self.total_cost
        )
        return min(self.r + spare, self.shape[1])

    @property
    def drawn_cost(self) -> float:
        """The cost to draw. It exceeds `budget_cost` while V's entries are only an estimate."""
        return (
            replace(self, entries=4 * self.entries).budget_cost * 1.5
            if self.layout.is_estimate
            else self.budget_cost
        )

    @property
    def rows(self) -> int:
        """About how many rows the sample has."""
        return round(self.shape[0] * self.budget_cost / self.total_cost)

    @property
    def is_many_samples(self) -> bool:
        return self.total_cost >= max(3 * self.wanted_cost, _LEAST_LARGE)

    @property
    def is_large(self) -> bool:
        """Whether V is so much larger than its sample that sampling pays."""
        return self.is_many_samples and self.rows >= 20 * self.r

    @property
    def is_worth_a_race(self) -> bool:
        """Whether a V that is not large should still have rival starts."""
        return (
            self.total_cost * self.r >= _LEAST_FOR_A_RACE
            and self.wanted_cost <= self._affordable_cost
        )

    @property
    def allowance(self) -> float:
        """The work that the race may do, in passes over V."""
        return 2.0 if self.is_large else 24.0 if self.wanted_cost == self.total_cost else 12.0

    @property
    def widest(self) -> int:
        """The highest rank at which the sample is fitted."""
        return 2 * self.r

    @property
    def columns(self) -> int:
        """How many of the sample's columns are fitted, at most."""
        return self.shape[1]

    @property
    def nbytes(self) -> int:
        """The bytes of the sample, its working copies, and one candidate's factors."""
        rows = _COPIES_OF_ITS_ROWS_FACTOR * self.rows + _COPIES_OF_THE_OTHER_FACTOR * self.columns
        factors = rows * self.widest * self.itemsize
        return int(_COPIES_OF_THE_SAMPLE * self.drawn_cost * self._cost_bytes + factors)
