"""One task's blocks of V: those that fit stay decoded, and the rest are read one ahead."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

from dnmf._engine.checksums import Checksum
from dnmf._engine.plan import Plan
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.blocks import Block, ColumnBlock, PanelledBlock, SparseBlock


class Partition:
    def __init__(self, matrix: Matrix, spans: list[Span], plan: Plan, cache: float) -> None:
        dtype, block_bytes = plan.demand.dtype, plan.limits.nbytes
        self.spans, self.first, self.stop = spans, spans[0][0], spans[-1][1]
        self._matrix, self._dtype, self._block_bytes = matrix, dtype, block_bytes
        self._room, self._has_views = cache, matrix.layout.in_memory and matrix.dtype == dtype
        # A fixed prefix. Any policy that evicts would lose every block just before its next use.
        self._cached: list[Block] = []
        self._turns, self._passes = plan.demand.has_many_passes, 0
        self._start_bytes = plan.demand.start_bytes / plan.tasks
        self._checksums: set[Checksum] = set()

    def blocks(self) -> Iterator[Block]:
        cached, self._passes = list(self._cached), self._passes + 1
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
        room = self._room - self._start_bytes * (self._passes <= 2)
        can_turn = self._turns and isinstance(block, SparseBlock) and 2 * block.nbytes <= room
        kept = block.for_reuse() if can_turn else block  # type: ignore[union-attr]
        cost = 0 if kept is block and self._has_views else kept.nbytes
        if cost <= max(room, 0):
            self._room -= cost
            self._cached.append(kept)


def split_evenly(spans: list[Span], parts: int) -> list[list[Span]]:
    """Consecutive spans for each part. Some parts may get none."""
    bounds = [-(-len(spans) * part // parts) for part in range(parts + 1)]
    return [spans[first:stop] for first, stop in pairwise(bounds)]
