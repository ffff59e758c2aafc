"""Parquet, and Arrow's own files and streams, as Hugging Face saves data sets."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np

from dnmf._checks import optional
from dnmf._ingest import parquet
from dnmf._ingest.corpora.documents import BATCH_BYTES, Documents, Places, Texts
from dnmf._ingest.corpora.fields import (
    Field,
    as_content,
    check_schema,
    choose_fields,
    documents_of,
    find_field,
    not_a_text,
)
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.corpora.options import TextOptions
from dnmf._ingest.files import LONGEST_RECORD, File, too_long
from dnmf._ingest.strings import Strings, padded, spans_between
from dnmf._store.columns import CELLS, Column

_MOST_CELLS = 1 << 16  # in a batch
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_ARROW_FILE = b"ARROW1"


@dataclass(frozen=True)
class ArrowRecords:
    """The `Records` of one Arrow batch, which are also a `Block`."""

    file: File
    batch: Any
    places: Places
    options: TextOptions
    index: list[str]  # the columns in which pandas stored its index
    partitions: dict[str, str]  # the columns that Hive keeps in the names of folders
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
        levels = [self.batch[name].to_pylist() for name in self.index]
        ids = levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
        documents = documents_of(self, self.options, self.places, ids)
        for name in self.index:
            if name.startswith(parquet.UNNAMED_INDEX):
                documents.rows.metadata.pop(name, None)
        return documents

    def _find(self, field: Field) -> Any:
        types = optional("pyarrow", "formats").types
        key = field.keys[0]
        if key in self.partitions:
            return (
                None
                if field.below
                else optional("pyarrow", "formats").repeat(self.partitions[key], len(self))
            )
        array = self.batch[key]
        path = field.below
        while path:
            names = [each.name for each in array.type] if types.is_struct(array.type) else []
            found = find_field(names, path)
            if found is None:
                return None
            array = array.flatten()[names.index(found.keys[0])]
            path = found.below
        return array

    def has(self, field: Field) -> bool:
        return self._find(field) is not None

    def column(self, field: Field) -> Column:
        if field.keys[0] in self.partitions:
            return Column([self.partitions[field.keys[0]]] * len(self), CELLS)
        return parquet.as_column(self._find(field))

    def texts(self, field: Field) -> Texts:
        arrow = optional("pyarrow", "formats")
        array = self._find(field)
        if arrow.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        is_binary = "binary" in str(array.type).partition("<")[0]
        if not is_binary and "string" not in str(array.type).partition("<")[0]:
            return self._in_python(array.to_pylist())
        if is_binary and self.file.encoding:
            return self._in_python(array.to_pylist())
        try:
            array = array.cast(arrow.large_string()).fill_null("")
            array.validate(full=True)  # the kernels rely on valid UTF-8
        except arrow.ArrowInvalid:
            return self._in_python(array.cast(arrow.large_binary()).to_pylist())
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


class _Reader:
    """Picks a file's columns by its schema, and cuts its batches to size."""

    def __init__(self, member: Member, options: TextOptions) -> None:
        self._member = member
        self._options = options
        self._index: list[str] = []
        self._partitions: dict[str, str] = {}
        self._rows = member.first_row

    def choose(self, schema: Any) -> list[str]:
        source = str(self._member.file)
        folders = (each.partition("=") for each in self._member.name.split("/")[:-1])
        self._partitions = {
            unquote(key): "" if value == _HIVE_NULL else unquote(value)
            for key, is_partition, value in folders
            if is_partition and key not in schema.names
        }
        columns = [*schema.names, *self._partitions]
        choice = choose_fields(source, columns, self._options)
        check_schema(source, columns, choice)
        self._index = [] if choice.id else parquet.index_columns(schema)
        options = self._options
        names = (*options.text_columns, options.id_column, *options.metadata)
        if any(isinstance(name, int) for name in names):  # positions must stay as they are
            return schema.names
        wanted = dict.fromkeys([*(each.keys[0] for each in choice.fields), *self._index])
        return [name for name in wanted if name not in self._partitions]

    def blocks(self, batch: Any) -> Iterator[ArrowRecords]:
        member = self._member
        is_large = batch.nbytes > 2 * BATCH_BYTES
        step = max(len(batch) * BATCH_BYTES // batch.nbytes if is_large else len(batch), 1)
        for first in range(0, len(batch), step):
            part = batch
            if is_large:  # a slice would take all of the batch along to a worker
                part = batch.take(np.arange(first, min(first + step, len(batch))))
            numbers = np.arange(len(part)) + self._rows + 1
            self._rows += len(part)
            places = Places(member.name, numbers, self._rows)
            yield ArrowRecords(
                member.file.by_name(), part, places, self._options, self._index, self._partitions
            )


def read_parquet(member: Member, options: TextOptions) -> Iterator[ArrowRecords]:
    reader = _Reader(member, options)
    for batch in parquet.batches(
        member.file, _MOST_CELLS, reader.choose, member.groups, BATCH_BYTES
    ):
        yield from reader.blocks(batch)


def read_arrow(member: Member, options: TextOptions) -> Iterator[ArrowRecords]:
    arrow = optional("pyarrow", "formats")
    file = member.file
    reader = _Reader(member, options)
    with file.seekable() as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        has_footer = stream.read(len(_ARROW_FILE)) == _ARROW_FILE
        stream.seek(0)
        try:
            table = (arrow.ipc.open_file if has_footer else arrow.ipc.open_stream)(stream)
            names = reader.choose(table.schema)
            batches = map(table.get_batch, range(table.num_record_batches)) if has_footer else table
            told = 0
            for batch in batches:
                yield from reader.blocks(batch.select(names))
                share = member.size * stream.tell() // size
                file.on_read(share - told)
                told = share
        except (arrow.ArrowException, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise file.error(None, f"not a whole Arrow file ({error}). Is it truncated?") from None
