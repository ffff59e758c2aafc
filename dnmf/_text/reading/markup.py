"""HTML pages and mail, each as one document of the words that a reader sees.

Mail (RFC 5322 and MIME) comes as one file for each message, or as an mbox (RFC 4155).
"""

import codecs
import email
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from email.errors import HeaderParseError
from email.header import decode_header
from email.message import Message
from email.utils import parsedate_to_datetime
from html.parser import HTMLParser
from itertools import chain
from typing import Any

import numpy as np

from dnmf._files.encodings import declared_codec
from dnmf._files.files import LONGEST_RECORD, File, too_long
from dnmf._text.kernels.markup import INLINE
from dnmf._text.reading.documents import DocumentInfo, Documents, Places, Texts
from dnmf._text.reading.fields import documents_of
from dnmf._text.reading.finding import POSTMARK, CorpusFile
from dnmf._text.reading.objects import DictRecords, in_blocks
from dnmf._text.reading.options import TextOptions, refuse_fields

_CHARSET = re.compile(rb"""<(?:meta[^>]+charset|\?xml[^>]+encoding)\s*=\s*["']?([\w.:-]+)""", re.I)
_BYTES_WITH_A_CHARSET = 8192
_UNSEEN = {"script", "style", "template", "noscript", "svg", "iframe", "xml"}
# These may stand within a word. Any other tag ends one.
_SPACES = re.compile(r"[^\S\n]+")
_BLANK_LINES = re.compile(r" ?\n\s*")

_METADATA = ("date", "sender", "subject")
_POSTMARK = re.compile(b"^" + POSTMARK.encode(), re.MULTILINE)
_ESCAPED_FROM = re.compile(rb"^>(>*From )", re.MULTILINE)
_LONGEST_POSTMARK = 2000  # bytes, with the name of the first header
_ENCODED_WORDS = re.compile(r"(=\?[^?\s]+\?[bq]\?[^?]*\?=(\s+(?==\?))?)+", re.IGNORECASE)


class _VisibleText(HTMLParser):
    """Collects the text outside scripts and styles, with its entities decoded."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._unseen: list[str] = []  # the open elements whose content is not shown
        self._has_just_closed = False

    def handle_starttag(self, tag: str, attrs: Any) -> None:
        if tag in _UNSEEN:
            self._unseen.append(tag)
        # Links that follow each other, as in a menu, are set apart by their style.
        if tag not in INLINE or (self._has_just_closed and tag == "a"):
            self.pieces.append("\n")

    def handle_endtag(self, tag: str) -> None:
        if tag in self._unseen:
            del self._unseen[self._unseen.index(tag) :]
        if tag not in INLINE:
            self.pieces.append("\n")
        self._has_just_closed = True

    def handle_data(self, data: str) -> None:
        self._has_just_closed = False
        if not self._unseen:
            self.pieces.append(data)

    def parse_marked_section(self, i: int, report: Any = True) -> int:
        """Browsers take <![…> for a comment. Python's parser would raise for an unknown one."""
        return self.parse_bogus_comment(i)


def visible_text(markup: str) -> str:
    parser = _VisibleText()
    parser.feed(markup)
    parser.close()
    text = "".join(parser.pieces).replace("\N{SOFT HYPHEN}", "")
    return _BLANK_LINES.sub("\n", _SPACES.sub(" ", text)).strip()


@dataclass(frozen=True)
class _Page:
    """A `TextBlock` of one page."""

    name: str
    markup: str

    @property
    def nbytes(self) -> int:
        return len(self.markup)

    def parse(self) -> Documents:
        return Documents(
            Texts.of([visible_text(self.markup)]), DocumentInfo([self.name], had_markup=True)
        )


def read_html(member: CorpusFile, options: TextOptions) -> Iterator[_Page]:
    file = member.file
    refuse_fields(file, options)
    if not file.encoding:
        file = replace(file, encoding=_encoding_of(file.head()))
    yield _Page(member.name, file.whole_text())


def _encoding_of(head: bytes) -> str | None:
    """The encoding that a page declares, unless it has been saved as UTF-8 since."""
    with suppress(UnicodeDecodeError):
        if not codecs.utf_8_decode(head)[0].isascii():
            return None
    found = _CHARSET.search(head[:_BYTES_WITH_A_CHARSET])
    codec = declared_codec(found[1].decode()) if found else None
    return None if codec is None or codec.startswith("utf") else codec


@dataclass(frozen=True)
class _Mails:
    """A block of messages.

    Messages from an mbox have `places`; a lone message has its file's name.
    """

    file: File
    messages: list[bytes]
    options: TextOptions
    places: Places | None = None
    name: str | None = None

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.messages))

    def parse(self) -> Documents:
        options = self.options
        if not options.metadata and not options.keeps_all:
            options = replace(options, metadata=_METADATA)
        records: list[Any] = [_record(each, self.file.encoding) for each in self.messages]
        ids = [self.name] * len(records)
        documents = documents_of(DictRecords(str(self.file), records), options, self.places, ids)
        return replace(documents, rows=replace(documents.rows, had_markup=True))


def read_eml(member: CorpusFile, options: TextOptions) -> Iterator[_Mails]:
    content = bytearray()
    for piece in member.file.pieces():
        content += piece
        if len(content) > LONGEST_RECORD:
            raise member.file.error(None, too_long())
    yield _Mails(member.file.by_name(), [bytes(content)], options, name=member.name)


def read_mbox(member: CorpusFile, options: TextOptions) -> Iterator[_Mails]:
    last = 0
    for messages in in_blocks(_messages(member.file), len):
        numbers = last + 1 + np.arange(len(messages))
        last += len(messages)
        yield _Mails(member.file.by_name(), messages, options, Places(member.name, numbers, last))


def _messages(file: File) -> Iterator[bytes]:
    """The bytes from each postmark to the next."""
    pending = bytearray()
    for piece in chain(file.pieces(), [b""]):
        searched = max(len(pending) - _LONGEST_POSTMARK, 1)
        pending += piece
        ends = [found.start() for found in _POSTMARK.finditer(pending, searched)]
        ends += [] if piece else [len(pending)]
        for first, stop in zip([0, *ends], ends, strict=False):
            if message := pending[first:stop].lstrip(b"\xef\xbb\xbf\r\n"):
                if not message.startswith(b"From "):
                    problem = 'no mbox, whose mails begin with "From ". For one mail, pass'
                    raise file.error(None, f"{problem} format='eml' (--format eml).")
                yield _ESCAPED_FROM.sub(rb"\1", message)
        del pending[: max(ends, default=0)]
        if len(pending) > LONGEST_RECORD:
            raise file.error(None, too_long())


def _record(content: bytes, encoding: str | None) -> dict[str, Any]:
    message = email.message_from_bytes(content.removeprefix(b"\xef\xbb\xbf"))
    # The first of each header counts. Raw ones keep their bytes, which may be in any encoding.
    headers = {name.lower(): value for name, value in reversed(list(message.raw_items()))}
    date, sender, subject = (
        _header(headers[name], encoding) if name in headers else None
        for name in ("date", "from", "subject")
    )
    with suppress(ValueError, TypeError, OverflowError):
        date = parsedate_to_datetime(date)  # type: ignore[arg-type, assignment]
    text = "\n".join(_bodies(message, encoding))
    return {"text": text, "date": date, "sender": sender, "subject": subject}


def _header(raw: str, encoding: str | None) -> str:
    def decoded_words(found: re.Match[str]) -> str:
        with suppress(HeaderParseError, ValueError):
            return "".join(_decoded(*word, encoding) for word in decode_header(found[0]))
        return found[0]

    text = _decoded(raw.encode("ascii", "surrogateescape"), None, encoding)
    return " ".join(_ENCODED_WORDS.sub(decoded_words, text).split())


def _bodies(part: Message, encoding: str | None) -> Iterator[str]:
    """The texts that a mail program would show: no attachment, and one of any alternatives."""
    if part.get_content_disposition() == "attachment":
        return
    payload: Any = part.get_payload() if part.is_multipart() else part.get_payload(decode=True)
    if part.is_multipart():
        if part.get_content_subtype() != "alternative":
            yield from chain.from_iterable(_bodies(each, encoding) for each in payload)
            return
        plain_first = sorted(payload, key=lambda each: each.get_content_type() != "text/plain")
        texts = ("\n".join(_bodies(each, encoding)) for each in plain_first)
        yield next(filter(str.strip, texts), "")
        return
    kind = part.get_content_type()
    # A mail that promises parts and has none is shown as it is.
    if kind in ("text/plain", "text/html") or kind.startswith("multipart/"):
        text = _decoded(payload or b"", part.get_content_charset(), encoding).replace("\r\n", "\n")
        yield visible_text(text) if kind == "text/html" else text


def _decoded(content: bytes | str, charset: str | None, encoding: str | None) -> str:
    """Decode a mail's bytes.

    If it names no charset, or a wrong one, the caller's `encoding` counts.
    """
    if isinstance(content, str):
        return content
    declared = declared_codec(charset) if charset else None
    for codec in filter(None, (declared, "utf-8", encoding)):
        with suppress(UnicodeError):
            return content.decode(codec)
    return content.decode(declared or "cp1252", errors="replace")
