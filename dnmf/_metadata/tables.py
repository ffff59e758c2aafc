"""Tables of metadata, which are read by a column's name and by a range of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial, reduce
from itertools import accumulate
from operator import or_
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._metadata import columns
from dnmf._metadata.column_types import ColumnType
from dnmf._metadata.columns import Column, Columns
from dnmf._metadata.names import common_names, find_name
from dnmf._row_sets import Numbers, chosen_parts, do_ascend, overlaps, own_part
from dnmf._workers.maps import Workers

PART_ROWS = 1 << 16


class Table(ABC):
    """Columns of `length` rows. A reading holds one part of one column at a time."""

    length: int
    names: list[str]

    @property
    def stores(self) -> list[Any] | None:
        """The places that a process must see to read it. None if it is in this process."""
        return None

    def part(self, first: int, stop: int) -> "Table":
        """What a worker needs to read these rows, which keep their numbers."""
        return self

    def __len__(self) -> int:
        return self.length

    def __bool__(self) -> bool:
        return True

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
        if (column := self._held.get(name)) is None:
            column = columns.of_array(self._arrays[name])
            self._held = {name: column}
        return column


class ChosenRows(Table):
    """The rows of a table that have these numbers. Parts without any are not read."""

    def __init__(self, table: Table, numbers: Numbers) -> None:
        self._table = table
        self._numbers = numbers
        self.length = len(numbers)
        self.names = table.names
        self._ascend = not self.length or do_ascend(numbers)

    @property
    def stores(self) -> list[Any] | None:
        return self._table.stores

    def part(self, first: int, stop: int) -> Table:
        part = copy(self)
        part._numbers = own_part(self._numbers, first, stop)
        if self._ascend:
            part._table = self._table.part(self._numbers[first], self._numbers[stop - 1] + 1)
        return part

    @property
    def whole(self) -> Table:
        return self._table.whole

    def type_of(self, name: str) -> ColumnType:
        return self._table.type_of(name)

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        if not self._ascend:
            return self._in_another_order(name, self._numbers[first:stop])
        return chosen_parts(partial(self._table.parts_as_given, name), self._numbers, first, stop)

    def _in_another_order(self, name: str, numbers: NDArray) -> Iterator[pa.Array]:
        """Rows that do not ascend are first gathered in memory."""
        ascending, places = np.unique(numbers, return_inverse=True)
        values = ChosenRows(self._table, ascending).read(name)
        for first in range(0, len(places), PART_ROWS):
            yield values.take(places[first : first + PART_ROWS])


class StackedTables(Table):
    """The rows of several tables in turn. A column is missing in the rows of those that lack it.

    `each` maps a function over the tables, and may do so side by side.
    """

    def __init__(self, tables: Sequence[Table], each: Callable[..., Iterable[Any]] = map) -> None:
        self._each = each
        tops = list(accumulate(map(len, tables), initial=0))
        self._pieces = list(zip(tops, tables, strict=False))
        known: dict[str, None] = {}
        self._own_names: dict[int, dict[str, str]] = {}  # of each table, by its first row
        for top, table in self._pieces:
            common = common_names(table.names, known)
            known |= dict.fromkeys(common.values())
            self._own_names[top] = {name: own for own, name in common.items()}
        self._types: dict[str, ColumnType] = {}
        self.length = tops[-1]
        self.names = list(known)

    @property
    def stores(self) -> list[Any] | None:
        of_tables = [table.stores for _, table in self._pieces if table.names]
        return None if None in of_tables else [store for own in of_tables for store in own or ()]

    def part(self, first: int, stop: int) -> Table:
        """Only the columns whose type has been asked for can be read from the part."""
        part = copy(self)
        own = overlaps(self._pieces, first, stop)
        part._pieces = [(top, table.part(*span)) for top, table, span in own]
        part._own_names = {top: self._own_names[top] for top, _ in part._pieces}
        part._each = _no_more_types
        return part

    def type_of(self, name: str) -> ColumnType:
        if name not in self._types:
            pairs = [(table, self._own_names[top].get(name)) for top, table in self._pieces]
            types = self._each(_type_in, [pair for pair in pairs if pair[1] is not None])
            self._types[name] = reduce(or_, types)
        return self._types[name]

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        for top, table, rows in overlaps(self._pieces, first, stop):
            if (own := self._own_names[top].get(name)) is None:
                yield from missing_parts(rows[1] - rows[0])
            else:
                yield from table.parts_as_given(own, *rows)


def _type_in(column: tuple[Table, str]) -> ColumnType:
    return column[0].type_of(column[1])


def _no_more_types(*arguments: Any) -> NoReturn:
    raise TypeError("A part of a stack cannot tell the type of a whole column.")


def shares_of(
    table: Table, names: Iterable[str], workers: Workers, unit: int | None = PART_ROWS
) -> list[tuple[Table, int, int]]:
    """The table's rows in spans for the workers, each with what it takes to read these columns."""
    for name in names:
        table.type_of(name)
    return [(table.part(*span), *span) for span in workers.spans(table.length, unit)]


def first_present(table: Table, places: list[NDArray]) -> Table:
    """For each row, the first of its `places` in a small table that has a value. −1 is none."""
    merged = {}
    for name in table.names:
        values = table.read(name)
        candidates = (values.take(pa.array(own, mask=own < 0)) for own in places)
        merged[name] = Column(pc.coalesce(*candidates), table.type_of(name))
    return ColumnsInMemory(merged, len(places[0]))
