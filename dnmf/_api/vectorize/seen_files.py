"""Which files a corpus has read, and which of tonight's it has yet to read."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import warn
from dnmf._ingest.corpora.finding import Member, some_of
from dnmf._ingest.files import File
from dnmf._ingest.listing import size_of_file
from dnmf._store.credentials import redact
from dnmf._store.paths import is_url, local_path
from dnmf._store.segments import SeenFile

log = logging.getLogger("dnmf")


def path_of(file: File) -> str:
    """What a file is known by, from whichever working directory and with whichever credentials."""
    return redact(file.path) if is_url(file.path) else str(local_path(file.path))


class SeenFiles:
    """The tables of files of all segments. A file's last entry has its rows."""

    def __init__(self, tables: list[list[SeenFile]]) -> None:
        self.tables = tables
        self._last: dict[str, tuple[int, SeenFile]] = {}
        for position, table in enumerate(tables):
            for file in table:
                if file.moved_from is None:
                    self._last[file.path] = position, file
                elif file.moved_from in self._last:
                    self._last[file.path] = self._last.pop(file.moved_from)
        self._current = {id(file) for _, file in self._last.values()}

    def unread(self, members: list[Member]) -> tuple[list[Member], list[SeenFile]]:
        """The new and the changed members, each with its path as its `key`; and the moves."""
        by_path = {path_of(member.file): member for member in members}
        elsewhere = {
            (file.name, file.stamp): path
            for path, (_, file) in self._last.items()
            if path not in by_path
        }
        unread = []
        moves = []
        copies = []
        for path, member in by_path.items():
            if path in self._last and self._last[path][1].stamp == member.stamp:
                continue
            if path not in self._last and (old := elsewhere.get((member.name, member.stamp))):
                if not is_url(old) and size_of_file(File(old)) is None:  # its folder was moved
                    moves.append(SeenFile(path, member.name, member.stamp, 0, 0, moved_from=old))
                    del elsewhere[member.name, member.stamp]
                    continue
                copies.append(member.name)
            unread.append(replace(member, key=path))
        if copies:
            warn(f"Added again, though they seem to be copies of earlier files: {some_of(copies)}.")
        return unread, moves

    def rows_of(self, paths: list[str]) -> list[tuple[int, SeenFile]]:
        """The entries of any of these files that have been read, with their segments' places."""
        return [self._last[path] for path in paths if path in self._last]

    def is_current(self, file: SeenFile) -> bool:
        return file.moved_from is not None or id(file) in self._current

    def replaced(self) -> NDArray:
        """Each run of rows that a later reading has replaced: segment, first row and stop."""
        runs = [
            (position, file.first, file.stop)
            for position, table in enumerate(self.tables)
            for file in table
            if not self.is_current(file)
        ]
        return np.array(runs, np.int64).reshape(-1, 3)
