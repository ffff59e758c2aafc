"""What the values of a column of metadata are: numbers, dates or text."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._store.columns import Column, comparable, number_in

_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d")
_MOST_COUNTED_VALUES = 10_000
_YEARS = 1000, 2200  # whole numbers between these are taken for years


def value_of(value: Any) -> Any:
    """A number, a truth value, text, or a moment in UTC without its zone. None if it is missing.

    Text that spells a number or a date counts as that.
    """
    if isinstance(value, str) and _YEAR_AND_MONTH.fullmatch(value):
        with suppress(ValueError):
            return datetime.fromisoformat(f"{value}-01")
    if isinstance(value, str) and (number := number_in(value)) is not None:
        return number
    plain = comparable(value)
    if isinstance(plain, datetime):
        with suppress(OverflowError):
            moment = plain.astimezone(UTC)
            return datetime.combine(moment.date(), moment.time())  # and so no Timestamp of pandas
        return None
    if isinstance(plain, Decimal):
        return float(plain)
    return None if plain == "" else plain


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_days(values: list[Any]) -> list[Any]:
    """The values with each time cut to its day in UTC, so that far fewer differ."""
    return list(map(_as_day, values))


def _as_day(value: Any) -> Any:
    try:
        moment = datetime.fromisoformat(value) if _is_iso_time(value) else value
        if not isinstance(moment, datetime):
            return value
        return (moment.astimezone(UTC) if moment.tzinfo else moment).date()
    except (ValueError, OverflowError):
        return value


def _is_iso_time(value: Any) -> bool:
    return isinstance(value, str) and value[10:11] in ("T", " ") and value[4] == value[7] == "-"


def floats_of(column: Column) -> NDArray | None:
    """The values of a column of floats, with NaN for the missing. None for any other column."""
    return np.array(column.values, float) if str(column.declared).startswith("float") else None


@dataclass
class Profile:
    """What a column holds, as far as it has been read."""

    rows: Counter[str] = field(default_factory=Counter)  # that hold a "number", "date" or "text"
    least: dict[str, Any] = field(default_factory=dict)  # of each of those kinds
    most: dict[str, Any] = field(default_factory=dict)
    counts: Counter[Any] | None = field(default_factory=Counter)  # of the values, if they are few
    categories: dict[Any, None] = field(default_factory=dict)
    is_ordered: bool = False
    has_fractions: bool = False
    has_text: bool = False  # even if it spells numbers or dates
    has_times: bool = False
    days: set[date] = field(default_factory=set)

    def add(self, column: Column) -> None:
        self.categories |= dict.fromkeys(column.categories)
        self.is_ordered |= column.is_ordered
        if self.counts is not None:
            self._add_values(column.plain_values())
        elif (floats := floats_of(column)) is None:
            self._add_values(as_days(column.plain_values()))
        else:
            self.rows["number"] += int(np.count_nonzero(~np.isnan(floats)))
            self._add_numbers(floats)
        if self.counts and len(self.counts) > _MOST_COUNTED_VALUES:
            self.counts = None

    def _add_values(self, values: list[Any]) -> None:
        found: dict[str, list[Any]] = {"number": [], "date": [], "text": []}
        for given, count in Counter(values).items():
            if (value := value_of(given)) is None:
                continue
            kind = "date" if isinstance(value, datetime) else "text"
            kind = "number" if is_number(value) else kind
            self.rows[kind] += count
            self.has_text |= isinstance(given, str)
            found[kind].append(value)
            if self.counts is not None:
                self.counts[given] += count
        self._add_numbers(np.array(found["number"], float))
        self._widen("text", list(map(str, found["text"])))
        self._widen("date", found["date"])
        self.days.update(moment.date() for moment in found["date"])
        self.has_times |= any(moment.hour for moment in found["date"])

    def _add_numbers(self, numbers: NDArray) -> None:
        numbers = numbers[np.isfinite(numbers)]
        self.has_fractions |= bool((numbers % 1).any())
        self._widen("number", [numbers.min().item(), numbers.max().item()] if len(numbers) else [])

    def _widen(self, kind: str, values: list[Any]) -> None:
        if values:
            self.least[kind] = min(self.least.get(kind, values[0]), min(values))
            self.most[kind] = max(self.most.get(kind, values[0]), max(values))

    @property
    def holds_years(self) -> bool:
        if self.rows["date"] or self.has_fractions or "number" not in self.least:
            return False
        return _YEARS[0] <= self.least["number"] <= self.most["number"] <= _YEARS[1]

    def share_of(self, kind: str) -> float:
        """The share of the values that are of this kind."""
        return self.rows[kind] / (self.rows.total() or 1)
