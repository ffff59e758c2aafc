"""Some values of a column of metadata, and the type that a whole column is stored as."""

import json
import re
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

CATEGORY = "category"
CELLS = "cells"  # of a CSV file, whose type is to be told from their text
TEXT = "text"
DATE = "date"  # or a moment. AnnData has no such type, so it is stored as ISO 8601 text.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BLANK_CELLS = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
# A number with a leading zero is a code, such as a postal one.
_CELL_TYPES = {
    "int64": re.compile(r"[+-]?(0|[1-9][0-9]{0,17})"),
    "float64": re.compile(r"[+-]?((0|[1-9][0-9]*)?\.[0-9]+|[0-9](?=[eE]))([eE][+-]?[0-9]+)?"),
    "bool": re.compile("true|false", re.IGNORECASE),
}


@dataclass(frozen=True)
class Column:
    """Python values, with None for a missing one."""

    values: list[Any]
    declared: str | None = None  # by the source: a NumPy type's name, or one of the above
    categories: list[Any] = field(default_factory=list)
    is_ordered: bool = False

    @classmethod
    def of_series(cls, series: Any) -> Self:
        values = series.astype(object).where(series.notna(), None).tolist()
        if hasattr(series, "cat"):
            return cls(values, CATEGORY, series.cat.categories.tolist(), bool(series.cat.ordered))
        dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
        is_number = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        return cls(values, dtype.name if is_number else None)

    def take(self, positions: NDArray) -> Self:
        return replace(self, values=[self.values[at] for at in positions.tolist()])

    def plain_values(self) -> list[Any]:
        """The values as numbers, text, dates or None, whatever a frame held."""
        plain = (str, int, float, date, Decimal, np.generic, type(None))
        if all(issubclass(kind, plain) for kind in set(map(type, self.values))):
            return self.values
        return [value if isinstance(value, plain) else as_text(value) for value in self.values]

    def types(self) -> set[str]:
        """The types that occur, for `common_type`."""
        if self.declared == CELLS:
            return {_type_of_cell(cell) for cell in set(self.values) if not _is_blank(cell)}
        if self.declared:
            return {self.declared}
        types = {_type_of(kind) for kind in set(map(type, self.values)) - {type(None)}}
        if "int64" in types:
            integers = [value for value in self.values if isinstance(value, int)]
            if integers and not -(2**63) <= min(integers) <= max(integers) < 2**63:
                return {TEXT}
        return types

    def as_type(self, stored: str) -> list[Any]:
        """The values as the whole column's type wants them."""
        if self.declared == CELLS:
            if stored in (TEXT, CATEGORY):
                return [cell or None for cell in self.values]
            parse: Any = {"int64": int, "bool": lambda cell: cell.lower() == "true"}.get(
                stored, float
            )
            return [None if _is_blank(cell) else parse(cell) for cell in self.values]
        values = [None if _is_nan(value) else value for value in self.values]
        if stored in (TEXT, DATE):
            return [None if value is None else as_text(value) for value in values]
        return values


def common_type(types: set[str]) -> str:
    """The type that holds values of all these."""
    if CATEGORY in types:
        return CATEGORY
    if len(types) == 1:
        return next(iter(types))
    if not types or types & {TEXT, DATE, "bool"}:
        return TEXT
    return np.result_type(*types).name


def as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | dict):
        value = json.dumps(value, ensure_ascii=False, default=as_text)
    return str(value).encode(errors="backslashreplace").decode()


def comparable(value: Any) -> Any:
    """A plain value. Dates, also as ISO text, become moments, in UTC if they name no zone."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str) and _ISO_DATE.match(value):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            return value
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    if isinstance(value, datetime) and value.tzinfo is None:
        return value.replace(tzinfo=UTC)
    return None if value != value else value


def number_in(text: str) -> float | None:
    """The number that this text spells, by the rules for a cell."""
    if _CELL_TYPES["int64"].fullmatch(text):
        return int(text)
    return float(text) if _CELL_TYPES["float64"].fullmatch(text) else None


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and value != value


def _is_blank(cell: str) -> bool:
    return cell.lower() in _BLANK_CELLS


def _type_of_cell(cell: str) -> str:
    return next((name for name, form in _CELL_TYPES.items() if form.fullmatch(cell)), TEXT)


def _type_of(kind: type) -> str:
    if issubclass(kind, bool | np.bool_):
        return "bool"
    if issubclass(kind, Integral):
        return "int64"
    if issubclass(kind, Real | Decimal):
        return "float64"
    return DATE if issubclass(kind, date) else TEXT
