"""A corpus that grows: parts that never change, and numbered commits that name them.

A term has one number in all segments. Each segment brings the terms that it was the first to have.
"""

import json
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, astuple, dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import DamagedStoreError, InputError, OutputBusyError
from dnmf._store.appending import Appender
from dnmf._store.arrays import (
    FORMAT,
    StoredArray,
    as_names,
    create_group,
    manifest_at,
    manifest_of,
    write_vector,
)
from dnmf._store.crew import side_by_side
from dnmf._store.frequencies import Frequencies
from dnmf._store.location import Location
from dnmf._store.locks import create_once, flush
from dnmf._store.matrices import MatrixWriter
from dnmf._store.names import write_names
from dnmf._store.outputs import read_manifest
from dnmf._types import Json

KEPT_SECONDS = 7 * 24 * 3600  # how long a commit stays readable after the next commit
_COMMIT = re.compile(r"\d{9}")
_PART = re.compile(r"(\d{9})-[0-9a-f]{12}")  # the commit that it was written for

_TERMS_AT_ONCE = 1 << 19
_OF_NAMES = ("unnamed", "obs_labels")  # the keys of a segment's manifest

COUNT = np.dtype(np.int32)


@dataclass(frozen=True)
class Segment:
    """The counts of some documents, with the terms that they were the first to have."""

    name: str
    rows: int  # including the rows that a later segment has replaced
    entries: int
    terms: int
    # What its manifest says of its rows' names, so that opening a corpus need not ask each segment.
    names: Json | None = None


@dataclass(frozen=True)
class Commit:
    """All that the corpus is at one time."""

    number: int
    time: float
    vectorizer: Json  # the settings, as a plain matrix has them
    dtype: str
    segments: tuple[Segment, ...]
    selection: str  # the part that says which terms and rows count
    reading: Json = field(default_factory=dict)  # the settings with which its last text was read
    format: int = FORMAT  # that it was written in
    objects: list = field(default_factory=list)  # the size and digest of each source in memory

    @property
    def marks(self) -> list[str]:
        """What tells this commit from one of the same number in a copy that has grown differently.

        Results of format 3 know their commit by its number alone, so a commit of that format has no
        marks.
        """
        return [self.selection] if self.format > 3 else []

    @property
    def parts(self) -> set[str]:
        return {self.selection, *(segment.name for segment in self.segments)}


@dataclass(frozen=True)
class CorpusStore:
    """The folder or prefix of a corpus."""

    location: Location
    id: str

    @classmethod
    def for_writing(cls, location: Location) -> Self:
        """The corpus that is there, or a new and empty one. Anything else there is refused."""
        if manifest_at(location).get("kind") == "matrix":
            raise InputError(
                f"{location} holds a plain matrix, to which append=True (--append) cannot add. "
                "Give a new path, and all the text, to begin a corpus that grows."
            )
        if read_manifest(location, "corpus") is None:
            about = {"format": FORMAT, "kind": "corpus", "id": uuid4().hex[:12]}
            if _create_group_once(location, about):
                create_group(location / "commits")
                create_group(location / "parts")
        return cls(location, (read_manifest(location, "corpus") or {})["id"])

    def place_of(self, number: int) -> Location:
        return self.location / "commits" / f"{number:09d}"

    def part(self, name: str) -> Location:
        return self.location / "parts" / name

    def new_part(self, number: int) -> str:
        """Create a group for the commit that is to have this number, and give its name."""
        name = f"{number:09d}-{uuid4().hex[:12]}"
        create_group(self.part(name))
        return name

    def with_names(self, segments: Iterable[Segment]) -> list[Segment]:
        """The segments with their `names`, which earlier formats keep only in their manifests."""
        segments = list(segments)
        lacking = [each for each in segments if each.names is None and each.rows]
        found = dict(
            zip((x.name for x in lacking), side_by_side(self._names_of, lacking), strict=True)
        )
        return [replace(each, names=found.get(each.name, each.names)) for each in segments]

    def _names_of(self, segment: Segment) -> Json:
        manifest = required_manifest(self.part(segment.name))
        return {key: manifest[key] for key in _OF_NAMES if key in manifest}

    def _numbers(self) -> list[int]:
        return list(map(int, filter(_COMMIT.fullmatch, (self.location / "commits").children())))

    def commit(self, number: int) -> Commit | None:
        place = self.place_of(number)
        if (node := place.find()) is None:
            return None
        try:
            manifest = manifest_of(node, place) or {}
            about = manifest["commit"] | {"format": manifest["format"]}
            return Commit(**about | {"segments": tuple(Segment(**x) for x in about["segments"])})
        except (KeyError, TypeError):
            raise DamagedStoreError(f"{place} is damaged. Restore it, or delete it.") from None

    def latest(self) -> Commit | None:
        """The last commit. A writer that was killed may have left an empty folder after it."""
        return next(filter(None, map(self.commit, reversed(self._numbers()))), None)

    def publish(self, commit: Commit) -> None:
        """Make the commit the latest, or raise if another writer has made one meanwhile."""
        for name in _written_for(commit.number, commit.parts):
            flush(self.part(name).folder)
        about = {"format": FORMAT, "kind": "commit", "commit": asdict(commit)}
        self.refuse_if_passed(commit.number + 1)
        if not _create_group_once(self.place_of(commit.number), about):
            raise self._busy()

    def refuse_if_passed(self, number: int) -> None:
        """Raise if there is a commit with this number, or a higher one."""
        if (latest := self.latest()) and latest.number >= number:
            raise self._busy()

    def _busy(self) -> OutputBusyError:
        return OutputBusyError(
            f"Another call has added to {self.location} meanwhile, so this one has added nothing. "
            "Run it again."
        )

    def _time_of(self, commit: Commit) -> float:
        """When a commit was made: by its writer's clock, or by the store's if that says later."""
        return max(commit.time, (self.place_of(commit.number) / "zarr.json").written_at() or 0)

    def tidy(self, latest: Commit) -> None:
        """Delete what failed attempts at this commit left, and what only expired commits need."""
        oldest = None  # the oldest commit that may still be read
        expired = []
        numbers = [number for number in self._numbers() if number <= latest.number]
        for number, following in pairwise(numbers):
            later = self.commit(following)
            if later is None or time.time() - self._time_of(later) < KEPT_SECONDS:
                oldest = self.commit(number)
                break
            expired.append(number)
        # Unlisted first and deleted afterwards, so that no reader is sent to half a corpus.
        for number in expired:
            self.place_of(number).delete()
        for name in (self.location / "parts").children():
            if found := _PART.fullmatch(name):
                number = int(found[1])
                is_expired = oldest and number <= oldest.number and name not in oldest.parts
                if is_expired or (number == latest.number and name not in latest.parts):
                    self.part(name).delete()


def required_manifest(place: Location) -> Json:
    if not (manifest := manifest_at(place)):
        raise DamagedStoreError(f"{place} is missing from its corpus. Restore it.")
    return manifest


def _written_for(number: int, names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith(f"{number:09d}-")]


def _create_group_once(location: Location, manifest: Json) -> bool:
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"dnmf": manifest}}
    return create_once(location / "zarr.json", json.dumps(group).encode())


class SegmentWriter(MatrixWriter):
    """Writes a segment's rows. It has no table of columns, since every term so far is a column."""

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
    moved_from: str | None = None  # a moved file keeps the rows of this earlier path
    format: int = 3  # that was current when it was read
    digest: str | None = None  # of a local file's beginning, or of the `token` in a URL


def write_seen_files(segment: Location, files: list[SeenFile]) -> None:
    write_names(segment / "files", as_names(json.dumps(astuple(file)) for file in files))


def read_seen_files(segment: Location) -> list[SeenFile]:
    return [SeenFile(*json.loads(line)) for line in StoredArray(segment / "files")[:]]


class NewTerms(NamedTuple):
    """Terms that a segment is the first to have."""

    new_bytes: NDArray  # end to end
    new_lengths: NDArray


class FrequencyChanges(NamedTuple):
    """What a segment adds to some terms' frequencies. They fall where it replaces rows."""

    numbers: NDArray
    documents: NDArray
    uses: NDArray


def write_term_changes(
    segment: Location, new_terms: Iterable[NewTerms], frequencies: Iterable[FrequencyChanges]
) -> None:
    types = {"new_bytes": np.uint8, "new_lengths": np.int32}
    for kind, parts in ((NewTerms, new_terms), (FrequencyChanges, frequencies)):
        arrays = [Appender(segment / name, types.get(name, np.int64)) for name in kind._fields]
        for part in parts:
            for array, values in zip(arrays, part, strict=True):
                array.extend(values)
        for array in arrays:
            array.close()


@dataclass(frozen=True)
class StoredTermChanges:
    """What a segment adds to the vocabulary, which is read a chunk at a time."""

    segment: Location

    def _arrays(self, names: Iterable[str]) -> list[StoredArray]:
        return [StoredArray(self.segment / name) for name in names]

    def new_terms(self) -> Iterator[NewTerms]:
        data, all_lengths = self._arrays(NewTerms._fields)
        start = 0
        for first in range(0, all_lengths.shape[0], _TERMS_AT_ONCE):
            lengths = all_lengths[first : first + _TERMS_AT_ONCE]
            end = start + int(lengths.sum(dtype=np.int64))
            yield NewTerms(data[start:end], lengths)
            start = end

    def frequencies(self) -> Iterator[FrequencyChanges]:
        arrays = self._arrays(FrequencyChanges._fields)
        for first in range(0, arrays[0].shape[0], _TERMS_AT_ONCE):
            yield FrequencyChanges(*(array[first : first + _TERMS_AT_ONCE] for array in arrays))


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
