"""The parts of a corpus: segments of counts, and the selection of terms and rows in them.

A term has one number in all segments. Each segment brings the terms that it was the first to have.
"""

import json
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._store.arrays import StoredArray, as_names, write_vector
from dnmf._store.frequencies import Frequencies
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter
from dnmf._store.names import write_names

COUNT = np.dtype(np.int32)


class SegmentWriter(MatrixWriter):
    """Writes a segment's rows. Its columns have no table, since they are all terms so far."""

    kind = "segment"
    tables = ("obs",)
    sums_frequencies = False
    stays_open = True


@dataclass(frozen=True)
class SeenFile:
    """A file as it was when it was read, and its rows in a segment."""

    path: str
    name: str
    stamp: str
    first: int
    stop: int
    moved_from: str | None = None  # then it has that file's rows, and none of its own
    format: int = 3  # that was current when it was read
    digest: str | None = None  # of a local file's beginning, or of the `token` in a URL


def write_files(segment: Location, files: list[SeenFile]) -> None:
    write_names(segment / "files", as_names(json.dumps(astuple(file)) for file in files))


def read_files(segment: Location) -> list[SeenFile]:
    return [SeenFile(*json.loads(line)) for line in StoredArray(segment / "files")[:]]


@dataclass(frozen=True)
class TermChanges:
    """What a segment adds to the vocabulary. A count falls where the segment replaces rows."""

    new_bytes: NDArray  # of its new terms, end to end
    new_lengths: NDArray
    numbers: NDArray  # of the terms whose frequencies change
    documents: NDArray
    uses: NDArray

    def write(self, segment: Location) -> None:
        for name, values in vars(self).items():
            write_vector(segment / name, values)

    @classmethod
    def read(cls, segment: Location) -> Self:
        return cls(*(StoredArray(segment / name)[:] for name in cls.__annotations__))


@dataclass(frozen=True)
class Selection:
    """The terms that pass the limits on frequencies, in order, and the rows that were replaced."""

    numbers: NDArray
    terms: NDArray
    frequencies: Frequencies
    replaced: NDArray  # for each run of rows: its segment's position, its first row and its stop

    def write(self, group: Location) -> None:
        frequencies = self.frequencies
        table = np.concatenate([self.numbers, frequencies.nonzeros, frequencies.totals])
        write_vector(group / "table", table.astype(np.int64))
        write_names(group / "terms", self.terms)
        write_vector(group / "replaced", self.replaced.ravel())

    @classmethod
    def read(cls, group: Location) -> Self:
        numbers, documents, uses = np.split(StoredArray(group / "table")[:], 3)
        frequencies = Frequencies(documents.astype(float), uses.astype(float), fractions=0)
        replaced = StoredArray(group / "replaced")[:].reshape(-1, 3)
        return cls(numbers, StoredArray(group / "terms")[:], frequencies, replaced)
