"""Numbers for distinct terms, in the order in which they are first met."""

import numpy as np
from numpy.typing import NDArray

from dnmf._ingest.strings import Strings, spans_between
from dnmf._kernels.text import terms as kernels
from dnmf._kernels.text.utf8 import PADDING

_SLOTS_FOR_A_TERM = 2
_USUAL_TERM_BYTES = 12


class TermTable:
    """A hash table of terms that grows as needed. Threads may `find` in it at the same time."""

    def __init__(self, expected: int = 0) -> None:
        capacity = 1 << max(expected, 256).bit_length()
        self._slots = np.zeros((_SLOTS_FOR_A_TERM * capacity, 2), np.uint64)
        self._offsets = np.zeros(capacity + 1, np.int64)
        self._data = np.zeros(_USUAL_TERM_BYTES * capacity, np.uint8)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def term_bytes(self) -> int:
        return int(self._offsets[self._count])

    def terms(self, first: int = 0) -> Strings:
        """The terms from this number on."""
        offsets = self._offsets[first : self._count + 1]
        return Strings(self._data[: offsets[-1] + PADDING], spans_between(offsets))

    def find(self, terms: Strings) -> NDArray:
        """Each term's number, or −1."""
        numbers = np.empty(len(terms), np.int32)
        self._number(terms, numbers, adds=False)
        return numbers

    def add(self, terms: Strings) -> NDArray:
        """Each term's number. Those that are new get the next ones."""
        numbers = np.empty(len(terms), np.int32)
        done = 0
        while True:
            more, self._count = self._number(terms[done:], numbers[done:], adds=True)
            done += more
            if done == len(terms):
                return numbers
            self._grow()

    def _number(self, terms: Strings, numbers: NDArray, adds: bool) -> tuple[int, int]:
        table = (self._slots, self._data, self._offsets, self._count)
        keys = np.empty(kernels.AHEAD, np.uint64)
        return kernels.number(terms.data, terms.spans, numbers, *table, keys, adds)

    def _grow(self) -> None:
        if self._count + 1 < len(self._offsets):
            self._data = np.concatenate([self._data, np.zeros_like(self._data)])
            return
        self._offsets = np.concatenate([self._offsets, np.zeros(self._count, np.int64)])
        old = self._slots
        self._slots = np.zeros((2 * len(old), 2), np.uint64)
        kernels.rehash(old, self._slots)
