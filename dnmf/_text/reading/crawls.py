"""Text that was extracted from pages: Common Crawl's WET files, and WikiExtractor's output."""

import html
import re
from collections.abc import Iterator
from typing import Any

from dnmf._files.files import LONGEST_RECORD, File, too_long
from dnmf._text.reading.documents import Documents
from dnmf._text.reading.fields import documents_of
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.objects import DictRecords, in_blocks
from dnmf._text.reading.options import TextOptions

_WET_FIELDS = {
    "id": "warc-record-id",
    "url": "warc-target-uri",
    "date": "warc-date",
    "language": "warc-identified-content-language",
}
_HEADER_END = re.compile(rb"\r?\n\r?\n")
_ATTRIBUTE = re.compile(r'(\w+)="(.*?)"(?= \w+="|>$)')


def read_wet(member: CorpusFile, options: TextOptions) -> Iterator[Documents]:
    return _documents(member, _conversions(member.file), options)


def read_wikiextractor(member: CorpusFile, options: TextOptions) -> Iterator[Documents]:
    return _documents(member, _articles(member.file), options)


def _documents(
    member: CorpusFile, records: Iterator[Any], options: TextOptions
) -> Iterator[Documents]:
    for block in in_blocks(records, lambda record: len(record["text"])):
        yield documents_of(DictRecords(str(member.file), block), options, None)


def _conversions(file: File) -> Iterator[dict[str, str | None]]:
    """The records of plain text in a WARC file (ISO 28500)."""
    for header, body in _warc_records(file):
        if header.get("warc-type") == "response":
            raise file.error(
                None,
                "a WARC file of raw pages. Use its WET file, or extract the text first, as "
                "trafilatura does.",
            )
        if header.get("warc-type") == "conversion":
            fields = {name: header.get(key) for name, key in _WET_FIELDS.items()}
            yield fields | {"text": body.decode(errors="replace")}


def _warc_records(file: File) -> Iterator[tuple[dict[str, str], bytearray]]:
    pending = bytearray()
    for piece in file.pieces():
        pending += piece
        while True:
            while pending[:1] in (b"\r", b"\n"):
                del pending[:1]
            end = _HEADER_END.search(pending)
            if end is None:
                break
            version, *lines = pending[: end.start()].decode(errors="replace").split("\n")
            pairs = (line.partition(":") for line in lines)
            header = {name.lower(): value.strip() for name, _, value in pairs}
            length = header.get("content-length", "")
            if not version.startswith("WARC/") or not length.isdecimal():
                raise file.error(None, "a WARC record is damaged. Copy the file again.")
            stop = end.end() + int(length)
            if stop > len(pending):
                break
            yield header, pending[end.end() : stop]
            del pending[:stop]
        if len(pending) > LONGEST_RECORD:
            raise file.error(None, too_long())
    if pending:
        raise file.error(None, "the last WARC record is truncated. Copy the file again.")


def _articles(file: File) -> Iterator[dict[str, str]]:
    """The text between each <doc …> and </doc>, with the attributes of the first."""
    attributes = None
    lines: list[str] = []
    for number, line in enumerate(file.lines(), 1):
        if attributes is None and line.startswith("<doc "):
            found = _ATTRIBUTE.findall(line.rstrip())
            attributes = {name: html.unescape(value) for name, value in found}
        elif attributes is None:
            if line.strip():
                raise file.error(number, "expected <doc …>, as WikiExtractor writes it.")
        elif line.rstrip() == "</doc>":
            yield attributes | {"text": html.unescape("".join(lines))}
            attributes = None
            lines = []
        else:
            lines.append(line)
    if attributes is not None:
        raise file.error(None, "the last <doc> is not closed. The file is truncated.")
