"""What every kind of V offers: a description, places to cut it, and the blocks between the cuts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Side
from dnmf._matrix.block_base import Place
from dnmf._matrix.blocks import Block
from dnmf._matrix.fill_values import FillValues
from dnmf._matrix.sparse_block import broken_pointers
from dnmf._row_sets import own_part

Span = tuple[int, int]
_ALIGNMENT = 64  # rows: cuts here leave the solvers' tiles, and so their inner stops, unchanged
_POINTERS_AT_ONCE = 1 << 18

WHOLE = 1 << 62  # bytes: a block is never read in panels


@dataclass(frozen=True)
class Layout:
    """V as it is read. If that is by columns, `shape` is that of Vᵀ and `transposed` is set."""

    shape: tuple[int, int]
    transposed: bool
    entries: int  # how many are stored, which is all if V is dense
    sparse: bool
    chunk: tuple[int, int] = (1, 1)  # of dense V: what is decoded together
    chunk_bytes: int = 0  # that a reader holds beside its block
    in_memory: bool = False
    is_estimate: bool = False  # of `entries`

    @property
    def user_shape(self) -> tuple[int, int]:
        return self.shape[::-1] if self.transposed else self.shape

    @property
    def partitioned(self) -> Side:
        return "H" if self.transposed else "W"

    @property
    def broadcast(self) -> Side:
        return "W" if self.transposed else "H"

    def nbytes(self, itemsize: int) -> int:
        if self.sparse:
            return self.entries * (itemsize + 4) + 8 * self.shape[0]
        return self.entries * itemsize


@dataclass(frozen=True)
class BlockLimits:
    """How large a block may be."""

    rows: int
    nbytes: int
    tasks: int  # the number of blocks should be a multiple of this


class Matrix(ABC):
    """V, wherever it lives, as something that can be cut into blocks of rows and read."""

    layout: Layout
    dtype: np.dtype  # as stored
    fill: FillValues | None = None
    added_repeats = 0  # entries that were added to another at the same place before it was read

    @property
    def true_dtype(self) -> np.dtype:
        """The type of the values, in this machine's byte order. A file may misstate their sign."""
        return (self.fill.true_dtype(self.dtype) if self.fill else self.dtype).newbyteorder("=")

    def place(self, first: int) -> Place:
        return Place(first, self.layout.shape, self.layout.transposed, fill=self.fill)

    @abstractmethod
    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        """The edges of blocks of about equal cost."""

    @abstractmethod
    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        """Read these spans, which ascend."""

    def part(self, first: int, stop: int) -> "Matrix":
        """What a worker needs to read these rows."""
        return self

    def covering(self, first: int, stop: int) -> Span:
        """The least span around these rows that can be read."""
        return first, stop

    def turned(self) -> "Matrix | None":
        """The same matrix, read along its other side, if it can be."""
        return None

    def loaded(self, dtype: np.dtype) -> "Matrix":
        """The same matrix in memory, where that lets it be cut more evenly."""
        return self

    def probe(self) -> None:  # noqa: B027
        """Raise if this process cannot see the data that the client sees."""

    def probes_values(self) -> bool:
        """Whether `probe` would notice other values too, and not only other metadata."""
        return False

    def check_unchanged(self) -> None:  # noqa: B027
        """Raise if the data has been written since it was opened."""

    def futures(self) -> list:
        """Dask's futures for the blocks that are persisted on a cluster."""
        return []

    def reader(self) -> str | None:
        """A name for this reader. All reads of a block under one name must agree to the bit.

        It is None if reads cannot differ.
        """
        return None


def common_reader(parts: Iterable[Matrix]) -> str | None:
    """The reader of a matrix that is made from these. A host's name is narrower than "store"."""
    readers = {part.reader() for part in parts} - {None}
    return min(readers - {"store"} or readers, key=str, default=None)


def cut_dense(layout: Layout, limits: BlockLimits, itemsize: int) -> list[int]:
    """The edges of blocks of about equal height, along the chunks."""
    n, m = layout.shape
    most = max(min(limits.rows, limits.nbytes // (m * itemsize)), 1)
    unit = layout.chunk[0]
    if unit == 1 and min(most, n // limits.tasks) >= _ALIGNMENT:
        unit = _ALIGNMENT
    units = -(-n // unit)
    count = min(_round_up(-(-units // max(most // unit, 1)), limits.tasks), units)
    return [min(units * i // count * unit, n) for i in range(count + 1)]


def cut_sparse(
    layout: Layout, pointers: Callable[[int, int], NDArray], limits: BlockLimits, itemsize: int
) -> list[int]:
    """Cut where a running cost of non-zeros and rows passes each multiple of one block's."""
    n = layout.shape[0]
    most_entries = max(limits.nbytes // (itemsize + 4), 1)
    row_cost = min(most_entries / limits.rows, 32)  # a row's solve, in non-zeros
    total = layout.entries + row_cost * n
    target = total / _round_up(int(-(-total // most_entries)), limits.tasks)
    edges: list[int] = [0, n]
    for first in range(0, n, _POINTERS_AT_ONCE):
        stop = min(first + _POINTERS_AT_ONCE, n)
        ends = pointers(first, stop + 1).astype(np.int64)
        if ends[0] < 0 or ends[-1] > layout.entries or (np.diff(ends) < 0).any():
            raise broken_pointers(first + int(np.argmin(np.diff(ends))))
        cost = ends + row_cost * np.arange(first, stop + 1)
        marks = target * np.arange(cost[0] // target + 1, cost[-1] // target + 1)
        exact = np.minimum(np.searchsorted(cost, marks[marks < total - target / 2]), stop - first)
        aligned = np.minimum((exact + _ALIGNMENT // 2) // _ALIGNMENT * _ALIGNMENT, stop - first)
        near_enough = abs(cost[aligned] - cost[exact]) <= target / 4
        edges.extend(first + np.where(near_enough, aligned, exact))
    edges = sorted(set(map(int, edges)))
    cuts: list[int] = []
    for first, stop in pairwise(edges):  # runs of nearly empty rows
        count = -(-(stop - first) // limits.rows)
        cuts += range(first, stop, _round_up(-(-(stop - first) // count), _ALIGNMENT))
    return [*cuts, n]


def _round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


class Derived(Matrix):
    """A matrix whose blocks are made from the blocks of `V` as they are read."""

    def __init__(self, V: Matrix) -> None:
        self._V = V
        self._place = V.place(0)
        self.dtype = V.dtype
        self.fill = V.fill
        self.added_repeats = V.added_repeats
        self.layout = replace(V.layout, in_memory=False)

    def place(self, first: int) -> Place:
        return replace(self._place, first=first, shape=self.layout.shape)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        return self._V.cut(limits, itemsize)

    def covering(self, first: int, stop: int) -> Span:
        return self._V.covering(first, stop)

    def _span_in_v(self, first: int, stop: int) -> Span:
        """The rows of V that these rows are made from."""
        return first, stop

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._V = self._V.part(*self._span_in_v(first, stop))
        rows, columns = self._place.user_numbers
        if rows is not None:
            part._place = replace(self._place, user_numbers=(own_part(rows, first, stop), columns))
        return part

    def probe(self) -> None:
        self._V.probe()

    def probes_values(self) -> bool:
        return self._V.probes_values()

    def check_unchanged(self) -> None:
        self._V.check_unchanged()

    def reader(self) -> str | None:
        return self._V.reader()

    def futures(self) -> list:
        return self._V.futures()


def in_whole_strips(layout: Layout) -> Layout:
    """The layout of a matrix that is never read in panels, so that a plan makes room for that."""
    if layout.sparse:
        return layout
    return replace(layout, chunk=(layout.chunk[0], layout.shape[1]))
