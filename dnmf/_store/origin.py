"""Where a result's matrix lies, and how to tell that it is still the same."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dnmf._row_sets import Numbers, RowSet, among
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array
from dnmf._store.credentials import bare_url
from dnmf._store.crew import Crew
from dnmf._store.lazy import NumberedLines, StoredLines
from dnmf._store.location import Location
from dnmf._store.names import copy_lines
from dnmf._store.paths import Options, is_url, local_path
from dnmf._types import Json

ROWS = "origin_rows"  # the array of a result that holds `Origin.rows`
SAME_ID_AGAIN = "+"  # follows a corpus's id for each earlier part of a stack that has it too


@dataclass(frozen=True)
class Origin:
    """The stores or files that a matrix was read from. Credentials are never stored or pickled."""

    paths: tuple[str, ...]  # several, if they were stacked
    stamp: str | None = None  # stays the same for as long as nothing writes to them
    commits: dict[str, int] = field(default_factory=dict)  # for each corpus, by its id
    rows: Any = None  # the numbers of the rows that were chosen, unless all were
    is_prepared: bool = False
    digest: int | None = None  # of the entries that were fitted
    # Where the paths would be if they had been copied together with a stored result.
    paths_beside: tuple[str, ...] | None = None
    options: Options = field(default=None, repr=False)

    def __getstate__(self) -> Json:
        return self.__dict__ | {"options": None}

    @classmethod
    def of_path(cls, path: str, options: Options, **more: Any) -> Self:
        return cls((lasting_path(path),), options=options, **more)

    @classmethod
    def of_store(cls, location: Location, **more: Any) -> Self | None:
        """The origin of a store, or None for an open store that has no path."""
        path = location.full_path
        return None if path is None else cls.of_path(path, location.options, **more)

    @classmethod
    def of_stack(cls, parts: Sequence["Origin | None"]) -> Self | None:
        """The origin of a stack, or None unless every part is a whole store or file."""
        whole = [part for part in parts if part and part.rows is None and not part.is_prepared]
        if len(whole) < len(parts):
            return None
        return cls(
            paths=tuple(path for part in whole for path in part.paths),
            stamp=stamp_of([part.stamp for part in whole]),
            commits=stacked_commits([part.commits for part in whole]),
            options=whole[0].options,
        )

    def with_rows(self, numbers: Numbers) -> Self:
        return replace(self, rows=numbers if self.rows is None else among(self.rows, numbers))

    def write(self, group: Location, result: Location, crew: Crew) -> Json:
        """Write the rows to a group of this result, and give the summary's entry."""
        if (rows := self.rows) is not None:
            rows = NumberedLines(rows, np.int64) if isinstance(rows, RowSet | np.ndarray) else rows
            chunk = min(len(rows), CHUNK_BYTES // rows.dtype.itemsize)
            target = create_array(group / ROWS, rows.shape, [chunk], rows.dtype, ["row"])
            copy_lines(rows, target, crew.for_reading(rows, writing=group), "write row numbers")
        about = {
            "paths": list(self.paths),
            "relative_paths": [_relative(path, result) for path in self.paths],
            "stamp": self.stamp,
            "commits": self.commits,
            "has_rows": self.rows is not None,
            "is_prepared": self.is_prepared,
            "digest": None if self.digest is None else f"{self.digest:016x}",
        }
        return {"origin": about}

    @classmethod
    def read(cls, summary: Json, group: Location, result: Location) -> Self | None:
        """The origin in a result's summary, if it has one."""
        if not (about := summary.get("origin")):
            return None
        paths = tuple(about["paths"])
        relative = zip(paths, about["relative_paths"], strict=True)
        beside = tuple(_beside(result, *each) for each in relative)
        has_moved = not all(is_url(path) or os.path.exists(path) for path in paths)
        return cls(
            paths=beside if has_moved else paths,
            paths_beside=None if has_moved or beside == paths else beside,
            stamp=about["stamp"],
            commits=about["commits"],
            rows=StoredLines.of(StoredArray(group / ROWS)) if about["has_rows"] else None,
            is_prepared=about["is_prepared"],
            digest=about["digest"] and int(about["digest"], 16),
            options=result.options,
        )


def stacked_commits(of_parts: Sequence[dict[str, int]]) -> dict[str, int]:
    commits: dict[str, int] = {}
    for key, number in (entry for own in of_parts for entry in own.items()):
        while key in commits:
            key += SAME_ID_AGAIN
        commits[key] = number
    return commits


def lasting_path(path: str) -> str:
    """The path as it may be kept: absolute, and without the credentials that a URL can hold."""
    return bare_url(path) if is_url(path) else str(local_path(path))


def stamp_of(marks: Sequence[Any]) -> str | None:
    """One stamp for what a file system says of several files. None if any of them has no stamp."""
    if any(mark is None for mark in marks):
        return None
    return hashlib.sha256(repr(list(marks)).encode()).hexdigest()[:16]


def _relative(path: str, result: Location) -> str | None:
    if result.folder and not is_url(path):
        with suppress(ValueError):  # on another drive
            return os.path.relpath(path, result.folder)
    return None


def _beside(result: Location, path: str, relative: str | None) -> str:
    """The relative path from the result's present place, if anything is there. Else `path`."""
    if relative is None or result.folder is None:
        return path
    moved = os.path.normpath(result.folder / relative)
    return moved if os.path.exists(moved) else path
