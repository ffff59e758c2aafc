"""Parquet files, a few rows at a time."""

import importlib.util
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from dnmf._checks import optional
from dnmf._files.files import File
from dnmf._store.arrays import as_names
from dnmf._store.labels import UNNAMED, Axis, Labels

UNNAMED_INDEX = ("__index_level_", "__null_dask_index")


def batches(
    file: File,
    cells: int,
    choose: Callable[[Any, Callable[[], int]], list[str]] | None = None,
    groups: range | None = None,
    nbytes: int | None = None,
) -> Iterator[Any]:
    """Batches of about `cells` values, in the columns that `choose` picks from the schema.

    Its second argument counts the rows.

    Batches are smaller if they would have far more than `nbytes`.
    """
    import pyarrow as arrow
    import pyarrow.parquet as reader

    with file.stored() as stored:
        size = stored.seek(0, os.SEEK_END)
    told = 0
    with file.seekable() as stream:
        try:
            # Spark's INT96 would overflow as nanoseconds, which reach back only to 1677.
            table = reader.ParquetFile(
                stream, buffer_size=1 << 20, pre_buffer=False, coerce_int96_timestamp_unit="us"
            )
            about = table.metadata
            columns = choose(table.schema_arrow, lambda: about.num_rows) if choose else None
            rows = max(cells // len(columns or table.schema_arrow), 1)
            if nbytes:
                sizes = (about.row_group(k).total_byte_size for k in range(about.num_row_groups))
                rows = min(rows, max(nbytes * about.num_rows // (sum(sizes) or 1), 1))
            for batch in filter(len, table.iter_batches(rows, groups and list(groups), columns)):
                yield batch
                share = size * len(batch) // about.num_rows
                file.on_read(share)
                told += share
        except (arrow.ArrowException, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise file.error(
                None, f"not a whole Parquet file ({error}). Is it truncated?"
            ) from None
    file.on_read(size - told)


def row_groups(file: File) -> list[tuple[int, int]]:
    """The number of rows in each row group, and its bytes once decoded."""
    import pyarrow as arrow
    import pyarrow.parquet as reader

    with file.stored() as stream, suppress(arrow.ArrowException, OSError):  # reading reports it
        about = reader.read_metadata(stream)
        groups = map(about.row_group, range(about.num_row_groups))
        return [(group.num_rows, group.total_byte_size) for group in groups]
    return []


def column_names(file: File) -> list[str]:
    """There are none if the file is not Parquet."""
    import pyarrow as arrow
    import pyarrow.parquet as reader

    with file.stored() as stream, suppress(arrow.ArrowException):
        return reader.read_schema(stream).names
    return []


def is_text(field: Any) -> bool:
    from pyarrow import types

    kinds = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return not any(is_kind(field.type) for is_kind in kinds)


def index_columns(schema: Any) -> list[str]:
    """The columns in which pandas stored its index."""
    stored = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in stored if isinstance(name, str) and name in schema.names]


def stored_range(schema: Any) -> tuple[str | None, range] | None:
    """The name and the values of a pandas RangeIndex, which has no column."""
    stored = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", [])
    if len(stored) != 1 or isinstance(stored[0], str):
        return None
    about = stored[0]
    return about["name"], range(about["start"], about["stop"], about["step"])


def axis_of_columns(columns: dict[str, list[Any]]) -> Axis:
    """Names from the values of some columns. Their types are kept if pandas is there."""
    if not columns:
        return UNNAMED
    if not importlib.util.find_spec("pandas"):
        rows = zip(*columns.values(), strict=True)
        return as_names(row if len(row) > 1 else row[0] for row in rows), None
    index = optional("pandas", "tables").DataFrame(columns).set_index(list(columns)).index
    titles = [None if name.startswith(UNNAMED_INDEX) else name for name in columns]
    return as_names(index), Labels.of(index.set_names(titles))
