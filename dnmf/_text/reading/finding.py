"""Which files a source names, which of them hold documents, and in which format."""

import codecs
import csv
import io
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any
from urllib.parse import unquote

import numpy as np

from dnmf._errors import InputError, warn
from dnmf._files.delimited import is_number
from dnmf._files.files import File
from dnmf._files.formats import ONE_DOCUMENT_EACH, marked_up_format, suffix, text_format
from dnmf._files.listing import Listed, is_folder, list_files, listed_file, natural_order
from dnmf._metadata.names import normal
from dnmf._store.crew import side_by_side
from dnmf._store.paths import is_url
from dnmf._text.reading.fields import TEXT_NAMES
from dnmf._text.reading.options import TextOptions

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

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MARKERS = re.compile(  # of Hadoop, Spark and Delta Lake
    r"_(SUCCESS|DONE|FAILURE|(common_)?metadata|(started|committed)_\w+|temporary|delta_log"
    r"|spark_metadata|logs)|.*_\$folder\$"
    r"|dovecot[-.].*|courier[a-z]+|maildir(folder|size)"  # and of mail servers
)
_SIDE_FILES = re.compile(  # of a data set whose documents are records
    r"(readme|licen[cs]e|changelog|citation|notice|(md5|sha\d*|check)sums?)(\.(md|txt|rst|cff))?"
    r"|dataset_(infos?|dict)\.json|state\.json|cache-\w+\.arrow"
    r"|.*\.(py|ipynb|sh|ya?ml|toml|cfg|lock|md5|sha\d+)",
    re.IGNORECASE,
)
# These names are side files too, unless they are documents among other JSON files.
_JSON_SIDE_FILES = re.compile(r"(meta(data)?|manifest|index|info|config|schema|stats)\.json")
_NOT_TEXT = re.compile(
    r"pdf|e?ps|rtf|epub|(doc|xls|ppt)[xm]?|od[tsp]"
    r"|png|jpe?g|gif|tiff?|bmp|ico|svg|webp|heic|mp[34]|wav|flac|ogg|avi|mov|mkv"
    r"|crc|pkl|np[yz]|h5|pyc|msf|woff2?|ttf|eot"
)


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
        # A letter or a post may begin with From and Subject. Only mail programs write the other
        # headers.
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


@dataclass(frozen=True)
class Paths:
    """Several paths or URLs, whether or not they exist."""

    paths: list[str]


@dataclass(frozen=True)
class MayRepeat:
    """A source whose documents a corpus may have had before, and should then not add again."""

    source: Any


@dataclass(frozen=True)
class CorpusFile:
    """One file of a corpus, or a part of one."""

    file: File
    name: str  # below the folder or pattern that it was found by
    size: int
    is_alone: bool  # whether the caller named it, and not its folder
    is_shard: bool = False  # one of many files that hold records
    format: str | None = None  # if it has been detected already
    byte_range: tuple[int, int] | None = None  # if only the lines that begin there count
    groups: range | None = None  # the row groups of a Parquet file, if not all count
    first_row: int = 0
    stamp: str = ""  # which changes when the file is written again
    key: str | None = None  # by which a corpus that grows knows the file


def as_paths(source: Any) -> tuple[list[str] | None, Any]:
    """The paths, if the source is nothing else; and the source, with its first item put back."""
    if isinstance(source, Paths):
        return source.paths, source
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)], source
    is_listed = hasattr(source, "__iter__") and not isinstance(source, Mapping | bytes)
    if not is_listed or any(
        hasattr(source, name) for name in ("to_delayed", "columns", "fetchone")
    ):
        return None, source
    items = iter(source)
    head = list(islice(items, 1))
    while head and _is_path(head[-1]) and (following := list(islice(items, 1))):
        head += following
    if not head or not _is_path(head[-1]):
        return None, source if hasattr(source, "fillna") or isinstance(
            source, list | tuple | np.ndarray
        ) else chain(head, items)
    if any(isinstance(each, str) for each in head):
        warn("Every string names a file, so the files are read.")
    return list(map(os.fspath, head)), source


def _is_path(item: object) -> bool:
    is_short = isinstance(item, str) and len(item) < 4096
    return isinstance(item, os.PathLike) or (is_short and os.path.isfile(str(item)))


def find_files(
    patterns: list[str], template: File, options: TextOptions, may_be_empty: bool = False
) -> list[CorpusFile]:
    members = []
    files = [replace(template, path=pattern) for pattern in patterns]
    for file, listed in zip(files, side_by_side(_file_or_listing, files), strict=True):
        if isinstance(listed, Listed):
            is_alone = len(patterns) == 1
            name = str(file).rpartition("/")[2] if is_alone else str(file)
            members.append(CorpusFile(file, name, listed.size, is_alone, stamp=listed.stamp))
            continue
        if not listed and may_be_empty and _may_be_filled_later(file):
            continue
        if not listed:
            raise InputError(f"{file} does not exist, or holds no files. Check the path.")
        members += members_among(listed, file, options)
    return members


def _file_or_listing(file: File) -> Listed | list[Listed]:
    return listed_file(file) or list_files(file)


def _may_be_filled_later(file: File) -> bool:
    """Whether this is a folder or a pattern, and no wrong path. A bucket has no empty folders."""
    return is_url(file.path) or is_folder(file) or any(mark in file.path for mark in "*?[")


def members_among(listed: list[Listed], folder: File, options: TextOptions) -> list[CorpusFile]:
    """The files of a folder or an archive that hold documents, in the order to read them."""
    kept = [each for each in listed if not _holds_no_text(each.name)]
    data = [each for each in kept if not _SIDE_FILES.fullmatch(_base_name(each))]
    are_shards = _are_shards(data, options)
    if are_shards or any(text_format(each.name) for each in data):
        others = [each for each in data if not _JSON_SIDE_FILES.fullmatch(_base_name(each))]
        is_json = all(text_format(each.name) == "json" for each in others)
        names = {each.name for each in others}
        kept = [
            each for each in data if each.name in names or (is_json and _has_text(each, options))
        ]
    _tell_of_skipped(listed, kept, folder)
    if not are_shards and not options.format:
        _tell_of_mixture(kept, folder)
    if are_shards:
        kept.sort(key=lambda each: natural_order(each.name))
    return [
        CorpusFile(each.file, each.name, each.size, False, are_shards, stamp=each.stamp)
        for each in kept
    ]


def _base_name(file: Listed) -> str:
    return file.name.rpartition("/")[2]


def _holds_no_text(name: str) -> bool:
    return bool(_NOT_TEXT.fullmatch(suffix(name))) or any(map(_MARKERS.fullmatch, name.split("/")))


def _has_text(side_file: Listed, options: TextOptions) -> bool:
    head = side_file.file.head().decode(errors="replace").lower()
    names = (str(name).lower().partition(".")[0] for name in options.text_columns or TEXT_NAMES)
    return any(f'"{name}' in head for name in names)


def _tell_of_mixture(files: list[Listed], folder: File) -> None:
    records = [each.name for each in files if text_format(each.name)]
    plain = [each.name for each in files if not text_format(each.name)]
    if records and plain:
        warn(
            f"{folder} holds both records ({some_of(records)}) and other files ({some_of(plain)}), "
            "and all are read as documents. A pattern such as folder/*.txt picks one kind."
        )


def _are_shards(files: list[Listed], options: TextOptions) -> bool:
    """Whether the files hold records. If their names do not say, the largest one's content does."""
    if options.format or not files:
        return options.format not in (None, *ONE_DOCUMENT_EACH)
    unnamed = [each for each in files if not text_format(each.name)]
    if not unnamed:
        return True
    largest = max(unnamed, key=lambda each: each.size)
    kind = detect(largest.file, options, is_alone=False)
    return kind not in (None, PLAIN, XML, "mbox", *ONE_DOCUMENT_EACH, *ARCHIVES)


def _tell_of_skipped(listed: list[Listed], kept: list[Listed], folder: File) -> None:
    names = {each.name for each in kept}
    skipped = [each.name for each in listed if each.name not in names]
    if skipped and not kept:
        raise InputError(
            f"{folder} holds no plain text, only {some_of(skipped)}. Extract the text of PDF and "
            "office files first, as pdftotext and pandoc do."
        )
    if set(skipped) - {"_SUCCESS"}:
        count = len(skipped)
        warn(f"{folder}: skipped {count:,} file(s) that hold no documents: {some_of(skipped)}.")


def partitions_of(name: str) -> dict[str, str]:
    """The columns that Hive keeps in the names of a file's folders."""
    folders = (each.partition("=") for each in name.split("/")[:-1])
    return {
        unquote(key): "" if value == _HIVE_NULL else unquote(value)
        for key, is_partition, value in folders
        if is_partition
    }


def some_of(names: list[str]) -> str:
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)
