"""CSV and TSV, as a table of numbers or as (row, column, value) triples."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._files.delimited import (
    SAMPLE,
    Delimited,
    Record,
    decimal_mark,
    is_blank,
    is_called_total,
    is_number,
    to_numbers,
    usual_width,
)
from dnmf._files.files import File
from dnmf._files.formats import suffix
from dnmf._files.headers import Shape, find_shape
from dnmf._files.listing import is_folder
from dnmf._inputs.matrix_files.assembly import Assembly, ReadOptions
from dnmf._inputs.matrix_files.parquet_tables import read_parquet
from dnmf._inputs.matrix_files.table_rows import (
    CELLS_AT_ONCE,
    TableRows,
    assemble_table,
    column_roles,
)
from dnmf._metadata.columns import of_cells
from dnmf._store.labels import Labels


def read_table(file: File, out: Assembly, options: ReadOptions) -> None:
    (read_parquet if _is_parquet(file) else read_delimited)(file, out, options)


def _is_parquet(file: File) -> bool:
    if suffix(file.path) in ("parquet", "pq") or is_folder(file):
        return True
    return file.head().startswith(b"PAR1\x15")


def is_table(file: File) -> bool:
    """Whether a file's lines split evenly, and many of the fields are numbers."""
    with suppress(InputError):
        if _is_parquet(file):
            return True
        sample = _best_reading(file, ReadOptions())[1]
        width, even = usual_width(sample)
        numbers = sum(is_number(cell) for _, cells in sample for cell in cells[-50:])
        return 2 * even >= len(sample) and 5 * numbers >= even * min(width, 50)
    return False


def read_delimited(file: File, out: Assembly, options: ReadOptions) -> None:
    table, sample = _best_reading(file, options)
    shape = find_shape(file, sample, options.header)
    sample = [(r[0], table.fitted(r, shape.width)) for r in sample if r[0] >= shape.first_line]
    if not sample:
        next(islice(table.records(), SAMPLE, None), None)  # raises if a broken record is why
        raise file.error(
            None,
            "there are no rows of numbers. Check delimiter= (--delimiter).",
            setting="delimiter",
        )
    first_rows = [cells for _, cells in sample]
    empty = _empty_columns(table, shape, first_rows, keeps_named=out.allowed.missing == "nan")
    labels, numbers, metadata, _ = column_roles(
        file, shape.header, first_rows, options, empty, out.keeps_metadata
    )
    cells = ((at, row[k]) for at, row in sample for k in numbers)
    decimal = decimal_mark(table, cells, options.decimal)
    # A triple without a value is one that is absent.
    has_blanks = out.allowed.missing == "nan" or bool(out.allowed.missing and len(labels) == 2)

    def numbers_of(rows: list[Record]) -> NDArray:
        cells = [(at, [row[k] for k in numbers]) for at, row in rows]
        return to_numbers(file, cells, decimal, has_blanks)

    if shape.header and len(numbers) > 2 and is_called_total(shape.header[numbers[-1]]):
        X = np.nan_to_num(numbers_of(sample))
        if np.allclose(X[:, -1], X[:, :-1].sum(axis=1), rtol=0.01):
            name = shape.header[numbers.pop()]
            warn(f"{file}: the column {name!r} is left out.")

    def batches() -> Iterator[TableRows]:
        records = (
            each for each in table.records() if each[0] >= shape.first_line and each[1] != [""]
        )
        while batch := list(islice(records, max(CELLS_AT_ONCE // shape.width, 1))):
            rows = [(record[0], table.fitted(record, shape.width)) for record in batch]
            names = [[row[k].strip() for _, row in rows] for k in labels]
            notes = {name: [row[k].strip() for _, row in rows] for name, k in metadata.items()}
            mark = decimal, options.decimal is not None
            out.add_metadata(0, {name: of_cells(cells, *mark) for name, cells in notes.items()})
            yield [at for at, _ in rows], names, numbers_of(rows)

    rows = _without_totals(file, batches()) if len(labels) == 1 else batches()
    if len(labels) == 1:
        rows = _noting_integers(rows, out)
    assemble_table(file, rows, (shape.header, labels, numbers), out, options)


def _noting_integers(batches: Iterator[TableRows], out: Assembly) -> Iterator[TableRows]:
    for batch in batches:
        out.add_labels(0, Labels.of_integers(batch[1][0]))
        yield batch


def _empty_columns(
    table: Delimited, shape: Shape, rows: list[list[str]], keeps_named: bool
) -> set[int]:
    """The columns that are blank in the first rows, and have no number anywhere below."""
    blank = {k for k in range(shape.width) if all(is_blank(row[k]) for row in rows)}
    blank -= {k for k, name in enumerate(shape.header or ()) if name and keeps_named}
    undecided = set(blank)
    for line, cells in replace(table, file=table.file.uncounted()).records() if blank else ():
        if line >= shape.first_line:
            filled = {k for k in undecided if k < len(cells) and not is_blank(cells[k])}
            blank -= {k for k in filled if is_number(cells[k])}
            if not (undecided := undecided - filled):
                break
    return blank


def _without_totals(file: File, batches: Iterator[TableRows]) -> Iterator[TableRows]:
    """The batches without a spreadsheet's last row of sums, which would dominate a fit.

    A term that is merely called "total" is data.
    """
    last = next(batches)
    sums = 0.0
    for batch in batches:
        yield last
        sums = sums + np.nansum(last[2], axis=0)
        last = batch
    lines, (names,), values = last
    if is_called_total(names[-1]):
        if np.allclose(values[-1], sums + np.nansum(values[:-1], axis=0), rtol=0.01):
            last = (lines[:-1], [names[:-1]], values[:-1])
            verdict = "is left out"
        else:
            verdict = "is kept, as it is not the sum of the others"
        warn(f"{file}, line {lines[-1]}: the row {names[-1]!r} {verdict}.")
    if last[0]:
        yield last


def _best_reading(file: File, options: ReadOptions) -> tuple[Delimited, Any]:
    """The delimiter that splits evenly, and into numbers. In `1,5;2,5` that is not the comma."""

    def merit(reading: tuple[Delimited, Any]) -> tuple[bool, float, bool]:
        table, sample = reading
        width, even = usual_width(sample)
        cells = [cell for _, row in sample for cell in row[:50]]
        is_pure = not any(mark in cell for cell in cells for mark in "\t;" if is_number(cell[:1]))
        return width > 1 and is_pure, even, table.delimiter != ","

    candidates = Delimited.candidates(file, options.delimiter, options.quoted)
    table, sample = max(((each, each.sample()) for each in candidates), key=merit)
    sample = [record for record in sample if record[1] != [""]]
    for delimiter in ("::", " "):  # as MovieLens is published, and as NumPy and R write
        if options.delimiter is None and usual_width(sample)[0] <= 1:
            other = replace(table, delimiter=delimiter)
            if any(len(cells) > 1 and is_number(cells[-1]) for _, cells in other.sample()):
                table = other
                sample = other.sample()
    if not sample:
        next(table.records(), None)
        raise file.error(None, "the file is empty.")
    return table, sample
