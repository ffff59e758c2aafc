"""Documents that are Python objects: texts, pairs, dicts, and pandas series and frames."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from dnmf._errors import InputError
from dnmf._ingest.corpora.documents import BATCH_BYTES, Content, Documents, Rows, Texts
from dnmf._ingest.corpora.fields import Field, as_content, documents_of, value_at
from dnmf._ingest.corpora.options import TextOptions, refuse_fields
from dnmf._requests import T
from dnmf._store.columns import Column
from dnmf._store.labels import is_count

_BYTES_BESIDE_A_DOCUMENT = 100
_FRAME_ROWS = 2000  # in a block


def in_blocks(items: Iterable[T], size_of: Callable[[T], int]) -> Iterator[list[T]]:
    """Lists of the items, of about a quarter of a batch."""
    block = []
    size = 0
    for item in items:
        block.append(item)
        size += size_of(item) + _BYTES_BESIDE_A_DOCUMENT
        if size >= BATCH_BYTES // 4:
            yield block
            block = []
            size = 0
    if block:
        yield block


def _size_of(value: Any) -> int:
    if isinstance(value, str):
        return len(value)
    if isinstance(value, Mapping):
        return sum(map(_size_of, value.values()))
    return 20 * len(value) if isinstance(value, list | tuple) else 8


def _as_texts(values: Iterable[Any], first: int) -> Texts:
    contents: list[Content] = []
    for number, value in enumerate(values, first):
        content = as_content(value)
        if content is None:
            kind = type(value).__name__
            raise InputError(f"Document {number} is {kind}, not str or a list of str. Convert it.")
        contents.append(content)
    return Texts.of(contents)


class _PythonRecords(ABC):
    """`Records` whose columns are lists of Python objects."""

    first: int  # the number of the first, for messages

    @abstractmethod
    def column(self, field: Field) -> Column: ...

    def has(self, field: Field) -> bool:
        return any(value is not None for value in self.column(field).values)

    def texts(self, field: Field) -> Texts:
        return _as_texts(self.column(field).values, self.first)


@dataclass(frozen=True)
class DictRecords(_PythonRecords):
    """The `Records` that are dicts."""

    source: str
    dicts: list[Mapping[str, Any]]
    first: int = 0
    has_schema = False

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(chain.from_iterable(self.dicts)))

    def __len__(self) -> int:
        return len(self.dicts)

    def column(self, field: Field) -> Column:
        found = (
            next((each[key] for key in field.keys if key in each), None) for each in self.dicts
        )
        return Column([value_at(value, field.below) for value in found])


@dataclass(frozen=True)
class _FrameRecords(_PythonRecords):
    """The `Records` that are the rows of a pandas frame."""

    frame: Any
    first: int
    source = "The frame"
    has_schema = True

    @property
    def names(self) -> list[str]:
        return list(map(str, self.frame.columns))

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, field: Field) -> Column:
        column = Column.of_series(self.frame.iloc[:, self.names.index(field.keys[0])])
        if field.below:
            return Column([value_at(value, field.below) for value in column.values])
        return column


def _ids_of(index: Any) -> list[Any]:
    only_counts = index.name is None and is_count(index)
    return [None] * len(index) if only_counts else list(index)


def read_objects(source: Any, options: TextOptions) -> Iterator[Documents]:
    """Read texts, (id, text) pairs, dicts, a mapping of ids, or pandas rows with their index."""
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        ids = _ids_of(source.index)
        if options.id_column is None and None not in ids[:1]:  # an index comes before a column "id"
            options = replace(options, finds_id=False)
        for first in range(0, len(source), _FRAME_ROWS):
            rows = slice(first, first + _FRAME_ROWS)
            yield documents_of(_FrameRecords(source.iloc[rows], first), options, None, ids[rows])
        return
    if hasattr(source, "columns"):
        raise InputError("Pass a pandas or Dask frame, or one column, such as frame['text'].")
    if hasattr(source, "fillna") and hasattr(source, "items"):
        texts = source.astype(object).where(source.notna(), "")
        source = zip(_ids_of(source.index), texts, strict=True)
    elif isinstance(source, Mapping):
        source = source.items()
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(f"source must be a path or an iterable of texts, not {source!r}.")
    pairs = (
        item if isinstance(item, tuple) and len(item) == 2 else (None, item) for item in source
    )
    first = 0
    for block in in_blocks(pairs, lambda pair: _size_of(pair[1])):
        ids, values = map(list, zip(*block, strict=True))
        if all(isinstance(value, Mapping) for value in values):
            yield documents_of(DictRecords("The source", values, first), options, None, ids)
        else:
            refuse_fields("The source", options)
            yield Documents(_as_texts(values, first), Rows(ids))
        first += len(block)
