"""Which files a corpus has read, and which of tonight's it has yet to read."""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._files.files import File
from dnmf._files.formats import (
    is_named_compressed,
    marked_up_format,
    plain_name,
    suffix,
    text_format,
)
from dnmf._files.listing import has_version, size_of_file
from dnmf._store.arrays import FORMAT
from dnmf._store.corpus import SeenFile
from dnmf._store.credentials import bare_url, is_credential, redact
from dnmf._store.origin import lasting_path
from dnmf._store.paths import is_url
from dnmf._text.reading.finding import CorpusFile, partitions_of, some_of

_HAVE_USERS = ("ftp", "ftps", "sftp", "ssh", "smb")  # whose paths differ from one user to the next
_DIGESTED_BYTES = 1 << 16
_FIRST_WHOLE_FORMAT = 4  # earlier ones cut URLs short, and read HTML and mail as plain text
_ANY_USER = re.compile(r"(?<=://)[^/\s]*@")


def key_of(file: File) -> str:
    """What a file is known by, from whichever working directory and with whichever credentials.

    A query is part of that. Since it may hold a secret of any name, only its hash is kept.
    """
    path = lasting_path(file.path)
    if not is_url(file.path):
        return path
    parts = urlsplit(file.path)
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    names = {name for name, _ in pairs}
    telling = sorted(pair for pair in pairs if not is_credential(pair[0], names))
    if parts.scheme in _HAVE_USERS and parts.username:
        telling.append(("@", parts.username))
    return f"{path}#{_digest(repr(telling).encode())}" if telling else path


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _digest_of_beginning(key: str) -> str | None:
    """What tells a local file that was renamed from another of its size and time."""
    if not is_url(key):
        with suppress(OSError), open(key, "rb") as stream:
            return _digest(stream.read(_DIGESTED_BYTES))
    return None


def _digest_of_token(file: File) -> str | None:
    """A bare `token` mostly grants access, but some servers name a page or a file by it."""
    token = dict(parse_qsl(urlsplit(file.path).query)).get("token")
    return token and _digest(token.encode())


def entry_for(member: CorpusFile, first: int, stop: int) -> SeenFile:
    """The record of a file that has been read into these rows."""
    key = str(member.key)
    digest = _digest_of_token(member.file) if is_url(key) else _digest_of_beginning(key)
    return SeenFile(key, member.name, member.stamp, first, stop, format=FORMAT, digest=digest)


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

    def unread(
        self, members: list[CorpusFile], detects_formats: bool
    ) -> tuple[list[CorpusFile], list[SeenFile]]:
        """The new and the changed members, each with its `key`; and the moves."""
        tonight = {key_of(member.file): member for member in members}
        known = {key: file for key, (_, file) in self._last.items()}
        unlisted = _Unlisted({key: file for key, file in known.items() if key not in tonight})
        moves = []
        # An earlier format noted several URLs as one file. The URL with unchanged content is that
        # file.
        for key in sorted(tonight.keys() - known, key=lambda x: (not unlisted.has(tonight[x]), x)):
            member = tonight[key]
            if old := unlisted.claim(key, member):
                moves.append(SeenFile(key, member.name, member.stamp, 0, 0, moved_from=old))
                known[key] = known.pop(old)
        if copies := unlisted.copies:
            warn(f"Added again, though they seem to be copies of earlier files: {some_of(copies)}.")

        unread = []
        outdated = []
        for key, member in tonight.items():
            if key in known and _is_unchanged(known[key], member):
                is_old = known[key].format < _FIRST_WHOLE_FORMAT
                if not (is_old and detects_formats and marked_up_format(member.name)):
                    continue
                outdated.append(member.name)
            elif key in known and is_url(key) and known[key].digest:
                _warn_if_another_token(known[key], member)
            unread.append(replace(member, key=key))
        if outdated:
            warn(
                "An earlier release counted these with their tags and headers, so they are read "
                f"again: {some_of(outdated)}."
            )
        return unread, moves

    def warn_of_two_readings(self, marked_up: set[str]) -> None:
        """Warn of files that may have been read as plain text, now that these held HTML or mail."""
        suffixes = set(map(suffix, marked_up))
        names = [
            file.name
            for _, file in self._last.values()
            if file.format < _FIRST_WHOLE_FORMAT
            and not text_format(file.name)
            and (suffix(file.name) != "txt" or "txt" in suffixes)
        ]
        if names:
            warn(
                "HTML and mail are now read for their text, and an earlier release counted any in "
                f"these files with its tags and headers: {some_of(names)}. Touch them to have them "
                "read again, begin a new corpus, or keep the old reading with format='files'."
            )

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


def _is_unchanged(seen: SeenFile, member: CorpusFile) -> bool:
    """Whether a file's rows can stay.

    A file in another partition has other metadata, so they cannot.
    """
    before, now = (partitions_of(each.name) for each in (seen, member))
    has_moved = bool(before and now) and before != now
    return seen.stamp == member.stamp and has_version(member.stamp) and not has_moved


def _warn_if_another_token(seen: SeenFile, member: CorpusFile) -> None:
    if seen.digest != _digest_of_token(member.file):
        warn(
            f"{member.file} has other content and another `token` than before. That is taken for a "
            "credential, so its rows are replaced. If it names the file, add a parameter that "
            "does, such as &day=2."
        )


@dataclass
class _Unlisted:
    """The files that were read before and are not listed tonight. They may have been moved."""

    files: dict[str, SeenFile]
    copies: list[str] = field(
        default_factory=list
    )  # new files that are like one that is still there

    def __post_init__(self) -> None:
        self._by_stamp: dict[str, list[str]] = {}
        self._by_digest: dict[str, list[str]] = {}
        for key, file in self.files.items():
            self._by_stamp.setdefault(file.stamp, []).append(key)
            if file.digest and not is_url(key):
                self._by_digest.setdefault(file.digest, []).append(key)
        self._has_old_urls = any(
            file.format < _FIRST_WHOLE_FORMAT and is_url(key) for key, file in self.files.items()
        )

    def has(self, member: CorpusFile) -> bool:
        return member.stamp in self._by_stamp

    def claim(self, key: str, member: CorpusFile) -> str | None:
        """The key under which this file was known before, if any.

        No other file will get that key.
        """
        old = self._under_an_old_key(key, member) or self._moved(key, member)
        old = old or self._rewritten_elsewhere(key, member)
        if old:
            self._by_stamp[self.files.pop(old).stamp].remove(old)
        return old

    def _under_an_old_key(self, key: str, member: CorpusFile) -> str | None:
        """Earlier formats dropped a URL's query and container, and a listed file's host."""
        if not self._has_old_urls or not is_url(key):
            return None
        system, path = member.file.system()
        for url in (member.file.path, system.unstrip_protocol(path)):
            old = _ANY_USER.sub("", redact(url))
            if old not in self.files or self.files[old].format >= _FIRST_WHOLE_FORMAT:
                continue
            if self.files[old].stamp != member.stamp:
                warn(
                    f"An earlier release noted only {old} of a file's URL. {member.file} is taken "
                    "for a new version of that file, and replaces its rows. If that was another "
                    "file, append it again."
                )
            return old
        return None

    def _moved(self, key: str, member: CorpusFile) -> str | None:
        candidates = self._by_stamp.get(member.stamp, []) if has_version(member.stamp) else []
        digest = _digest_of_beginning(key) if candidates else None
        alike = [
            old
            for old in candidates
            if (
                self.files[old].digest == digest
                if digest and self.files[old].digest
                else _base_name(old) == _base_name(key)
            )
        ]
        old = next((old for old in alike if _has_become(old, key, member.file)), None)
        if alike and not old:
            self.copies.append(member.name)
        return old

    def _rewritten_elsewhere(self, key: str, member: CorpusFile) -> str | None:
        """A local file that has been compressed, or copied and deleted. It will be read again."""
        if not self._by_digest or is_url(key):
            return None
        digests = [_digest_of_beginning(key)]
        if is_named_compressed(key):
            with suppress(InputError):
                digests.append(_digest(member.file.head()[:_DIGESTED_BYTES]))
        alike = (old for digest in digests for old in self._by_digest.get(digest or "", ()))
        gone = (old for old in alike if old in self.files and not os.path.exists(old))
        return next((old for old in gone if plain_name(old) == plain_name(key)), None)


def _base_name(key: str) -> str:
    return re.split(r"[/\\]", key.partition("#")[0] if is_url(key) else key)[-1]


def _has_become(old: str, key: str, file: File) -> bool:
    """Whether nothing is left under the old key but this file. Only its own store is asked."""
    if not is_url(old) and not is_url(key):
        return not os.path.exists(old) or os.path.samefile(old, key)
    is_in_a_bucket = key == file.path == bare_url(key) and not key.startswith("http")
    if not is_in_a_bucket or urlsplit(old)[:2] != urlsplit(key)[:2]:
        return False
    with suppress(InputError):
        return size_of_file(replace(file, path=old)) is None
    return False
