"""Exported tables: a CSV or Parquet file, or a folder of Parquet parts that workers write."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, Protocol
from uuid import uuid4

from dnmf._checks import optional
from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._files.writing import new_file
from dnmf._store.arrays import create_group
from dnmf._store.crew import Crew, side_by_side
from dnmf._store.lazy import LINES_IN_A_PART
from dnmf._store.location import Location
from dnmf._store.locks import flush_one, lock
from dnmf._store.outputs import is_draft
from dnmf._store.paths import Options
from dnmf._workers.maps import Here
from dnmf._workers.phases import count_bytes

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PART = re.compile(r"part-\d{5,}\.parquet")
_SUCCESS = "_SUCCESS"  # by which Spark, Hadoop and Airflow know that all parts are there


class ExportTable(dict[str, Any]):
    """Some rows, by column. The first column names them."""

    index: Callable[[], Any] | None = None  # gives those names with their types


def free_name(name: str, taken: Iterable[str]) -> str:
    """The name of a user's column, with underscores after it if the table has one like it.

    SQL does not tell names apart by their case.
    """
    lowered = {each.lower() for each in taken}
    while name.lower() in lowered:
        name += "_"
    return name


class LongTable(Protocol):
    """A table that is made some rows at a time."""

    @property
    def readers(self) -> list[Any]:
        """The arrays that it is made from."""

    def __len__(self) -> int: ...

    def rows(self, first: int, stop: int) -> Iterable[ExportTable]:
        """These rows, in a form that can be sent to a worker before they are read."""


Write = Callable[[ExportTable | LongTable, Crew], None]


@contextmanager
def new_table(path: str, overwrite: bool, options: Options) -> Iterator[Write]:
    """Give the function that writes a table. A path that is taken is refused before any work."""
    if path != "-" and _names_a_folder(path, options):
        with _new_parts(Location.of(path, options), overwrite) as draft:
            yield partial(_write_parts, draft)
        return
    check_table_path(path, options)
    write = _write_parquet if path.lower().endswith(".parquet") else _write_csv
    with new_file(path, overwrite, options) as file:
        yield lambda table, crew: write(file, _in_turn(table))


def check_table_path(path: str, options: Options) -> None:
    is_a_file = path == "-" or path.lower().endswith((".csv", ".parquet"))
    if not is_a_file and not _names_a_folder(path, options):
        raise InputError(
            f"The output must end in .csv or .parquet, and {File(path)} does not. "
            "End it in / for a folder of Parquet parts."
        )


def as_frame(table: LongTable) -> Any:
    """The whole table as a pandas DataFrame."""
    import pyarrow as arrow

    optional("pandas", "tables")
    return arrow.concat_tables(map(_to_arrow, _in_turn(table))).to_pandas()


def _names_a_folder(path: str, options: Options) -> bool:
    if path.endswith(("/", os.sep)) or not PurePosixPath(path).suffix:
        return True
    folder = Location.of(path, options).folder
    return bool(folder and folder.is_dir()) and not path.lower().endswith(".csv")


def _in_turn(table: ExportTable | LongTable) -> Iterator[ExportTable]:
    if isinstance(table, ExportTable):
        yield table
        return
    here = Here()
    spans = here.spans(len(table), LINES_IN_A_PART)
    for rows in here.map(lambda span: table.rows(*span), spans, name="write"):
        yield from rows


@contextmanager
def _new_parts(folder: Location, overwrite: bool) -> Iterator[Location]:
    """Give a hidden draft within the folder. Its parts replace the folder's once all are written.

    An object store cannot move files, so there `_write_parts` writes beside the draft.
    """
    if folder.folder and folder.folder.is_file():
        raise InputError(f"{folder} is a file. Choose another path for the folder of parts.")
    was_there = folder.folder is None or folder.folder.exists()
    with lock(folder):
        names = folder.children()
        parts = list(filter(_PART.fullmatch, names))
        drafts = list(filter(is_draft, names))
        if others := sorted(set(names) - {*parts, *drafts, _SUCCESS}):
            raise InputError(
                f"{folder} holds more than Parquet parts, such as {others[0]!r}, so dnmf will not "
                "write there. Choose another path."
            )
        is_unfinished = drafts and _SUCCESS not in names
        if parts and not overwrite and not is_unfinished:
            raise InputError(f"{folder} holds parts. Choose another path, or pass --overwrite.")
        draft = folder / f".parts.{uuid4().hex[:12]}.partial"
        create_group(draft)  # which tells the workers that they see this folder
        try:
            for name in drafts:
                (folder / name).delete()
            yield draft
        except BaseException:
            if folder.folder:
                draft.delete()
                if not was_there and not folder.children():
                    folder.delete()
            raise
        (folder / _SUCCESS).write([b""])
        draft.delete()


def _write_parts(draft: Location, table: ExportTable | LongTable, crew: Crew) -> None:
    folder, _ = draft.split()
    assert folder
    if isinstance(table, ExportTable):
        workers = crew.threads
        shares: list[Iterable[ExportTable]] = [[table]]
    else:
        workers = crew.for_reading(*table.readers, writing=draft)
        shares = [table.rows(*span) for span in workers.spans(len(table), LINES_IN_A_PART)]
    names = [f"part-{number:05d}.parquet" for number in range(len(shares))]
    if not draft.folder:
        _delete_parts(folder)
    home = draft if draft.folder else folder
    parts = [(home / name, rows) for name, rows in zip(names, shares, strict=True)]
    count_bytes(sum(workers.map(_write_part, parts, name="write parts")))
    if draft.folder:
        _delete_parts(folder)
        with folder.reporting("write"):
            for name in names:
                os.replace(draft.folder / name, draft.folder.parent / name)
            flush_one(draft.folder.parent)


def _delete_parts(folder: Location) -> None:
    (folder / _SUCCESS).delete_file()
    parts = (folder / name for name in folder.children() if _PART.fullmatch(name))
    side_by_side(Location.delete_file, parts)


def _write_part(part: tuple[Location, Iterable[ExportTable]]) -> int:
    """Write one part, and tell its bytes."""
    place, rows = part
    with new_file(str(place.full_path), True, place.options) as file:
        _write_parquet(file, rows)
        nbytes = file.tell()
    if place.folder:
        flush_one(place.folder)
    return nbytes


def _write_csv(file: IO[bytes], tables: Iterable[ExportTable]) -> None:
    for index, table in enumerate(tables):
        text = io.StringIO()
        writer = csv.writer(text)
        if index == 0:
            writer.writerow(map(_inert, table))
        columns = (x.to_pylist() if hasattr(x, "to_pylist") else x for x in table.values())
        writer.writerows(zip(*(map(_inert, column) for column in columns), strict=True))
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
