"""Documents' ids, as the names and labels of a matrix's rows.

A document without an id is called by its file and line, or else by its row. Whoever counts a part
of a corpus knows neither number yet, so such a name is completed when it is written.
"""

import importlib.util
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._metadata.column_types import STRING, ColumnType
from dnmf._metadata.columns import Column
from dnmf._metadata.tables import Table
from dnmf._store.labels import INTEGERS, UNNAMED, Axis, Labels
from dnmf._store.lazy import LINES_IN_A_PART, LazyArray, StackedLines
from dnmf._store.location import Location
from dnmf._store.shelved_tables import TableBuffer
from dnmf._store.shelves import Shelf
from dnmf._text.reading.documents import DocumentInfo
from dnmf._text.reading.options import TextOptions
from dnmf._types import Json

# The columns of a table of ids. A row that has a number has only the beginning of its name.
_NAME, _NUMBER, _VALUES = "name", "number", "values"


def index_of(source: Any, options: TextOptions) -> Any:
    """An empty pandas index of the type that the source's ids have, if they come from one."""
    series = getattr(source, "_meta", source)  # a Dask series has an empty one for its types
    if not hasattr(series, "fillna") or options.id_column is not None:
        return None
    may_come_from_a_column = hasattr(series, "columns") and series.index.name is None
    return None if may_come_from_a_column else series.index[:0]


@dataclass(frozen=True)
class Ids:
    """The ids of some consecutive documents."""

    table: Table
    labels: tuple[Json | None, ...]  # the distinct types of its blocks' ids, as far as two
    # If the ids only count the documents: the first one's number, or none if none has an id.
    counts_from: frozenset[int] | None


class IdBuffer:
    """Collects the ids of some documents in memory."""

    def __init__(self, index: Any) -> None:
        self._index = index
        self._table = TableBuffer()
        self._labels: list[Json | None] = []
        self._counts_from: set[int] | None = set()

    @property
    def nbytes(self) -> int:
        return self._table.nbytes

    def add(self, rows: DocumentInfo) -> None:
        first = self._table.length
        ids = rows.own_ids
        kinds = set(map(type, ids))
        self._note_counting(ids, kinds, first, has_places=rows.places is not None)
        if type(None) not in kinds:
            labels = self._labels_of(ids, kinds)
            arrays = {_NAME: _as_texts(ids if kinds == {str} else list(map(str, ids)))}
            if labels and labels.values is not None:
                arrays[_VALUES] = pa.array(labels.values, STRING)
        else:
            labels, arrays = self._with_missing(rows, kinds, first)
        about = labels and {**labels.about, "has_values": labels.values is not None}
        if about not in self._labels and len(self._labels) < 2:
            self._labels.append(about or None)
        self._table.add({key: Column(x, ColumnType()) for key, x in arrays.items()}, len(ids))

    def _note_counting(
        self, ids: list[Any], kinds: set[type], first: int, has_places: bool
    ) -> None:
        may_count = self._index is not None and self._index.name is None
        if has_places or not kinds <= ({int, type(None)} if may_count else {type(None)}):
            self._counts_from = None
        elif self._counts_from is not None and int in kinds:
            self._counts_from |= {x - k for k, x in enumerate(ids, first) if x is not None}
            self._counts_from = self._counts_from if len(self._counts_from) < 2 else None

    def _with_missing(
        self, rows: DocumentInfo, kinds: set[type], first: int
    ) -> tuple[Labels | None, dict[str, pa.Array]]:
        places = rows.places
        prefix = f"{places.name}:" if places else ""
        numbers = places.numbers if places else np.arange(first, first + len(rows))
        if len(kinds) == 1 and self._index is None:
            names = pa.repeat(_as_texts([prefix])[0], len(rows))
            return None if places else INTEGERS, {_NAME: names, _NUMBER: pa.array(numbers)}
        is_own = np.array([each is not None for each in rows.own_ids])
        ids = [k if each is None else each for k, each in enumerate(rows.ids, first)]
        labels = self._labels_of(ids, set(map(type, ids)))
        arrays = {
            _NAME: _as_texts([prefix if each is None else str(each) for each in rows.own_ids]),
            _NUMBER: pa.array(numbers, mask=is_own),
        }
        if labels and labels.values is not None:
            arrays[_VALUES] = pa.array(labels.values, STRING, mask=~is_own)
        return labels, arrays

    def _labels_of(self, ids: list[Any], kinds: set[type]) -> Labels | None:
        index = self._index
        if (index is None and kinds == {str}) or not importlib.util.find_spec("pandas"):
            return None
        pd = optional("pandas", "tables")
        try:
            if index is None:
                return Labels.of(pd.Index(ids))
            if not hasattr(index, "levels"):
                return Labels.of(pd.Index(ids, index.dtype, name=index.name, tupleize_cols=False))
            levels = zip(zip(*ids, strict=True), index.dtypes, strict=True)
            arrays = [pd.Index(list(values), dtype) for values, dtype in levels]
            return Labels.of(pd.MultiIndex.from_arrays(arrays, names=index.names))
        except (TypeError, ValueError):
            return None

    def put(self, shelf: Shelf) -> Ids:
        counts_from = None if self._counts_from is None else frozenset(self._counts_from)
        return Ids(self._table.put(shelf), tuple(self._labels), counts_from)


def _as_texts(texts: list[str]) -> pa.Array:
    try:
        return pa.array(texts, STRING)
    except UnicodeEncodeError:  # half a surrogate pair could not be stored
        return pa.array([text.encode(errors="backslashreplace").decode() for text in texts], STRING)


def axis_of_ids(parts: Sequence[tuple[Ids, int]]) -> Axis:
    """The names and labels of all documents. Each part comes with the lines before its range.

    There are none if the ids only count the documents. Unless all ids agree in type, they are text.
    """
    names = []
    first_row = 0
    only_count = True
    for ids, lines_before in parts:
        only_count &= ids.counts_from is not None and ids.counts_from <= {first_row}
        names.append((ids.table, first_row, lines_before))
        first_row += len(ids.table)
    if only_count:
        return UNNAMED
    about, *others = (each for ids, _ in parts for each in ids.labels)
    labels = None
    if about and all(other == about for other in others):
        about = dict(about)
        has_values = about.pop("has_values")
        values = StackedLines([_CompletedIds(*each, as_values=True) for each in names])
        labels = Labels(about, values if has_values else None)
    return StackedLines([_CompletedIds(*each, as_values=False) for each in names]), labels


class _CompletedIds(LazyArray):
    """The names in a table of ids, or the values of their labels as JSON."""

    is_small = False

    def __init__(self, table: Table, first_row: int, lines_before: int, as_values: bool) -> None:
        self._table = table
        self._first_row = first_row
        self._lines_before = lines_before
        self._as_values = as_values
        self.shape = (len(table),)
        self.dtype = np.dtype(object)

    @property
    def stores(self) -> list[Location] | None:
        return self._table.stores

    def _read(self, name: str, kind: pa.DataType, first: int, stop: int) -> pa.Array:
        if name not in self._table.names:
            return pa.nulls(stop - first, kind)
        parts = self._table.parts_as_given(name, first, stop)
        return pa.concat_arrays([part.cast(kind) for part in parts])

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        for top in range(first, stop, LINES_IN_A_PART):
            yield self._completed(top, min(top + LINES_IN_A_PART, stop))

    def _completed(self, first: int, stop: int) -> NDArray:
        names = self._read(_NAME, STRING, first, stop)
        numbers = self._read(_NUMBER, pa.int64(), first, stop)
        is_a_row = pc.equal(names, "")
        if numbers.null_count < len(numbers):
            numbers = pc.add(numbers, pc.if_else(is_a_row, self._first_row, self._lines_before))
            nothing = pa.scalar("", STRING)
            endings = numbers.cast(STRING).fill_null(nothing)
            names = pc.binary_join_element_wise(names, endings, nothing)
        if not self._as_values:
            return names.to_numpy(zero_copy_only=False)
        values = self._read(_VALUES, STRING, first, stop).to_numpy(zero_copy_only=False).copy()
        for at in np.flatnonzero(numbers.is_valid()):
            values[at] = json.dumps([(numbers if is_a_row[at].as_py() else names)[at].as_py()])
        return values
