"""Which files a source names, and which of them hold documents."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

from dnmf._errors import InputError, warn
from dnmf._ingest.files import File
from dnmf._ingest.formats import suffix, text_format
from dnmf._ingest.listing import list_files, natural_order, size_of_file

_MARKERS = re.compile(  # of Hadoop, Spark and Delta Lake
    r"_(SUCCESS|DONE|FAILURE|(common_)?metadata|(started|committed)_\w+|temporary|delta_log"
    r"|spark_metadata|logs)|.*_\$folder\$"
)
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|changelog)(\.(md|txt|rst))?", re.IGNORECASE)
_NOT_TEXT = re.compile(
    r"pdf|e?ps|rtf|epub|(doc|xls|ppt)[xm]?|od[tsp]"
    r"|png|jpe?g|gif|tiff?|bmp|ico|svg|webp|heic|mp[34]|wav|flac|ogg|avi|mov|mkv"
    r"|crc|pkl|np[yz]|h5|pyc"
)


@dataclass(frozen=True)
class Paths:
    """Several paths or URLs, whether or not they exist."""

    paths: list[str]


@dataclass(frozen=True)
class Member:
    """One file of a corpus, or some row groups of one."""

    file: File
    name: str  # below the folder or pattern that it was found by
    size: int
    is_alone: bool  # named by itself, not as one of many
    groups: range | None = None  # of a Parquet file's rows, if not all
    first_row: int = 0


def as_paths(source: Any) -> tuple[list[str] | None, Any]:
    """The paths, if the source is nothing else; and the source, with its first item put back."""
    if isinstance(source, Paths):
        return source.paths, source
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)], source
    is_listed = hasattr(source, "__iter__") and not isinstance(source, Mapping | bytes)
    if not is_listed or hasattr(source, "to_delayed") or hasattr(source, "columns"):
        return None, source
    items = iter(source)
    head = list(islice(items, 1))
    while head and _is_path(head[-1]) and (following := list(islice(items, 1))):
        head += following
    if not head or not _is_path(head[-1]):
        return None, source if hasattr(source, "fillna") else chain(head, items)
    if any(isinstance(each, str) for each in head):
        warn("Every string names a file, so the files are read.")
    return list(map(os.fspath, head)), source


def _is_path(item: object) -> bool:
    is_short = isinstance(item, str) and len(item) < 4096
    return isinstance(item, os.PathLike) or (is_short and os.path.isfile(str(item)))


def find_files(patterns: list[str], template: File) -> list[Member]:
    members = []
    for pattern in patterns:
        file = replace(template, path=pattern)
        if (size := size_of_file(file)) is not None:
            name = str(file).rpartition("/")[2] if len(patterns) == 1 else str(file)
            members.append(Member(file, name, size, len(patterns) == 1))
            continue
        found = [Member(each.file, each.name, each.size, False) for each in list_files(file)]
        if not found:
            raise InputError(f"{file} does not exist, or holds no files. Check the path.")
        found = _holding_text(found, file)
        if all(text_format(member.name) for member in found):  # shards of one table
            found.sort(key=lambda member: natural_order(member.name))
        members += found
    return members


def _holding_text(members: list[Member], folder: File) -> list[Member]:
    has_records = any(text_format(member.name) for member in members)

    def is_other(name: str) -> bool:
        return bool(
            _NOT_TEXT.fullmatch(suffix(name))
            or any(map(_MARKERS.fullmatch, name.split("/")))
            or (has_records and _ABOUT_THE_DATA.fullmatch(name))
        )

    skipped = {member.name: None for member in members if is_other(member.name)}
    listed = ", ".join(list(skipped)[:8]) + ", …" * (len(skipped) > 8)
    if skipped and len(skipped) == len(members):
        raise InputError(
            f"{folder} holds no plain text, only {listed}. Extract the text of PDF and office "
            "files first, as pdftotext and pandoc do."
        )
    if skipped.keys() - {"_SUCCESS"}:
        message = f"{folder}: skipped {len(skipped):,} file(s) that hold no documents: {listed}."
        warn(message)
    return [member for member in members if member.name not in skipped]
