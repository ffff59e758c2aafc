"""Documents that are Python objects: texts, pairs, dicts, and pandas series and frames."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from dnmf._errors import InputError, warn
from dnmf._metadata.columns import Column, of_array, of_values
from dnmf._metadata.names import normal
from dnmf._requests import T
from dnmf._store.labels import is_count
from dnmf._text.reading.documents import BATCH_BYTES, Content, DocumentInfo, Documents, Texts
from dnmf._text.reading.fields import TEXT_NAMES, Field, as_content, documents_of, value_at
from dnmf._text.reading.options import TextOptions, refuse_fields

_BYTES_BESIDE_A_DOCUMENT = 100
_FRAME_ROWS = 2000  # in a block, at most
_ROWS_TO_JUDGE_BY = 200
_MOST_WORDS_IN_A_TERM = 4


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
    return sum(20 + _size_of(each) for each in value) if isinstance(value, list | tuple) else 8


def _as_texts(values: Iterable[Any], first: int) -> Texts:
    contents: list[Content] = []
    for number, value in enumerate(values, first):
        content = as_content(value)
        if isinstance(content, list):
            content = _text_or_terms(content, type(value), number)
        if content is None:
            kind = type(value).__name__
            raise InputError(f"Document {number} is {kind}, not str or a list of str. Convert it.")
        contents.append(content)
    return Texts.of(contents)


def _text_or_terms(strings: list[str], kind: type, number: int) -> Content:
    """Tell a list of terms from a row of a database, which is a tuple."""
    if issubclass(kind, tuple) and len(strings) == 1:
        return strings[0]
    if max(strings, key=len, default="").count(" ") < _MOST_WORDS_IN_A_TERM:
        return strings
    remedy = "Give each as one string, as an (id, text) pair, or as a dict."
    if issubclass(kind, tuple):
        raise InputError(f"Document {number} is a tuple that holds a text among others. {remedy}")
    warn(f"Some documents are lists, and even their long items count as terms. {remedy}")
    return strings


class _PythonRecords(ABC):
    """`Records` whose columns are lists of Python objects."""

    first: int  # the first record's number, for messages

    @abstractmethod
    def values(self, field: Field) -> list[Any]: ...

    def column(self, field: Field) -> Column:
        return of_values(self.values(field))

    def has(self, field: Field) -> bool:
        return any(value is not None for value in self.values(field))

    def texts(self, field: Field) -> Texts:
        return _as_texts(self.values(field), self.first)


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

    def values(self, field: Field) -> list[Any]:
        found = (
            next((each[key] for key in field.keys if key in each), None) for each in self.dicts
        )
        return [value_at(value, field.below) for value in found]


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

    def _series(self, field: Field) -> Any:
        return self.frame.iloc[:, self.names.index(field.keys[0])]

    def values(self, field: Field) -> list[Any]:
        series = self._series(field)
        values = series.astype(object).where(series.notna(), None).tolist()
        return [value_at(value, field.below) for value in values] if field.below else values

    def column(self, field: Field) -> Column:
        return super().column(field) if field.below else of_array(self._series(field))


def _rows_in_a_block(frame: Any) -> int:
    spread = frame.iloc[:: max(len(frame) // _ROWS_TO_JUDGE_BY, 1)]
    nbytes = int(spread.memory_usage(deep=True).sum())
    return min(max(BATCH_BYTES * len(spread) // (nbytes or 1), 1), _FRAME_ROWS)


def _ids_of(index: Any) -> list[Any]:
    only_counts = index.name is None and is_count(index)
    return [None] * len(index) if only_counts else list(index)


def _rows_of_a_query(cursor: Any, options: TextOptions) -> Iterator[Any]:
    """A database's rows as records, unless they are plainly a text, or an id and a text."""
    names = [column[0] for column in getattr(cursor, "description", None) or ()]
    has_text_before = any(normal(name) in TEXT_NAMES for name in names[:-1])
    are_records = names and (options.naming_fields or has_text_before or len(names) > 2)
    for row in iter(cursor.fetchone, None):
        if isinstance(row, Mapping):
            yield row
        else:
            yield dict(zip(names, row, strict=True)) if are_records else tuple(row)


def _as_pair(item: Any) -> tuple[Any, Any]:
    """An item's id, or None, and its content. A row that names its fields is a record."""
    if isinstance(item, tuple) and len(item) == 2:
        return item
    if type(item).__name__ == "Row" and hasattr(item, "keys"):  # of sqlite3
        return None, dict(item)
    return None, item._asdict() if hasattr(item, "_asdict") else item


def read_objects(source: Any, options: TextOptions) -> Iterator[Documents]:
    """Read texts, (id, text) pairs, dicts, a mapping of ids, or pandas rows with their index."""
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        ids = _ids_of(source.index)
        if options.id_column is None and None not in ids[:1]:  # an index comes before a column "id"
            options = replace(options, finds_id=False)
        step = _rows_in_a_block(source)
        for first in range(0, len(source), step):
            rows = slice(first, first + step)
            yield documents_of(_FrameRecords(source.iloc[rows], first), options, None, ids[rows])
        return
    if hasattr(source, "columns"):
        raise InputError("Pass a pandas or Dask frame, or one column, such as frame['text'].")
    if hasattr(source, "fetchone"):
        source = _rows_of_a_query(source, options)
    elif hasattr(source, "fillna") and hasattr(source, "items"):
        texts = source.astype(object).where(source.notna(), "")
        source = zip(_ids_of(source.index), texts, strict=True)
    elif isinstance(source, Mapping):
        source = source.items()
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(f"source must be a path or an iterable of texts, not {source!r}.")
    pairs = map(_as_pair, source)
    first = 0
    for block in in_blocks(pairs, lambda pair: sum(map(_size_of, pair))):
        ids, values = map(list, zip(*block, strict=True))
        if all(isinstance(value, Mapping) for value in values):
            yield documents_of(DictRecords("The source", values, first), options, None, ids)
        else:
            refuse_fields("The source", options)
            yield Documents(_as_texts(values, first), DocumentInfo(ids))
        first += len(block)
