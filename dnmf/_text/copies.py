"""Finding the copies of documents, by MinHash (Broder 1997), so that many count for little.

A document gets a few *signatures*, of which a copy with small changes nearly always shares one.
They are counted as terms are, so the tally of the corpus tells how many documents have each.
A sample would not do: a dozen copies that it misses outweigh a subject of hundreds of documents.
"""

import io
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.kernels.sequences import BASE, fill_minima
from dnmf._text.strings import Strings, padded, spans_between

if TYPE_CHECKING:  # a fit of a corpus imports this module, and must not import pyarrow
    from dnmf._text.numbered import NumberedWords

_SIGNATURES = 5  # of a document; with 3% of its words changed, a copy nearly always shares one
_MINIMA_IN_A_SIGNATURE = 3  # with fewer, documents on one subject would share some
_MULTIPLIERS = np.array(
    [pow(int(BASE), k + 1, 1 << 64) >> 32 | 1 for k in range(_SIGNATURES * _MINIMA_IN_A_SIGNATURE)],
    np.uint32,
)
_MARK = 0xFF  # a signature's first byte, which no UTF-8 has
_KEY = np.dtype("<u8")
_COUNTED_COPIES = 2  # a family of any size counts as so many documents
_MOST_SIGNATURES = 1 << 18


def signatures_of(words: "NumberedWords") -> NDArray:
    """Documents × signatures, as keys. A document without terms has zeros."""
    most = np.iinfo(np.uint32).max
    minima = np.full((len(words.ranges), len(_MULTIPLIERS)), most, np.uint32)
    hashes = words.hashes()
    fill_minima(hashes, words.numbers, words.ranges, words.first_term, _MULTIPLIERS, minima)
    keys = np.arange(_SIGNATURES, dtype=np.uint64)
    for own in np.split(minima, _MINIMA_IN_A_SIGNATURE, axis=1):
        keys = (keys * BASE + own) * BASE
    return np.where(minima[:, :1] < most, keys | np.uint64(_MARK), 0).astype(_KEY)


def as_terms(keys: NDArray) -> Strings:
    offsets = _KEY.itemsize * np.arange(keys.size + 1)
    return Strings(padded(keys.astype(_KEY).tobytes()), spans_between(offsets))


def are_signatures(terms: Strings) -> NDArray:
    return (terms.data[terms.spans[:, 0]] == _MARK) & (terms.lengths > 0)


def are_repeats(signatures: NDArray) -> NDArray:
    """A mask of the documents that share a signature with an earlier one."""
    _, firsts, places = np.unique(signatures, return_index=True, return_inverse=True)
    earliest = firsts[places].reshape(signatures.shape).min(axis=1) // _SIGNATURES
    return earliest < np.arange(len(signatures))


@dataclass(frozen=True)
class Families:
    """The signatures that many documents have."""

    keys: NDArray
    sizes: NDArray  # in documents
    positions: NDArray  # among the terms that they were found in

    @classmethod
    def among(cls, terms: Strings, documents: NDArray, first: int = 0) -> Self:
        """The families among some terms, whose positions count from `first` on."""
        found = np.flatnonzero(are_signatures(terms) & (documents > _COUNTED_COPIES))
        keys = terms[found].compact().data[: _KEY.itemsize * len(found)].view(_KEY)
        return cls.joined([cls(keys, documents[found], first + found)])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The largest families of all parts, in an order that does not depend on the parts."""
        keys, sizes, positions = map(
            np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)
        )
        kept = np.lexsort((keys, -sizes))[:_MOST_SIGNATURES]
        return cls(keys[kept], sizes[kept], positions[kept])

    @property
    def arrays(self) -> dict[str, NDArray]:
        return {f"family_{name}": values for name, values in vars(self).items()}

    @classmethod
    def unpacked(cls, packed: NDArray) -> Self | None:
        """The families among the arrays that `Learned` has packed, if it has any."""
        names = [f"family_{each.name}" for each in fields(cls)]
        with np.load(io.BytesIO(packed.tobytes()), allow_pickle=False) as file:
            return cls(*(file[name] for name in names)) if names[0] in file else None

    @property
    def scales(self) -> NDArray:
        """The factor for the rows of each family."""
        return np.sqrt(_COUNTED_COPIES / self.sizes)
