"""Several matrices with the same columns, one below the other."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from itertools import accumulate, chain, groupby, islice, pairwise
from operator import itemgetter

import numpy as np

from dnmf._matrix.base import BlockLimits, Layout, Matrix, Span, common_reader
from dnmf._matrix.blocks import Block, joined
from dnmf._matrix.derived import WHOLE, in_whole_strips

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
        edges = [0]
        for number, part in self._parts.items():
            share = part.layout.entries / max(self.layout.entries, 1)
            own = replace(limits, tasks=max(round(share * limits.tasks), 1))
            edges += [self._tops[number] + edge for edge in part.cut(own, itemsize)[1:]]
        return edges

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
