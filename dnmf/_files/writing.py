"""Files that appear whole or not at all, and tables in them as CSV or Parquet."""

import csv
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any

from dnmf._checks import optional
from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._store.location import Location
from dnmf._store.paths import Options, is_url, local_path

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def new_file(path: str, overwrite: bool, options: Options) -> Iterator[IO[bytes]]:
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    place = Location.of(path, options)
    system, name = File(path, options).system(retries_itself=True)
    with place.reporting("write"):
        if system.isdir(name) or (not overwrite and system.exists(name)):
            raise InputError(
                f"{place} exists. Choose another path, or for a file pass --overwrite."
            )
        if not is_url(path) and not local_path(path).parent.is_dir():
            raise InputError(f"The folder of {place} does not exist. Create it.")
        draft = name if is_url(path) else f"{name}.{os.getpid()}.partial"
        file = system.open(draft, "wb", **({"autocommit": False} if is_url(path) else {}))
    try:
        with file:
            yield file
        with place.reporting("write"):
            if is_url(path):
                file.commit()
            else:
                os.replace(draft, name)
    except BaseException:
        if is_url(path):
            file.discard()
        else:
            local_path(draft).unlink(missing_ok=True)
        raise


class ExportTable(dict[str, Any]):
    """Some rows, by column. The first column names them."""

    index: Callable[[], Any] | None = None  # gives those names with their types


@contextmanager
def new_table(path: str, overwrite: bool, options: Options) -> Iterator[Callable[..., None]]:
    if path != "-" and not path.lower().endswith((".csv", ".parquet")):
        raise InputError(f"The output must end in .csv or .parquet, and {File(path)} does not.")
    with new_file(path, overwrite, options) as file:
        if path.lower().endswith(".parquet"):
            yield partial(_write_parquet, file)
        else:
            yield partial(_write_csv, file)


def _write_csv(file: IO[bytes], tables: Iterable[ExportTable]) -> None:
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


def _write_parquet(file: IO[bytes], tables: Iterable[ExportTable]) -> None:
    from pyarrow import parquet

    parts = map(_to_arrow, tables)
    first = next(parts)
    with parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)


def _to_arrow(table: ExportTable) -> Any:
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
