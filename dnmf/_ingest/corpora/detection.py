"""Which format a file of a corpus has, by its name and its first bytes."""

import codecs
import csv
import io
import json
import re
from itertools import islice

from dnmf._ingest.corpora.fields import TEXT_NAMES
from dnmf._ingest.corpora.options import TextOptions
from dnmf._ingest.delimited import is_number
from dnmf._ingest.files import File
from dnmf._ingest.formats import marked_up_format, suffix, text_format
from dnmf._metadata.names import normal

ARCHIVES = ("zip", "tar")
PLAIN = "plain"
XML = "xml"
_MARKS = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"WARC/1.": "wet",
}
_TAR_MARK_AT = 257
_JSON = re.compile(r'\s*(\[\s*)?\{\s*("(\\.|[^"\\])*"\s*:|\})')
_XML = re.compile(r"\s*<(\?xml|!DOCTYPE (?!html)|mediawiki\b|\w+ [^>]*xmlns)", re.IGNORECASE)
_HTML = re.compile(r"<html\b", re.IGNORECASE)
_PAGE = re.compile(
    r"\s*(<\?xml[^>]*>\s*|<!--(?:(?!-->).)*-->\s*)*<(!doctype html|html)\b", re.I | re.S
)
_HEADER = r"[!-9;-~]+:"
# The line that begins each mail of an mbox has a time, or nothing at all.
POSTMARK = rf"From (?:[^\n]*\d\d?:\d\d[^\n]*|[- ]*\r?)\n(?={_HEADER})"
_HEADERS = re.compile(rf"(?:{_HEADER}.*\n(?:[ \t].*\n)*)+")
_SHARD = re.compile(r"(^|[._-])(part|shard|chunk)([._-]|$)|^[0-9]{6}_[0-9]")  # as of Spark and Hive
_SAMPLE_CHARACTERS = 1 << 16
_SAMPLE_ROWS = 30
_LEAST_ROWS = 3  # to take a file for a table by its cells alone


def detect(file: File, options: TextOptions, is_alone: bool) -> str | None:
    """One of `TEXT_FORMATS` or `ARCHIVES`, or `PLAIN` or `XML`. None for an empty file."""
    with file.stored() as stream:
        if stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06"):
            return "zip"
    head = file.head()
    if head.startswith((b"ustar\0", b"ustar  \0"), _TAR_MARK_AT):
        return "tar"
    file.refuse_if_no_text(head)
    if options.format and options.format != "jsonl":
        return options.format if head or options.format == "files" else None
    for mark, kind in _MARKS.items():
        if head.startswith(mark):
            return kind
    text = _as_text(file, head)
    if not text.strip() and len(head) < _SAMPLE_CHARACTERS:
        return None
    named = options.format or text_format(file.path)
    if named in ("json", "jsonl") or (named is None and _JSON.match(text)):
        return _json_layout(text, named)
    if named:
        return named
    if marked_up := _marked_up(file, text, is_alone):
        return marked_up
    if text.lstrip().startswith('<doc id="'):
        return "wikiextractor"
    if (suffix(file.path) == "xml" or _XML.match(text)) and not _HTML.search(text[:1000]):
        return XML
    # Among many files, only one that is named like a shard is judged by its cells alone.
    is_one_document = not is_alone and not _SHARD.search(file.path.rpartition("/")[2])
    return "csv" if _is_table(text, options, is_one_document) else PLAIN


def _marked_up(file: File, text: str, is_alone: bool) -> str | None:
    """ "html", "eml" or "mbox", if the file is one of those."""
    named = marked_up_format(file.path)
    if named != "eml" and re.match(POSTMARK, text):
        return "mbox"
    if named:
        return named
    if headers := _HEADERS.match(text):
        names = {line.partition(":")[0].lower() for line in headers[0].splitlines()}
        # A letter or a post may begin with From and Subject. Only programs write the others.
        if "from" in names and names & {"message-id", "mime-version", "received"}:
            return "eml"
    has_a_page_on_each_line = is_alone and suffix(file.path) == "txt"
    return "html" if _PAGE.match(text) and not has_a_page_on_each_line else None


def _as_text(file: File, head: bytes) -> str:
    decoder = codecs.getincrementaldecoder(file.encoding_of(head))("replace")
    return decoder.decode(head[:_SAMPLE_CHARACTERS])


def _json_layout(text: str, named: str | None) -> str:
    """ "jsonl" if each line is a record, which lets a file be divided, and else "json"."""
    first, line_end, _ = text.lstrip().partition("\n")
    if first.startswith("["):
        return "jsonl" if named == "jsonl" and not _JSON.match(text) else "json"
    try:
        json.loads(first, strict=False)
    except (ValueError, RecursionError):
        is_spread = line_end and (named != "jsonl" or first.strip() == "{")
        return "json" if is_spread and first.startswith("{") else "jsonl"
    return "jsonl"


def _is_table(text: str, options: TextOptions, is_one_document: bool) -> bool:
    """Whether the first lines are rows of equal width, which prose is only by a rare chance."""
    if options.delimiter or options.text_columns:
        return True
    if not is_one_document and text.partition("\n")[0].strip() == "text":  # a lone column's header
        return True
    is_cut = len(text) >= _SAMPLE_CHARACTERS // 4
    for delimiter in "\t,;|":
        if delimiter not in text.partition("\n")[0]:
            continue
        try:
            reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
            rows = list(islice(filter(None, reader), _SAMPLE_ROWS + 1))
        except csv.Error:
            continue
        rows = rows[:-1] if is_cut and len(rows) > 1 else rows
        widths = {len(cells) for cells in rows}
        has_header = any(cell == cell.strip() and normal(cell) in TEXT_NAMES for cell in rows[0])
        if has_header and not any(" " in cell for cell in rows[0]):
            return True
        if widths != {len(rows[0])} or len(rows[0]) < 2 or len(rows) < _LEAST_ROWS:
            continue
        columns = list(zip(*rows[1:], strict=True))
        has_numbers = any(all(map(is_number, column)) for column in columns)
        is_tabbed = delimiter == "\t" and all(columns[0])
        if not is_one_document and (has_numbers or is_tabbed):
            return True
    return False
