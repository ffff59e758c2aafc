"""Every read of a block must give what the first one gave, whoever reads it."""

from collections.abc import Iterable

from dnmf._errors import ChangedMatrixError

Checksum = tuple[tuple[str, int, int], int]  # who read from which row and column, and the CRC


class Checksums:
    def __init__(self) -> None:
        self._first: dict[tuple[str, int, int], int] = {}

    def agree(self, checksums: Iterable[Checksum]) -> bool:
        return all(self._first.setdefault(block, crc) == crc for block, crc in checksums)

    def check(self, checksums: Iterable[Checksum]) -> None:
        if not self.agree(checksums):
            raise ChangedMatrixError.during_a_fit()
