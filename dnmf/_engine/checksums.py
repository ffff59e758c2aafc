"""Every read of a block must give what the first one gave, whoever reads it."""

from collections.abc import Iterable

import numpy as np

from dnmf._engine.partitions import Checksum, Partition
from dnmf._engine.plan import Plan
from dnmf._errors import ChangedMatrixError
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.dense_block import PanelledBlock

_COMPARED_BYTES = 16 << 20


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
