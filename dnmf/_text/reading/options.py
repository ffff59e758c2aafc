"""The arguments that say how a corpus is written, and which of its fields to take."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from dnmf._checks import check_choice
from dnmf._errors import InputError
from dnmf._files.formats import TEXT_FORMATS

Name = str | int  # a number is a position in a table
IF_ANY = object()  # as `metadata`: all columns, where the documents are records


@dataclass(frozen=True)
class TextOptions:
    """`vectorize`'s arguments on how the documents are written."""

    format: str | None = None
    text_columns: tuple[Name, ...] = ()
    id_column: Name | None = None
    finds_id: bool = True  # by its usual names, if there is no `id_column`
    metadata: tuple[Name, ...] = ()
    keeps_all: bool = False  # of the other columns, as metadata
    needs_records: bool = True  # for that, rather than taking plain text too
    delimiter: str | None = None
    quoted: bool = True
    decimal: str | None = None
    told: set[str] = field(default_factory=set)  # the text columns that the user has heard of

    @property
    def naming_fields(self) -> list[str]:
        """The names of the given arguments that make sense only for records with fields."""
        given = {
            "text_column": self.text_columns,
            "id_column": self.id_column is not None,
            "metadata": self.metadata or (self.keeps_all and self.needs_records),
        }
        return [name for name, value in given.items() if value]


def checked_options(
    format: str | None = None,
    text_column: Any = None,
    id_column: Any = None,
    metadata: Any = None,
    delimiter: str | None = None,
    quoted: bool = True,
    decimal: str | None = None,
) -> TextOptions:
    keeps_all = metadata is IF_ANY or (isinstance(metadata, str) and metadata == "all")
    ids = _column_names("id_column", id_column)
    if len(ids) > 1:
        raise InputError(f"id_column must be one column, not {id_column!r}.")
    return TextOptions(
        format=format if format is None else check_choice("format", format, TEXT_FORMATS),
        text_columns=_column_names("text_column", text_column),
        id_column=ids[0] if ids else None,
        finds_id=id_column is None,
        metadata=() if keeps_all else _column_names("metadata", metadata),
        keeps_all=keeps_all,
        needs_records=metadata is not IF_ANY,
        delimiter=delimiter,
        quoted=quoted,
        decimal=decimal if decimal is None else check_choice("decimal", decimal, (".", ",")),
    )


def _column_names(argument: str, given: Any) -> tuple[Name, ...]:
    is_listed = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    names = list(given) if is_listed else [] if given is None or given == "" else [given]
    for name in names:
        is_position = isinstance(name, Integral) and not isinstance(name, bool) and int(name) >= 0
        if not (isinstance(name, str) or is_position):
            raise InputError(f"{argument} takes names of columns, or positions, not {name!r}.")
    return tuple(name if isinstance(name, str) else int(name) for name in names)


def refuse_fields(source: object, options: TextOptions) -> None:
    """Refuse options that name fields, for a source that is plain text."""
    if names := " and ".join(options.naming_fields):
        raise InputError(
            f"{source} is read as plain text, which has no columns for {names}. Leave that out, "
            "or give records; for a file, format= (--format) says how it is written."
        )
