"""One task's blocks of V: those that fit stay decoded, and the rest are read one ahead."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dnmf._data.blocks import Block, ColumnBlock, PanelledBlock, SparseBlock
from dnmf._data.matrix import Matrix, Span

Checksum = tuple[tuple[str, int, int], int]  # who read which row and column on, and the CRC


class Share:
    def __init__(
        self, matrix: Matrix, spans: list[Span], dtype: np.dtype, block_bytes: int, cache: float
    ) -> None:
        self.spans, self.first, self.stop = spans, spans[0][0], spans[-1][1]
        self._matrix, self._dtype, self._block_bytes = matrix, dtype, block_bytes
        self._room, self._has_views = cache, matrix.layout.in_memory and matrix.dtype == dtype
        # A fixed prefix. Any policy that evicts would lose every block just before its next use.
        self._cached: list[Block] = []
        self._checksums: set[Checksum] = set()

    def blocks(self) -> Iterator[Block]:
        cached = list(self._cached)
        unread = self.spans[len(cached) :]
        if not unread:
            yield from cached
            return
        source = map(self._noted, self._matrix.blocks(unread, self._dtype, self._block_bytes))
        with ThreadPoolExecutor(1, "dnmf-read") as reader:
            coming = reader.submit(next, source)
            yield from cached
            for index in range(len(cached), len(self.spans)):
                block = coming.result()
                if index + 1 < len(self.spans):
                    coming = reader.submit(next, source)
                if index == len(self._cached):
                    self._keep(block)
                yield block

    def _noted(self, block: Block) -> Block:
        if (reader := self._matrix.reader()) is None:
            return block
        if isinstance(block, PanelledBlock):
            panels = block.panels
            return replace(block, panels=lambda: map(self._noted, panels()))  # type: ignore[arg-type]
        assert not isinstance(block, ColumnBlock)
        self._checksums.add(((reader, block.place.first, block.place.column), block.checksum()))
        return block

    def take_checksums(self) -> set[Checksum]:
        """Of the blocks that were read since the last call."""
        taken, self._checksums = self._checksums, set()
        return taken

    def _keep(self, block: Block) -> None:
        can_turn = isinstance(block, SparseBlock) and 2 * block.nbytes <= self._room
        kept = block.for_reuse() if can_turn else block  # type: ignore[union-attr]
        cost = 0 if kept is block and self._has_views else kept.nbytes
        if cost <= max(self._room, 0):
            self._room -= cost
            self._cached.append(kept)


def deal(spans: list[Span], hands: int) -> list[list[Span]]:
    """Consecutive spans for each hand, as evenly as they go. Some hands may get none."""
    bounds = [-(-len(spans) * hand // hands) for hand in range(hands + 1)]
    return [spans[first:stop] for first, stop in pairwise(bounds)]
