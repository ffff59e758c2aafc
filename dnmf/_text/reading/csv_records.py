"""Documents in CSV and TSV files, with a header or without."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dnmf._errors import InputError, UnclearFileError, warn
from dnmf._files.delimited import Delimited, Record, is_called_total, is_number, usual_width
from dnmf._files.files import File
from dnmf._metadata.columns import Column, of_cells
from dnmf._metadata.names import normal
from dnmf._text.reading.documents import Documents, Places, Texts
from dnmf._text.reading.fields import TEXT_NAMES, Field, check_schema, choose_fields, documents_of
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.objects import in_blocks
from dnmf._text.reading.options import TextOptions

_LINES_BEFORE_A_HEADER = 20  # at most


@dataclass(frozen=True)
class _CsvRecords:
    source: str
    names: list[str]
    records: list[Record]
    delimiter: str
    decimal: str | None  # the mark, if the caller has named it
    has_schema = True

    def __len__(self) -> int:
        return len(self.records)

    def has(self, field: Field) -> bool:
        return not field.below

    def _cells(self, field: Field) -> list[str]:
        at = self.names.index(field.keys[0])
        return [cells[at] for _, cells in self.records]

    def texts(self, field: Field) -> Texts:
        return Texts.of(self._cells(field))

    def values(self, field: Field) -> list[str]:
        return [cell.strip() for cell in self._cells(field)]

    def column(self, field: Field) -> Column:
        # Spreadsheets write semicolons where the comma is the decimal mark.
        likely = self.decimal or ("," if self.delimiter == ";" else ".")
        return of_cells(self.values(field), likely, is_certain=self.decimal is not None)


def read_csv(member: CorpusFile, options: TextOptions) -> Iterator[Documents]:
    source = str(member.file)
    table, header_line, header = _find_header(member.file, options)
    check_schema(source, header, choose_fields(source, header, options))
    records = _without_totals(member.file, _records(table, header_line, len(header)))
    for block in in_blocks(records, lambda record: sum(map(len, record[1]))):
        places = Places(member.name, np.array([line for line, _ in block]), block[-1][0])
        cells = _CsvRecords(source, header, block, table.delimiter, options.decimal)
        yield documents_of(cells, options, places)


def _records(table: Delimited, after: int, width: int) -> Iterator[Record]:
    """The records after a line. If one is broken, quotes may be escaped by backslashes."""
    try:
        for record in table.records():
            if record[0] > after and (width == 1 or record[1] != [""]):
                yield record[0], table.fitted(record, width)
                after = record[0]
    except UnclearFileError as error:
        if table.has_backslashes or not table.quoted:
            raise
        again = replace(table, file=table.file.uncounted(), has_backslashes=True)
        try:
            yield from _records(again, after, width)
        except UnclearFileError:
            raise error from None


def _without_totals(file: File, records: Iterator[Record]) -> Iterator[Record]:
    """The records, without a spreadsheet's last row of sums. Such a row holds no other word."""
    last = next(records, None)
    for record in records:
        assert last
        yield last
        last = record
    filled = [cell for cell in last[1] if cell.strip()] if last else []
    if last and len(filled) > 1 and is_called_total(filled[0]) and all(map(is_number, filled[1:])):
        warn(f"{file}, line {last[0]}: the row {filled[0]!r} is left out.")
    elif last:
        yield last


def _find_header(file: File, options: TextOptions) -> tuple[Delimited, int, list[str]]:
    """How to split the file, the header's line, and its names.

    The header is the first record that names a text column. If the text is chosen by its position
    there is none, and the columns are named by their positions.
    """
    tables = Delimited.candidates(file, options.delimiter, options.quoted)
    readings = [(table, _sample(table)) for table in tables]
    wanted = {normal(name) for name in options.text_columns if isinstance(name, str)}
    wanted = wanted if options.text_columns else set(TEXT_NAMES)
    headed = [
        (line, -len(cells), rank, table, cells)
        for rank, (table, sample) in enumerate(readings)
        for at, (line, cells) in enumerate(sample[:_LINES_BEFORE_A_HEADER])
        if _names_a_text(sample, at, wanted)
    ]
    if headed:
        line, _, _, table, header = min(headed, key=lambda each: each[:3])
        while not header[-1].strip():
            header.pop()
        return table, line, header

    table, sample = max(readings, key=lambda r: (usual_width(r[1])[0] > 1, usual_width(r[1])[1]))
    line, cells = next(iter(sample), None) or next(table.records(), (1, []))
    positions = [str(k) for k in range(len(cells))]
    if options.text_columns and all(str(name) in positions for name in options.text_columns):
        if any(normal(cells[int(at)]) in TEXT_NAMES for at in options.text_columns):
            warn(f"{file}: the first record names a text column, so it is skipped as a header.")
            return table, line, positions
        return table, line if cells == positions else 0, positions
    try:
        check_schema(str(file), cells, choose_fields(str(file), cells, options))
    except InputError as error:
        advice = (
            "If the file has no header, give the text's position, counted from 0. If it is no "
            "table, pass format='lines' or 'files' (--format). To leave it out, give a pattern "
            "such as folder/*.txt."
        )
        raise InputError(f"{error} {advice}") from None
    return table, line, cells


def _sample(table: Delimited) -> list[Record]:
    escaped = replace(table, has_backslashes=True)
    return max(table.sample(), escaped.sample(), key=lambda sample: usual_width(sample)[1])


def _names_a_text(sample: list[Record], at: int, wanted: set[str]) -> bool:
    """Whether this record is a header. A number is a name only above a column of text."""
    for position, cell in enumerate(sample[at][1]):
        if normal(cell) not in wanted:
            continue
        below = [cells[position] for _, cells in sample[1:] if position < len(cells)]
        if not is_number(cell) or (at == 0 and not any(map(is_number, below[:1]))):
            return True
    return False
