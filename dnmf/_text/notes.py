"""What reading has found of a corpus's files and fields, which is judged over all of them."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Self

from dnmf._errors import InputError, warn
from dnmf._text.reading.documents import DocumentInfo
from dnmf._text.reading.finding import some_of

log = logging.getLogger("dnmf")

_RECORDS_TO_JUDGE_BY = 10_000  # that a field is missing from all


@dataclass
class ReadingNotes:
    """The notes on some consecutive documents."""

    count: int = 0
    rows_of_files: Counter[str | None] = field(default_factory=Counter)  # by their key
    marked_up_files: set[str] = field(default_factory=set)  # the keys of pages and mail
    empty_files: list[str] = field(default_factory=list)
    # The error for each field that every record lacks, and that some must have. None before any.
    absent: dict[str, str] | None = None
    has_text: bool = False
    without_text: dict[str, None] = field(default_factory=dict)  # the names of files

    @classmethod
    def of(cls, rows: DocumentInfo) -> Self:
        if not len(rows):
            return cls()
        return cls(
            count=len(rows),
            rows_of_files=Counter({rows.file: len(rows)}),
            marked_up_files={rows.file} if rows.had_markup and rows.file else set(),
            absent=rows.absent,
            has_text=rows.has_text,
            without_text={rows.places.name: None} if rows.places and not rows.has_text else {},
        )

    def include(self, later: "ReadingNotes") -> None:
        self.count += later.count
        self.rows_of_files.update(later.rows_of_files)
        self.marked_up_files |= later.marked_up_files
        self.empty_files += later.empty_files
        if later.absent is not None:
            known = later.absent if self.absent is None else self.absent
            self.absent = {name: error for name, error in known.items() if name in later.absent}
        self.has_text |= later.has_text
        self.without_text |= later.without_text

    def include_and_judge(self, later: "ReadingNotes") -> None:
        """Do not wait for the end of a large corpus to tell of a field that seems to be missing."""
        before = self.count
        self.include(later)
        if before < _RECORDS_TO_JUDGE_BY <= self.count:
            if not self.has_text:
                self.check_fields()
            for message in (self.absent or {}).values():
                log.warning("%s That is an error unless a later record has it.", message)

    def check_fields(self) -> None:
        """Refuse a field that was asked for, and that no record had."""
        for message in (self.absent or {}).values():
            raise InputError(message)
        if self.without_text:
            files = some_of(list(self.without_text))
            warn(f"Records without a text field became empty rows, in: {files}.")

    def check(self) -> None:
        """Tell of all that is amiss, once the whole corpus has been read."""
        if names := self.empty_files:
            warn(f"Skipped {len(names):,} empty file(s): {some_of(names)}.")
        self.check_fields()
