"""How the values of a column of metadata divide rows: by value, by bins or by periods."""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

from dnmf._errors import InputError
from dnmf._store.columns import Column, comparable

_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d")
_YEAR = re.compile(r"\d{4}")
_FREQUENCY = re.compile(r"([1-9]\d{0,3})? ?([a-z]+)", re.IGNORECASE)
_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_SPANS = {"W": timedelta(weeks=1), "D": timedelta(days=1), "h": timedelta(hours=1)}
_A_MONDAY = datetime(1, 1, 1)
_SPELLINGS = {
    "Y": ("y", "a", "ye", "ys", "year", "years", "yearly"),
    "Q": ("q", "qe", "qs", "quarter", "quarters", "quarterly"),
    "M": ("m", "me", "ms", "month", "months", "monthly"),
    "W": ("w", "week", "weeks", "weekly"),
    "D": ("d", "day", "days", "daily"),
    "h": ("h", "hour", "hours", "hourly"),
}
_MOST_COUNTED_VALUES = 10_000


def value_of(value: Any) -> Any:
    """A number, a truth value, text, or a moment in UTC without its zone. None if it is missing."""
    if isinstance(value, str) and _YEAR_AND_MONTH.fullmatch(value):
        with suppress(ValueError):
            return datetime.fromisoformat(f"{value}-01")
    plain = comparable(value)
    if isinstance(plain, datetime):
        with suppress(OverflowError):
            return plain.astimezone(UTC).replace(tzinfo=None)
        return None
    if isinstance(plain, Decimal):
        return float(plain)
    return None if plain == "" else plain


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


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
    days: set[date] = field(default_factory=set)

    def add(self, column: Column) -> None:
        self.categories |= dict.fromkeys(column.categories)
        self.is_ordered |= column.is_ordered
        found: dict[str, list[Any]] = {"number": [], "date": [], "text": []}
        for given, count in Counter(column.plain_values()).items():
            if (value := value_of(given)) is None:
                continue
            kind = "number" if _is_number(value) else "text"
            kind = "date" if isinstance(value, datetime) else kind
            self.rows[kind] += count
            found[kind].append(str(value) if kind == "text" else value)
            if self.counts is not None:
                self.counts[given] += count
        if self.counts and len(self.counts) > _MOST_COUNTED_VALUES:
            self.counts = None

        found["number"] = list(filter(math.isfinite, found["number"]))
        self.days.update(map(datetime.date, found["date"]))
        self.has_fractions |= any(value % 1 for value in found["number"])
        for kind, values in found.items():
            if values:
                self.least[kind] = min(self.least.get(kind, values[0]), min(values))
                self.most[kind] = max(self.most.get(kind, values[0]), max(values))

    def share_of(self, kind: str) -> float:
        """The share of the values that are of this kind."""
        return self.rows[kind] / (self.rows.total() or 1)


class Grouping(ABC):
    """Gives each value the key of its group. The key of the missing ones is None."""

    @abstractmethod
    def key(self, value: Any) -> Hashable: ...

    @abstractmethod
    def label(self, key: Any) -> str: ...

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
            is_text = not isinstance(key, Real)
            return key is ..., ranks.get(key, len(ranks)), is_text, str(key) if is_text else key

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

    def key(self, value: Any) -> Hashable:
        value = value_of(value)
        if not _is_number(value) or not math.isfinite(value):
            return None
        if isinstance(self.width, int):
            return int(value // self.width) * self.width
        # 0.3 belongs to the bin that begins at 0.3, whichever way it was rounded.
        return float(f"{math.floor(round(value / self.width, 6)) * self.width:.12g}")

    def label(self, key: Any) -> str:
        last = key + self.width - self.is_of_integers
        return _written(key) if last == key else f"{_written(key)} to {_written(last)}"


@dataclass(frozen=True)
class ByPeriod(Grouping):
    """Dates in periods of so many units, each known by its beginning."""

    unit: str  # as pandas writes it
    count: int = 1

    @classmethod
    def named(cls, freq: object) -> "ByPeriod":
        found = _FREQUENCY.fullmatch(freq) if isinstance(freq, str) and freq != "ms" else None
        for unit, spellings in _SPELLINGS.items():
            if found and found[2].lower() in spellings:
                return cls(unit, int(found[1] or 1))
        raise InputError(
            f'freq must be "Y", "Q", "M", "W", "D" or "h", or a multiple such as "10Y"; or for '
            f"numbers the width of a bin. It is {freq!r}."
        )

    @property
    def span(self) -> timedelta:
        """About how long a period is."""
        return self.count * (_SPANS.get(self.unit) or _MONTHS[self.unit] * timedelta(days=30.44))

    def key(self, value: Any) -> Hashable:
        is_year = self.unit == "Y" and _YEAR.fullmatch(_written(value))
        moment = value_of(f"{_written(value)}-01" if is_year else value)
        if not isinstance(moment, datetime):
            return None
        if self.unit in _SPANS:
            return moment - (moment - _A_MONDAY) % self.span
        months = 12 * moment.year + moment.month - 1
        year, month = divmod(months - months % (self.count * _MONTHS[self.unit]), 12)
        return datetime(max(year, 1), month + 1, 1)

    def label(self, key: Any) -> str:
        if self.unit == "Y":
            return ByBin(self.count, is_of_integers=True).label(key.year)
        if self.unit == "Q":
            return f"{key.year} Q{key.month // 3 + 1}"
        length = {"M": len("2000-01"), "h": len("2000-01-01 00:00")}.get(self.unit, 10)
        return "week of " * (self.unit == "W") + key.isoformat(" ")[:length]

    def index(self, pd: Any, keys: list[Any]) -> Any:
        return pd.PeriodIndex(keys, freq=f"{self.count}{self.unit}")


def _written(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)
