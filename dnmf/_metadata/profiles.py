"""What a whole column's values mean, and their reading as numbers or as dates.

Filters, `prevalence` and the report all read a column through its `Profile`.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dnmf._metadata import numbers
from dnmf._metadata.column_types import STRING, ColumnType
from dnmf._metadata.date_reading import (
    NEARLY_ALL,
    DateClues,
    DateReader,
    UnclearDatesError,
    first_where,
)
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.dates import NOT_A_TIME, YEARS
from dnmf._metadata.names import composed
from dnmf._metadata.tables import Table, shares_of
from dnmf._workers.maps import Workers

NUMBER, DATE, TEXT = "number", "date", "text"  # what a value may mean
MOSTLY = 2 / 3  # of a column's values
COMMONEST = 100  # values of a column, which are kept with their counts
_MOST_COUNTED_VALUES = 10_000
_MOST_COUNTED_CHARACTERS = 2_000_000
_SEASON = "[0-9]{4}[-/][0-9]{2}"


@dataclass(frozen=True)
class ColumnReading:
    """How the columns of a table are read for their meaning.

    With `gives_up_on_text`, the reading of a span ends once its values are text and too many to
    count. `expects_dates` says that a caller has asked for dates, with a period or in a filter.
    """

    settings: DateSettings
    workers_for: Callable[[Table], Workers]
    gives_up_on_text: bool = False
    expects_dates: bool = False

    def profiles(self, table: Table, names: Sequence[str]) -> dict[str, "Profile"]:
        """Read these columns once, side by side over spans of rows."""
        if not names:
            return {}
        workers = self.workers_for(table)
        shares = shares_of(table, names, workers)
        read = partial(
            _profiles_of, names, self.settings, self.gives_up_on_text, self.expects_dates
        )
        profiles = workers.reduce(read, shares, _joined, name="read metadata")
        for profile in profiles:
            profile.complete(table, self)
        return dict(zip(names, profiles, strict=True))

    def profile(self, table: Table, name: str) -> "Profile":
        return self.profiles(table, [name])[name]


def _profiles_of(
    names: Sequence[str],
    settings: DateSettings,
    gives_up_on_text: bool,
    expects_dates: bool,
    share: tuple[Table, int, int],
) -> list["Profile"]:
    table, first, stop = share
    profiles = []
    for name in names:
        profiles.append(Profile(name, table.type_of(name), settings, expects_dates))
        profiles[-1].read(table.parts(name, first, stop), gives_up_on_text)
    return profiles


def _joined(earlier: list["Profile"], later: list["Profile"]) -> list["Profile"]:
    return list(map(or_, earlier, later))


class Profile:
    """What one reading of a column has found. It travels to workers without its table."""

    # These are there once the profile is complete.
    table: Table
    reading: ColumnReading
    distinct: float
    commonest: list[tuple[Any, int]]

    def __init__(
        self, name: str, column_type: ColumnType, settings: DateSettings, expects_dates: bool
    ) -> None:
        self.name = name
        self.type = column_type
        self.rows = Counter[str]()  # by their meaning
        self.examples: dict[str, Any] = {}
        # Counts the values, while they are few and short.
        self._counts: Counter[Any] | None = Counter()
        self.least = np.inf  # of the finite numbers
        self.most = -np.inf
        self.has_fractions = False
        self.clues = DateClues(name, settings, expects_dates)
        self._marks: set[str] = set()  # decimal marks without which some text is no number
        self._seasons = 0  # rows such as 2011-12

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("table", "reading")}

    def read(self, parts: Iterable[pa.Array], gives_up_on_text: bool) -> None:
        for part in parts:
            self._add(part)
            if gives_up_on_text and self._counts is None and self.share_of(TEXT) > MOSTLY:
                break

    def __or__(self, later: "Profile") -> "Profile":
        both = copy(self)
        both.rows = self.rows + later.rows
        both.examples = self.examples | {
            k: v for k, v in later.examples.items() if not self.rows[k]
        }
        both._counts = None
        if self._counts is not None and later._counts is not None:
            both._counts = _if_few(self._counts + later._counts, self.type.is_text)
        both.least = min(self.least, later.least)
        both.most = max(self.most, later.most)
        both.has_fractions |= later.has_fractions
        both.clues = deepcopy(self.clues)
        both.clues.include(later.clues)
        both._marks = self._marks | later._marks
        both._seasons += later._seasons
        return both

    def complete(self, table: Table, reading: ColumnReading) -> None:
        """Conclude what only all of the table's rows can tell."""
        self.table = table
        self.reading = reading
        if self.rows[TEXT] and self._seasons == self.rows[TEXT] + self.rows[DATE]:
            self.rows[TEXT] += self.rows.pop(DATE, 0)  # beside 2012-13, 2011-12 is no month
            self.clues.has_texts = False
        self.distinct = math.inf if self._counts is None else len(self._counts)
        self.commonest = self._counts.most_common(COMMONEST) if self._counts else []
        self._counts = None

    def _add(self, part: pa.Array) -> None:
        counted = part.drop_null().value_counts()
        values, counts = counted.field("values"), counted.field("counts").to_numpy()
        self._add_counts(values, counts)
        if values.type != STRING:
            if pa.types.is_boolean(values.type):
                self._add_rows(TEXT, values, counts, np.ones(len(values), bool))
            else:
                self._add_numbers(values, counts, self.numbers(values))
            return
        with_point, with_comma = (numbers.floats_in(values, mark) for mark in numbers.MARKS)
        for mark, own, other in ((".", with_point, with_comma), (",", with_comma, with_point)):
            if (~np.isnan(own) & np.isnan(other)).any():
                self._marks.add(mark)
        found = self._preferred(with_point, with_comma)
        self._add_numbers(values, counts, found)
        is_date = self.clues.add_texts(values)
        self._add_rows(DATE, values, counts, is_date)
        self._seasons += _count_seasons(values, counts)
        is_blank = numbers.is_blank(values).to_numpy(zero_copy_only=False)
        self._add_rows(TEXT, values, counts, np.isnan(found) & ~is_date & ~is_blank)

    def _add_counts(self, values: pa.Array, counts: NDArray) -> None:
        if self._counts is None or len(values) > _MOST_COUNTED_VALUES:
            self._counts = None
            return
        for value, count in zip(values.to_pylist(), counts.tolist(), strict=True):
            if value != "":
                self._counts[composed(value) if isinstance(value, str) else value] += count
        self._counts = _if_few(self._counts, values.type == STRING)

    def _add_rows(self, meaning: str, values: pa.Array, counts: NDArray, mask: NDArray) -> None:
        if mask.any():
            self.rows[meaning] += int(counts[mask].sum())
            self.examples.setdefault(meaning, first_where(values, mask))

    def _add_numbers(self, values: pa.Array, counts: NDArray, found: NDArray) -> None:
        self._add_rows(NUMBER, values, counts, ~np.isnan(found))
        is_finite = np.isfinite(found)
        found, counts = found[is_finite], counts[is_finite]
        self.least = min(self.least, float(found.min(initial=np.inf)))
        self.most = max(self.most, float(found.max(initial=-np.inf)))
        self.has_fractions |= bool((found % 1).any())
        self.clues.add_numbers(values.filter(is_finite), counts, found)

    def share_of(self, meaning: str) -> float:
        return self.rows[meaning] / (self.rows.total() or 1)

    def numbers(self, part: pa.Array) -> NDArray:
        """A part of the column as floats, with NaN for what is no number."""
        if pa.types.is_boolean(part.type):
            return np.full(len(part), np.nan)
        if part.type != STRING:
            return part.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return self._preferred(*(numbers.floats_in(part, mark) for mark in numbers.MARKS))

    def _preferred(self, with_point: NDArray, with_comma: NDArray) -> NDArray:
        first, second = (with_point, with_comma)[:: -1 if self.decimal_mark == "," else 1]
        return np.where(np.isnan(first), second, first)

    def order_of(self, texts: pa.Array) -> NDArray:
        """The order of a part's values: numbers by size, then dates by time, then the rest."""
        clocks = np.full(len(texts), NOT_A_TIME)
        if self.rows[DATE]:
            with suppress(UnclearDatesError):
                clocks = self.date_reader.clocks(texts)
        return np.lexsort((clocks, self.numbers(texts)))

    @property
    def decimal_mark(self) -> str:
        """The decimal mark of the clear texts, by which a text such as 1,234 is read too."""
        return "," if self._marks == {","} else "."

    @property
    def holds_years(self) -> bool:
        """Whether its times are all bare years."""
        is_in_range = YEARS[0] <= self.least <= self.most <= YEARS[1]
        return is_in_range and not self.rows[DATE] and not self.has_fractions

    @property
    def has_many_years(self) -> bool:
        """Whether shorter periods than years would leave out more than a few of its rows."""
        return self.clues.numbers["years"] > (1 - NEARLY_ALL) * self.rows.total()

    @property
    def is_plainly_dates(self) -> bool:
        """Whether the column counts as dates unasked.

        Most numbers need a column name that says so.
        """
        if self.holds_years or not self.rows.total():
            return False
        clues = self.clues
        have_eight_digits = 1e7 <= self.least <= self.most < 1e8
        are_days = have_eight_digits and clues.numbers["digits"] == self.rows[NUMBER]
        are_plain = clues.number_form and (clues.is_named_a_time or are_days)
        count = self.rows[DATE] + (self.rows[NUMBER] if are_plain else clues.numbers["years"])
        return count >= MOSTLY * self.rows.total() and bool(are_plain or self.rows[DATE])

    def not_numbers(self) -> tuple[int, Any]:
        """How many values cannot be read as numbers, and one of them."""
        return self.rows[TEXT] + self.rows[DATE], self.examples.get(TEXT, self.examples.get(DATE))

    def not_dates(self, takes_years: bool = True) -> tuple[int, Any]:
        """How many values cannot be read as dates, and one of them."""
        clues = self.clues
        counts = {TEXT: self.rows[TEXT]}
        if clues.number_form is None:
            counts[NUMBER] = self.rows[NUMBER]
        elif clues.number_form == "digits":
            ways = ["no digits"] if takes_years else ["no digits", "years"]
            counts |= {way: clues.numbers[way] for way in ways}
        examples = self.examples | clues.examples
        return sum(counts.values()), next((examples[x] for x in counts if counts[x]), None)

    @cached_property
    def date_reader(self) -> DateReader:
        """Reads its dates as the whole column suggests, also if these rows are only some of it."""
        clues = whole = self.clues
        if (clues.doubtful or clues.are_midnights) and self.table.whole is not self.table:
            reading = replace(
                self.reading, gives_up_on_text=False, expects_dates=clues.takes_guesses
            )
            whole = reading.profile(self.table.whole, self.name).clues
        day_first = whole.orders()
        for order in clues.doubtful:
            if day_first[order] is None:
                raise whole.unclear(order)
        return DateReader(clues, self.numbers, day_first, whole.are_midnights)

    def hours(self) -> NDArray:
        """The hours in which the column has a date. This reads it once more."""
        workers = self.reading.workers_for(self.table)
        read = partial(_hours_in, self.date_reader, self.name)
        shares = shares_of(self.table, [self.name], workers)
        return workers.reduce(read, shares, np.union1d, name="read dates")


def _hours_in(reader: DateReader, name: str, share: tuple[Table, int, int]) -> NDArray:
    table, first, stop = share
    hours = np.empty(0, "datetime64[h]")
    for part in table.parts(name, first, stop):
        hours = np.union1d(hours, reader.clocks(part.unique()).astype(hours.dtype))
    return hours[~np.isnat(hours)]


def _if_few(counts: Counter[Any], are_texts: bool) -> Counter[Any] | None:
    characters = sum(map(len, counts)) if are_texts else 0
    are_few = len(counts) <= _MOST_COUNTED_VALUES and characters <= _MOST_COUNTED_CHARACTERS
    return counts if are_few else None


def _count_seasons(texts: pa.Array, counts: NDArray) -> int:
    """The rows that name a year and then the next, as seasons and fiscal years do."""
    is_candidate = numbers.matches(texts, _SEASON).to_numpy(zero_copy_only=False)
    candidates = zip(texts.filter(is_candidate).to_pylist(), counts[is_candidate], strict=True)
    return sum(count for text, count in candidates if (int(text[:4]) + 1) % 100 == int(text[5:]))
