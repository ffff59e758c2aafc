"""From a table's rows, of text or of Parquet, to a dense matrix or to triples."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._files.delimited import SAMPLE, is_number
from dnmf._files.files import File
from dnmf._files.headers import id_position, text_positions, triple_positions
from dnmf._inputs.matrix_files.assembly import LONGEST_SIDE, Assembly, ReadOptions, check_size
from dnmf._store.labels import Labels

CELLS_AT_ONCE = 200_000
# The records' line numbers, their label columns and their numbers.
TableRows = tuple[Any, list[list[str]], NDArray]
Roles = tuple[list[str] | None, list[int], list[int]]  # the header; label and number columns


def column_roles(
    file: File,
    header: list[str] | None,
    rows: list[list[str]],
    options: ReadOptions,
    empty: Iterable[int],
    keeps_metadata: bool,
    stored_index: list[int] | None = None,
) -> tuple[list[int], list[int], dict[str, int], bool]:
    """The columns of labels, of numbers and of metadata, and whether they are triples."""
    asked = options.format or ("table" if options.id_column else None)
    if triple := triple_positions(file, header, rows, asked):
        return triple[:2], triple[2:], {}, True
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
    names = {k: header[k] if header and header[k] else f"{k + 1}" for k in notes}
    metadata = {names[k]: k for k in notes if keeps_metadata and k not in empty}
    if notes:
        called = ", ".join(repr(name) if header else name for name in list(names.values())[:10])
        kept = " Their text is kept as metadata." if metadata else ""
        warn(f"{file}: left out, as text or empty: column {called}.{kept}")
    return labels, numbers, metadata, False


def assemble_table(
    file: File, batches: Iterable[TableRows], roles: Roles, out: Assembly, options: ReadOptions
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
