"""Tables of metadata, which are read by a column's name and by a range of rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._metadata import columns
from dnmf._metadata.column_types import ColumnType
from dnmf._metadata.columns import Column, Columns
from dnmf._metadata.names import common_names, find_name

PART_ROWS = 1 << 16


class Table(ABC):
    """Columns of `length` rows. A reading holds one part of one column at a time."""

    length: int
    names: list[str]

    @abstractmethod
    def type_of(self, name: str) -> ColumnType:
        """The type of the whole column."""

    @abstractmethod
    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        """These rows in parts that are not empty, before their cast to the column's type."""

    @property
    def whole(self) -> "Table":
        """The table that these rows were chosen from."""
        return self

    def parts(self, name: str, first: int = 0, stop: int | None = None) -> Iterator[pa.Array]:
        as_given = self.parts_as_given(name, first, self.length if stop is None else stop)
        return map(self.type_of(name).cast, as_given)

    def read(self, name: str) -> pa.Array:
        """All of a column that is known to be small."""
        return pa.chunked_array(self.parts(name), self.type_of(name).arrow_type).combine_chunks()

    def find(self, wanted: str) -> str:
        """The name that a caller's name for a column has here."""
        if (name := find_name(wanted, self.names)) is not None:
            return name
        if not self.names:
            raise InputError(
                f"V has no metadata, and so no column {wanted!r}. Keep it with "
                "vectorize(metadata=) (--metadata), or give an AnnData that has it as V."
            )
        raise InputError(
            f"V's metadata has no column {wanted!r}. It has: {', '.join(map(repr, self.names))}."
        )


def missing_parts(count: int) -> Iterator[pa.Array]:
    return (pa.nulls(min(count - first, PART_ROWS)) for first in range(0, count, PART_ROWS))


class ColumnsInMemory(Table):
    """Columns that are at hand."""

    def __init__(self, held: Columns, length: int) -> None:
        self._held = held
        self.length = length
        self.names = list(held)

    def _column(self, name: str) -> Column:
        return self._held[name]

    def type_of(self, name: str) -> ColumnType:
        return self._column(name).type

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        values = self._column(name).values
        return (values[at : min(at + PART_ROWS, stop)] for at in range(first, stop, PART_ROWS))


class OfArrays(ColumnsInMemory):
    """NumPy arrays or pandas series, of which only the one that is being read is converted."""

    def __init__(self, arrays: dict[str, Any], length: int) -> None:
        super().__init__({}, length)
        self._arrays = arrays
        self.names = list(arrays)

    def _column(self, name: str) -> Column:
        if name not in self._held:
            self._held = {name: columns.of_array(self._arrays[name])}
        return self._held[name]


class ChosenRows(Table):
    """The rows of a table that have these numbers. Parts without any are not read."""

    def __init__(self, table: Table, numbers: NDArray) -> None:
        self._table = table
        self._numbers = numbers
        self.length = len(numbers)
        self.names = table.names

    @property
    def whole(self) -> Table:
        return self._table.whole

    def type_of(self, name: str) -> ColumnType:
        return self._table.type_of(name)

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        numbers = self._numbers[first:stop]
        if (numbers[1:] < numbers[:-1]).any():
            yield from self._in_another_order(name, numbers)
            return
        while len(numbers):
            top = int(numbers[0])
            part = next(self._table.parts_as_given(name, top, int(numbers[-1]) + 1))
            count = np.searchsorted(numbers, top + len(part))
            yield part.take(numbers[:count] - top)
            numbers = numbers[count:]

    def _in_another_order(self, name: str, numbers: NDArray) -> Iterator[pa.Array]:
        """Rows that do not ascend are first gathered in memory."""
        ascending, places = np.unique(numbers, return_inverse=True)
        values = ChosenRows(self._table, ascending).read(name)
        for first in range(0, len(places), PART_ROWS):
            yield values.take(places[first : first + PART_ROWS])


class StackedTables(Table):
    """The rows of several tables in turn. A column is missing in the rows of those that lack it."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = tables
        self._edges = list(accumulate((table.length for table in tables), initial=0))
        self._own_names: dict[str, dict[int, str]] = {}  # by the position of each table
        for position, table in enumerate(tables):
            for own, name in common_names(table.names, self._own_names).items():
                self._own_names.setdefault(name, {})[position] = own
        self._types: dict[str, ColumnType] = {}
        self.length = self._edges[-1]
        self.names = list(self._own_names)

    def type_of(self, name: str) -> ColumnType:
        if name not in self._types:
            own_names = self._own_names[name].items()
            self._types[name] = reduce(or_, (self._tables[k].type_of(own) for k, own in own_names))
        return self._types[name]

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        for position, (top, bottom) in enumerate(pairwise(self._edges)):
            rows = max(first, top) - top, min(stop, bottom) - top
            if rows[0] >= rows[1]:
                continue
            if (own := self._own_names[name].get(position)) is None:
                yield from missing_parts(rows[1] - rows[0])
            else:
                yield from self._tables[position].parts_as_given(own, *rows)


def first_present(table: Table, places: list[NDArray]) -> Table:
    """For each row, the first of its `places` in a small table that has a value. −1 is none."""
    merged = {}
    for name in table.names:
        values = table.read(name)
        candidates = (values.take(pa.array(own, mask=own < 0)) for own in places)
        merged[name] = Column(pc.coalesce(*candidates), table.type_of(name))
    return ColumnsInMemory(merged, len(places[0]))
