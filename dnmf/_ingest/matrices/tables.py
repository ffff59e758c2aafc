"""CSV, TSV and Parquet, as a table of numbers or as (row, column, value) triples."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._ingest import parquet
from dnmf._ingest.delimited import (
    SAMPLE,
    Delimited,
    Record,
    decimal_mark,
    is_blank,
    is_number,
    normal,
    to_numbers,
    usual_width,
)
from dnmf._ingest.files import File
from dnmf._ingest.formats import suffix
from dnmf._ingest.listing import is_folder
from dnmf._ingest.matrices.assembly import LONGEST_SIDE, Assembly, ReadOptions, check_size
from dnmf._ingest.matrices.headers import (
    Shape,
    find_shape,
    id_position,
    text_positions,
    triple_positions,
)
from dnmf._ingest.matrices.parquet_parts import ParquetTable
from dnmf._store.labels import Labels

_CELLS_AT_ONCE = 200_000
# The records' line numbers, their label columns and their numbers.
Batch = tuple[Any, list[list[str]], NDArray]
_Roles = tuple[list[str] | None, list[int], list[int]]  # the header; label and number columns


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
    labels, numbers, _ = _roles(file, shape.header, first_rows, options, empty)
    cells = ((at, row[k]) for at, row in sample for k in numbers)
    decimal = decimal_mark(table, cells, options.decimal)
    # A triple without a value is one that is absent.
    has_blanks = out.allowed.missing == "nan" or bool(out.allowed.missing and len(labels) == 2)

    def numbers_of(rows: list[Record]) -> NDArray:
        cells = [(at, [row[k] for k in numbers]) for at, row in rows]
        return to_numbers(file, cells, decimal, has_blanks)

    if shape.header and len(numbers) > 2 and _is_called_total(shape.header[numbers[-1]]):
        X = np.nan_to_num(numbers_of(sample))
        if np.allclose(X[:, -1], X[:, :-1].sum(axis=1), rtol=0.01):
            name = shape.header[numbers.pop()]
            warn(f"{file}: the column {name!r} is left out.")

    def batches() -> Iterator[Batch]:
        records = (
            each for each in table.records() if each[0] >= shape.first_line and each[1] != [""]
        )
        while batch := list(islice(records, max(_CELLS_AT_ONCE // shape.width, 1))):
            rows = [(record[0], table.fitted(record, shape.width)) for record in batch]
            names = [[row[k].strip() for _, row in rows] for k in labels]
            yield [at for at, _ in rows], names, numbers_of(rows)

    rows = _without_totals(file, batches()) if len(labels) == 1 else batches()
    if len(labels) == 1:
        rows = _noting_integers(rows, out)
    _assemble(file, rows, (shape.header, labels, numbers), out, options)


def _noting_integers(batches: Iterator[Batch], out: Assembly) -> Iterator[Batch]:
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


def _is_called_total(name: str) -> bool:
    return normal(name).rstrip(":") in ("total", "totals", "grand_total", "sum", "all")


def _without_totals(file: File, batches: Iterator[Batch]) -> Iterator[Batch]:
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
    if _is_called_total(names[-1]):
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
    batches = table.batches(_CELLS_AT_ONCE)
    whole_first = next(batches)
    header = _parquet_columns(table, options)
    order = [table.names.index(name) for name in header] if header != table.names else None
    first = whole_first.select(order) if order else whole_first
    text = [parquet.is_text(field) for field in first.schema]
    columns = [column[:SAMPLE].to_pylist() for column in first.columns]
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
    labels, numbers, is_triples = _roles(file, header, sample, options, empty, index)
    _warn_of_partitions(file, table, [header[k] for k in labels], [header[k] for k in numbers])
    if words := [header[k] for k in numbers if text[k]]:
        raise file.error(None, f"the columns {', '.join(words[:10])} are not numeric. Drop them.")

    def converted() -> Iterator[Batch]:
        for whole in chain([whole_first], batches):
            batch = whole.select(order) if order else whole
            values = np.column_stack([batch[k].to_numpy(zero_copy_only=False) for k in numbers])
            named = {header[k]: batch[k].to_pylist() for k in labels}
            if range_column and not named:
                named = {range_column: whole[range_column].to_pylist()}
            names = [["" if x is None else str(x) for x in column] for column in named.values()]
            if named and not is_triples:
                joined, typed = parquet.axis_of_columns(named)
                names = names if len(named) == 1 else [np.asarray(joined).tolist()]
                out.add_labels(0, typed)
            is_single = all(str(batch[k].type) == "float" for k in numbers)
            yield None, names, values.astype(np.float32 if is_single else float)

    roles = header, labels if is_triples else labels[:1], numbers
    _assemble(file, converted(), roles, out, options)


def _roles(
    file: File,
    header: list[str] | None,
    rows: list[list[str]],
    options: ReadOptions,
    empty: Iterable[int],
    stored_index: list[int] | None = None,
) -> tuple[list[int], list[int], bool]:
    """The columns of labels and those of numbers, and whether they are triples."""
    asked = options.format or ("table" if options.id_column else None)
    if triple := triple_positions(file, header, rows, asked):
        return triple[:2], triple[2:], True
    words = text_positions(rows)
    if stored_index and options.id_column is None:
        labels = stored_index
    else:
        position = id_position(file, header, words, options.id_column)
        labels = [] if position is None else [position]
    notes = sorted({*words, *empty}.difference(labels))
    numbers = [k for k in range(len(rows[0])) if k not in labels and k not in notes]
    if not numbers or max(labels, default=0) >= len(rows[0]):
        raise file.error(
            None,
            "there are no columns of numbers. Check delimiter= (--delimiter), or for text use "
            "`dnmf vectorize`.",
            setting="delimiter",
        )
    if notes:
        called = ", ".join(
            repr(header[k]) if header and header[k] else f"{k + 1}" for k in notes[:10]
        )
        warn(f"{file}: left out, as text or empty: column {called}.")
    return labels, numbers, False


def _assemble(
    file: File, batches: Iterable[Batch], roles: _Roles, out: Assembly, options: ReadOptions
) -> None:
    header, labels, numbers = roles
    axes = [_Axis(file, options.index_base) for _ in labels] if len(labels) == 2 else []
    n = 0
    m = len(numbers)
    for lines, names, values in batches:

        def line_of(at: int, lines: Any = lines) -> Any:
            return lines and lines[at // m]

        def place_of(at: int, n: int = n, names: Any = names) -> str:
            row, column = (names[0][at], names[1][at]) if axes else (n + at // m, at % m)
            return f"row {row}, column {column}"

        is_absent = np.isnan(values) & bool(axes and out.allowed.missing == "absent")
        out.check(file, np.where(is_absent, 0, values), line_of, place_of)
        n += len(values)
        if axes:
            rows, columns = map(_Axis.indices, axes, names, [line_of] * 2)
            kept = ~is_absent[:, 0]
            out.add_entries(rows[kept], columns[kept], values[kept, 0])
        else:
            out.add_dense(values)
            out.add_names(0, names[0] if names else None)
    if axes:
        _finish_triples(file, axes, n, out, options.index_base)
    else:
        out.add_names(1, header and [header[k] for k in numbers])
        out.finish((n, m))


class _Axis:
    """Rows or columns of triples: positions if they are integers, and otherwise names."""

    def __init__(self, file: File, index_base: int | str | None) -> None:
        self._file = file
        self.is_named = True if index_base == "names" else None
        self.numbers: dict[str, int] = defaultdict(count().__next__)
        self.lowest = LONGEST_SIDE
        self.highest = -1

    def indices(self, labels: list[str], line_of: Any) -> NDArray:
        if "" in labels:
            raise self._file.error(line_of(labels.index("")), "a row or a column is missing.")
        if self.is_named is None:
            self.is_named = not any(map(is_number, labels[:SAMPLE])) or sum(
                map(is_number, labels)
            ) < 0.9 * len(labels)
        if self.is_named:
            return np.fromiter(map(self.numbers.__getitem__, labels), np.int64, len(labels))
        for at, label in enumerate(labels):
            digits = label.removesuffix(".0")
            if not (digits.isdecimal() and len(digits) < 11 and int(digits) < LONGEST_SIDE):
                raise self._file.error(
                    line_of(at),
                    f"{label[:60]!r} is not an index from 0 to {LONGEST_SIDE - 1:,}. If these are "
                    "labels, pass index_base='names' (--index-base names).",
                    setting="index_base",
                    value="'names'",
                )
        indices = np.array(labels, float).astype(np.int64)
        self.lowest = min(self.lowest, indices.min())
        self.highest = max(self.highest, indices.max())
        return indices


def _finish_triples(
    file: File, axes: list[_Axis], entries: int, out: Assembly, base: int | str | None
) -> None:
    lowest = min(axis.lowest for axis in axes)
    if base is None and 0 < lowest < LONGEST_SIDE:
        raise file.error(
            None,
            f"the lowest index is {lowest}, so they could count from 0 or from 1, or be labels. "
            "Say which with index_base=0, 1 or 'names' (--index-base).",
            setting="index_base",
        )
    base = 1 if base == 1 else 0
    if lowest < base:
        raise InputError(f"{file} has the index 0, so index_base cannot be 1.")
    sizes = []
    renumber = []
    for side, axis in enumerate(axes):
        names = sorted(axis.numbers)  # so that the order of the triples does not matter
        out.add_names(side, names)
        out.add_labels(side, Labels.of_integers(names))
        ranks = np.argsort([axis.numbers[name] for name in names])
        sizes.append(len(names) or int(axis.highest) + 1 - base)
        renumber.append(ranks.__getitem__ if names else lambda indices: indices - base)
    check_size(file, (sizes[0], sizes[1]), entries)
    out.finish((sizes[0], sizes[1]), renumber)
