"""Rows of metadata that wait on a shelf, since a column's type may change with its last value."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dnmf._metadata.column_types import ColumnType
from dnmf._metadata.columns import Columns
from dnmf._metadata.names import common_names
from dnmf._metadata.tables import PART_ROWS, StackedTables, Table, missing_parts
from dnmf._store.arrays import CHUNK_BYTES
from dnmf._store.location import Location
from dnmf._store.shelves import Bundle, Shelf, TemporaryShelf

_BYTES_BESIDE_A_PART = 2000  # in memory


class ShelvedTable(Table):
    """The rows that a `TableBuffer` has put on a shelf."""

    def __init__(self, bundle: Bundle | None, length: int, types: dict[str, ColumnType]) -> None:
        self._bundle = bundle
        self._types = types
        self.length = length
        self.names = list(types)

    @property
    def stores(self) -> list[Location] | None:
        return self._bundle.shelf.stores if self._bundle else []

    def type_of(self, name: str) -> ColumnType:
        return self._types[name]

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        assert self._bundle
        for key, top, bottom, kind in self._bundle.about[str(self.names.index(name))]:
            if bottom > first and top < stop:
                yield from missing_parts(top - first)
                schema = pa.schema({"values": pa.type_for_alias(kind)})
                (values,) = pa.ipc.read_record_batch(pa.py_buffer(self._bundle.read(key)), schema)
                yield values[max(first - top, 0) : stop - top]
                first = bottom
        yield from missing_parts(stop - first)


class TableBuffer:
    """Collects some rows in memory, in the types in which they come."""

    def __init__(self) -> None:
        self.length = 0
        self.nbytes = 0
        self._types: dict[str, ColumnType] = {}
        self._parts: dict[str, list[tuple[int, pa.Array]]] = {}  # each with its first row

    def add(self, more: Columns, count: int) -> None:
        """Add the next rows. They are missing in any column that is not given."""
        for own, name in common_names(more, self._types).items():
            column = more[own]
            self._types[name] = self._types.get(name, ColumnType()) | column.type
            # A slice would keep the buffers of all that it was cut from.
            values = pa.concat_arrays([column.values])
            self._parts.setdefault(name, []).append((self.length, values))
            self.nbytes += values.nbytes + _BYTES_BESIDE_A_PART
        self.length += count

    def put(self, shelf: Shelf) -> ShelvedTable:
        arrays = {}
        about: dict[str, list] = {}
        for number, parts in enumerate(self._parts.values()):
            about[str(number)] = []
            for top, values in _coalesced(parts):
                key = f"{number}/{top}"
                message = pa.record_batch({"values": values}).serialize()
                arrays[key] = np.frombuffer(message, np.uint8)
                about[str(number)].append([key, top, top + len(values), str(values.type)])
        return ShelvedTable(shelf.put(arrays, about) if about else None, self.length, self._types)


def _coalesced(parts: list[tuple[int, pa.Array]]) -> Iterator[tuple[int, pa.Array]]:
    """Join small parts that follow each other and have one type."""
    run: list[pa.Array] = []
    first = rows = nbytes = 0
    for top, values in filter(lambda part: len(part[1]), parts):
        goes_on = run and top == first + rows and values.type == run[0].type
        if run and not (goes_on and rows < PART_ROWS and nbytes < CHUNK_BYTES):
            yield first, pa.concat_arrays(run)
            run = []
        if not run:
            first, rows, nbytes = top, 0, 0
        run.append(values)
        rows += len(values)
        nbytes += values.nbytes
    if run:
        yield first, pa.concat_arrays(run)


class TableSpool:
    """Any number of rows, which wait in a temporary file."""

    def __init__(self) -> None:
        self._shelf = TemporaryShelf()
        self._tables: list[Table] = []
        self._buffer = TableBuffer()
        self.length = 0

    def add(self, more: Columns, count: int) -> None:
        self._buffer.add(more, count)
        self.length += count
        if self._buffer.nbytes > 4 * CHUNK_BYTES:
            self._tables.append(self._buffer.put(self._shelf))
            self._buffer = TableBuffer()

    def table(self, length: int) -> Table:
        """All rows so far, and missing ones up to this length."""
        self._buffer.add({}, length - self.length)
        last = [self._buffer.put(self._shelf)] * bool(self._buffer.length)
        return StackedTables([*self._tables, *last])
