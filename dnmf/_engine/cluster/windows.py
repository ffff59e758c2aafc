"""Which of V's columns a worker's blocks use, as in the routing tables of Spark's ALS.

A worker holds the broadcast factor and its sums only at those columns. If even that is too much, it
takes its blocks in several windows.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.base import Span


@dataclass(frozen=True)
class Window:
    """Some blocks, and the columns that they use."""

    spans: frozenset[Span]
    columns: NDArray
    places: NDArray | None = None  # of each column of V among them, unless they are all

    def narrow(self, block: Any) -> Any:
        return block if self.places is None else block.narrowed(self.places, len(self.columns))


class UsedColumns:
    """The columns of each block that has been seen, as compressed bits."""

    def __init__(self, m: int, most: int) -> None:
        """A window has at `most` so many columns, unless a single block has more."""
        self._m = m
        self._most = most
        self._bits: dict[Span, bytes] = {}

    def __contains__(self, span: Span) -> bool:
        return span in self._bits

    def note(self, span: Span, block: Any) -> None:
        if span not in self._bits:
            is_used = np.zeros(self._m, bool)
            is_used[block.used_columns] = True
            self._bits[span] = zlib.compress(np.packbits(is_used).data, 1)

    def windows(self, spans_of_threads: list[list[Span]]) -> Iterator[Window]:
        """Windows that take the threads' blocks in turn, so that each keeps all threads busy."""
        spans: list[Span] = []
        union = np.zeros(-(-self._m // 8), np.uint8)
        for span in filter(None, chain.from_iterable(zip_longest(*spans_of_threads))):
            own = np.frombuffer(zlib.decompress(self._bits[span]), np.uint8)
            if spans and np.count_nonzero(np.unpackbits(union | own)) > self._most:
                yield self._window(spans, union)
                spans = []
                union[:] = 0
            spans.append(span)
            union |= own
        yield self._window(spans, union)

    def _window(self, spans: list[Span], bits: NDArray) -> Window:
        is_used = np.unpackbits(bits, count=self._m).view(bool)
        is_used[0] |= not is_used.any()  # no array is without rows
        places = np.cumsum(is_used, dtype=np.int32 if self._m < 2**31 else np.int64) - 1
        return Window(frozenset(spans), np.flatnonzero(is_used), places)
