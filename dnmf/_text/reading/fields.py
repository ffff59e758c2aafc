"""Which fields of a record are its text, its id and its metadata."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dnmf._errors import InputError, tell
from dnmf._files.headers import find_column
from dnmf._metadata.columns import Column, as_text
from dnmf._metadata.names import EXCERPT, normal
from dnmf._text.reading.documents import Content, DocumentInfo, Documents, Places, Texts
from dnmf._text.reading.options import Name, TextOptions
from dnmf._text.strings import Strings

TEXT_NAMES = ("text", "body", "content", "document")
_ID_NAMES = ("id", "doc_id", "document_id")


@dataclass(frozen=True)
class Field:
    """The way to a value: the first of `keys` that a record has, and then the path below that."""

    keys: tuple[str, ...]
    below: str = ""

    @property
    def name(self) -> str:
        return f"{self.keys[0]}.{self.below}" if self.below else self.keys[0]


def find_field(names: Sequence[str], wanted: Name) -> Field | None:
    """A field by its name, without regard to case and spacing; or by a dotted path into it."""
    if isinstance(wanted, int):
        return Field((names[wanted],)) if wanted < len(names) else None
    parts = wanted.split(".")
    for cut in range(len(parts), 0, -1):
        head = ".".join(parts[:cut])
        keys = [each for each in names if normal(each) == normal(head)]
        keys.sort(key=lambda each: each != head)
        if keys:
            return Field(tuple(keys), ".".join(parts[cut:]))
    return None


def value_at(record: Any, path: str) -> Any:
    """The value at a dotted path into nested dicts, or None."""
    while path:
        found = find_field(list(record), path) if isinstance(record, dict) else None
        if found is None:
            return None
        record = record[found.keys[0]]
        path = found.below
    return record


def as_content(value: Any) -> Content | None:
    """A value as a text or a list of terms, or None if it is neither. A missing one is empty."""
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    is_listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return list(value) if is_listed and all(isinstance(term, str) for term in value) else None


class Records(Protocol):
    """Some records of any format."""

    @property
    def source(self) -> str:
        """What messages call them."""

    @property
    def has_schema(self) -> bool:
        """Whether a field that these records lack is lacking in all records of their source."""

    @property
    def names(self) -> list[str]: ...

    def __len__(self) -> int: ...

    def has(self, field: Field) -> bool:
        """Whether any record has the path below the field's keys."""

    def texts(self, field: Field) -> Texts: ...

    def values(self, field: Field) -> list[Any]:
        """The values as Python has them, with None for a missing one."""

    def column(self, field: Field) -> Column: ...


@dataclass(frozen=True)
class Choice:
    """The fields that the options pick from some names."""

    texts: list[Field]
    id: Field | None
    metadata: list[Field]
    absent: dict[str, str]  # as in `DocumentInfo`

    @property
    def fields(self) -> list[Field]:
        return [*self.texts, *filter(None, [self.id]), *self.metadata]


def choose_fields(
    source: str, names: list[str], options: TextOptions, records: Records | None = None
) -> Choice:
    """Pick fields by their names. With `records`, the paths below them are checked too."""
    listed = ", ".join(name[:40] for name in names[:30])
    absent = {}

    def find(wanted: Name) -> Field | None:
        found = find_field(names, wanted)
        if found and found.below and records is not None and not records.has(found):
            found = None
        if found is None:
            absent[str(wanted)] = f"{source} has no column {wanted!r}. It has: {listed}."
        return found

    texts = list(filter(None, map(find, options.text_columns)))
    if not options.text_columns:
        if usual := _by_usual_names(names, TEXT_NAMES):
            _tell_of_text_column(source, usual, options)
            texts = [usual]
        else:
            absent["text"] = (
                f"{source} has no column 'text'. Choose one with text_column= (--text-column): "
                f"{listed}."
            )
    label = _by_usual_names(names, _ID_NAMES) if options.finds_id else None
    if options.id_column is not None:
        label = find(options.id_column)
    metadata = list(filter(None, map(find, options.metadata)))
    if options.keeps_all:
        used = {each.keys[0] for each in texts} | ({label.name} if label else set())
        used |= set() if options.needs_records else {EXCERPT}
        metadata = [Field((name,)) for name in names if name not in used]
    return Choice(texts, label, metadata, absent)


def _by_usual_names(names: list[str], usual: tuple[str, ...]) -> Field | None:
    keys = [name for name in names if normal(name) in usual]
    keys.sort(key=lambda name: (usual.index(normal(name)), name not in usual))
    return Field(tuple(keys)) if keys else None


def _tell_of_text_column(source: str, text: Field, options: TextOptions) -> None:
    chosen, *rivals = text.keys
    if chosen in options.told:
        return
    options.told.add(chosen)
    others = "".join(f", not {each!r}" for each in rivals)
    tell(
        f"{source}: the text is taken from the column {chosen!r}{others}. "
        "text_column= (--text-column) decides.",
        logging.WARNING if rivals or normal(chosen) != "text" else logging.INFO,
        subject=f"the text column {chosen}",
    )


def check_schema(source: str, names: list[str], choice: Choice) -> None:
    """Refuse a table that lacks a chosen column, or has several of that name."""
    for message in choice.absent.values():
        raise InputError(message)
    for each in choice.fields:
        find_column(source, names, each.keys[0])


def documents_of(
    records: Records, options: TextOptions, places: Places | None, ids: list[Any] | None = None
) -> Documents:
    """The documents in some records. `ids` serve if no field does."""
    choice = choose_fields(records.source, records.names, options, records)
    if records.has_schema:
        check_schema(records.source, records.names, choice)
    if choice.id:
        ids = records.values(choice.id)
    if ids and bytes in set(map(type, ids)):
        ids = [as_text(each) if isinstance(each, bytes) else each for each in ids]
    metadata = {each.name: records.column(each) for each in choice.metadata}
    rows = DocumentInfo(
        ids or [None] * len(records), places, metadata, choice.absent, bool(choice.texts)
    )
    return Documents(_side_by_side(list(map(records.texts, choice.texts)), len(records)), rows)


def _side_by_side(columns: list[Texts], count: int) -> Texts:
    """Each record's texts as one, with a line end between them."""
    if len(columns) < 2:
        return columns[0] if columns else Texts.of([""] * count)
    if any(column.listed for column in columns):  # such as a title, and a list of paragraphs
        columns = [
            Texts.of([each if isinstance(each, str) else "\n".join(each) for each in c.contents()])
            for c in columns
        ]
    by_column = Strings.joined([column.strings for column in columns])
    by_record = by_column[np.arange(len(by_column)).reshape(len(columns), count).T.ravel()]
    joined = by_record.compact(b"\n")
    return Texts(
        Strings(joined.data, joined.spans.reshape(count, 2 * len(columns))[:, [0, -1]].copy())
    )


def not_a_text(value: Any) -> str:
    """The message for a text field that holds this value, which is no text."""
    problem = f"the text is {type(value).__name__}, not a string."
    if isinstance(value, dict) and value:
        return (
            f"{problem} text_column= (--text-column) takes a dotted path to one of its fields. "
            "If pandas wrote the file, write it with orient='records'."
        )
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return f"{problem} If its items are the records, take them out, as `jq '.data[]'` does."
    return problem
