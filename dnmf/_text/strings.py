"""Many strings in one UTF-8 buffer, with no Python object for each, and a hash table of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.kernels import terms as kernels
from dnmf._text.kernels.utf8 import PADDING

if TYPE_CHECKING:
    import pyarrow as pa

_DECODED_TOGETHER = 1 << 16
_BYTES_IN_A_SORT_KEY = 7

_SLOTS_FOR_A_TERM = 2
_USUAL_TERM_BYTES = 12


def padded(content: Any) -> NDArray:
    """A copy of some bytes, with the room after them that the kernels need."""
    data = np.empty(len(content) + PADDING, np.uint8)
    data[:-PADDING] = np.frombuffer(content, np.uint8)
    data[-PADDING:] = 0
    return data


def spans_between(offsets: NDArray) -> NDArray:
    return np.stack([offsets[:-1], offsets[1:]], axis=1, dtype=np.int64)


def offsets_of(lengths: Any) -> NDArray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def encoded(text: str) -> bytes:
    """The text as UTF-8. Half a surrogate pair, as of an emoji that was cut, becomes U+FFFD."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        return "".join("\ufffd" if "\ud800" <= each <= "\udfff" else each for each in text).encode()


@dataclass(frozen=True)
class Strings:
    """The spans of a padded buffer of valid UTF-8. They may overlap, and lie in any order."""

    data: NDArray
    spans: NDArray  # n × 2

    @classmethod
    def of(cls, texts: Sequence[str]) -> Self:
        parts = list(map(encoded, texts))
        return cls(padded(b"".join(parts)), spans_between(offsets_of(list(map(len, parts)))))

    @classmethod
    def joined(cls, parts: Sequence["Strings"]) -> Self:
        shifts = offsets_of([len(part.data) for part in parts])
        spans = [part.spans + shift for part, shift in zip(parts, shifts, strict=False)]
        return cls(np.concatenate([part.data for part in parts]), np.concatenate(spans))

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, chosen: slice | NDArray) -> "Strings":
        return Strings(self.data, self.spans[chosen])

    def __reduce__(self) -> tuple[Any, ...]:
        return _writable, (self.data, self.spans)

    @property
    def lengths(self) -> NDArray:
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.spans.nbytes

    def compact(self, separator: bytes = b"") -> "Strings":
        """A copy whose buffer has the strings in order, and a separator of one byte after each."""
        gap = len(separator)
        offsets = offsets_of(self.lengths + gap)
        data = np.full(offsets[-1] + PADDING, separator[0] if gap else 0, np.uint8)
        kernels.gather(self.data, self.spans, gap, data)
        return Strings(data, spans_between(offsets) - [0, gap])

    def decode(self, separator: bytes) -> str:
        """One text, with the separator between the strings."""
        return str(self.compact(separator).data[: -PADDING - 1].data, "utf-8")

    def tolist(self) -> list[str]:
        texts = self.decode(b"\0").split("\0")
        if len(texts) == len(self):
            return texts
        return [str(self.data[start:stop].data, "utf-8") for start, stop in self.spans.tolist()]

    def to_arrow(self) -> "pa.Array":
        import pyarrow as pa

        buffers = offsets_of(self.lengths), self.compact().data
        return pa.LargeStringArray.from_buffers(len(self), *map(pa.py_buffer, buffers))

    def lists(self) -> Iterator[list[str]]:
        """Decode the strings, some at a time."""
        for first in range(0, len(self), _DECODED_TOGETHER):
            yield self[first : first + _DECODED_TOGETHER].tolist()

    def argsort(self) -> NDArray:
        """The order in which Python would sort the strings, which is the order of their bytes.

        Each round sorts the strings that are still tied by their next bytes.
        """
        order = np.arange(len(self))
        tied = np.arange(len(self))  # places in `order`
        groups = np.zeros(len(self), np.int64)
        depth = 0
        while len(tied):
            keys = np.empty(len(tied), np.uint64)
            kernels.fill_sort_keys(self.data, self.spans[order[tied]], depth, keys)
            moves = np.argsort(keys)
            moves = moves[np.argsort(groups[moves], kind="stable")]
            order[tied] = order[tied[moves]]
            keys = keys[moves]
            goes_on = (keys & np.uint64(0xFF)) > _BYTES_IN_A_SORT_KEY
            is_repeat = (keys[1:] == keys[:-1]) & (groups[1:] == groups[:-1]) & goes_on[1:]
            stays = np.r_[is_repeat, False] | np.r_[False, is_repeat]
            groups = np.cumsum(np.r_[True, ~is_repeat])[stays]
            tied = tied[stays]
            depth += _BYTES_IN_A_SORT_KEY
        return order


def _writable(data: NDArray, spans: NDArray) -> Strings:
    """Unpickle. Dask may hand over read-only arrays, for which numba would compile anew."""
    return Strings(np.require(data, requirements="W"), np.require(spans, requirements="W"))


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
        """Each term's number. New terms get the next free numbers."""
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
