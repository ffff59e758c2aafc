"""How a column of metadata divides rows: by value, by bins or by periods."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from dnmf._api.topics.values import Profile, as_days, floats_of, is_number, value_of
from dnmf._checks import check_number
from dnmf._errors import InputError
from dnmf._store.columns import Column, number_in

_YEAR = re.compile(r"\d{4}")
_FREQUENCY = re.compile(r"([1-9]\d{0,3})? ?([a-z]+)", re.IGNORECASE)
_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_SPANS = {"W": timedelta(weeks=1), "D": timedelta(days=1), "h": timedelta(hours=1)}
_DIGITS = 6  # of a bin: 0.3 is in the one that begins at 0.3, whichever way it was rounded
_A_MONDAY = datetime(1, 1, 1)
_SPELLINGS = {
    "Y": ("y", "a", "ye", "ys", "year", "years", "yearly"),
    "Q": ("q", "qe", "qs", "quarter", "quarters", "quarterly"),
    "M": ("m", "me", "ms", "month", "months", "monthly"),
    "W": ("w", "week", "weeks", "weekly"),
    "D": ("d", "day", "days", "daily"),
    "h": ("h", "hour", "hours", "hourly"),
}


class Grouping(ABC):
    """Gives each value the key of its group. The key of the missing ones is None."""

    @abstractmethod
    def key(self, value: Any) -> Hashable: ...

    @abstractmethod
    def label(self, key: Any) -> str: ...

    def coarse_values(self, column: Column) -> list[Any]:
        """Values with the same keys as the column's, of which fewer differ if that is quick."""
        return column.plain_values()

    def in_order(self, keys: Iterable[Any]) -> list[Any]:
        return sorted(keys)

    def index(self, pd: Any, keys: list[Any]) -> Any:
        """The keys as a pandas index. The last may be None."""
        known = [key for key in keys if key is not None]
        if known and len(known) < len(keys) and all(type(key) is int for key in known):
            return pd.Index(keys, dtype="Int64")
        return pd.Index([math.nan if key is None else key for key in keys])


@dataclass(frozen=True)
class ByValue(Grouping):
    """A group for each value."""

    categories: tuple[Any, ...] = ()  # in their order
    are_dates: bool = False
    named: Collection[Any] | None = None  # if given, all other values share the key `...`

    def key(self, value: Any) -> Hashable:
        if (plain := value_of(value)) is None:
            return None
        if self.named is not None and value not in self.named:
            return ...
        return value if isinstance(value, str) and not self.are_dates else plain

    def in_order(self, keys: Iterable[Any]) -> list[Any]:
        ranks = {self.key(category): rank for rank, category in enumerate(self.categories)}

        def place(key: Any) -> tuple:
            value = value_of(key)
            is_text = not isinstance(value, Real)
            return key is ..., ranks.get(key, len(ranks)), is_text, str(key) if is_text else value

        return sorted(keys, key=place)

    def label(self, key: Any) -> str:
        if isinstance(key, datetime):
            return key.isoformat(" ").removesuffix(" 00:00:00")
        return "all others" if key is ... else _written(key)

    def index(self, pd: Any, keys: list[Any]) -> Any:
        if self.are_dates:
            return pd.DatetimeIndex(keys, dtype="datetime64[us]")
        return super().index(pd, keys)


@dataclass(frozen=True)
class ByBin(Grouping):
    """Numbers in bins of one width, each known by its lower edge."""

    width: float
    is_of_integers: bool = False

    def of(self, profile: Profile) -> "ByBin":
        """These bins, labelled as suits that column."""
        return ByBin(self.width, isinstance(self.width, int) and not profile.has_fractions)

    def key(self, value: Any) -> Hashable:
        value = value_of(value)
        if not is_number(value) or not math.isfinite(value):
            return None
        if isinstance(self.width, int):
            return int(value // self.width) * self.width
        return float(f"{math.floor(round(value / self.width, _DIGITS)) * self.width:.12g}")

    def coarse_values(self, column: Column) -> list[Any]:
        if (values := floats_of(column)) is None:
            return column.plain_values()
        middles = (np.floor(np.round(values / self.width, _DIGITS)) + 0.5) * self.width
        return [middle if middle == middle else None for middle in middles.tolist()]

    def label(self, key: Any) -> str:
        last = key + self.width - self.is_of_integers
        return _written(key) if last == key else f"{_written(key)} to {_written(last)}"


@dataclass(frozen=True)
class ByPeriod(Grouping):
    """Dates in periods of so many units, each known by its beginning."""

    unit: str  # as pandas writes it
    count: int = 1

    def key(self, value: Any) -> Hashable:
        is_year = self.unit == "Y" and _YEAR.fullmatch(_written(value))
        moment = value_of(f"{_written(value)}-01" if is_year else value)
        if not isinstance(moment, datetime):
            return None
        if self.unit in _SPANS:
            return moment - (moment - _A_MONDAY) % (self.count * _SPANS[self.unit])
        months = 12 * moment.year + moment.month - 1
        year, month = divmod(months - months % (self.count * _MONTHS[self.unit]), 12)
        return datetime(max(year, 1), month + 1, 1)

    def coarse_values(self, column: Column) -> list[Any]:
        return column.plain_values() if self.unit == "h" else as_days(column.plain_values())

    def label(self, key: Any) -> str:
        if self.unit == "Y":
            return ByBin(self.count, is_of_integers=True).label(key.year)
        if self.unit == "Q":
            return f"{key.year} Q{key.month // 3 + 1}"
        length = {"M": len("2000-01"), "h": len("2000-01-01 00:00")}.get(self.unit, 10)
        return "week of " * (self.unit == "W") + key.isoformat(" ")[:length]

    def index(self, pd: Any, keys: list[Any]) -> Any:
        return pd.PeriodIndex(keys, freq=f"{self.count}{self.unit}")


def named_by(freq: Any) -> ByBin | ByPeriod:
    """The bins or the periods that a caller's `freq` stands for."""
    width = number_in(freq) if isinstance(freq, str) else freq
    if width is not None:
        width = check_number("freq", width, positive=True)
        return ByBin(int(width) if width.is_integer() else width)
    found = _FREQUENCY.fullmatch(freq) if freq != "ms" else None
    for unit, spellings in _SPELLINGS.items():
        if found and found[2].lower() in spellings:
            return ByPeriod(unit, int(found[1] or 1))
    raise InputError(
        f'freq must be "Y", "Q", "M", "W", "D" or "h", or a multiple such as "10Y"; or for '
        f"numbers the width of a bin. It is {freq!r}."
    )


def _written(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)
