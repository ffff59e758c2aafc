"""CSV and TSV as people save them: the delimiter, the records, and numbers in either spelling."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._files.files import LONGEST_RECORD, File, too_long
from dnmf._files.formats import suffix
from dnmf._matrix.block_base import MISSING_REMEDY
from dnmf._metadata.names import normal

Record = tuple[int, list[str]]  # with the number of its first line
SAMPLE = 200  # records that decide a file's form
_BLANKS = {"", "na", "n/a", "#n/a", "null", "none"}
_DELIMITERS = ",\t;|"
_ESCAPE = re.compile(r'\\(?:(\\)|")')
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([\u00a0\u202f]\d{3})+([.,]\d*)?")


def _bare(cell: str) -> str:
    """The cell without padding, and without the no-break spaces between thousands."""
    cell = cell.strip()
    return "".join(cell.split()) if not cell.isascii() and _SPACED.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


@dataclass(frozen=True)
class Delimited:
    """One way to split a text file into records."""

    file: File
    delimiter: str
    quoted: bool = True
    has_backslashes: bool = False  # before quotes within a field, as Spark writes them

    @classmethod
    def candidates(cls, file: File, delimiter: str | None, quoted: bool) -> list["Delimited"]:
        """The ways to read the file, the one that its name suggests first."""
        if delimiter is None:
            hint = _HINT.fullmatch(next(file.uncounted().lines(), ""))
            delimiter = hint and hint[1]
        if delimiter is not None:
            delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter, delimiter)
            if not delimiter or any(mark in delimiter for mark in '"\r\n'):
                raise InputError(
                    f"delimiter must be text without a quote or a line end, not {delimiter!r}."
                )
            return [cls(file, delimiter, quoted)]
        order = sorted(_DELIMITERS, key=lambda each: each != "\t" or suffix(file.path) == "csv")
        return [cls(file, each, quoted) for each in order]

    def records(self) -> Iterator[Record]:
        """Give the records, without empty rows. A lone quoted empty field is not an empty row."""
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_RECORD))
        quoting = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        lines = self.file.lines()
        if self.has_backslashes:
            lines = (_ESCAPE.sub(lambda found: found[1] or '""', line) for line in lines)
        is_long = len(self.delimiter) > 1
        if is_long:  # the csv module takes one character, and no text holds a NUL
            lines = (line.replace(self.delimiter, "\0") for line in lines)
        reader = csv.reader(
            lines,
            delimiter="\0" if is_long else self.delimiter,
            quoting=quoting,  # type: ignore[arg-type]
            strict=True,
            skipinitialspace=True,
        )
        line = 1
        try:
            for cells in reader:
                if is_long:  # between quotes it was text
                    cells = [cell.replace("\0", self.delimiter) for cell in cells]
                if self.delimiter == " " and len(cells) > 1 and not cells[-1]:
                    cells.pop()
                is_hint = line == 1 and _HINT.fullmatch(self.delimiter.join(cells))
                if (len(cells) == 1 and not cells[0]) or (
                    any(map(str.strip, cells)) and not is_hint
                ):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if "field limit" in str(error):
                raise self.file.error(line, too_long()) from None
            raise self.file.error(
                line,
                f"broken quotes ({error}). The file is truncated, or its quotes are ordinary "
                "characters: then pass quoted=False (--no-quoted).",
                setting="quoted",
                value="False",
            ) from None

    def sample(self) -> list[Record]:
        """The first records, as far as they parse."""
        found = []
        size = 0
        with suppress(InputError):
            for record in islice(replace(self, file=self.file.uncounted()).records(), SAMPLE):
                found.append(record)
                if (size := size + len(record[1])) > 500_000 and len(found) > 4:
                    break
        return found

    def fitted(self, record: Record, width: int) -> list[str]:
        """The record's first `width` cells. Raises unless all further cells are empty."""
        line, cells = record
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise self.file.error(
                line,
                f"{len(cells)} fields where {width} are expected. Mend the record, or if the "
                f"fields are not split at {self.delimiter!r} pass delimiter= (--delimiter).",
                setting="delimiter",
            )
        return cells if len(cells) == width else cells[:width]


def usual_width(sample: list[Record]) -> tuple[int, int]:
    """The most common number of fields, and how often it occurs. In a tie the later number wins."""
    widths = Counter(len(cells) for _, cells in reversed(sample))
    return widths.most_common(1)[0] if widths else (0, 0)


def decimal_mark(table: Delimited, cells: Iterable[tuple[int, str]], decimal: str | None) -> str:
    """Whether 1,5 or 1.5 is written. A file that shows only 1,500 does not tell."""
    if decimal is not None:
        if decimal not in (".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        return decimal
    doubtful = None
    for line, cell in cells:
        cell = _bare(cell)
        marks = [each for each in cell if each in ".,"]
        if not marks or not is_number(cell):
            continue
        if len(marks) > 1:
            return marks[-1] if marks[0] != marks[-1] else ".,"[marks[0] == "."]
        if not _GROUPED[".,"[marks[0] == "."]].fullmatch(cell):
            return marks[0]
        if marks[0] == "," or table.delimiter == ";":
            doubtful = doubtful or (line, cell)
    if doubtful:
        raise table.file.error(
            doubtful[0],
            f"{doubtful[1]} could be a decimal or thousands. Name the decimal mark with "
            "decimal=',' or '.' (--decimal).",
            setting="decimal",
        )
    return "."


def is_called_total(name: str) -> bool:
    return normal(name).rstrip(":") in ("total", "totals", "grand_total", "sum", "all")


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def to_numbers(file: File, records: list[Record], decimal: str, missing: bool = False) -> NDArray:
    """The records' cells as a float64 array. With `missing`, blank ones are NaN."""
    if missing:
        records = [(at, ["nan" if is_blank(c) else c for c in cells]) for at, cells in records]
    if decimal == "." and not any("_" in "".join(cells) for _, cells in records):
        with suppress(ValueError):
            return np.array([cells for _, cells in records], float)
    return np.array([[_number(file, at, c, decimal) for c in cells] for at, cells in records])


def _number(file: File, line: int, cell: str, decimal: str) -> float:
    text = _bare(cell)
    group = ".,"[decimal == "."]
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace(group, "")
    if group not in text and is_number(text):
        with suppress(ValueError):
            return float(text.replace(",", "."))
    if is_blank(text):
        what = repr(text) if text else "an empty cell"
        raise file.error(line, f"{what}. {MISSING_REMEDY}.")
    problem = f"{cell[:60]!r} is not a number with the mark {decimal!r}."
    if is_number(text):
        remedy = "Name the decimal mark with decimal= (--decimal)."
        raise file.error(line, f"{problem} {remedy}", setting="decimal")
    remedy = "Mend it, or if this column names the rows pass id_column= (--id-column)."
    raise file.error(line, f"{problem} {remedy}", setting="id_column")
