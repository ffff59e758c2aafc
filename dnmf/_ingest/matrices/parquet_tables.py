"""Parquet, as a table of numbers or as (row, column, value) triples."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from dnmf._errors import warn
from dnmf._ingest import parquet
from dnmf._ingest.delimited import SAMPLE
from dnmf._ingest.files import File
from dnmf._ingest.matrices.assembly import Assembly, ReadOptions
from dnmf._ingest.matrices.parquet_parts import ParquetTable
from dnmf._ingest.matrices.table_rows import CELLS_AT_ONCE, TableRows, assemble_table, column_roles
from dnmf._metadata.columns import of_arrow, python_values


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
