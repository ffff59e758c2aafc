"""Tables as CSV or Parquet."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dnmf._api.new_file import new_file
from dnmf._checks import optional
from dnmf._errors import InputError
from dnmf._ingest.files import File
from dnmf._matrix.factors import named_slabs
from dnmf._store.labels import Labels
from dnmf._store.paths import Options
from dnmf._types import Array, Names

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Table(dict[str, Any]):
    """Some rows, by column. The first column names them."""

    index: Callable[[], Any] | None = None  # gives those names with their types


def factor_tables(
    X: Array, names: Names, labels: Labels | None, side: str, ids: NDArray
) -> Iterator[Table]:
    """A factor as tables of some rows each, with a column for each component."""
    for first, rows, own in named_slabs(X, names):
        stop = first + len(rows)
        table = Table({side: np.arange(first, stop) if own is None else own})
        table |= {f"component_{k}": column for k, column in zip(ids, rows.T, strict=True)}
        if labels and "levels" in labels.about:
            table.index = partial(labels.index, own, len(rows), first)
        yield table


@contextmanager
def new_table(path: str, overwrite: bool, options: Options) -> Iterator[Callable[..., None]]:
    if path != "-" and not path.lower().endswith((".csv", ".parquet")):
        raise InputError(f"The output must end in .csv or .parquet, and {File(path)} does not.")
    with new_file(path, overwrite, options) as file:
        if path.lower().endswith(".parquet"):
            yield partial(_write_parquet, file)
        else:
            yield partial(_write_csv, file)


def _write_csv(file: IO[bytes], tables: Iterable[Table]) -> None:
    for index, table in enumerate(tables):
        text = io.StringIO()
        writer = csv.writer(text)
        if index == 0:
            writer.writerow(map(_inert, table))
        writer.writerows(zip(*(map(_inert, column) for column in table.values()), strict=True))
        file.write(text.getvalue().encode())


def _inert(cell: Any) -> Any:
    """The cell with a leading apostrophe, if a spreadsheet would run it as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" \n").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def _write_parquet(file: IO[bytes], tables: Iterable[Table]) -> None:
    from pyarrow import parquet

    parts = map(_to_arrow, tables)
    first = next(parts)
    with parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)


def _to_arrow(table: Table) -> Any:
    """The table for Arrow, with typed labels also where pandas looks for an index.

    Labels of mixed types stay text, since Arrow has no such column.
    """
    import pyarrow as arrow

    if table.index:
        with suppress(arrow.ArrowException, ImportError):
            index = table.index()
            frame = optional("pandas", "tables").DataFrame(table, index)
            if index.nlevels == 1:
                frame[frame.columns[0]] = index
            return arrow.Table.from_pandas(frame, preserve_index=True)
    return arrow.table(table)
