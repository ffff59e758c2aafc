"""HTML files, each of which is one document of the words that a reader sees."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from html.parser import HTMLParser
from typing import Any

from dnmf._ingest.corpora.documents import Documents, Rows, Texts
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.corpora.options import TextOptions, refuse_fields
from dnmf._ingest.encodings import declared_codec

_CHARSET = re.compile(rb"""<(?:meta[^>]+charset|\?xml[^>]+encoding)\s*=\s*["']?([\w.:-]+)""", re.I)
_BYTES_WITH_A_CHARSET = 8192
_UNSEEN = {"script", "style", "template", "noscript", "svg", "iframe", "xml"}
# These may stand within a word. Any other tag ends one.
_INLINE = {
    *("a", "abbr", "b", "bdi", "bdo", "big", "cite", "code", "data", "del", "dfn", "em", "font"),
    *("i", "ins", "kbd", "mark", "nobr", "s", "samp", "small", "span", "strike", "strong", "sub"),
    *("time", "tt", "u", "var", "wbr"),
}
_SPACES = re.compile(r"[^\S\n]+")
_BLANK_LINES = re.compile(r" ?\n\s*")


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
        if tag not in _INLINE or (self._has_just_closed and tag == "a"):
            self.pieces.append("\n")

    def handle_endtag(self, tag: str) -> None:
        if tag in self._unseen:
            del self._unseen[self._unseen.index(tag) :]
        if tag not in _INLINE:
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
    """A `Block` of one page."""

    name: str
    markup: str

    @property
    def nbytes(self) -> int:
        return len(self.markup)

    def parse(self) -> Documents:
        return Documents(Texts.of([visible_text(self.markup)]), Rows([self.name], had_markup=True))


def read_html(member: Member, options: TextOptions) -> Iterator[_Page]:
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
