"""JSON Lines, JSON arrays and files of one JSON object, parsed in compiled code."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from dnmf._errors import InputError
from dnmf._files.files import LONGEST_RECORD, File, too_long
from dnmf._metadata.columns import Column, SpelledFloat, of_arrow, of_json_numbers, of_values
from dnmf._metadata.numbers import only_where
from dnmf._text.kernels import json as kernels
from dnmf._text.kernels.utf8 import PADDING
from dnmf._text.reading.documents import (
    BATCH_BYTES,
    SMALL_BYTES,
    DocumentInfo,
    Documents,
    Places,
    Texts,
)
from dnmf._text.reading.fields import Field, as_content, documents_of, find_field, not_a_text
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.lines import Lines, read_lines
from dnmf._text.reading.objects import DictRecords
from dnmf._text.reading.options import TextOptions, refuse_fields
from dnmf._text.strings import Strings, TermTable, encoded, padded, spans_between

_SHORTEST_FIELD = len('"":0')
_SHORTEST_RECORD = len("{}")
_DEEPEST = 1000  # levels, about as in Python
_BOM = "\ufeff"
_NULL = ord("n")  # the first bytes of values
_OF_NUMBERS = list(b"-0123456789")
_DECODER = json.JSONDecoder(parse_float=SpelledFloat, strict=False)
ErrorAt = Callable[[int, str], InputError]  # from a record's position and the problem


def _parsed(values: Strings) -> list[Any]:
    """Valid JSON as Python's values. One that is too long or too deep for Python stays text."""
    try:
        return _DECODER.decode(f"[{values.decode(b',')}]")
    except (ValueError, RecursionError):
        if len(values) == 1:
            return values.tolist()
    return [value for at in range(len(values)) for value in _parsed(values[at : at + 1])]


class JsonRecords:
    """The `Records` in some spans of a buffer.

    A span without an object is a record without fields.
    """

    has_schema = False

    def __init__(self, source: str, strings: Strings, error_at: ErrorAt) -> None:
        self.source = source
        self._strings = strings
        self._error_at = error_at
        self.is_object = np.empty(len(strings), bool)
        fields = np.empty((int(strings.lengths.sum()) // _SHORTEST_FIELD + 1, 5), np.int64)
        opened = np.zeros(_DEEPEST, np.uint8)
        count = kernels.scan_objects(strings.data, strings.spans, opened, self.is_object, fields)
        self._record_of = fields[:count, 0]
        self._values = fields[:count, 3:]
        table = TermTable()
        self._key_of = table.add(Strings(strings.data, fields[:count, 1:3].copy()))
        self._keys: list[str] = _parsed(table.terms())  # two spellings may give one name

    def __len__(self) -> int:
        return len(self._strings)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self._keys))

    def _find(self, field: Field) -> Strings:
        """Each record's value as it is written, or an empty span."""
        spans = np.zeros((len(self), 2), np.int64)
        for key in reversed(field.keys):
            is_key = np.array([each == key for each in self._keys])[self._key_of]
            spans[self._record_of[is_key]] = self._values[is_key]
        values = Strings(self._strings.data, spans)
        if not field.below:
            return values
        inner = JsonRecords(self.source, values, self._error_at)
        found = find_field(inner.names, field.below)
        return inner._find(found) if found else Strings(values.data, np.zeros_like(spans))

    def has(self, field: Field) -> bool:
        return bool(self._find(field).lengths.any())

    def texts(self, field: Field) -> Texts:
        return _texts_in(self._find(field), self._error_at)

    def values(self, field: Field) -> list[Any]:
        values = self._find(field)
        is_there = values.lengths > 0
        found = _parsed(values[is_there])
        if is_there.all():
            return found
        rest = iter(found)
        return [next(rest) if each else None for each in is_there.tolist()]

    def column(self, field: Field) -> Column:
        """Strings and numbers go to Arrow as they lie in the buffer. Mixtures go through Python."""
        values = self._find(field)
        firsts = np.where(values.lengths > 0, values.data[values.spans[:, 0]], _NULL)
        is_there = firsts != _NULL
        present = Strings(values.data, values.spans * is_there[:, None])
        mask = pa.array(is_there)
        if (firsts[is_there] == kernels.QUOTE).all():
            texts = _texts_in(present, self._error_at).strings
            return of_arrow(only_where(mask, texts.to_arrow()))
        if np.isin(firsts[is_there], _OF_NUMBERS).all():
            column = of_json_numbers(only_where(mask, present.to_arrow()))
            if column is not None:
                return column
        return of_values(self.values(field))


def _texts_in(values: Strings, error_at: ErrorAt) -> Texts:
    """Decode JSON values that are strings, lists of terms, or missing."""
    is_there = values.lengths > 0
    is_string = is_there & (values.data[values.spans[:, 0]] == kernels.QUOTE)
    insides = (values.spans + np.array([1, -1])) * is_string[:, None]
    data = np.empty(values.lengths.sum() + PADDING, np.uint8)
    offsets = np.zeros(len(values) + 1, np.int64)
    kernels.unescape(values.data, insides, data, offsets)

    listed = {}
    others = np.flatnonzero(is_there & ~is_string)
    for at, value in zip(others.tolist(), _parsed(values[others]), strict=True):
        content = as_content(value)
        if content is None:
            raise error_at(at, not_a_text(value))
        if isinstance(content, list):
            listed[at] = content
    return Texts(Strings(data[: offsets[-1] + PADDING], spans_between(offsets)), listed)


def _problem_in(text: str) -> str:
    try:
        json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        return f"not one JSON object ({error}). The record is broken or truncated."
    return "expected one JSON object on each line (JSON Lines)."


def _documents(
    source: str, strings: Strings, places: Places, options: TextOptions, error: ErrorAt
) -> Documents:
    """The documents of some spans that each hold an object or are blank.

    `error` takes a number of `places`.
    """

    def error_at(at: int, problem: str) -> InputError:
        return error(int(places.numbers[at]), problem)

    records = JsonRecords(source, strings, error_at)
    if records.is_object.all():
        return documents_of(records, options, places)
    spans = strings.spans.copy()
    is_kept = np.ones(len(strings), bool)
    odd = np.flatnonzero(~records.is_object)
    for at, text in zip(odd.tolist(), strings[odd].tolist(), strict=True):
        if not text.strip():
            is_kept[at] = False
        elif text.startswith(_BOM):  # where files were joined
            spans[at, 0] += len(_BOM.encode())
        else:
            raise error_at(at, _problem_in(text))
    kept = replace(places, numbers=places.numbers[is_kept])
    return _documents(source, Strings(strings.data, spans[is_kept]), kept, options, error)


@dataclass(frozen=True)
class _JsonLines:
    lines: Lines
    options: TextOptions

    @property
    def nbytes(self) -> int:
        return self.lines.nbytes

    def parse(self) -> Documents:
        lines = self.lines
        if lines.member.is_alone and max(lines.member.size, len(lines.strings.data)) < SMALL_BYTES:
            # What is unusual or wrong is left to the way below, which knows the line.
            with suppress(ValueError, RecursionError, InputError):
                values = list(map(_DECODER.decode, lines.strings.tolist()))
                if all(isinstance(value, dict) for value in values):
                    records = DictRecords(str(lines.member.file), values)
                    return documents_of(records, self.options, lines.places)
        return _documents(
            str(lines.member.file), lines.strings, lines.places, self.options, lines.error
        )


def read_json_lines(member: CorpusFile, options: TextOptions) -> Iterator[_JsonLines]:
    return (_JsonLines(lines, options) for lines in read_lines(member))


@dataclass(frozen=True)
class _JsonValues:
    """Some records of a file that does not give each a line."""

    file: File
    strings: Strings
    places: Places
    options: TextOptions

    @property
    def nbytes(self) -> int:
        return self.strings.nbytes

    def parse(self) -> Documents:
        error = partial(_error_at_record, self.file)
        strings = self.strings
        if (strings.data[strings.spans[:, 0]] == kernels.QUOTE).all():
            refuse_fields(self.file, self.options)
            return Documents(
                _texts_in(strings, error), DocumentInfo([None] * len(strings), self.places)
            )
        return _documents(str(self.file), strings, self.places, self.options, error)


def _error_at_record(file: File, number: int, problem: str) -> InputError:
    return file.error(None, f"record {number}: {problem}")


def read_json(member: CorpusFile, options: TextOptions) -> Iterator[_JsonValues]:
    """Read an array of objects or of texts, or objects that follow each other in any layout."""
    file = member.file
    pending = bytearray()
    wanted = BATCH_BYTES // 2
    open_arrays = 0
    number = 1
    for text in chain(file.texts(), [None]):
        pending += encoded(text or "")
        if text is not None and len(pending) < wanted:
            continue
        data = padded(pending)
        spans = np.empty((len(pending) // _SHORTEST_RECORD + 1, 2), np.int64)
        count, end, open_arrays = kernels.find_records(data, len(pending), open_arrays, spans)
        if count:
            places = Places(member.name, np.arange(number, number + count), number + count - 1)
            yield _JsonValues(file.by_name(), Strings(data, spans[:count].copy()), places, options)
        number += count
        del pending[:end]
        wanted = max(BATCH_BYTES // 2, 2 * len(pending))
        if pending[:1] not in b'{"':
            found = pending[:20].decode(errors="replace")
            raise _error_at_record(file, number, f"expected a JSON object, and found {found!r}.")
        if len(pending) > LONGEST_RECORD:
            raise _error_at_record(file, number, too_long())
    if pending or open_arrays:
        raise _error_at_record(file, number, "the JSON is broken or truncated. Copy it again.")
