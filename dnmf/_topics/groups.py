"""How a column of metadata divides rows: by value, by bins or by periods."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dnmf._checks import check_number
from dnmf._errors import InputError
from dnmf._metadata.column_types import STRING
from dnmf._metadata.date_reading import DateReader
from dnmf._metadata.dates import MOMENT
from dnmf._metadata.names import composed
from dnmf._metadata.profiles import Profile

_WIDTH = re.compile(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", re.IGNORECASE)
_FREQUENCY = re.compile(r"([1-9]\d{0,3})? ?([a-z]+)", re.IGNORECASE)
_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_SPANS = {"W": np.timedelta64(7, "D"), "D": np.timedelta64(1, "D"), "h": np.timedelta64(1, "h")}
_DIGITS = 6  # of a bin: 0.3 is in the one that begins at 0.3, whichever way it was rounded
_A_MONDAY = np.datetime64(datetime.min, "us")
_LAST_MOMENT = np.datetime64(datetime.max, "us")
_SPELLINGS = {
    "Y": ("y", "a", "ye", "ys", "year", "years", "yearly"),
    "Q": ("q", "qe", "qs", "quarter", "quarters", "quarterly"),
    "M": ("m", "me", "ms", "month", "months", "monthly"),
    "W": ("w", "week", "weeks", "weekly"),
    "D": ("d", "day", "days", "daily"),
    "h": ("h", "hour", "hours", "hourly"),
}


@dataclass(frozen=True)
class Period:
    """So many years, quarters, months, weeks, days or hours."""

    unit: str  # as pandas writes it
    count: int = 1

    def beginnings(self, moments: NDArray) -> NDArray:
        """The beginning of the period that each moment lies in."""
        if self.unit in _SPANS:
            return moments - (moments - _A_MONDAY) % (self.count * _SPANS[self.unit])
        months = moments.astype("datetime64[M]")
        since_the_year_0 = months - np.datetime64("0000-01")
        length = np.timedelta64(self.count * _MONTHS[self.unit], "M")
        return (months - since_the_year_0 % length).astype(MOMENT)


class Grouping(ABC):
    """Gives each value of a column the key of its group. Missing values have the key None."""

    def keys_of(self, part: pa.Array) -> tuple[list[Hashable], NDArray]:
        """The keys that occur in a part of the column, and each row's position among them."""
        distinct = part.dictionary_encode(null_encoding="encode")  # so that each is read once
        coarse = self._coarse(distinct.dictionary).dictionary_encode(null_encoding="encode")
        keys = [None if each is None else self._key(each) for each in coarse.dictionary.to_pylist()]
        return keys, coarse.indices.to_numpy()[distinct.indices.to_numpy()]

    def _coarse(self, part: pa.Array) -> pa.Array:
        """The values, made equal within a group as far as Arrow can do that without Python."""
        return part

    def _key(self, value: Any) -> Hashable:
        return value

    @abstractmethod
    def label(self, key: Any) -> str: ...

    def in_order(self, keys: list[Any]) -> list[Any]:
        return sorted(keys)

    def index(self, pd: Any, keys: list[Any]) -> Any:
        """The keys as a pandas index. The last may be None."""
        known = [key for key in keys if key is not None]
        if known and len(known) < len(keys) and all(type(key) is int for key in known):
            return pd.Index(keys, dtype="Int64")
        return pd.Index([math.nan if key is None else key for key in keys])


@dataclass(frozen=True)
class ByValue(Grouping):
    """A group for each value. Text that spells numbers or dates is in their order."""

    profile: Profile
    named: Collection[Any] | None = None  # if given, all other values share the key `...`
    # In a mixed list of the caller's, the numbers that have become text.
    originals: Mapping[str, Any] = field(default_factory=dict)

    def _key(self, value: Any) -> Hashable:
        value = composed(value) if isinstance(value, str) else value
        if value == "":
            return None
        if self.named is not None and value not in self.named:
            return ...
        return self.originals.get(value, value)

    def in_order(self, keys: list[Any]) -> list[Any]:
        categories = dict.fromkeys(map(self._key, self.profile.type.categories or ()))
        ranks = {key: rank for rank, key in enumerate(categories)}
        values = [key for key in keys if key is not ...]
        if self.profile.type.is_text:
            texts = pa.array(sorted(map(str, values)), STRING)
            in_place = texts.take(self.profile.order_of(texts)).to_pylist()
            values = [self.originals.get(text, text) for text in in_place]
        else:
            values.sort()
        values.sort(key=lambda key: ranks.get(key, len(ranks)))
        return values + [...] * (... in keys)

    def label(self, key: Any) -> str:
        return "all others" if key is ... else written(key)


@dataclass(frozen=True)
class ByBin(Grouping):
    """Numbers in bins of one width, each known by its lower edge."""

    profile: Profile
    width: float

    def _coarse(self, part: pa.Array) -> pa.Array:
        if isinstance(self.width, int) and part.type == pa.int64():  # which floats would round
            is_missing = part.is_null().to_numpy(zero_copy_only=False)
            return pa.array(part.fill_null(0).to_numpy() // self.width, mask=is_missing)
        in_widths = self.profile.numbers(part) / self.width
        in_widths = in_widths if isinstance(self.width, int) else np.round(in_widths, _DIGITS)
        return pa.array(np.floor(in_widths), mask=~np.isfinite(in_widths))

    def _key(self, value: Any) -> Hashable:
        edge = int(value) * self.width
        return edge if isinstance(edge, int) else float(f"{edge:.15g}")

    def label(self, key: Any) -> str:
        is_of_integers = isinstance(self.width, int) and not self.profile.has_fractions
        last = key + self.width - is_of_integers
        return _span(key, last if isinstance(last, int) else float(f"{last:.15g}"))


@dataclass(frozen=True)
class ByMoment(Grouping):
    """A group for each date or time, however it is spelled."""

    reader: DateReader

    def _moments(self, part: pa.Array) -> NDArray:
        return self.reader.clocks(part)

    def _coarse(self, part: pa.Array) -> pa.Array:
        return pa.array(np.clip(self._moments(part), _A_MONDAY, _LAST_MOMENT), from_pandas=True)

    def label(self, key: Any) -> str:
        return key.isoformat(" ").removesuffix(" 00:00:00")

    def index(self, pd: Any, keys: list[Any]) -> Any:
        return pd.DatetimeIndex(keys, dtype="datetime64[us]")


@dataclass(frozen=True)
class ByPeriod(ByMoment):
    """Dates in periods, each known by its beginning."""

    period: Period

    def _moments(self, part: pa.Array) -> NDArray:
        # A bare year does not tell its month.
        moments = self.reader.clocks(part, takes_years=self.period.unit == "Y")
        with np.errstate(invalid="ignore"):
            return self.period.beginnings(moments)

    def label(self, key: Any) -> str:
        unit = self.period.unit
        if unit == "Y":
            return _span(key.year, key.year + self.period.count - 1)
        if unit == "Q":
            return f"{key.year} Q{key.month // 3 + 1}"
        length = {"M": len("2000-01"), "h": len("2000-01-01 00:00")}.get(unit, len("2000-01-01"))
        return "week of " * (unit == "W") + key.isoformat(" ")[:length]

    def index(self, pd: Any, keys: list[Any]) -> Any:
        return pd.PeriodIndex(keys, freq=f"{self.period.count}{self.period.unit}")


def named_by(freq: Any) -> float | Period:
    """The width of the bins, or the period, that a caller's `freq` stands for."""
    if not isinstance(freq, str) or _WIDTH.fullmatch(freq):
        width = check_number("freq", float(freq) if isinstance(freq, str) else freq, positive=True)
        return int(width) if width.is_integer() else width
    found = _FREQUENCY.fullmatch(freq) if freq != "ms" else None
    for unit, spellings in _SPELLINGS.items():
        if found and found[2].lower() in spellings:
            return Period(unit, int(found[1] or 1))
    raise InputError(
        f'freq must be "Y", "Q", "M", "W", "D" or "h", or a multiple such as "10Y"; or for '
        f"numbers the width of a bin. It is {freq!r}."
    )


def is_period(freq: Any) -> bool:
    return freq is not None and isinstance(named_by(freq), Period)


def _span(first: float, last: float) -> str:
    return written(first) if last == first else f"{written(first)} to {written(last)}"


def written(value: Any) -> str:
    """A value as people read it. Floats get as many digits as it takes to tell them apart."""
    if not isinstance(value, float):
        return str(value)
    is_single = not value.is_integer() and abs(value) < 1e30 and float(np.float32(value)) == value
    return str(np.float32(value) if is_single else value).removesuffix(".0")
