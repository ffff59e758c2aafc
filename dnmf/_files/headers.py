"""What the first records of a table say: its header, its names, and whether it lists triples."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dnmf._errors import InputError, tell
from dnmf._files.delimited import Record, is_blank, is_number, usual_width
from dnmf._files.files import File
from dnmf._metadata.names import normal

_ID_NAME = re.compile(r"|index|name|row|unnamed:_0|_index_level_0_|(\w+_)?id|barcode")
_TRIPLE_NAMES = (
    {"row", "rows", "i", "row_id", "row_index", "doc", "document", "doc_id", "user", "user_id"},
    {"col", "cols", "column", "j", "col_id", "column_id", "col_index", "term", "word", "item"},
    {"value", "values", "val", "v", "x", "data", "count", "weight", "rating"},
)
_MOST_COLUMNS_BESIDE_TRIPLES = 5  # with more, "word" and "count" are just terms among many
_TIME_NAMES = {"time", "timestamp", "ts", "date", "datetime", "unix_timestamp"}
_TIME = re.compile(
    r"(\d{9}|[12]\d{9}|1\d{12})(\.\d*)?|\d{4}-\d\d-\d\d([ T].*)?"
)  # Unix's, or ISO's
_INTEGER = re.compile(r"\s*[0-9]+\s*")


def _id_form(name: str) -> str:
    """A column's name as it is compared, with userId spelt user_id."""
    return normal(re.sub(r"(?<=[a-z])(I[Dd]|No)$", "_id", name.strip()))


@dataclass(frozen=True)
class Shape:
    """How to take a table's records."""

    header: list[str] | None
    first_line: int  # of the data
    width: int


def find_shape(file: File, sample: list[Record], header: bool | None) -> Shape:
    width, _ = usual_width(sample)
    if sample[0][1][0] == "#" and len(sample[0][1]) == width + 1:  # NumPy's header
        sample = [(sample[0][0], sample[0][1][1:]), *sample[1:]]
    trailing = 0  # columns that a delimiter at each line's end leaves empty
    while trailing < width - 1 and not any(
        cells[width - 1 - trailing].strip() for _, cells in sample if len(cells) == width
    ):
        trailing += 1
    records = [
        (at, cells[: width - trailing] if len(cells) == width else cells) for at, cells in sample
    ]
    width -= trailing
    while len(records) > 1 and _is_title(records[0][1], records[1][1], width):
        line, cells = records.pop(0)
        # A header may lack its first name. A short title may hold a comma.
        if sum(bool(cell.strip()) for cell in cells) >= max(width - 1, 2) and (
            len(cells) == width or width > 4
        ):
            raise file.error(
                records[0][0],
                f"no numbers, and line {line} looks like a header too. Delete one of the two, "
                "such as a row of units.",
            )
        tell(f"{file}: skipping line {line}, a title.", logging.INFO)
    line, first = records[0]
    rest = records[1:]
    if header is None:
        header = _is_header(file, line, first, [cells for _, cells in rest])
    if not header:
        return Shape(None, line, width)
    if len(first) not in (width - 1, width):
        raise file.error(line, f"the header has {len(first)} fields and the rows have {width}.")
    names = [""] * (width - len(first)) + [cell.strip() for cell in first]  # R leaves out one
    return Shape(names, line + 1, width)


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    if any(map(is_number, filled)):
        return False
    words_follow = not any(map(is_number, following)) and not is_numeric(following[1:] or following)
    return words_follow or (len(filled) <= 1 and (width > 2 or len(cells) < width))


def is_numeric(cells: Iterable[str]) -> bool:
    return all(is_number(cell) or is_blank(cell) for cell in cells)


def _is_header(file: File, line: int, first: list[str], rest: list[list[str]]) -> bool:
    below = [is_numeric(row[k] for row in rest if k < len(row)) for k in range(len(first))]
    words = [not is_number(cell) for cell in first]
    if any(map(is_blank, first[1:])) and is_numeric(first) and not all(words):
        return False  # a row of data with holes
    if rest and (len(first) == len(rest[0]) - 1 or _ID_NAME.fullmatch(_id_form(first[0]))):
        return all(words) or len(first) == len(rest[0]) or first[0].startswith('"') or words[-1]
    if all(word for word, numeric in zip(words, below, strict=True) if numeric) and any(below):
        return True
    is_triple = len(first) == 3 and below[2] and not below[1]
    if all(len(row) == len(first) for row in rest):
        is_triple = is_triple or bool(_triple_beside_a_time([], [first, *rest]))
    if (any(words) and not is_triple) or _is_an_axis(first, rest):
        raise file.error(
            line,
            "this could be a header or a row of data. Say which with header=True or False "
            "(--header, --no-header).",
            setting="header",
        )
    return False


def _is_an_axis(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a first row of numbers looks like names: 0, 1, 2, or years, or wavelengths."""
    try:
        axis = np.array([cell.replace(",", ".") for cell in first], float)
        below = np.array([cell.replace(",", ".") for row in rest for cell in row], float)
    except ValueError:
        return False
    if len(axis) < 3 or not np.isfinite([*axis, *below]).all():
        return False
    steps = np.diff(axis)
    if (axis == np.arange(len(axis))).all():
        return True
    if not below.size or not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_even = np.allclose(steps, steps[0]) and (axis.min() >= 100 or len(axis) > 4)
    only_whole_row = not (axis % 1).any() and (below % 1 > 0).mean() > 0.9
    return bool(is_even or only_whole_row or axis.min() > 10 * below.max())


def find_column(source: object, header: list[str], wanted: str) -> int:
    """The position of a column, by its exact name, or else without regard to case and spacing."""
    for matches in (lambda name: name == wanted, lambda name: normal(name) == normal(wanted)):
        found = [index for index, name in enumerate(header) if matches(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{source} has several columns named {wanted!r}. Rename one.")
    raise InputError(f"{source} has no column {wanted!r}. It has: {', '.join(header[:30])}.")


def text_positions(rows: list[list[str]]) -> list[int]:
    """The columns of words. Beside the numbers, a few of their cells may look like numbers too."""
    filled = [[cell for cell in column if not is_blank(cell)] for column in zip(*rows, strict=True)]
    counts = [sum(map(is_number, cells)) for cells in filled]
    numeric = [k for k, cells in enumerate(filled) if cells and 2 * counts[k] >= len(cells)]
    return [
        k
        for k, cells in enumerate(filled)
        if cells and (not counts[k] or not numeric or not numeric[0] <= k <= numeric[-1])
    ]


def id_position(
    file: File, header: list[str] | None, words: list[int], id_column: str | None
) -> int | None:
    """The column that names the rows: as asked, or one that is called an id, or one of words."""
    if id_column is not None:
        if header is None:
            return (
                int(id_column) if str(id_column).isdecimal() else find_column(file, [], id_column)
            )
        return None if id_column == "" else find_column(file, header, id_column)
    ends = [0, len(header) - 1] if header else []
    called = [k for k in (*words, *ends) if header and _ID_NAME.fullmatch(_id_form(header[k]))]
    if 0 in called or not words:
        return 0 if 0 in called else next(iter(called), None)
    return next((k for k in called if k in words and header and header[k]), words[0])


def triple_positions(
    file: File, header: list[str] | None, rows: list[list[str]], asked: str | None
) -> list[int] | None:
    """Where the row, the column and the value are, if the table lists triples."""
    width = len(rows[0])
    names = [_id_form(name) for name in header or []]
    named = [[k for k, name in enumerate(names) if name in kind] for kind in _TRIPLE_NAMES]
    others = [name for name in names if not any(name in kind for kind in _TRIPLE_NAMES)]
    if asked == "table":
        return None
    if all(len(found) == 1 for found in named):
        if asked or all(_ID_NAME.fullmatch(name) or name in _TIME_NAMES for name in others):
            return [found[0] for found in named]
        if len(others) <= _MOST_COLUMNS_BESIDE_TRIPLES:
            raise _table_or_triples(file)
    if beside_time := _triple_beside_a_time(names, rows):
        if asked:
            return beside_time
        raise _table_or_triples(file)
    if width > 2 and len(names) > 2 and all(name.endswith("_id") for name in names[:2]):
        if asked or width == 3:
            return [0, 1, 2]
        raise _table_or_triples(file)
    if asked == "triples" and width != 3:
        raise file.error(None, "triples need three columns, or ones named row, column and value.")
    if asked == "triples" or (
        width == 3 and not any(is_number(row[1]) for row in rows) and is_number(rows[0][2])
    ):
        return [0, 1, 2]
    is_labelled = bool(names) and not names[0]
    if width == 3 and not is_labelled and all(_INTEGER.fullmatch(row[1]) for row in rows):
        repeats = len({row[0] for row in rows}) < len(rows)
        if repeats or all(_INTEGER.fullmatch(row[0]) for row in rows):
            raise _table_or_triples(file)
    return None


def _triple_beside_a_time(names: list[str], rows: list[list[str]]) -> list[int] | None:
    """The positions of triples in a table of ratings: two ids, then a value and a time."""
    if not 4 <= len(rows[0]) <= 5:
        return None
    columns = [[cell.strip().lstrip("'") for cell in each] for each in zip(*rows, strict=True)]
    is_time = [
        all(map(_TIME.fullmatch, column)) or (bool(names) and names[k] in _TIME_NAMES)
        for k, column in enumerate(columns)
    ]
    values = [k for k in range(2, len(columns)) if not is_time[k] and is_numeric(columns[k])]
    are_ids = all(_INTEGER.fullmatch(c) or not is_number(c) for c in columns[0] + columns[1])
    is_pairwise = len(set(zip(*columns[:2], strict=True))) > 0.9 * len(rows)
    is_match = are_ids and is_pairwise and any(is_time[2:]) and len(values) == 1
    return [0, 1, values[0]] if is_match else None


def _table_or_triples(file: File) -> InputError:
    return file.error(
        None,
        "the columns could be a table or (row, column, value) triples. Say which with "
        "format='table' or 'triples' (--format).",
        setting="format",
    )
