"""Whether a fit starts from a sample, and from how large a one. Sizes alone decide."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dnmf._engine.plan import usable
from dnmf._engine.resources import memory_budget
from dnmf._loop.starts import OVERSAMPLING
from dnmf._matrix.base import Layout, Matrix
from dnmf._matrix.observed import Observed
from dnmf._requests import Side
from dnmf._types import MemoryLimit

_LEAST_LARGE = 8e6  # costs; under this a pass takes a few milliseconds
_LEAST_FOR_A_RACE = 5e5  # costs times r; under this the time is Python's
_SHARE_OF_MEMORY = 1 / 12


@dataclass(frozen=True)
class SampleSize:
    """In costs: a row costs its entries and its solve, which counts as 1.5 r more."""

    V: Layout
    entries: int
    r: int
    itemsize: int
    memory: int
    limit: MemoryLimit = None  # the user's
    multiple: float = 1  # of the size that one start wants
    has_entry_weights: bool = False  # which are sampled beside the entries

    @classmethod
    def of(cls, V: Matrix, r: int, dtype: np.dtype, memory_limit: MemoryLimit) -> Self:
        memory = usable(memory_budget(memory_limit))
        size = cls(V.layout, V.layout.entries, r, dtype.itemsize, memory, memory_limit)
        if isinstance(V, Observed) and V.has_entry_weights:
            return replace(size, entries=V.most_entries, has_entry_weights=True)
        return size

    @property
    def side(self) -> Side:
        """V's longer side is sampled."""
        return "W" if self.V.user_shape[0] >= self.V.user_shape[1] else "H"

    @property
    def is_across(self) -> bool:
        return self.side != self.V.partitioned

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.V.shape), min(self.V.shape)

    @property
    def total(self) -> float:
        return self.entries + 1.5 * self.r * self.shape[0]

    @property
    def wanted(self) -> float:
        """Enough rows for each component and enough entries for each column; for a huge V, more."""
        (n, m), total = self.shape, self.total
        least = self.r * max(60_000, 100 * total / n, 1.25 * m * self.V.sparse)
        return total if total < 1.5 * least else min(max(total / 25, least), 4 * least)

    @property
    def _cost_bytes(self) -> int:
        if self.has_entry_weights:
            return 2 * (self.itemsize + 4)
        return self.itemsize + 4 * self.V.sparse

    @property
    def _affordable(self) -> float:
        return _SHARE_OF_MEMORY * self.memory / self._cost_bytes

    @property
    def budget(self) -> float:
        return min(self.multiple * self.wanted, self.total, self._affordable)

    @property
    def is_like_text(self) -> bool:
        """Sparse, with most columns too rare to decide anything."""
        return self.V.sparse and self.shape[1] >= 100 * self.r

    @property
    def start_rank(self) -> int:
        """A sample of such a V is too small to tell which of the weakest components to keep.
        So a few more go through the first pass, and are merged away by their weights in all of V.
        """
        spare = min(-(-self.r // 5), OVERSAMPLING) * (
            self.is_like_text and self.budget < self.total
        )
        return min(self.r + spare, self.shape[1])

    @property
    def drawn(self) -> float:
        """A Dask array's entries are an estimate until they have been counted."""
        return (
            replace(self, entries=4 * self.entries).budget * 1.5
            if self.V.is_estimate
            else self.budget
        )

    @property
    def rows(self) -> int:
        return round(self.shape[0] * self.budget / self.total)

    @property
    def is_large(self) -> bool:
        return self.total >= max(3 * self.wanted, _LEAST_LARGE) and self.rows >= 20 * self.r

    @property
    def is_worth_a_race(self) -> bool:
        return self.total * self.r >= _LEAST_FOR_A_RACE and self.wanted <= self._affordable

    @property
    def allowance(self) -> float:
        """For the race, in passes over V."""
        return 2.0 if self.is_large else 24.0 if self.wanted == self.total else 12.0

    @property
    def nbytes(self) -> int:
        """The sample, its working copies, and the factors of one candidate at rank 2r."""
        factors = (4 * self.rows + 8 * self.shape[1]) * 2 * self.r * self.itemsize
        return int(4 * self.drawn * self._cost_bytes + factors)
