"""Parquet, and Arrow's own files and streams, as Hugging Face saves data sets."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dnmf._files import parquet
from dnmf._files.files import LONGEST_RECORD, File, too_long
from dnmf._metadata.columns import Column, of_arrow, of_cells, python_values, with_leaves
from dnmf._text.reading.documents import BATCH_BYTES, Documents, Places, Texts
from dnmf._text.reading.fields import (
    Field,
    as_content,
    check_schema,
    choose_fields,
    documents_of,
    find_field,
    not_a_text,
)
from dnmf._text.reading.finding import CorpusFile, partitions_of
from dnmf._text.reading.options import TextOptions
from dnmf._text.strings import Strings, padded, spans_between

_MOST_CELLS = 1 << 16  # in a batch
_ARROW_FILE = b"ARROW1"


@dataclass(frozen=True)
class ArrowRecords:
    """The `Records` of one Arrow batch, which are also a `TextBlock`."""

    file: File
    batch: Any
    places: Places
    options: TextOptions
    index: list[str]  # the columns in which pandas stored its index
    partitions: dict[str, str]  # the columns that Hive keeps in the names of folders
    counted_ids: range | None  # of the whole file, if pandas stored its index as a range
    has_schema = True

    @property
    def source(self) -> str:
        return str(self.file)

    @property
    def nbytes(self) -> int:
        return self.batch.nbytes + 100 * len(self)

    @property
    def names(self) -> list[str]:
        return [*self.batch.schema.names, *self.partitions]

    def __len__(self) -> int:
        return len(self.batch)

    def parse(self) -> Documents:
        levels = [self.values(Field((name,))) for name in self.index]
        ids = levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
        if self.counted_ids is not None:
            ids = [self.counted_ids[number - 1] for number in self.places.numbers.tolist()]
        documents = documents_of(self, self.options, self.places, ids)
        for name in self.index:
            if name.startswith(parquet.UNNAMED_INDEX):
                documents.rows.metadata.pop(name, None)
        return documents

    def _find(self, field: Field) -> tuple[pa.Array, pa.Field | None] | None:
        key = field.keys[0]
        if key in self.partitions:
            return None if field.below else (pa.repeat(self.partitions[key], len(self)), None)
        array, about = self.batch[key], self.batch.field(key)
        path = field.below
        while path:
            names = [each.name for each in array.type] if pa.types.is_struct(array.type) else []
            found = find_field(names, path)
            if found is None:
                return None
            at = names.index(found.keys[0])
            array, about = array.flatten()[at], array.type.field(at)
            path = found.below
        return array, about

    def _array(self, field: Field) -> pa.Array:
        found = self._find(field)
        assert found
        return found[0]

    def has(self, field: Field) -> bool:
        return self._find(field) is not None

    def values(self, field: Field) -> list[Any]:
        return python_values(self._array(field))

    def column(self, field: Field) -> Column:
        if field.keys[0] in self.partitions:
            return of_cells([self.partitions[field.keys[0]]] * len(self))
        found = self._find(field)
        assert found
        return of_arrow(*found)

    def texts(self, field: Field) -> Texts:
        array = self._array(field)
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        is_binary = "binary" in str(array.type).partition("<")[0]
        if not is_binary and "string" not in str(array.type).partition("<")[0]:
            return self._in_python(array.to_pylist())
        if is_binary and self.file.encoding:
            return self._in_python(array.to_pylist())
        try:
            array = array.cast(pa.large_string()).fill_null("")
            array.validate(full=True)  # the kernels rely on valid UTF-8
        except pa.ArrowInvalid:
            return self._in_python(array.cast(pa.large_binary()).to_pylist())
        _, offsets, data = array.buffers()
        offsets = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
        content = memoryview(data or b"")[offsets[0] : offsets[-1]]
        strings = Strings(padded(content), spans_between(offsets - offsets[0]))
        if strings.lengths.max() > LONGEST_RECORD:
            return self._in_python(array.to_pylist())
        return Texts(strings)

    def _in_python(self, values: list[Any]) -> Texts:
        """Take lists of terms and bytes in other encodings, and find the row of an error."""
        encoding = self.file.encoding or "utf-8"
        contents = []
        for row, value in zip(self.places.numbers.tolist(), values, strict=True):
            try:
                content = as_content(value.decode(encoding) if isinstance(value, bytes) else value)
            except UnicodeDecodeError:
                problem = f"the text is not {encoding}. Name its encoding= (--encoding)."
                raise self.file.error(None, f"row {row}: {problem}") from None
            if content is None or len(content) > LONGEST_RECORD:
                problem = not_a_text(value) if content is None else too_long()
                raise self.file.error(None, f"row {row}: {problem}")
            contents.append(content)
        return Texts.of(contents)


class _BatchCutter:
    """Picks a file's columns by its schema, and cuts its batches to size."""

    def __init__(self, member: CorpusFile, options: TextOptions) -> None:
        self._member = member
        self._options = options
        self._index: list[str] = []
        self._partitions: dict[str, str] = {}
        self._counted_ids: range | None = None
        self._rows = member.first_row

    def choose(self, schema: Any, count_rows: Callable[[], int] | None) -> list[str]:
        """The columns to read from a file that has this schema."""
        source = str(self._member.file)
        partitions = partitions_of(self._member.name)
        self._partitions = {key: x for key, x in partitions.items() if key not in schema.names}
        columns = [*schema.names, *self._partitions]
        choice = choose_fields(source, columns, self._options)
        check_schema(source, columns, choice)
        self._index = [] if choice.id else parquet.index_columns(schema)
        name, counted = parquet.stored_range(schema) or (None, range(0))
        is_default = name is None and (counted.start, counted.step) == (0, 1)
        # Other tools keep the metadata of pandas while they drop or add rows.
        if not choice.id and not is_default and count_rows and len(counted) == count_rows():
            self._counted_ids = counted
        options = self._options
        names = (*options.text_columns, options.id_column, *options.metadata)
        if any(isinstance(name, int) for name in names):  # positions must stay as they are
            return schema.names
        wanted = dict.fromkeys([*(each.keys[0] for each in choice.fields), *self._index])
        return [name for name in wanted if name not in self._partitions]

    def blocks(self, batch: Any) -> Iterator[ArrowRecords]:
        member = self._member
        nbytes = batch.get_total_buffer_size() if _has_views(batch.schema) else batch.nbytes
        is_large = nbytes > 2 * BATCH_BYTES
        step = max(len(batch) * BATCH_BYTES // nbytes if is_large else len(batch), 1)
        for first in range(0, len(batch), step):
            part = _without_views(batch.slice(first, step))
            if is_large:  # a slice would take all of the batch along to a worker
                part = part.take(np.arange(len(part)))
            numbers = np.arange(len(part)) + self._rows + 1
            self._rows += len(part)
            places = Places(member.name, numbers, self._rows)
            yield ArrowRecords(
                member.file.by_name(),
                part,
                places,
                self._options,
                self._index,
                self._partitions,
                self._counted_ids,
            )


def _plain(kind: pa.DataType) -> pa.DataType:
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(
        kind, kind
    )


def _has_views(schema: pa.Schema) -> bool:
    return any(with_leaves(each.type, _plain) != each.type for each in schema)


def _without_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Polars writes text as views, on which few of Arrow's functions work."""
    fields = [each.with_type(with_leaves(each.type, _plain)) for each in batch.schema]
    arrays = [array.cast(each.type) for array, each in zip(batch.columns, fields, strict=True)]
    return pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))


def read_parquet(member: CorpusFile, options: TextOptions) -> Iterator[ArrowRecords]:
    reader = _BatchCutter(member, options)
    for batch in parquet.batches(
        member.file, _MOST_CELLS, reader.choose, member.groups, BATCH_BYTES
    ):
        yield from reader.blocks(batch)


def _count_rows(table: pa.ipc.RecordBatchFileReader) -> int:
    return sum(len(table.get_batch(number)) for number in range(table.num_record_batches))


def read_arrow(member: CorpusFile, options: TextOptions) -> Iterator[ArrowRecords]:
    file = member.file
    reader = _BatchCutter(member, options)
    with file.seekable() as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        has_footer = stream.read(len(_ARROW_FILE)) == _ARROW_FILE
        stream.seek(0)
        try:
            table = (pa.ipc.open_file if has_footer else pa.ipc.open_stream)(stream)
            batches = map(table.get_batch, range(table.num_record_batches)) if has_footer else table
            names = reader.choose(table.schema, partial(_count_rows, table) if has_footer else None)
            told = 0
            for batch in batches:
                yield from reader.blocks(batch.select(names))
                share = member.size * stream.tell() // size
                file.on_read(share - told)
                told = share
        except pa.ArrowNotImplementedError as error:
            raise file.error(None, f"pyarrow cannot read it ({error}). Upgrade pyarrow.") from None
        except (pa.ArrowException, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise file.error(None, f"not a whole Arrow file ({error}). Is it truncated?") from None
