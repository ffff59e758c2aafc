"""Several matrices with the same columns, one below the other, with their rows' names."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from itertools import accumulate, chain, groupby, islice, pairwise
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from dnmf._matrix.base import (
    WHOLE,
    BlockLimits,
    Layout,
    Matrix,
    Span,
    common_reader,
    in_whole_strips,
)
from dnmf._matrix.blocks import Block, joined
from dnmf._matrix.source import Source
from dnmf._store.crew import side_by_side
from dnmf._store.labels import Axis, Labels
from dnmf._store.lazy import NumberedLines, stacked_lines

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table

_Piece = tuple[int, Span]  # a part's number, and some of its own rows


class Stacked(Matrix):
    """The rows of all parts in turn. Each is read by rows. The stack is sparse if any part is."""

    def __init__(self, parts: list[Matrix]) -> None:
        layouts = [part.layout for part in parts]
        self._parts = dict(enumerate(parts))
        self._tops = [0, *accumulate(layout.shape[0] for layout in layouts)]
        self.dtype = _common_dtype(parts)
        self.added_repeats = sum(part.added_repeats for part in parts)
        is_sparse = any(layout.sparse for layout in layouts)
        layout = Layout(
            shape=(self._tops[-1], layouts[0].shape[1]),
            transposed=False,
            entries=sum(layout.entries for layout in layouts),
            sparse=is_sparse,
            chunk=(1, 1) if is_sparse else max(layout.chunk for layout in layouts),
            chunk_bytes=max(layout.chunk_bytes for layout in layouts),
            is_estimate=any(each.is_estimate or each.sparse != is_sparse for each in layouts),
        )
        self.layout = in_whole_strips(layout)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        def own_edges(part: Matrix) -> list[int]:
            share = part.layout.entries / max(self.layout.entries, 1)
            return part.cut(replace(limits, tasks=max(round(share * limits.tasks), 1)), itemsize)

        parts = self._parts.values()
        cuts = side_by_side(own_edges, parts) if self.reader() == "store" else map(own_edges, parts)
        return [
            0,
            *(top + edge for top, own in zip(self._tops, cuts, strict=False) for edge in own[1:]),
        ]

    def _pieces(self, first: int, stop: int) -> list[_Piece]:
        lowest, highest = np.searchsorted(self._tops, [first, stop - 1], "right") - 1
        bounds = enumerate(pairwise(self._tops[lowest : highest + 2]), int(lowest))
        return [(k, (max(first, top) - top, min(stop, end) - top)) for k, (top, end) in bounds]

    def covering(self, first: int, stop: int) -> Span:
        pieces = self._pieces(first, stop)
        (upper, upper_span), (lower, lower_span) = pieces[0], pieces[-1]
        return (
            self._tops[upper] + self._parts[upper].covering(*upper_span)[0],
            self._tops[lower] + self._parts[lower].covering(*lower_span)[1],
        )

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        pieces = {span: self._pieces(*span) for span in spans}
        blocks = chain.from_iterable(
            self._parts[number].blocks([span for _, span in run], dtype, WHOLE)
            for number, run in groupby(chain.from_iterable(pieces.values()), itemgetter(0))
        )
        for (first, _), own in pieces.items():
            yield joined(list(islice(blocks, len(own))), self.place(first), self.layout.sparse)

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._parts = {k: self._parts[k].part(*span) for k, span in self._pieces(first, stop)}
        return part

    def probe(self) -> None:
        for part in self._parts.values():
            part.probe()

    def probes_values(self) -> bool:
        return all(part.probes_values() for part in self._parts.values())

    def check_unchanged(self) -> None:
        for part in self._parts.values():
            part.check_unchanged()

    def reader(self) -> str | None:
        return common_reader(self._parts.values())

    def futures(self) -> list:
        return [future for part in self._parts.values() for future in part.futures()]


def _common_dtype(parts: list[Matrix]) -> np.dtype:
    """Integers stay integers, and float64 is used only if some part has it."""
    dtypes = [part.true_dtype for part in parts]
    floats = [dtype for dtype in dtypes if dtype.kind == "f"]
    if floats or any(part.fill for part in parts):
        return np.result_type(np.float32, *floats)
    return np.result_type(*dtypes)


def stacked_rows(parts: list[Source], first: int = 0) -> Axis:
    """The rows' names. A part without names gets its rows' positions, counted from `first`."""
    if all(part.row_names is None for part in parts):
        return None, None
    spans = pairwise(accumulate((part.shape[0] for part in parts), initial=first))
    names = [
        NumberedLines(range(*span), object) if part.row_names is None else part.row_names
        for part, span in zip(parts, spans, strict=True)
    ]
    labels = common_labels(parts, axis=0)
    typed = [each for part in parts if (each := part.labels[0])]
    values = [each.values for each in typed if each.values is not None]
    if len(values) == len(parts) and all(each.about == typed[0].about for each in typed):
        labels = Labels(typed[0].about, stacked_lines(values))
    return stacked_lines(names), labels


def common_labels(parts: list[Source], axis: int) -> Labels | None:
    """The labels that all parts have on this axis, if their names alone tell their values."""
    abouts = []
    for part in parts:
        labels = part.labels[axis]
        if labels is None or labels.values is not None or "levels" not in labels.about:
            return None
        abouts.append({key: value for key, value in labels.about.items() if key != "freq"})
    return Labels(abouts[0]) if all(about == abouts[0] for about in abouts) else None


def stacked_metadata(parts: list[Source]) -> "Table":
    """Every column that any part has, with the type that it would have in one store."""
    from dnmf._metadata.tables import StackedTables

    return StackedTables(side_by_side(_opened_table, parts), side_by_side)


def _opened_table(part: Source) -> "Table":
    table = part.table()
    len(table)  # which is a request too
    return table
