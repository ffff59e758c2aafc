"""Writing a table of metadata as AnnData's `obs` or `var`.

The columns are first read for their `ColumnLayout`, from which their arrays are created whole. The
chunks do not depend on each other, so threads or workers can share both steps.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from dnmf._errors import warn
from dnmf._metadata import columns
from dnmf._metadata.column_types import CATEGORY, CLASH, STRING, ColumnType, spelled
from dnmf._metadata.names import as_key
from dnmf._metadata.numbers import POINT_OR_THOUSANDS
from dnmf._metadata.tables import Table, shares_of
from dnmf._store.appending import encoding, encoding_of_array
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array, create_group
from dnmf._store.frequencies import FREQUENCIES
from dnmf._store.location import Location
from dnmf._store.names import TextSizes, in_runs, write_names
from dnmf._store.preparation import PREPARED
from dnmf._store.text_chunks import write_texts
from dnmf._types import Json
from dnmf._workers.maps import Workers
from dnmf._workers.phases import count_bytes

_RESERVED_KEYS = ("_index", "_values", FREQUENCIES, PREPARED, "zarr.json")
_NUMBERS_PER_CHUNK = CHUNK_BYTES // 8


@dataclass(frozen=True)
class _Contents:
    """What some rows of a column hold, as far as that decides how the column is stored."""

    sizes: TextSizes
    given: frozenset[pa.DataType]  # the types in which its values came
    has_gaps: bool
    distinct: tuple[pa.Array, ...]  # of a column with categories: its values, as they were given

    @classmethod
    def of(cls, table: Table, name: str, first: int, stop: int) -> Self:
        column_type = table.type_of(name)
        sizes = TextSizes()
        given: set[pa.DataType] = set()
        has_gaps = False
        distinct: tuple[pa.Array, ...] = ()
        for part in table.parts_as_given(name, first, stop):
            given |= {part.type} if part.null_count < len(part) else set()
            is_text = part.type == STRING
            lengths = pc.binary_length(part).fill_null(0) if is_text else np.zeros(len(part), int)
            sizes.add(np.asarray(lengths))
            has_gaps = has_gaps or column_type.cast(part).null_count > 0
            if column_type.categories is not None:
                distinct = _with_distinct(distinct, part)
        return cls(sizes.ended(), frozenset(given), has_gaps, distinct)

    def __or__(self, later: "_Contents") -> "_Contents":
        return _Contents(
            self.sizes | later.sizes,
            self.given | later.given,
            self.has_gaps or later.has_gaps,
            reduce(_with_distinct, later.distinct, self.distinct),
        )


def _with_distinct(distinct: tuple[pa.Array, ...], part: pa.Array) -> tuple[pa.Array, ...]:
    """Add a part's distinct values. Values of another type than the last begin a new array."""
    if distinct and distinct[-1].type == part.type:
        return (*distinct[:-1], pc.unique(pa.concat_arrays([distinct[-1], pc.unique(part)])))
    return (*distinct, pc.unique(part))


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
    def of(cls, column_type: ColumnType, contents: _Contents, stays_open: bool) -> Self:
        """If the column `stays_open`, later rows may yet change its type."""
        given = contents.given
        sizes = contents.sizes
        is_spelled = stays_open and bool(given - {column_type.arrow_type})
        if is_spelled and any(map(pa.types.is_floating, given)) and not column_type.likely_marks:
            column_type |= ColumnType.of(CLASH)  # with cells that a later night may bring
        layout = cls(
            column_type, sizes.count, sizes.chunk_length(), contents.has_gaps, is_spelled, None
        )
        if column_type.categories is not None:
            layout = replace(layout, categories=layout._all_categories(contents))
        if layout.categories is not None or not layout.holds_text:
            layout = replace(layout, chunk_length=min(_NUMBERS_PER_CHUNK, sizes.count))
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

    def _all_categories(self, contents: _Contents) -> pa.Array:
        """The categories that the parts declare, then the values of parts that declare none."""
        declared = columns.of_values(self.type.categories or ()).values
        known = pa.concat_arrays(list(map(self.as_stored, (declared, *contents.distinct))))
        return pc.unique(known).drop_null()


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
        if values.type == STRING:
            write_texts(self.values, first, values)
        else:
            self.values.write_run(first, values.to_numpy(zero_copy_only=False))


def _write_categories(place: Location, categories: pa.Array) -> None:
    values = categories.to_numpy(zero_copy_only=False)
    if categories.type == STRING:
        write_names(place, values, attributes=encoding_of_array(str))
    else:
        about = encoding_of_array(values.dtype)
        create_array(place, values.shape, values.shape, values.dtype, None, about)[...] = values


def write_table(place: Location, table: Table, stays_open: bool, workers: Workers) -> Json:
    """Write the columns below an existing group, and give their entries in the manifest."""
    keys = _keys_for(table.names)
    shares = shares_of(table, keys, workers)
    read = partial(_contents_of, list(keys))
    all_contents = workers.reduce(read, shares, _joined_contents, name="measure metadata")
    writers = {}
    kinds = {}
    open_types = {}
    for (name, key), contents in zip(keys.items(), all_contents, strict=True):
        layout = ColumnLayout.of(table.type_of(name), contents, stays_open)
        _warn_of_doubtful_mark(name, layout.type)
        count_bytes(contents.sizes.total or 8 * table.length)
        writers[name] = ColumnWriter.create(place / key, layout)
        kinds[key] = layout.type.kind if layout.categories is None else CATEGORY
        open_types[key] = layout.type.to_json()

    # A share has the chunks that begin in its span, and the longest of those reaches beyond it.
    longest = max(writer.layout.chunk_length for writer in writers.values())
    shares = [
        (table.part(first, min(stop + longest, table.length)), first, stop)
        for _, first, stop in shares
    ]
    ids = {name: writer.values.id for name, writer in writers.items()}
    list(workers.map(partial(_write_share, writers, ids), shares, name="write metadata"))
    return {"columns": kinds} | ({"open_types": open_types} if stays_open else {})


def _contents_of(names: list[str], share: tuple[Table, int, int]) -> list[_Contents]:
    table, first, stop = share
    return [_Contents.of(table, name, first, stop) for name in names]


def _joined_contents(earlier: list[_Contents], later: list[_Contents]) -> list[_Contents]:
    return list(map(or_, earlier, later))


def _write_share(
    writers: dict[str, ColumnWriter], ids: Json, share: tuple[Table, int, int]
) -> None:
    table, *span = share
    for name, writer in writers.items():
        length = writer.layout.chunk_length
        first, stop = (min(-(-edge // length) * length, table.length) for edge in span)
        if first < stop:
            writer.values.check_id(ids[name])
            parts = map(writer.layout.as_stored, table.parts_as_given(name, first, stop))
            for number, run in enumerate(in_runs(parts, length, pa.concat_arrays)):
                writer.write(first + number * length, run)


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
