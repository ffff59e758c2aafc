"""Documents, with their ids, from files and from Python objects."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dnmf._errors import InputError
from dnmf._ingest import parquet
from dnmf._ingest.delimited import Delimited, normal, usual_width
from dnmf._ingest.files import LONGEST_RECORD, File, too_long
from dnmf._ingest.formats import text_format
from dnmf._ingest.matrices.headers import find_column
from dnmf._store.paths import is_system_file, is_url

Document = tuple[str | None, str]  # its id, if it has one, and its text
_TEXT_NAMES = ("text", "body", "content", "document")
_LITTER = ("_SUCCESS", "_metadata", "_common_metadata")
_ID_NAMES = ("id", "doc_id", "document_id")


@dataclass(frozen=True)
class TextOptions:
    format: str | None
    text_column: str | None
    id_column: str | None
    delimiter: str | None
    quoted: bool


@dataclass(frozen=True)
class Paths:
    """Several paths or URLs. A plain list of strings is a list of documents."""

    paths: list[str]


@dataclass(frozen=True)
class Member:
    file: File
    name: str  # below the folder or pattern that it was found by
    size: int
    is_alone: bool  # named by itself, not as one of many
    groups: range | None = None  # of a Parquet file's rows, if not all
    first_row: int = 0


def as_paths(source: Any) -> list[str] | None:
    if isinstance(source, Paths):
        return source.paths
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)]
    if (
        isinstance(source, list | tuple)
        and source
        and all(isinstance(s, os.PathLike) for s in source)
    ):
        return [os.fspath(each) for each in source]
    return None


def find_files(patterns: list[str], template: File) -> list[Member]:
    members = []
    for pattern in patterns:
        file = replace(template, path=pattern)
        system, path = file.system()
        with file.reporting():
            if system.isfile(path):
                name = str(file).rpartition("/")[2] if len(patterns) == 1 else str(file)
                members.append(Member(file, name, system.size(path) or 0, len(patterns) == 1))
                continue
            is_folder = system.isdir(path)
            found = (system.find if is_folder else system.glob)(path, detail=True)
        fixed = path + "/" if is_folder else path[: min(map((path + "*?[").index, "*?["))]
        root, before = fixed.rpartition("/")[0], len(members)
        for each, about in sorted(found.items()):
            name = each.removeprefix(root).lstrip("/")
            is_hidden = (
                any(part.startswith(".") or is_system_file(part) for part in name.split("/"))
                or name in _LITTER
            )
            if not is_hidden and (about["type"] == "file" or system.isfile(each)):
                url = system.unstrip_protocol(each) if is_url(pattern) else each
                members.append(Member(replace(file, path=url), name, about["size"] or 0, False))
        if len(members) == before:
            raise InputError(f"{file} does not exist, or holds no files. Check the path.")
    return members


def read_files(members: list[Member], options: TextOptions) -> Iterator[Document]:
    readers = {"files": _whole, "lines": _lines, "jsonl": _jsonl, "csv": _csv, "parquet": _parquet}
    for member in members:
        plain = "lines" if member.is_alone else "files"
        yield from readers[options.format or text_format(member.file.path) or plain](
            member, options
        )


def _whole(member: Member, options: TextOptions) -> Iterator[Document]:
    parts, length = [], 0
    for _, text in member.file.chunks():
        parts.append(text)
        if (length := length + len(text)) > LONGEST_RECORD:
            hint = " If each line is a document, pass format='lines' (--format lines)."
            raise member.file.error(None, too_long() + hint)
    yield member.name, "".join(parts)


def _lines(member: Member, options: TextOptions) -> Iterator[Document]:
    for number, line in enumerate(member.file.lines(), 1):
        yield f"{member.name}:{number}", line


def _columns(source: object, header: list[str], options: TextOptions) -> tuple[int, int | None]:
    """Where the text and the id are."""
    names = list(map(normal, header))
    text = options.text_column or next((name for name in _TEXT_NAMES if name in names), None)
    if text is None:
        raise InputError(
            f"{source} has no column 'text'. Choose one with text_column= (--text-column): "
            f"{', '.join(name[:40] for name in header[:30])}."
        )
    label = options.id_column
    if label is None:
        label = next((name for name in _ID_NAMES if name in names), None)
    return find_column(source, header, text), find_column(source, header, label) if label else None


def _jsonl(member: Member, options: TextOptions) -> Iterator[Document]:
    file, keys, text, label = member.file, None, 0, None
    for number, line in enumerate(file.lines(), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line.lstrip("\ufeff"), strict=False)
        except (ValueError, RecursionError) as error:
            problem = f"not one JSON object ({error}). The record is broken or truncated."
            raise file.error(number, problem) from None
        if not isinstance(record, dict):
            raise file.error(number, "expected one JSON object on each line (JSON Lines).")
        if keys != list(record):
            keys = list(record)
            text, label = _columns(f"{file}, line {number}", keys, options)
        values = list(record.values())
        if not isinstance(values[text], str | None):
            raise file.error(number, f"the text is {type(values[text]).__name__}, not a string.")
        has_id = label is not None and values[label] is not None
        yield str(values[label or 0]) if has_id else f"{member.name}:{number}", values[text] or ""


def _csv(member: Member, options: TextOptions) -> Iterator[Document]:
    """The header is the first record that names the text column, so a title above it is passed."""
    file = member.file
    wanted = {normal(options.text_column)} if options.text_column else set(_TEXT_NAMES)
    readings = [
        (t, t.sample()) for t in Delimited.candidates(file, options.delimiter, options.quoted)
    ]
    headed = [
        (line, -len(cells), rank, table, cells)
        for rank, (table, sample) in enumerate(readings)
        for line, cells in sample[:20]
        if wanted.intersection(map(normal, cells))
    ]
    if not headed:
        table, _ = max(readings, key=lambda r: (usual_width(r[1])[0] > 1, usual_width(r[1])[1]))
        if (record := next(table.records(), None)) is None:
            raise file.error(None, "the file is empty.")
        _columns(file, record[1], options)
    first, _, _, table, header = min(headed, key=lambda each: each[:3])
    while not header[-1].strip():
        header.pop()
    text, label = _columns(file, header, options)
    for record in table.records():
        if record[0] > first and (len(header) == 1 or record[1] != [""]):
            cells = table.fitted(record, len(header))
            yield (
                f"{member.name}:{record[0]}" if label is None else cells[label].strip(),
                cells[text],
            )


def _parquet(member: Member, options: TextOptions) -> Iterator[Document]:
    chosen: list[str] = []

    def choose(schema: Any) -> list[str]:
        positions = _columns(member.file, schema.names, options)
        chosen[:] = [schema.names[k] for k in positions if k is not None]
        if len(chosen) == 1 and options.id_column is None:
            chosen.extend(filter(None, [parquet.index_column(schema)]))
        return list(dict.fromkeys(chosen))

    number = member.first_row
    for batch in parquet.batches(member.file, 1024, choose, member.groups):
        for text, *label in zip(*(batch[name].to_pylist() for name in chosen), strict=True):
            number += 1
            if not isinstance(text, str | None) or len(text or "") > LONGEST_RECORD:
                problem = too_long() if isinstance(text, str) else "the text is not a string."
                raise member.file.error(None, f"row {number}: {problem}")
            yield str(label[0]) if label else f"{member.name}:{number}", text or ""


def from_objects(source: Any) -> Iterator[Document]:
    """Strings, (id, text) pairs, a mapping, or a pandas Series, whose index gives the ids."""
    if hasattr(source, "columns"):
        raise InputError("Pass one column of the table, such as frame['text'].")
    if hasattr(source, "fillna") and hasattr(source, "items"):
        only_counts = source.index.name is None and source.index.dtype.kind == "i"
        source = source.astype(object).where(source.notna(), "")
        source = source if only_counts else source.items()
    elif isinstance(source, Mapping):
        source = source.items()
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(f"source must be a path or an iterable of texts, not {source!r}.")
    for number, item in enumerate(source):
        label, text = item if isinstance(item, tuple) and len(item) == 2 else (None, item)
        if not isinstance(text, str | None):
            raise InputError(f"Document {number} is {type(text).__name__}, not str. Convert it.")
        yield None if label is None else str(label), text or ""
