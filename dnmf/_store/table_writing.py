"""Writing a table of metadata as AnnData's `obs` or `var`, one column at a time.

A column is first read for its `ColumnLayout`, from which its arrays are created whole. Its chunks
do not depend on each other, so they may then be written in any order and by any process.
"""

import pickle
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from dnmf._errors import warn
from dnmf._metadata import columns
from dnmf._metadata.column_types import CATEGORY, CLASH, STRING, ColumnType, spelled
from dnmf._metadata.columns import Columns
from dnmf._metadata.names import as_key, common_names
from dnmf._metadata.numbers import POINT_OR_THOUSANDS
from dnmf._metadata.tables import Table, missing_parts
from dnmf._store.appending import encoding, encoding_of_array
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array, create_group
from dnmf._store.frequencies import FREQUENCIES
from dnmf._store.location import Location
from dnmf._store.names import TextSizes, in_runs, write_names
from dnmf._store.preparation import PREPARED
from dnmf._types import Json

_RESERVED_KEYS = ("_index", "_values", FREQUENCIES, PREPARED, "zarr.json")
_NUMBERS_PER_CHUNK = CHUNK_BYTES // 8
_BYTES_BESIDE_A_PART = 2000  # in memory


class TableSpool(Table):
    """Rows that wait in a temporary file, since a column's type may change with its last value."""

    def __init__(self) -> None:
        self.length = 0
        self.names = []
        self._types: dict[str, ColumnType] = {}
        self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)  # a write that fails never calls `close`
        # Small parts are saved together. For each column: the first row and place of each record.
        self._records: dict[str, list[tuple[int, int]]] = {}
        self._waiting: dict[str, list[tuple[int, pa.Array]]] = {}
        self._waiting_bytes = 0

    def close(self) -> None:
        self._file.close()

    def add(self, first: int, more: Columns) -> None:
        """Add rows from `first` on. They are missing in any column that is not given."""
        for own, name in common_names(more, self._types).items():
            column = more[own]
            self._types[name] = self._types.get(name, ColumnType()) | column.type
            # A slice would bring along the buffers of all that it was cut from.
            self._waiting.setdefault(name, []).append((first, pa.concat_arrays([column.values])))
            self._waiting_bytes += column.values.nbytes + _BYTES_BESIDE_A_PART
        self.names = list(self._types)
        if self._waiting_bytes > 4 * CHUNK_BYTES:
            self._save()

    def _save(self) -> None:
        for name, parts in self._waiting.items():
            self._records.setdefault(name, []).append((parts[0][0], self._file.seek(0, 2)))
            pickle.dump(parts, self._file, pickle.HIGHEST_PROTOCOL)
        self._waiting = {}
        self._waiting_bytes = 0

    def type_of(self, name: str) -> ColumnType:
        return self._types[name]

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        self._save()
        records = self._records[name]
        for _, place in records[max(bisect_right(records, (first, np.inf)) - 1, 0) :]:
            self._file.seek(place)
            for top, values in pickle.load(self._file):
                yield from missing_parts(min(top, stop) - first)
                first = max(first, top)
                if first >= stop:
                    return
                if len(wanted := values[first - top : stop - top]):
                    yield wanted
                    first += len(wanted)
        yield from missing_parts(stop - first)


@dataclass(frozen=True)
class ColumnLayout:
    """How a whole column is stored."""

    type: ColumnType
    length: int
    chunk_length: int
    has_gaps: bool
    is_spelled: bool  # whether its values stay as they were written, whatever their kind
    categories: pa.Array | None

    @classmethod
    def of(cls, table: Table, name: str, stays_open: bool) -> Self:
        """Read a column for its layout. If it `stays_open`, later rows may yet change its type."""
        column_type = table.type_of(name)
        sizes = TextSizes()
        given: set[pa.DataType] = set()
        has_gaps = False
        for part in table.parts_as_given(name, 0, table.length):
            given |= {part.type} if part.null_count < len(part) else set()
            is_text = part.type == STRING
            lengths = pc.binary_length(part).fill_null(0) if is_text else np.zeros(len(part), int)
            sizes.add(np.asarray(lengths))
            has_gaps = has_gaps or column_type.cast(part).null_count > 0
        is_spelled = stays_open and bool(given - {column_type.arrow_type})
        if is_spelled and any(map(pa.types.is_floating, given)) and not column_type.likely_marks:
            column_type |= ColumnType.of(CLASH)  # with cells that a later night may bring
        layout = cls(column_type, table.length, sizes.chunk_length(), has_gaps, is_spelled, None)
        if column_type.categories is not None:
            layout = replace(layout, categories=layout._all_categories(table, name))
        if layout.categories is not None or not layout.holds_text:
            layout = replace(layout, chunk_length=min(_NUMBERS_PER_CHUNK, table.length))
        return layout

    @property
    def holds_text(self) -> bool:
        return self.is_spelled or self.type.is_text

    def as_stored(self, part: pa.Array) -> pa.Array:
        if not self.is_spelled:
            return self.type.cast(part)
        texts = spelled(part)
        if pa.types.is_floating(part.type) and self.type.likely_marks:
            # Among cells, a fourth decimal tells the float 1.234 from a thousand.
            return pc.replace_substring_regex(texts, f"^({POINT_OR_THOUSANDS})$", r"\10")
        return texts

    def _all_categories(self, table: Table, name: str) -> pa.Array:
        """The categories that the parts declare, then the values of parts that declare none."""
        declared = columns.of_values(self.type.categories or ())
        known = pc.unique(self.as_stored(declared.values))
        for part in map(self.as_stored, table.parts_as_given(name, 0, table.length)):
            known = pc.unique(pa.concat_arrays([known, pc.unique(part)]))
        return known.drop_null()


@dataclass(frozen=True)
class ColumnWriter:
    """The arrays of one column."""

    layout: ColumnLayout
    values: StoredArray  # or the codes of the categories
    mask: StoredArray | None = None

    @classmethod
    def create(cls, place: Location, layout: ColumnLayout) -> Self:
        def array(at: Location, dtype: DTypeLike) -> StoredArray:
            shape, chunks = [layout.length], [layout.chunk_length]
            return create_array(at, shape, chunks, dtype, None, encoding_of_array(dtype))

        kind = layout.type.kind
        dtype = str if layout.holds_text else np.dtype(kind)
        if layout.categories is not None:
            ordered = {"ordered": layout.type.is_ordered}
            create_group(place, encoding("categorical", "0.2.0") | ordered)
            _write_categories(place / "categories", layout.categories)
            return cls(layout, array(place / "codes", np.dtype(np.int32)))
        if not layout.has_gaps or (dtype is not str and kind.startswith("float")):
            return cls(layout, array(place, dtype))
        nullable = "string-array" if dtype is str else "boolean" if kind == "bool" else "integer"
        create_group(place, encoding(f"nullable-{nullable}", "0.1.0"))
        return cls(layout, array(place / "values", dtype), array(place / "mask", np.dtype(bool)))

    def write(self, first: int, values: pa.Array) -> None:
        """Write the chunk that begins at this row, from values that are `as_stored`."""
        if self.layout.categories is not None:
            values = pc.index_in(values, self.layout.categories).fill_null(-1)
        elif self.mask is not None:
            self.mask.write_run(first, values.is_null().to_numpy(zero_copy_only=False))
            filler = "" if self.layout.holds_text else pa.scalar(0).cast(values.type)
            values = values.fill_null(filler)
        self.values.write_run(first, values.to_numpy(zero_copy_only=False))


def _write_categories(place: Location, categories: pa.Array) -> None:
    values = categories.to_numpy(zero_copy_only=False)
    if categories.type == STRING:
        write_names(place, values, attributes=encoding_of_array(str))
    else:
        about = encoding_of_array(values.dtype)
        create_array(place, values.shape, values.shape, values.dtype, None, about)[...] = values


def write_table(place: Location, table: Table, stays_open: bool) -> Json:
    """Write the columns below an existing group, and give their entries in the manifest."""
    kinds = {}
    open_types = {}
    for name, key in _keys_for(table.names).items():
        layout = ColumnLayout.of(table, name, stays_open)
        _warn_of_doubtful_mark(name, layout.type)
        writer = ColumnWriter.create(place / key, layout)
        parts = map(layout.as_stored, table.parts_as_given(name, 0, table.length))
        for number, run in enumerate(in_runs(parts, layout.chunk_length, pa.concat_arrays)):
            writer.write(number * layout.chunk_length, run)
        kinds[key] = layout.type.kind if layout.categories is None else CATEGORY
        open_types[key] = layout.type.to_json()
    return {"columns": kinds} | ({"open_types": open_types} if stays_open else {})


def _warn_of_doubtful_mark(name: str, column_type: ColumnType) -> None:
    if column_type.has_doubtful_mark:
        warn(
            f"The column {name!r} does not tell for certain what its points or commas mean, as "
            f"1,234 does not. It is read as numbers with the decimal mark "
            f"{column_type.decimal_mark!r}. decimal= (--decimal) decides."
        )


def _keys_for(names: list[str]) -> dict[str, str]:
    """A key in the store for each name, which is the name itself unless a path cannot hold it."""
    keys = {}
    taken = set(_RESERVED_KEYS)
    for name in names:
        key = as_key(name)
        while key.casefold() in taken:
            key += "_"
        if key != name:
            warn(f"The column {name!r} is stored as {key!r}, since a path cannot hold its name.")
        taken.add(key.casefold())
        keys[name] = key
    return keys
