"""One thread's blocks of V: those that fit stay decoded, and the rest are read one ahead.

Every read of a block must give what the first one gave, whoever reads it.
"""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from dnmf._engine.plan import Plan
from dnmf._errors import ChangedMatrixError
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.blocks import Block
from dnmf._matrix.dense_block import DenseBlock, PanelledBlock
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._requests import T
from dnmf._workers.maps import one_ahead

Checksum = tuple[tuple[str, int, int], int]  # who read from which row and column, and the CRC

_COMPARED_BYTES = 16 << 20


class Partition:
    """One thread's blocks of V, and its cache of them.

    Nothing is evicted. The blocks are read in a cycle, so eviction would lose each just before its
    next use.
    """

    def __init__(self, sources: Mapping[Span, Matrix], plan: Plan, room: float) -> None:
        self.spans = sorted(sources)
        self._sources = sources
        self._plan = plan
        self._room = room
        self.cached: dict[Span, Block] = {}
        self._checksums: set[Checksum] = set()

    def blocks(
        self, spans: Sequence[Span], reserved: float = 0
    ) -> closing[Generator[Block, None, None]]:
        """Give the blocks of these spans. What is cached of them leaves `reserved` bytes free."""
        return closing(self._blocks(spans, reserved))

    def _blocks(self, spans: Sequence[Span], reserved: float) -> Generator[Block, None, None]:
        unread = [span for span in spans if span not in self.cached]
        if not unread:
            yield from map(self.cached.__getitem__, spans)
            return
        has_room = True
        with one_ahead(self._read(unread)) as source:
            for span in spans:
                if span in self.cached:
                    yield self.cached[span]
                    continue
                block = next(source)
                has_room = has_room and self.keep(span, block, reserved)
                yield block

    def _read(self, spans: list[Span]) -> Iterator[Block]:
        for matrix, run in groupby(spans, self._sources.__getitem__):
            blocks = matrix.blocks(list(run), self._plan.demand.dtype, self._plan.limits.nbytes)
            reader = matrix.reader()
            yield from (self._noted(reader, block) if reader else block for block in blocks)

    def _noted(self, reader: str, block: Block) -> Block:
        if isinstance(block, PanelledBlock):
            panels = block.panels
            return replace(block, panels=lambda: (self._noted(reader, p) for p in panels()))  # type: ignore[misc]
        self._checksums.add(
            ((reader, block.place.first, block.place.column), block.by_rows().checksum())
        )
        return block

    def take_checksums(self) -> set[Checksum]:
        """Give the checksums of the blocks that were read since the last call."""
        taken = self._checksums
        self._checksums = set()
        return taken

    def note_checksums(self, checksums: set[Checksum]) -> None:
        """Give these with the next ones."""
        self._checksums |= checksums

    def keep(self, span: Span, block: Block, reserved: float = 0) -> bool:
        """Cache a block if there is room, and tell whether there was."""
        room = self._room - reserved
        matrix = self._sources[span]
        demand = self._plan.demand
        if demand.turns_blocks and isinstance(block, SparseBlock) and 2 * block.nbytes <= room:
            block = block.for_reuse()
        is_view = matrix.layout.in_memory and matrix.dtype == demand.dtype
        cost = 0 if is_view and isinstance(block, DenseBlock | SparseBlock) else block.nbytes
        if cost <= max(room, 0):
            self._room -= cost
            self.cached[span] = block
        return span in self.cached


def split_evenly(items: list[T], parts: int) -> list[list[T]]:
    """Consecutive items for each part. Some parts may get none."""
    bounds = [-(-len(items) * part // parts) for part in range(parts + 1)]
    return [items[first:stop] for first, stop in pairwise(bounds)]


class Checksums:
    """The CRC of each block's first reading."""

    def __init__(self) -> None:
        self._first: dict[tuple[str, int, int], int] = {}

    def agree(self, checksums: Iterable[Checksum]) -> bool:
        return all(self._first.setdefault(block, crc) == crc for block, crc in checksums)

    def check(self, checksums: Iterable[Checksum]) -> None:
        if not self.agree(checksums):
            raise ChangedMatrixError.during_a_fit()

    def compare_here(self, matrix: Matrix, plan: Plan, spans: list[Span]) -> None:
        """Read some of the workers' blocks here too. A stale copy may have the same metadata."""
        if matrix.reader() != "store" or matrix.probes_values():
            return
        block_bytes = matrix.layout.nbytes(plan.demand.dtype.itemsize) / len(spans)
        count = min(max(int(_COMPARED_BYTES / block_bytes), 2), len(spans))
        chosen = [spans[i] for i in np.linspace(0, len(spans) - 1, count).astype(int)]
        partition = Partition(dict.fromkeys(chosen, matrix), plan, 0)
        with partition.blocks(chosen) as blocks:
            for block in blocks:
                if isinstance(block, PanelledBlock):
                    next(block.panels())
        if not self.agree(partition.take_checksums()):
            raise ChangedMatrixError.on_a_worker()
