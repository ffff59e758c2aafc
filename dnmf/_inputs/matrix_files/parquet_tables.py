"""A Parquet file or a folder of parts, as a table of numbers or as (row, column, value) triples."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dnmf._errors import InputError, warn
from dnmf._files import parquet
from dnmf._files.delimited import SAMPLE
from dnmf._files.files import File
from dnmf._files.formats import suffix
from dnmf._files.listing import is_folder, list_files, natural_order
from dnmf._inputs.matrix_files.assembly import Assembly, ReadOptions
from dnmf._inputs.matrix_files.table_rows import (
    CELLS_AT_ONCE,
    TableRows,
    assemble_table,
    column_roles,
)
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._metadata.columns import of_arrow, python_values

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile("0|-?[1-9][0-9]{0,17}")
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_UNNAMED_INDEX = "__index_level_0__"
_UNNAMED_INDEX_OF_DASK = "__null_dask_index__"


@dataclass(frozen=True)
class _Part:
    """One file of a table."""

    file: File
    partition: dict[str, str | None]  # Hive's columns, which only the folders' names hold


class ParquetTable:
    """The columns of a table, and its rows in batches.

    `index` names the columns of a pandas index. `range_column` holds an index that only numbers the
    rows, and so names them if nothing else does. `partitions` are Hive's columns, and `knows_order`
    tells whether their place among the others was recorded.
    """

    def __init__(self, file: File) -> None:
        self._parts = _parts_of(file)
        first = next(filter(None, (self._first_batch(part) for part in self._parts)), None)
        if first is None:
            raise file.error(None, "the file has no rows.")
        schema = first.schema
        described = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("columns", [])
        pandas_types = {each["field_name"]: each["pandas_type"] for each in described}

        hive = [key for key in self._parts[0].partition if key not in schema.names]
        self._hive_types = {key: self._type_of(key, pandas_types.get(key)) for key in hive}
        self.names: list[str] = [*hive, *schema.names]
        self.partitions = hive
        self.knows_order = set(self.names) <= pandas_types.keys()
        if hive and self.knows_order:
            self.names.sort(key=list(pandas_types).index)
        stored = (schema.pandas_metadata or {}).get("index_columns", [])
        self.index = [name for name in stored if isinstance(name, str) and name in self.names]

        self.range_column = None
        name, values = parquet.stored_range(schema) or (None, range(0))
        is_default = name is None and (values.start, values.step) == (0, 1)
        if not is_default and not hive and name not in self.names and self._has_all_ranges():
            self.range_column = _UNNAMED_INDEX if name is None else str(name)
            self.names.append(self.range_column)
        elif self.index == [_UNNAMED_INDEX_OF_DASK] and not parquet.is_text(
            schema.field(self.index[0])
        ):
            self.range_column = self.index.pop()

    def _first_batch(self, part: _Part) -> Any:
        return next(parquet.batches(part.file.uncounted(), 1), None)

    def _has_all_ranges(self) -> bool:
        """Whether every part's stored index range still fits its rows.

        Other tools keep the metadata of pandas while they drop or add rows.
        """
        for part in self._parts:
            if batch := self._first_batch(part):
                found = parquet.stored_range(batch.schema)
                rows = sum(count for count, _ in parquet.row_groups(part.file))
                if found is None or len(found[1]) != rows:
                    return False
        return True

    def _type_of(self, key: str, pandas_type: str | None) -> Any:
        values = [value for part in self._parts if (value := part.partition[key]) is not None]
        if pandas_type != "unicode" and all(map(_INTEGER.fullmatch, values)):
            return pa.int64()
        if pandas_type != "unicode" and all(map(_DECIMAL.fullmatch, values)):
            return pa.float64()
        return pa.string()

    def batches(self, cells: int) -> Iterator[Any]:
        """The table in batches, each of which has the columns `names` in that order."""
        for part in self._parts:
            done = 0
            for batch in parquet.batches(part.file, cells):
                names = list(batch.schema.names)
                columns = list(batch.columns)
                for key, kind in self._hive_types.items():
                    value = pa.scalar(part.partition[key], pa.string())
                    names.append(key)
                    columns.append(pa.repeat(value.cast(kind), len(batch)))
                # pandas stores one part's index as a range, and another's as a column.
                index = self.range_column or _UNNAMED_INDEX
                if index in names and index not in self.names:
                    del columns[names.index(index)]
                    names.remove(index)
                found = parquet.stored_range(batch.schema)
                if found and index in self.names and index not in names:
                    names.append(index)
                    columns.append(pa.array(found[1][done : done + len(batch)]))
                done += len(batch)
                in_order = [columns[k] for k in self._positions(part, names)]
                yield pa.record_batch(in_order, self.names)

    def _positions(self, part: _Part, names: list[str]) -> Any:
        if names == self.names:
            return range(len(names))
        first, this = (
            LabelledAxis(str(file), "column", len(each), np.array(each, object))
            for file, each in ((self._parts[0].file, self.names), (part.file, names))
        )
        align(this, first, needs_all=True)  # a column more would be lost
        return align(first, this, needs_all=True)


def _parts_of(file: File) -> list[_Part]:
    if not is_folder(file):
        return [_Part(file, {})]
    listed = [each for each in list_files(file) if each.size and not _is_bookkeeping(each.name)]
    listed = [each for each in listed if suffix(each.name) in ("parquet", "pq")] or listed
    listed.sort(key=lambda each: natural_order(each.name))
    parts = [_Part(each.file, _partition_of(each.name)) for each in listed]
    for part in parts:
        if part.partition.keys() != parts[0].partition.keys():
            raise InputError(
                f"{part.file} is partitioned by other columns than {parts[0].file}. "
                "Give a folder that holds one table."
            )
    return parts


def _is_bookkeeping(name: str) -> bool:
    """Whether a file is a writer's own, such as _SUCCESS or one in _delta_log."""
    return any(piece.startswith("_") and "=" not in piece for piece in name.split("/"))


def _partition_of(name: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _parquet_columns(table: ParquetTable, options: ReadOptions) -> list[str]:
    """The stored columns, in the order in which triples would be looked for."""
    names = [name for name in table.names if name != table.range_column]
    others = [name for name in names if name not in table.index]
    is_triples = options.format == "triples"
    if len(table.index) == 2 and (is_triples or len(others) == 1):
        return [*table.index, *others]
    if len(table.index) == 1 and is_triples:
        return [*table.index, *others] if len(others) == 2 else others
    return names


def _warn_of_partitions(
    file: File, table: ParquetTable, labels: list[str], numbers: list[str]
) -> None:
    if as_data := [name for name in table.partitions if name in numbers]:
        warn(f"{file}: the partition column {as_data[0]!r} is read as numbers of the matrix.")
    if len(labels) == 2 and not table.knows_order and set(labels) & set(table.partitions):
        warn(
            f"{file} does not record the order of its columns. {labels[0]!r} is taken for the rows "
            f"and {labels[1]!r} for the columns. convert's transpose=True (--transpose) swaps them."
        )


def read_parquet(file: File, out: Assembly, options: ReadOptions) -> None:
    table = ParquetTable(file)
    batches = table.batches(CELLS_AT_ONCE)
    whole_first = next(batches)
    header = _parquet_columns(table, options)
    order = [table.names.index(name) for name in header] if header != table.names else None
    first = whole_first.select(order) if order else whole_first
    text = [parquet.is_text(field) for field in first.schema]
    columns = [python_values(column[:SAMPLE]) for column in first.columns]
    # Words stay words here even if they look like numbers, since Parquet says which is which.
    sample = [
        [
            f"'{cell}" if is_text else str(+(cell or 0))
            for cell, is_text in zip(row, text, strict=True)
        ]
        for row in zip(*columns, strict=True)
    ]
    index = [header.index(name) for name in table.index if name in header]
    empty = [k for k, column in enumerate(first.columns) if str(column.type) == "null"]
    range_column = table.range_column
    if range_column and options.id_column == range_column:
        options = replace(options, id_column="")
    elif options.id_column is not None:
        range_column = None
    labels, numbers, metadata, is_triples = column_roles(
        file, header, sample, options, empty, out.keeps_metadata, index
    )
    _warn_of_partitions(file, table, [header[k] for k in labels], [header[k] for k in numbers])
    if words := [header[k] for k in numbers if text[k]]:
        raise file.error(None, f"the columns {', '.join(words[:10])} are not numeric. Drop them.")

    def converted() -> Iterator[TableRows]:
        for whole in chain([whole_first], batches):
            batch = whole.select(order) if order else whole
            values = np.column_stack([batch[k].to_numpy(zero_copy_only=False) for k in numbers])
            named = {header[k]: python_values(batch[k]) for k in labels}
            if range_column and not named:
                named = {range_column: whole[range_column].to_pylist()}
            names = [["" if x is None else str(x) for x in column] for column in named.values()]
            if named and not is_triples:
                joined, typed = parquet.axis_of_columns(named)
                names = names if len(named) == 1 else [np.asarray(joined).tolist()]
                out.add_labels(0, typed)
            out.add_metadata(
                0, {name: of_arrow(batch[k], batch.field(k)) for name, k in metadata.items()}
            )
            is_single = all(str(batch[k].type) == "float" for k in numbers)
            yield None, names, values.astype(np.float32 if is_single else float)

    roles = header, labels if is_triples else labels[:1], numbers
    assemble_table(file, converted(), roles, out, options)
