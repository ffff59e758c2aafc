"""Documents, with their ids, from files and from Python objects."""

import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dnmf._errors import InputError
from dnmf._ingest import parquet
from dnmf._ingest.delimited import Delimited, normal, usual_width
from dnmf._ingest.files import LONGEST_RECORD, too_long
from dnmf._ingest.formats import text_format
from dnmf._ingest.matrices.headers import find_column
from dnmf._ingest.text.finding import Member
from dnmf._store.labels import is_count

log = logging.getLogger("dnmf")

Content = str | list[str]  # a text, or its terms
Ids = list[Any]  # None where a document has none
Document = tuple[Any, Content]
_TEXT_NAMES = ("text", "body", "content", "document")
_ID_NAMES = ("id", "doc_id", "document_id")


@dataclass(frozen=True)
class TextOptions:
    """`vectorize`'s arguments on how the files are written."""

    format: str | None
    text_column: str | None
    id_column: str | None
    delimiter: str | None
    quoted: bool
    told: set[str] = field(default_factory=set)  # the text columns that the user has heard of


def read_files(members: list[Member], options: TextOptions) -> Iterator[Document]:
    readers = {"files": _whole, "lines": _lines, "jsonl": _jsonl, "csv": _csv, "parquet": _parquet}
    for member in members:
        plain = "lines" if member.is_alone else "files"
        yield from readers[options.format or text_format(member.file.path) or plain](
            member, options
        )


def _whole(member: Member, options: TextOptions) -> Iterator[Document]:
    parts = []
    length = 0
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
    if options.text_column is None and text not in options.told:
        options.told.add(text)
        rivals = [name for name in _TEXT_NAMES if name in names and name != text]
        log.log(
            logging.WARNING if rivals or text != "text" else logging.INFO,
            "%s: the text is taken from the column %r%s. text_column= (--text-column) decides.",
            source,
            header[names.index(text)],
            "".join(f", not {each!r}" for each in rivals),
        )
    label = options.id_column
    if label is None:
        label = next((name for name in _ID_NAMES if name in names), None)
    return find_column(source, header, text), find_column(source, header, label) if label else None


def _jsonl(member: Member, options: TextOptions) -> Iterator[Document]:
    file = member.file
    keys = None
    text = 0
    label = None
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
        if (content := _content(values[text])) is None:
            raise file.error(number, f"the text is {type(values[text]).__name__}, not a string.")
        has_id = label is not None and values[label] is not None
        yield values[label or 0] if has_id else f"{member.name}:{number}", content


def _csv(member: Member, options: TextOptions) -> Iterator[Document]:
    """Read a CSV file. Its header is the first record that names the text column."""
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
            chosen.extend(parquet.index_columns(schema))
        return list(dict.fromkeys(chosen))

    number = member.first_row
    for batch in parquet.batches(member.file, 1024, choose, member.groups):
        for text, *label in zip(*(batch[name].to_pylist() for name in chosen), strict=True):
            number += 1
            if (content := _content(text)) is None or len(content) > LONGEST_RECORD:
                problem = too_long() if isinstance(text, str) else "the text is not a string."
                raise member.file.error(None, f"row {number}: {problem}")
            own = tuple(label) if len(label) > 1 else label[0] if label else None
            yield f"{member.name}:{number}" if own is None else own, content


def _content(value: Any) -> Content | None:
    """A field as a text or a list of terms, or None if it is neither."""
    if isinstance(value, str | None):
        return value or ""
    is_listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return list(value) if is_listed and all(isinstance(term, str) for term in value) else None


def from_objects(source: Any) -> Iterator[Document]:
    """Read strings, (id, text) pairs, a mapping, or a pandas Series, whose index gives the ids."""
    if hasattr(source, "columns"):
        raise InputError("Pass one column of the table, such as frame['text'].")
    if hasattr(source, "fillna") and hasattr(source, "items"):
        only_counts = source.index.name is None and is_count(source.index)
        source = source.astype(object).where(source.notna(), "")
        source = source if only_counts else source.items()
    elif isinstance(source, Mapping):
        source = source.items()
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(f"source must be a path or an iterable of texts, not {source!r}.")
    for number, item in enumerate(source):
        label, text = item if isinstance(item, tuple) and len(item) == 2 else (None, item)
        if (content := _content(text)) is None:
            raise InputError(
                f"Document {number} is {type(text).__name__}, not str or a list of str. Convert it."
            )
        yield label, content
