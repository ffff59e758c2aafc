"""Some of V's columns, as a matrix of their own. Nothing is copied until a block is read."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.base import BlockLimits, Matrix, Span
from dnmf._matrix.block_base import Place
from dnmf._matrix.blocks import Block
from dnmf._matrix.dense_block import DenseBlock, PanelledBlock
from dnmf._matrix.sparse_block import SparseBlock


class ChosenColumns(Matrix):
    """The columns of V that `numbers` lists, in ascending order."""

    def __init__(self, V: Matrix, numbers: NDArray) -> None:
        self._V = V
        self._numbers = numbers
        self.dtype = V.dtype
        self.fill = V.fill
        self.added_repeats = V.added_repeats
        layout = V.layout
        n = layout.user_shape[0]
        self.layout = replace(
            layout,
            shape=(len(numbers), n) if layout.transposed else (n, len(numbers)),
            entries=layout.entries if layout.sparse else n * len(numbers),
            in_memory=False,
        )

    def place(self, first: int) -> Place:
        return replace(super().place(first), user_columns=self._numbers)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        edges = self._V.cut(limits, itemsize)
        if self.layout.transposed:
            return np.unique(np.searchsorted(self._numbers, edges)).tolist()
        return edges

    def covering(self, first: int, stop: int) -> Span:
        return (first, stop) if self.layout.transposed else self._V.covering(first, stop)

    def _span_in_v(self, first: int, stop: int) -> Span:
        if not self.layout.transposed:
            return first, stop
        return self._V.covering(int(self._numbers[first]), int(self._numbers[stop - 1]) + 1)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        spans = list(spans)
        whole = self._V.blocks([self._span_in_v(*span) for span in spans], dtype, most_bytes)
        for span, block in zip(spans, whole, strict=True):
            yield self._chosen(block, span)

    def _chosen(self, block: Block, span: Span) -> Block:
        place = self.place(span[0])
        if isinstance(block, PanelledBlock):
            return PanelledBlock(lambda: self._chosen_panels(block, span), place)
        if isinstance(block, DenseBlock):
            return self._chosen_dense(block, span)
        assert isinstance(block, SparseBlock)
        if self.layout.transposed:
            part = block.as_stored()[self._numbers[slice(*span)] - block.place.first]
        else:
            part = block.as_stored()[:, self._numbers]
        return SparseBlock.checked(part.indptr, part.indices, part.data, part.dtype, place)

    def _chosen_panels(self, block: PanelledBlock, span: Span) -> Iterator[DenseBlock]:
        panels = (self._chosen_dense(panel, span) for panel in block.panels())
        return (panel for panel in panels if panel.values.size)

    def _chosen_dense(self, block: DenseBlock, span: Span) -> DenseBlock:
        left = block.place.column
        if self.layout.transposed:
            values = block.values[self._numbers[slice(*span)] - block.place.first]
        else:
            first, stop = np.searchsorted(self._numbers, [left, left + block.values.shape[1]])
            values = block.values.take(self._numbers[first:stop] - left, axis=1)
            left = int(first)
        return DenseBlock(values, replace(self.place(span[0]), column=left))

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._V = self._V.part(*self._span_in_v(first, stop))
        return part

    def probe(self) -> None:
        self._V.probe()

    def check_unchanged(self) -> None:
        self._V.check_unchanged()

    def reader(self) -> str | None:
        return self._V.reader()

    def futures(self) -> list:
        return self._V.futures()
