"""A text file, or a range of its bytes, as blocks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._files.files import LONGEST_RECORD
from dnmf._text.kernels.utf8 import PADDING, is_valid
from dnmf._text.reading.documents import BATCH_BYTES, DocumentInfo, Documents, Places, Texts
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.strings import Strings, encoded, padded, spans_between

_NEWLINE = ord("\n")
_READ_BYTES = 1 << 20


@dataclass(frozen=True)
class Lines:
    """Some lines of a file, each with its line end. As a `TextBlock`, each is a document."""

    member: CorpusFile
    strings: Strings
    first: int  # the first line's number, counted from the start of the member's range

    @classmethod
    def of(cls, member: CorpusFile, data: NDArray, first: int) -> "Lines":
        stops = np.flatnonzero(data[:-PADDING] == _NEWLINE) + 1
        strings = Strings(data, spans_between(np.r_[0, stops]))
        return cls(replace(member, file=member.file.by_name()), strings, first)

    @property
    def nbytes(self) -> int:
        return self.strings.nbytes

    @property
    def places(self) -> Places:
        stop = self.first + len(self.strings)
        return Places(self.member.name, np.arange(self.first, stop), stop - 1)

    def error(self, number: int, problem: str) -> InputError:
        start = self.member.byte_range[0] if self.member.byte_range else 0
        return self.member.file.error(_lines_before(self.member, start) + number, problem)

    def parse(self) -> Documents:
        return Documents(Texts(self.strings), DocumentInfo([None] * len(self.strings), self.places))


def read_lines(member: CorpusFile) -> Iterator[Lines]:
    """Give the lines that begin within the member's range.

    Clean UTF-8 is passed on as it is. From the first block that is anything else, the file's
    decoder takes over, which knows other encodings and reports what is wrong.
    """
    number = 1
    for content in _blocks(member):
        data = None if content is None else _as_clean_utf8(content)
        if data is None:
            yield from _decoded(member, number)
            return
        lines = Lines.of(member, data, number)
        number += len(lines.strings)
        yield lines


def _blocks(member: CorpusFile) -> Iterator[bytes | None]:
    """The bytes, cut after line ends. None stands for the rest, if that needs decoding."""
    file = member.file
    if codecs.lookup(file.encoding or "utf-8").name != "utf-8":
        yield None
        return
    is_first = not member.byte_range or member.byte_range[0] == 0
    pending: list[bytes | memoryview] = []
    size = 0
    for piece in _pieces_in_range(member) if member.byte_range else file.pieces():
        if is_first and piece.lstrip().startswith(b"%PDF-"):
            yield None
            return
        piece = piece.removeprefix(codecs.BOM_UTF8) if is_first else piece
        is_first = False
        size += len(piece)
        cut = piece.rfind(b"\n") + 1
        if size > LONGEST_RECORD:
            yield None
            return
        if size + _READ_BYTES <= BATCH_BYTES or not cut:
            pending.append(piece)
            continue
        yield b"".join([*pending, memoryview(piece)[:cut]])
        pending = [piece[cut:]]
        size = len(piece) - cut
    rest = b"".join(pending).removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if rest:
        yield rest if rest.endswith(b"\n") else rest + b"\n"


def _as_clean_utf8(content: bytes) -> NDArray | None:
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = padded(content)
    return data if b"\0" not in content and is_valid(data) else None


def _pieces_in_range(member: CorpusFile) -> Iterator[bytes]:
    assert member.byte_range
    with member.file.stored() as stream, member.file.reporting():
        start, stop = (_next_line_start(stream, at) for at in member.byte_range)
        stream.seek(start)
        while start < stop and (piece := stream.read(min(_READ_BYTES, stop - start))):
            start += len(piece)
            yield piece


def _next_line_start(stream: Any, at: int) -> int:
    """The first position from `at` on at which a line begins, or else the end of the file."""
    if at == 0:
        return 0
    at -= 1
    stream.seek(at)
    while (piece := stream.read(1 << 16)) and b"\n" not in piece:
        at += len(piece)
    return at + piece.find(b"\n") + 1


def _lines_before(member: CorpusFile, at: int) -> int:
    """How many lines begin before this byte. It reads them all, so it serves only rare cases."""
    if at == 0:
        return 0
    count = 0
    last = b"\n"
    for piece in _pieces_in_range(replace(member, byte_range=(0, at))):
        count += piece.count(b"\n") + piece.count(b"\r") - (last + piece).count(b"\r\n")
        last = piece[-1:]
    return count + (last not in b"\r\n")


def _decoded(member: CorpusFile, first: int) -> Iterator[Lines]:
    """The member's lines from this number on, through the file's decoder."""
    before = 0
    last = np.iinfo(np.int64).max
    if member.byte_range:
        before, last = (_lines_before(member, at) for at in member.byte_range)
    file = member.file if first == 1 and not member.byte_range else member.file.uncounted()
    for number, text in file.chunks():
        lines = Lines.of(member, padded(encoded(text)), number - before)
        skipped = max(first - lines.first, 0)
        wanted = lines.strings[skipped : max(last - number + 1, 0)]
        if len(wanted):
            yield replace(lines, strings=wanted, first=lines.first + skipped)
        if number + len(lines.strings) > last:
            return
