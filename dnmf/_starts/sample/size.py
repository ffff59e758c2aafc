"""Whether a fit starts from a sample, how large that is, and what memory it takes.

Sizes alone decide.
"""

from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from dnmf._engine.memory import Capacity, Memory
from dnmf._engine.plan import Plan, pass_seconds, plan_has_room
from dnmf._factors import Side
from dnmf._matrix.base import Layout, Matrix
from dnmf._matrix.observed import Observed
from dnmf._session.model import OVERSAMPLING, Model
from dnmf._starts.constants import Greedy, OnTheCluster, Race, Room, Size, Text
from dnmf._types import MemoryLimit
from dnmf._workers.resources import memory_budget, usable


@dataclass(frozen=True)
class SampleSize:
    """How large a sample of V is.

    Sizes are costs. A row costs its number of entries, plus `Size.SOLVE_COST` r for its solve.
    """

    is_for_text: ClassVar[bool] = False  # whether it is fitted from greedily picked terms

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
        return self.entries + Size.SOLVE_COST * self.r * self.shape[0]

    @property
    def wanted_cost(self) -> float:
        """The cost of the sample that one start should have, if memory allows."""
        n, m = self.shape
        total = self.total_cost
        least = self.r * max(
            Size.COST, Size.ROWS * total / n, Size.ENTRIES_IN_A_COLUMN * m * self.layout.sparse
        )
        if total < Size.NEARLY_ALL * least:
            return total
        return min(max(total / Size.SHARE_OF_A_HUGE_V, least), Size.MOST_TIMES_THE_LEAST * least)

    @property
    def _cost_bytes(self) -> int:
        if self.has_entry_weights:
            return 2 * (self.itemsize + 4)
        return self.itemsize + 4 * self.layout.sparse

    @property
    def _affordable_cost(self) -> float:
        return Room.SHARE * self.memory / self._cost_bytes

    @property
    def budget_cost(self) -> float:
        """The cost of the sample that is used."""
        return min(self.multiple * self.wanted_cost, self.total_cost, self._affordable_cost)

    @property
    def is_like_text(self) -> bool:
        """Whether V is sparse, with most columns too rare to decide anything."""
        return self.layout.sparse and self.shape[1] >= Size.RARE_COLUMNS * self.r

    @property
    def start_rank(self) -> int:
        """The rank at which the sample is fitted.

        A sample of text is too small to tell which of the weakest components to keep. So a few more
        go through the first pass, and are merged away by their weights in all of V.
        """
        spare = min(-(-self.r // Size.COMPONENTS_FOR_A_SPARE), OVERSAMPLING) * (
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
    def sampled_entries(self) -> int:
        """About how many entries those rows store."""
        return self.entries * self.rows // self.shape[0]

    @property
    def is_many_samples(self) -> bool:
        return self.total_cost >= max(Size.LEAST_SAMPLES_IN_V * self.wanted_cost, Size.LEAST_LARGE)

    @property
    def is_large(self) -> bool:
        """Whether V is so much larger than its sample that sampling pays."""
        return self.is_many_samples and self.rows >= Size.LEAST_ROWS_TO_PAY * self.r

    @property
    def is_worth_a_race(self) -> bool:
        """Whether a V that is not large should still have rival starts."""
        return (
            self.total_cost * self.r >= Race.LEAST_WORK
            and self.wanted_cost <= self._affordable_cost
        )

    @property
    def allowance(self) -> float:
        """The work that the race may do, in passes over V."""
        if self.is_large:
            return Race.PASSES_OVER_A_LARGE_V
        is_whole = self.wanted_cost == self.total_cost
        return Race.PASSES_OVER_A_SMALL_V if is_whole else Race.PASSES_OVER_A_MIDDLING_V

    @property
    def widest(self) -> int:
        """The highest rank at which the sample is fitted."""
        return 2 * self.r

    @property
    def columns(self) -> int:
        """How many of the sample's columns are fitted, at most."""
        return self.shape[1]

    @property
    def fitting_seconds(self) -> float:
        """The rough time of the sample's fit on one core."""
        layout = Layout((self.rows, self.columns), False, self.sampled_entries, self.layout.sparse)
        passes = OnTheCluster.PASSES_ON_TEXT if self.is_for_text else OnTheCluster.PASSES
        return passes * pass_seconds(layout, self.widest)

    def is_fitted_on_the_workers(self, plan: Plan) -> bool:
        """Only `fit` asks for that, and only if the workers solve W."""
        are_solves_there = (
            plan.capacity.workers and plan.demand.may_be_sliced and plan.home != "client"
        )
        return bool(are_solves_there) and self.fitting_seconds > OnTheCluster.LEAST_SECONDS

    def may_stay_on_the_workers(self, plan: Plan) -> bool:
        """Whether the client can do without the sample's rows, if the workers can read them."""
        has_room = self.gathered_bytes <= OnTheCluster.ROOM * usable(plan.capacity.worker_budget)
        needs_no_race = self.is_for_counts or (self.is_for_text and has_room)
        is_drawn_by_rows = self.layout.sparse and not self.is_across
        return is_drawn_by_rows and needs_no_race and self.is_fitted_on_the_workers(plan)

    @property
    def _lines_bytes(self) -> int:
        """What the sample's entries take, with their working copies."""
        return Room.COPIES * self._cost_bytes * self.sampled_entries

    def bytes_on_the_client(self, plan: Plan) -> int:
        """What the client of a cluster is expected to hold. `needs` is a bound on it."""
        if not plan.demand.start.total or self.may_stay_on_the_workers(plan):
            return 0
        return self._lines_bytes + self.needs.terms["factors of the sample"]

    @property
    def gathered_bytes(self) -> int:
        """What one worker holds while it draws the sample, or picks terms from all of it."""
        if not self.is_for_text:
            return self._lines_bytes
        probes = Room.COPIES * Greedy.PROBES * self.shape[1]
        factors = (self.rows + Room.COPIES * self.columns) * self.widest
        return self._lines_bytes + max(probes, factors) * self.itemsize

    @property
    def needs(self) -> Memory:
        """What the start holds: the sample with its working copies, and one candidate's factors."""
        rows = Room.COPIES_OF_ITS_ROWS_FACTOR * self.rows
        rows += Room.COPIES_OF_THE_OTHER_FACTOR * self.columns
        return Memory(
            {
                "sample": int(Room.COPIES * self.drawn_cost * self._cost_bytes),
                "factors of the sample": rows * self.widest * self.itemsize,
            }
        )


@dataclass(frozen=True)
class TextSampleSize(SampleSize):
    """The size of a sample of text.

    Only its leading columns are fitted, so V's width is no matter.
    """

    is_for_text = True

    @property
    def side(self) -> Side:
        n, m = self.layout.user_shape
        return "W" if m <= Text.MOST_TERMS_FOR_A_DOCUMENT * n else "H"

    @property
    def is_like_text(self) -> bool:
        return True

    @property
    def wanted_cost(self) -> float:
        """It does not grow with a huge V, since more rows of text lead to no better fit."""
        n = self.shape[0]
        rows = max(
            min(Text.WANTED_ROWS * self.r, Size.MOST_SHARE * n),
            Text.FEW_ROWS * self.r,
            Text.LEAST_ROWS,
        )
        return self.total_cost * (1 if n < Size.NEARLY_ALL * rows else rows / n)

    @property
    def _affordable_cost(self) -> float:
        n = self.shape[0]
        widest = _picks_for(self.r + Text.MOST_SPARES)
        row_bytes = Room.COPIES * (self.entries / n * self._cost_bytes + widest * self.itemsize)
        return Room.FOR_ROWS_OF_TEXT * self.memory / row_bytes * self.total_cost / n

    @property
    def is_large(self) -> bool:
        return self.is_many_samples and self.rows >= Text.TOO_FEW_ROWS * self.r

    @property
    def start_rank(self) -> int:
        return min(super().start_rank, self.r + Text.MOST_SPARES)

    @property
    def widest(self) -> int:
        return _picks_for(self.start_rank)

    @property
    def columns(self) -> int:
        affordable = int(Room.FOR_COLUMNS_OF_TEXT * self.memory / (self.widest * self.itemsize))
        columns = max(min(Text.MOST_COLUMNS, affordable), Text.LEAST_COLUMNS * self.r)
        return min(columns, self.shape[1])


def _picks_for(rank: int) -> int:
    return round(Text.PICKS * rank) + Text.MORE_PICKS


def size_for_a_fit(V: Matrix, r: int, model: Model, memory_limit: MemoryLimit) -> SampleSize:
    """The size of a sample, whose kind tells how it will be fitted.

    On a small V at a low rank, a race is cheap and ends a little better than a greedy start.
    """
    size = SampleSize.of(V, r, model.dtype, memory_limit)
    if model.is_of_counts and size.is_large:
        multiple = min(
            Size.TIMES_FOR_COUNTS, max(Size.MOST_SHARE * size.total_cost / size.wanted_cost, 1)
        )
        return replace(size, multiple=multiple, is_for_counts=True)
    n, m = size.shape
    is_thin = size.entries <= Text.MOST_DENSITY * n * m and m >= Text.LEAST_TERMS * r
    if not (model.has_gram_form and V.layout.sparse and (is_thin or size.is_like_text)):
        return size
    of_text = TextSampleSize(*(getattr(size, each.name) for each in fields(size)))
    return of_text if of_text.is_large or r >= Race.HIGH_RANK else size


def sample_has_room_under(size: SampleSize, model: Model, limit: int) -> bool:
    """Whether this sample has enough rows under that memory limit, and its fits have room."""
    size = replace(size, memory=usable(limit))
    lines = size.shape[0]
    columns = size.columns
    if size.rows < min(2 * size.start_rank, lines):  # twice, since rows differ in cost
        return False
    is_sparse = size.layout.sparse or size.has_entry_weights or bool(model.missing)
    layout = Layout((size.rows, columns), False, size.sampled_entries, is_sparse, in_memory=True)
    widest = size.r
    if model.has_gram_form:  # the race, with the default solver
        model = Model.plain(model.loss, model.dtype)
        widest = max(min(size.widest, columns), size.r)
    demand = model.demand([widest])
    return plan_has_room(layout, demand, Capacity(threads=1, budget=limit))
