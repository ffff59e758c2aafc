"""Dates as people write them, in text and as numbers.

A text's *shape* is the text with every digit set to 0. A million dates have few shapes. So each
shape is matched once, in Python, and the digits of all rows are then read by their places.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dnmf._metadata.names import composed
from dnmf._metadata.numbers import only_where
from dnmf._metadata.zones import FIRST_SECOND, LAST_SECOND

MOMENT = np.dtype("datetime64[us]")
NOT_A_TIME = np.datetime64("NaT", "us")
NO_OFFSET = np.timedelta64("NaT", "s")
YEARS = 1000, 2200  # whole numbers between these may be years
_LONGEST = 80  # bytes of a date
_LAST_SHORT_YEAR = 68  # the last two-digit year that means 20…, as in POSIX
_ZEROED = np.frombuffer(bytes.maketrans(b"123456789", b"0" * 9), np.uint8)

# In English, German, French, Spanish, Italian, Portuguese and Dutch. Any beginning will do.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
# Hours from UTC. The American names are those of RFC 5322; others with two meanings are left out.
_ZONES = {
    name: hours
    for hours, names in {
        -10: "hst",
        -9: "akst",
        -8: "pst akdt",
        -7: "mst pdt",
        -6: "cst mdt",
        -5: "est cdt",
        -4: "edt",
        0: "z ut utc gmt wet",
        1: "bst west cet met mez",
        2: "cest mesz eet",
        3: "eest msk",
        8: "hkt sgt",
        9: "jst kst",
        10: "aest",
        11: "aedt",
        12: "nzst",
        13: "nzdt",
    }.items()
    for name in names.split()
}

_YEAR = "(?P<year>0000)"
_ANY_YEAR = "(?P<year>0000|00)"
_MONTH = "(?P<month>00?)"
_DAY = "(?P<day>00?)"
_NTH = rf"{_DAY}(?:st|nd|rd|th|er|º|\.)?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_WEEKDAY = r"(?:[^\W\d_]{2,10}(?:-feira)?\.?,? +)?"
_TIME = (
    r"(?P<hour>00?)(?:[:.h](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0{1,6})0*)?)?"
    r"|(?<=T00)|(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?| Uhr)?"
)
_ZONE = (
    r"(?: ?(?P<zone>[a-z]{1,4})?(?:(?P<sign>[+-])(?P<zone_hour>00?)"
    r"(?::?(?P<zone_minute>00)(?::(?P<zone_second>00))?)?(?: [a-z]{3,5})?)?)"
    r"(?: ?\(.*\)|\[.*\])?"
)
_THEN_A_TIME = rf"(?:(?:T|:|,? +(?:at |um |à )?){_TIME}{_ZONE}|Z)?"
_DAYS = (
    rf"{_YEAR}(?P<mark>[-/:]|\. ?){_MONTH}(?P=mark){_DAY}\.?",
    rf"{_YEAR} ?[年년] ?{_MONTH} ?[月월] ?{_DAY} ?[日일]",
    # These patterns leave the order of day and month open. With a short year, most could also be a
    # version or a code.
    rf"{_WEEKDAY}{_DAY}(?P<slash>/|-(?=00?-0000)){_MONTH}(?P=slash){_ANY_YEAR}",
    rf"{_WEEKDAY}(?=00\.00\.|00?\. ?00?\. ?0000){_DAY}(?P<dot>\. ?){_MONTH}(?P=dot){_ANY_YEAR}",
    rf"(?P<guess>){_DAY}(?P<slash>-){_MONTH}-(?P<year>00)",
    rf"(?P<guess>){_DAY}(?P<dot>\.){_MONTH}\.(?P<year>00)",
    rf"{_WEEKDAY}{_NTH}(?: +of | de |[-/]| *){_NAME}(?: de |[-/]|,? *){_ANY_YEAR}",
    rf"{_WEEKDAY}{_NAME}(?:[-/]| +){_NTH}(?:[-/]|, *| +){_YEAR}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        *(day + _THEN_A_TIME for day in _DAYS),
        rf"{_WEEKDAY}{_NAME} +{_DAY} {_TIME}{_ZONE} {_YEAR}",  # of Twitter, and of `date`
        rf"{_YEAR}(?P<month>00)(?P<day>00)[T ](?P<hour>00):?(?P<minute>00):?(?P<second>00)?{_ZONE}",
        rf"{_TIME} [·-] {_NAME} {_DAY}, {_YEAR}",  # on the pages of Twitter
        rf"{_YEAR}(?:[-/M](?=00)|年(?=00?月)){_MONTH}月?",
        rf"(?P<month>00)[-/]{_YEAR}",
        rf"(?P<guess>){_YEAR}[-/]{_MONTH}",
        rf"(?P<guess>){_MONTH}[-/.]{_YEAR}",
        rf"{_NAME}(?:[-/]| de |,? ){_YEAR}",
        rf"{_NAME}-(?P<year>00)",  # of Excel
        rf"{_YEAR}[-/ ]{_NAME}",
        rf"{_YEAR}[- ]?Q(?P<quarter>0)",
        rf"Q(?P<quarter>0)[-/ ]{_YEAR}",
        rf"{_YEAR}-?W(?P<week>00)(?:-?(?P<day>0))?",
        rf"{_YEAR}-{_MONTH}-{_DAY}/0000-00-00",  # a week, as pandas prints it
    )
]
_NUMBERS = (
    *("year", "month", "day", "quarter", "week", "hour", "minute", "second", "fraction"),
    *("zone_hour", "zone_minute", "zone_second"),
)
# Where day and month are both numbers and stand before the year, either may come first.
FIXED, SLASHED, DOTTED = range(3)


class _Layout(NamedTuple):
    """What a shape says beside the places of its numbers."""

    is_guess: bool = False
    order: int = FIXED
    month: int = 0  # by its name
    half: int = -1  # of the day: 0 for a.m., and 1 for p.m.
    has_zone: bool = False
    zone_hours: int = 0  # by its name
    zone_sign: int = 0


@lru_cache(maxsize=1 << 12)
def _month_called(word: str) -> int:
    word = composed(word).casefold()
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else 0


@lru_cache(maxsize=1 << 14)
def _described(shape: str) -> tuple[int, ...]:
    """The fields of a `_Layout`, and then the first byte and the length of each of `_NUMBERS`."""
    spaced = re.sub(r"\s", " ", shape)  # times are written with all kinds of no-break spaces
    for found in filter(None, (spelling.fullmatch(spaced) for spelling in _SPELLINGS)):
        parts = {name: text for name, text in found.groupdict().items() if text}
        month = _month_called(parts["name"]) if "name" in parts else 0
        zone = parts.get("zone", "utc").lower()
        if ("name" in parts and not month) or zone not in _ZONES:
            continue
        layout = _Layout(
            is_guess="guess" in found.groupdict(),
            order=SLASHED if "slash" in parts else DOTTED if "dot" in parts else FIXED,
            month=month,
            half="ap".index(parts["half"].lower()) if "half" in parts else -1,
            has_zone="zone" in parts or "sign" in parts,
            zone_hours=_ZONES[zone],
            zone_sign=-1 if parts.get("sign") == "-" else 1,
        )
        places = [
            (len(shape[: found.start(name)].encode()), len(parts[name]))
            if name in parts
            else (0, 0)
            for name in _NUMBERS
        ]
        return (*layout, *(each for place in places for each in place))
    return _NO_DATE


_NO_DATE = (*_Layout(), *[0] * 2 * len(_NUMBERS))


@dataclass(frozen=True)
class WrittenDates:
    """The clock times that some texts show. A text that is no date is NaT."""

    day_first: NDArray
    month_first: NDArray  # differs only where the order is open
    order: NDArray
    offsets: NDArray  # from UTC, and NaT where no zone is named
    has_day: NDArray
    is_quarter: NDArray

    @property
    def is_date(self) -> NDArray:
        return ~np.isnat(self.day_first) | ~np.isnat(self.month_first)

    @property
    def is_doubtful(self) -> NDArray:
        """Whether both orders give a date, and not the same."""
        return (self.day_first < self.month_first) | (self.day_first > self.month_first)


def parse(texts: pa.Array, takes_guesses: bool = False) -> WrittenDates:
    """Read texts as dates.

    `takes_guesses` adds the spellings that may as well be something else.
    """
    texts = pc.utf8_trim_whitespace(texts)
    texts = only_where(pc.less_equal(pc.binary_length(texts), _LONGEST), texts).fill_null("")
    _, offsets, buffer = texts.buffers()
    data = np.frombuffer(buffer or b"", np.uint8)
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts)]
    zeroed = [None, offsets, pa.py_buffer(_ZEROED[data])]
    shapes = pa.Array.from_buffers(texts.type, len(texts), zeroed, 0, texts.offset)
    shapes = shapes.dictionary_encode()
    described = [_described(x) if "00" in x else _NO_DATE for x in shapes.dictionary.to_pylist()]
    by_shape = np.array(described, np.int8).reshape(-1, len(_NO_DATE))
    if not takes_guesses:
        is_guess = by_shape[:, _Layout._fields.index("is_guess")] != 0
        by_shape[is_guess] = _NO_DATE
    by_row = by_shape.T[:, shapes.indices.to_numpy()]

    layout = _Layout(*by_row[: len(_Layout._fields)])
    places = by_row[len(_Layout._fields) :].reshape(len(_NUMBERS), 2, len(texts))
    lengths = dict(zip(_NUMBERS, places[:, 1], strict=True))
    values = {
        name: _digits_at(data, starts + first, length)
        for name, (first, length) in zip(_NUMBERS, places, strict=True)
    }
    return _assembled(layout, values, lengths)


def _digits_at(data: NDArray, starts: NDArray, lengths: NDArray) -> NDArray:
    values = np.zeros(len(starts), np.int64)
    for place in range(lengths.max(initial=0)):
        digits = data.take(starts + place, mode="clip") - ord("0")
        values = np.where(place < lengths, 10 * values + digits, values)
    return values


def _assembled(
    layout: _Layout, values: dict[str, NDArray], lengths: dict[str, NDArray]
) -> WrittenDates:
    """The dates that these numbers make. Here the layout has an array in each of its fields."""
    has = {name: length > 0 for name, length in lengths.items()}
    year = values["year"]
    year = year + (lengths["year"] == 2) * np.where(year <= _LAST_SHORT_YEAR, 2000, 1900)
    month = np.where(has["quarter"], 3 * values["quarter"] - 2, values["month"] + layout.month)
    day = np.where(has["day"], values["day"], 1)
    day_first = _days(year, month, day)
    if has["week"].any():
        day_first = np.where(has["week"], _days_of_weeks(year, values["week"], day), day_first)
    month_first = day_first
    if np.any(is_open := layout.order != FIXED):
        month_first = np.where(is_open, _days(year, day, month), day_first)

    hour = np.where(layout.half < 0, values["hour"], values["hour"] % 12 + 12 * layout.half)
    time = _times(hour, values["minute"], values["second"])
    microseconds = values["fraction"] * 10 ** (6 - lengths["fraction"].astype(np.int64))
    time += microseconds.astype("timedelta64[us]")
    named = 3600 * np.asarray(layout.zone_hours, np.int64)
    counted = 3600 * values["zone_hour"] + 60 * values["zone_minute"] + values["zone_second"]
    offsets = (named + layout.zone_sign * counted).astype("timedelta64[s]")
    offsets[np.logical_not(layout.has_zone)] = NO_OFFSET
    order = np.asarray(layout.order)
    clocks = day_first + time, month_first + time
    return WrittenDates(*clocks, order, offsets, has["day"], has["quarter"])


def _days(year: NDArray, month: NDArray, day: NDArray) -> NDArray:
    """The midnights of these days, or NaT where the calendar has no such day."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months + (day - 1).astype("timedelta64[D]")
    is_valid = (year >= 1) & (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
    return np.where(is_valid, days.astype(MOMENT), NOT_A_TIME)


def _days_of_weeks(year: NDArray, week: NDArray, day: NDArray) -> NDArray:
    """The days in these weeks of ISO 8601, whose first week is the one with the 4th of January."""
    fourth = (year - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
    monday = np.busday_offset(fourth, 0, roll="backward", weekmask="Mon")
    is_valid = (year >= 1) & (week >= 1) & (week <= 53) & (day >= 1) & (day <= 7)
    days = monday + (7 * (week - 1) + day - 1).astype("timedelta64[D]")
    return np.where(is_valid, days.astype(MOMENT), NOT_A_TIME)


def _times(hour: NDArray, minute: NDArray, second: NDArray) -> NDArray:
    """Times since midnight, or NaT. A leap second stays in its minute, and 24:00 ends a day."""
    seconds = 3600 * hour + 60 * minute + np.minimum(second, 59)
    is_valid = (minute < 60) & (second <= 60) & (seconds <= 86_400)
    return np.where(is_valid, (seconds * 10**6).astype("timedelta64[us]"), NO_OFFSET)


def of_digits(numbers: NDArray) -> NDArray:
    """The dates that numbers such as 2023, 202311, 20231103 and 20231103090000 spell, or NaT."""
    with np.errstate(invalid="ignore"):
        is_whole = (numbers >= 1e3) & (numbers < 1e14) & (numbers % 1 == 0)
    whole = np.where(is_whole, numbers, 1000).astype(np.int64)
    length = np.searchsorted(10 ** np.arange(15), whole, side="right")
    padded = whole * 10 ** (14 - length)
    year, month, day, hour, minute, second = (
        padded // 10**place % size
        for place, size in ((10, 10_000), (8, 100), (6, 100), (4, 100), (2, 100), (0, 100))
    )
    # Seconds since 1970 have ten digits, and begin with 10 to 18 until the year 2030.
    first_year = np.where((length == 4) | (length == 8), YEARS[0], 1900)
    is_valid = is_whole & (length % 2 == 0) & (year >= first_year) & (year <= YEARS[1])
    days = _days(year, np.where(length > 4, month, 1), np.where(length > 6, day, 1))
    return np.where(is_valid, days + _times(hour, minute, second), NOT_A_TIME)


EPOCH_UNITS = 1, 10**3, 10**6, 10**9  # in a second
# Seconds from 1973 to 2200, between which no two units can be confused.
LEAST_EPOCH = 1e8
_MOST_EPOCH = 7.3e9


def epoch_units(numbers: NDArray) -> NDArray:
    """The unit in which each number's size is that of a time since 1970, or 0 if there is none."""
    sizes = np.abs(numbers)
    fits = [(sizes >= LEAST_EPOCH * unit) & (sizes < _MOST_EPOCH * unit) for unit in EPOCH_UNITS]
    return np.select(fits, EPOCH_UNITS, 0)


def of_epoch(numbers: NDArray, units: NDArray | int) -> NDArray:
    """The moments in UTC that lie so many units after 1970, or NaT."""
    is_valid = (numbers / units >= FIRST_SECOND) & (numbers / units <= LAST_SECOND)
    microseconds = np.rint(np.where(is_valid, numbers, 0) * (10**6 / units)).astype(np.int64)
    return np.where(is_valid, microseconds.astype(MOMENT), NOT_A_TIME)


_SERIAL_DAYS = 25_569, 73_051  # of 1970 and of 2100, as spreadsheets count from 1900


def of_serials(numbers: NDArray) -> NDArray:
    """The times that a spreadsheet holds as these numbers, or NaT."""
    first, stop = _SERIAL_DAYS
    days = np.where((numbers >= first) & (numbers < stop), numbers - first, np.nan)
    return of_epoch(np.rint(days * 86_400), 1)
