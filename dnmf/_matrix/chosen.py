"""Some of V's rows or columns, in any order, as a matrix of their own with its names."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import warn
from dnmf._kernels.preparing import keep_entries
from dnmf._matrix.base import WHOLE, BlockLimits, Derived, Matrix, Span, in_whole_strips
from dnmf._matrix.block_base import Place
from dnmf._matrix.blocks import Block, joined
from dnmf._matrix.dense_block import DenseBlock, PanelledBlock
from dnmf._matrix.source import Source
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._row_sets import Numbers, among, are_all, compact, do_ascend, own_part
from dnmf._store.labels import POSITIONS, Axis, Labels, loaded_axis
from dnmf._store.lazy import NumberedLines, chosen_lines
from dnmf._store.metadata import TableOpener
from dnmf._types import Names

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table

_MOST_REFINEMENT = 16  # of V's cut, so that a short run of its rows still gives each task a block
_PIECE = BlockLimits(rows=1 << 16, nbytes=16 << 20, tasks=1)  # in which reordered rows are read
_MOST_PIECES_UNWARNED = 8


def chosen_rows(V: Matrix, numbers: Numbers) -> Matrix:
    """The rows of the user's V that have these numbers. No number may repeat."""
    share = len(numbers) / V.layout.user_shape[0]
    matrix = _chosen(V, numbers, is_along=not V.layout.transposed)
    if matrix is not V and V.layout.sparse:
        entries = int(share * V.layout.entries)
        matrix.layout = replace(matrix.layout, entries=entries, is_estimate=True)
    return matrix


def chosen_columns(V: Matrix, numbers: NDArray, entries: int | None = None) -> Matrix:
    """The columns of the user's V with these numbers, which hold `entries` if that is known.

    If V is read by rows, the number −1 gives a column of zeros.
    """
    matrix = _chosen(V, numbers, is_along=V.layout.transposed)
    if matrix is not V and V.layout.sparse and entries is not None:
        matrix.layout = replace(matrix.layout, entries=entries, is_estimate=False)
    return matrix


def _chosen(V: Matrix, numbers: Numbers, is_along: bool) -> Matrix:
    length = V.layout.shape[0 if is_along else 1]
    if are_all(numbers, length):
        return V
    if not is_along:
        return _Across(V, np.asarray(numbers))
    return _Along(V, compact(numbers, length)) if do_ascend(numbers) else _Reordered(V, numbers)


class _Chosen(Derived):
    """The lines of V with these numbers, on one `axis` of V as it is read."""

    def __init__(self, V: Matrix, numbers: Numbers, axis: int) -> None:
        super().__init__(V)
        self._numbers: Any = numbers
        n, m = V.layout.shape
        shape = (n, len(numbers)) if axis else (len(numbers), m)
        entries = V.layout.entries if V.layout.sparse else shape[0] * shape[1]
        self.layout = replace(self.layout, shape=shape, entries=entries)
        users = list(self._place.user_numbers)
        earlier = users[axis]
        users[axis] = numbers if earlier is None else among(earlier, numbers)
        self._place = replace(self._place, user_numbers=(users[0], users[1]))


class _ChosenRows(_Chosen):
    """Some rows of V. A worker is sent the numbers of only its own."""

    def __init__(self, V: Matrix, numbers: Numbers) -> None:
        super().__init__(V, numbers, axis=0)

    def covering(self, first: int, stop: int) -> Span:
        return first, stop

    def part(self, first: int, stop: int) -> Matrix:
        part: Any = super().part(first, stop)
        part._numbers = own_part(self._numbers, first, stop)
        return part


class _Across(_Chosen):
    """Every block of V, with only some of its columns."""

    def __init__(self, V: Matrix, numbers: NDArray) -> None:
        super().__init__(V, numbers, axis=1)
        self._keeps_panels = do_ascend(numbers)
        if not self._keeps_panels:
            self.layout = in_whole_strips(self.layout)
        # V's own block is held while this one is made, and may be the larger by far.
        wider = min(V.layout.nbytes(V.dtype.itemsize), _PIECE.nbytes)
        self.layout = replace(self.layout, chunk_bytes=max(self.layout.chunk_bytes, wider))

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        places = self._places() if self.layout.sparse else np.empty(0)
        for block in self._V.blocks(spans, dtype, most_bytes if self._keeps_panels else WHOLE):
            place = self.place(block.place.first)
            if isinstance(block, SparseBlock):
                yield _with_places(block, places, place)
            elif isinstance(block, PanelledBlock):
                yield block.mapped(self._chosen_in, place)
            else:
                assert isinstance(block, DenseBlock)
                yield self._chosen_in(block)

    def _places(self) -> NDArray:
        """The new number of each column of V, or −1."""
        places = np.full(self._V.layout.shape[1], -1, np.int32)
        is_there = self._numbers >= 0
        places[self._numbers[is_there]] = np.flatnonzero(is_there)
        return places

    def _chosen_in(self, panel: DenseBlock) -> DenseBlock:
        place = self.place(panel.place.first)
        if not self._keeps_panels:
            values = panel.values.take(self._numbers, axis=1)
            values[:, self._numbers < 0] = 0
            return DenseBlock(values, place)
        left = panel.place.column
        first, stop = np.searchsorted(self._numbers, [left, left + panel.values.shape[1]])
        values = panel.values.take(self._numbers[first:stop] - left, axis=1)
        return DenseBlock(values, replace(place, column=int(first)))


def _with_places(block: SparseBlock, places: NDArray, place: Place) -> SparseBlock:
    indptr, indices, data = kept = tuple(map(np.empty_like, block.csr))
    keep_entries(block.csr, places, kept)
    count = indptr[-1]
    return SparseBlock((indptr, indices[:count].copy(), data[:count].copy()), place)


class _Along(_ChosenRows):
    """Some rows of V, in its order. A block of V that has none of them is never read."""

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        reach = self._numbers[-1] - self._numbers[0] + 1
        refinement = min(self._V.layout.shape[0] // int(reach), _MOST_REFINEMENT)
        edges = self._V.cut(replace(limits, tasks=limits.tasks * refinement), itemsize)
        return np.unique(self._numbers.searchsorted(edges)).tolist()

    def _span_in_v(self, first: int, stop: int) -> Span:
        return self._V.covering(int(self._numbers[first]), int(self._numbers[stop - 1]) + 1)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        spans = list(spans)
        blocks = self._V.blocks([self._span_in_v(*span) for span in spans], dtype, most_bytes)
        for (first, stop), block in zip(spans, blocks, strict=True):
            yield _rows_of(block, self._numbers[first:stop], self.place(first))


class _Reordered(_ChosenRows):
    """Rows of V in another order. A block reads every piece of V that has one of its rows."""

    def __init__(self, V: Matrix, numbers: Numbers) -> None:
        super().__init__(V, numbers)
        self.layout = in_whole_strips(self.layout)
        self._edges = V.cut(_PIECE, 4)
        pieces = np.searchsorted(self._edges, numbers, "right")
        visited = len(np.unique(pieces))
        if visited > _MOST_PIECES_UNWARNED and np.count_nonzero(np.diff(pieces)) > 4 * visited:
            lines = "columns" if V.layout.transposed else "rows"
            warn(
                f"The chosen {lines} are not in the order in which V is stored, so each pass reads "
                "it many times. Give them in V's order, or as a mask."
            )

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        n = self.layout.shape[0]
        row_bytes = self._V.layout.nbytes(itemsize) / self._V.layout.shape[0]
        most = int(np.clip(limits.nbytes / row_bytes, 1, min(limits.rows, -(-n // limits.tasks))))
        return [*range(0, n, most), n]

    def _span_in_v(self, first: int, stop: int) -> Span:
        numbers = self._numbers[first:stop]
        return self._V.covering(int(numbers.min()), int(numbers.max()) + 1)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        for first, stop in spans:
            place = self.place(first)
            ascending, order = np.unique(self._numbers[first:stop], return_inverse=True)
            pieces = pairwise(np.unique(np.searchsorted(ascending, self._edges)))
            parts = _Along(self._V, ascending).blocks(pieces, dtype, WHOLE)
            yield _rows_of(joined(list(parts), place), first + order, place)


def _rows_of(block: Block, numbers: NDArray, place: Place) -> Block:
    """The rows of a block that have these numbers in its matrix."""
    rows = numbers - block.place.first
    if isinstance(block, SparseBlock):
        part = block.as_stored()[rows]
        return SparseBlock.checked(part.indptr, part.indices, part.data, part.dtype, place)

    def taken(panel: DenseBlock) -> DenseBlock:
        return DenseBlock(panel.values[rows], replace(place, column=panel.place.column))

    if isinstance(block, PanelledBlock):
        return block.mapped(taken, place)
    assert isinstance(block, DenseBlock)
    return taken(block)


def with_rows(V: Source, numbers: Numbers) -> Source:
    """V with only the rows that have these numbers."""
    if are_all(numbers, V.shape[0]):
        return V
    numbers = compact(numbers, V.shape[0])
    names, labels = _chosen_axis(V.row_names, V.labels[0], numbers)
    return replace(
        V,
        matrix=chosen_rows(V.matrix, numbers),
        row_names=names,
        labels=(labels, V.labels[1]),
        metadata=_chosen_metadata(V, 0, numbers),
        frequencies=None,
        origin=V.origin and V.origin.with_rows(numbers),
    )


def with_columns(V: Source, numbers: NDArray, entries: int | None = None) -> Source:
    """V with only the columns that have these numbers, which hold `entries` if that is known."""
    if are_all(numbers, V.shape[1]):
        return V
    names, labels = loaded_axis(*_chosen_axis(V.column_names, V.labels[1], numbers))
    return replace(
        V,
        matrix=chosen_columns(V.matrix, numbers, entries),
        column_names=names,
        labels=(V.labels[0], labels),
        metadata=_chosen_metadata(V, 1, numbers),
        frequencies=None,
    )


def _chosen_axis(names: Names, labels: Labels | None, numbers: Numbers) -> Axis:
    """The chosen lines' names and labels. Unnamed lines keep their old positions, as in pandas."""
    if names is None:
        return NumberedLines(numbers, object), POSITIONS
    if labels is not None:
        about = {key: value for key, value in labels.about.items() if key != "freq"}
        values = labels.values
        labels = Labels(about, None if values is None else chosen_lines(values, numbers))
    return chosen_lines(names, numbers), labels


def _chosen_metadata(V: Source, axis: int, numbers: Numbers) -> tuple:
    return tuple(
        partial(_taken, read, numbers) if own == axis else read
        for own, read in enumerate(V.metadata)
    )


def _taken(open_table: TableOpener, numbers: Numbers) -> "Table":
    from dnmf._metadata.tables import ChosenRows

    return ChosenRows(open_table(), numbers)
