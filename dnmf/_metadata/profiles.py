"""What a whole column's values mean, and their reading as numbers or as dates.

Filters, `prevalence` and the report all read a column through its `Profile`.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._metadata import dates, numbers
from dnmf._metadata.column_types import STRING
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.dates import DOTTED, MOMENT, NOT_A_TIME, SLASHED, YEARS
from dnmf._metadata.names import composed, normal
from dnmf._metadata.tables import Table

NUMBER, DATE, TEXT = "number", "date", "text"  # what a value may mean
MOSTLY = 2 / 3  # of a column's values
_NEARLY_ALL = 0.9  # of its numbers; the others may be placeholders, such as −1 or 99999999
COMMONEST = 100  # values of a column, which are kept with their counts
_MOST_COUNTED_VALUES = 10_000
_MOST_COUNTED_CHARACTERS = 2_000_000
_NAME_OF_A_TIME = re.compile(
    r"(^|[_.])(dates?|datum|datetime|time|timestamp|epoch|created|modified|updated|published|posted"
    r"|at|ts|utc|sent|when|day|month)($|[_.])"
)
_WORD_START = re.compile("(?<=[a-z])(?=[A-Z])")


class UnclearDatesError(InputError):
    """A column does not tell whether its dates begin with the day or with the month."""


class Profile:
    """What one reading of a column has found.

    With `gives_up_on_text`, the reading ends once the values are text and too many to count.
    """

    def __init__(
        self, table: Table, name: str, settings: DateSettings, gives_up_on_text: bool = False
    ) -> None:
        self.table = table
        self.name = name
        self.type = table.type_of(name)
        self.rows = Counter[str]()  # by their meaning
        self.examples: dict[str, Any] = {}
        self._counts: Counter[Any] | None = Counter()  # of the values, while they are few and short
        self.least = np.inf  # of the finite numbers
        self.most = -np.inf
        self.has_fractions = False
        self.are_quarters = True
        self._settings = settings
        self._is_named_a_time = bool(_NAME_OF_A_TIME.search(normal(_WORD_START.sub("_", name))))
        self._marks: set[str] = set()  # that are the only one under which some text is a number
        self._numbers = Counter[str]()  # by the way in which they could be dates
        self._firsts = {order: dict[bool, str]() for order in (SLASHED, DOTTED)}  # see `_add_dates`
        self._doubtful: dict[int, str] = {}
        self._are_midnights = True
        for part in table.parts(name):
            self._add(part)
            if gives_up_on_text and self._counts is None and self.share_of(TEXT) > MOSTLY:
                break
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
        with_point, with_comma = (_numbers_in(values, mark) for mark in numbers.MARKS)
        for mark, own, other in ((".", with_point, with_comma), (",", with_comma, with_point)):
            if (~np.isnan(own) & np.isnan(other)).any():
                self._marks.add(mark)
        found = self._preferred(with_point, with_comma)
        self._add_numbers(values, counts, found)
        written = dates.parse(values)
        self._add_dates(values, counts, written)
        is_blank = numbers.is_blank(values).to_numpy(zero_copy_only=False)
        self._add_rows(TEXT, values, counts, np.isnan(found) & ~written.is_date & ~is_blank)

    def _add_counts(self, values: pa.Array, counts: NDArray) -> None:
        if self._counts is None or len(values) > _MOST_COUNTED_VALUES:
            self._counts = None
            return
        for value, count in zip(values.to_pylist(), counts.tolist(), strict=True):
            if value != "":
                self._counts[composed(value) if isinstance(value, str) else value] += count
        characters = sum(map(len, self._counts)) if values.type == STRING else 0
        if len(self._counts) > _MOST_COUNTED_VALUES or characters > _MOST_COUNTED_CHARACTERS:
            self._counts = None

    def _add_rows(self, meaning: str, values: pa.Array, counts: NDArray, mask: NDArray) -> None:
        if mask.any():
            self.rows[meaning] += int(counts[mask].sum())
            self.examples.setdefault(meaning, _first(values, mask))

    def _add_numbers(self, values: pa.Array, counts: NDArray, found: NDArray) -> None:
        self._add_rows(NUMBER, values, counts, ~np.isnan(found))
        is_finite = np.isfinite(found)
        found, counts = found[is_finite], counts[is_finite]
        self.least = min(self.least, float(found.min(initial=np.inf)))
        self.most = max(self.most, float(found.max(initial=-np.inf)))
        self.has_fractions |= bool((found % 1).any())
        ways = {
            "not zero": found != 0,
            "digits": ~np.isnat(dates.of_digits(found)),
            "epoch": dates.epoch_units(found) > 0,
            "serial": ~np.isnat(dates.of_serials(found)),
        }
        ways["years"] = ways["digits"] & (found <= YEARS[1])
        ways["no digits"] = ~ways["digits"]
        for way, mask in ways.items():
            if mask.any():
                self._numbers[way] += int(counts[mask].sum())
                self.examples.setdefault(way, _first(values.filter(is_finite), mask))

    def _add_dates(self, values: pa.Array, counts: NDArray, written: dates.WrittenDates) -> None:
        """Note for each open order a date that must begin with its day, or must not."""
        is_date = written.is_date
        self._add_rows(DATE, values, counts, is_date)
        self.are_quarters &= bool(written.is_quarter[is_date].all())
        for order, firsts in self._firsts.items():
            is_own = is_date & (written.order == order)
            for is_day_first, other in ((True, written.month_first), (False, written.day_first)):
                if (proves := is_own & np.isnat(other)).any():
                    firsts.setdefault(is_day_first, _first(values, proves))
            if (is_doubtful := is_own & written.is_doubtful).any():
                self._doubtful.setdefault(order, _first(values, is_doubtful))
        clocks = np.fmin(written.day_first, written.month_first)
        zoned = clocks[is_date & ~np.isnat(written.offsets)]
        self._are_midnights &= bool((zoned == zoned.astype("datetime64[D]")).all())

    def share_of(self, meaning: str) -> float:
        return self.rows[meaning] / (self.rows.total() or 1)

    def numbers(self, part: pa.Array) -> NDArray:
        """A part of the column as floats, with NaN for what is no number."""
        if pa.types.is_boolean(part.type):
            return np.full(len(part), np.nan)
        if part.type != STRING:
            return part.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return self._preferred(*(_numbers_in(part, mark) for mark in numbers.MARKS))

    def _preferred(self, with_point: NDArray, with_comma: NDArray) -> NDArray:
        first, second = (with_point, with_comma)[:: -1 if self.decimal_mark == "," else 1]
        return np.where(np.isnan(first), second, first)

    def order_of(self, texts: pa.Array) -> NDArray:
        """The positions of its numbers by size, then of its dates by time, and then of the rest."""
        clocks = np.full(len(texts), NOT_A_TIME)
        if self.rows[DATE]:
            with suppress(UnclearDatesError):
                clocks = self.date_reader.clocks(texts)
        return np.lexsort((clocks, self.numbers(texts)))

    @property
    def decimal_mark(self) -> str:
        """The mark by which a text such as 1,234 is read: the one that the other texts have."""
        return "," if self._marks == {","} else "."

    @property
    def holds_years(self) -> bool:
        """Whether its times are all bare years."""
        is_in_range = YEARS[0] <= self.least <= self.most <= YEARS[1]
        return is_in_range and not self.rows[DATE] and not self.has_fractions

    @property
    def has_many_years(self) -> bool:
        """Whether shorter periods than years would leave out more than a few of its rows."""
        return self._numbers["years"] > (1 - _NEARLY_ALL) * self.rows.total()

    @property
    def number_form(self) -> str | None:
        """How its numbers are dates, where dates are asked for: "digits", "epoch" or "serial".

        A spreadsheet's serial days are as large as salaries, so they need a name that says so.
        """
        enough = _NEARLY_ALL * self._numbers["not zero"]
        ways = ("digits", "epoch", "serial") if self._is_named_a_time else ("digits", "epoch")
        return next((way for way in ways if self._numbers[way] > enough), None)

    @property
    def is_plainly_dates(self) -> bool:
        """Whether it holds dates without being asked. Most numbers need a name that says so."""
        if self.holds_years or not self.rows.total():
            return False
        are_days = self._numbers["digits"] == self.rows[NUMBER] and 1e7 <= self.least <= self.most
        are_plain = self.number_form and (self._is_named_a_time or (are_days and self.most < 1e8))
        count = self.rows[DATE] + (self.rows[NUMBER] if are_plain else self._numbers["years"])
        return count >= MOSTLY * self.rows.total() and bool(are_plain or self.rows[DATE])

    def not_numbers(self) -> tuple[int, Any]:
        """How many values cannot be read as numbers, and one of them."""
        return self.rows[TEXT] + self.rows[DATE], self.examples.get(TEXT, self.examples.get(DATE))

    def not_dates(self, takes_years: bool = True) -> tuple[int, Any]:
        """How many values cannot be read as dates, and one of them."""
        counts = {TEXT: self.rows[TEXT]}
        if self.number_form is None:
            counts[NUMBER] = self.rows[NUMBER]
        elif self.number_form == "digits":
            ways = ["no digits"] if takes_years else ["no digits", "years"]
            counts |= {way: self._numbers[way] for way in ways}
        examples = (self.examples[name] for name, count in counts.items() if count)
        return sum(counts.values()), next(examples, None)

    @cached_property
    def date_reader(self) -> "DateReader":
        """Reads its dates as the whole column suggests, also if these rows are only some of it."""
        whole = self
        is_open = bool(self._doubtful) or (self.rows[DATE] and self._are_midnights)
        if is_open and self.table.whole is not self.table:
            whole = Profile(self.table.whole, self.name, self._settings)
        day_first = {order: whole._is_day_first(order) for order in self._firsts}
        for order in self._doubtful:
            if day_first[order] is None:
                raise whole._unclear(order)
        epoch_unit = None
        if self.number_form == "epoch" and self._numbers["epoch"] < self._numbers["not zero"]:
            units = dates.epoch_units(np.array([self.least, self.most]))
            epoch_unit = int(units.max()) or None
        return DateReader(self, day_first, whole._are_midnights, epoch_unit, self._settings)

    def _is_day_first(self, order: int) -> bool | None:
        firsts = self._firsts[order]
        given = self._settings.day_first
        if len(firsts) != 1:
            # No country writes the month first with dots.
            return True if given is None and order == DOTTED and not firsts else given
        ((is_day_first, proof),) = firsts.items()
        if given is not None and given != is_day_first:
            warn(f"day_first={given} is not applied to {self.name!r}, which holds {proof!r}.")
        return is_day_first

    def _unclear(self, order: int) -> UnclearDatesError:
        proofs = " and ".join(map(repr, self._firsts[order].values()))
        return UnclearDatesError(
            f"The column {self.name!r} {f'holds both {proofs}, and so ' * bool(proofs)}does not "
            f"tell whether {self._doubtful[order]!r} begins with the day or with the month. Say "
            "which with day_first=True or False (--day-first or --no-day-first)."
        )


@dataclass(frozen=True)
class DateReader:
    """Reads the parts of one column as dates. What is none becomes NaT."""

    profile: Profile
    day_first: dict[int, bool | None]  # for each open order
    are_days: bool  # whether its times with a zone are all midnight there
    epoch_unit: int | None  # if it is not to be told from each number's own size
    settings: DateSettings

    def clocks(self, part: pa.Array, takes_years: bool = True) -> NDArray:
        """The times as a clock in the chosen zone shows them. Those without a zone stay."""
        clocks, offsets = self._as_written(part, takes_years)
        is_zoned = ~np.isnat(offsets)
        if part.type == STRING and self.are_days:
            is_zoned &= ~np.isnan(self.profile.numbers(part))
        moments = clocks[is_zoned] - offsets[is_zoned]
        if zone := self.settings.time_zone:
            in_zone = pa.array(moments, from_pandas=True).cast(pa.timestamp("us", zone))
            moments = pc.local_timestamp(in_zone).to_numpy(zero_copy_only=False)
        clocks[is_zoned] = moments
        return clocks

    def instants(self, part: pa.Array) -> NDArray:
        """The times in UTC. Those without a zone are taken to be in the chosen one."""
        clocks, offsets = self._as_written(part, takes_years=True)
        zoned = clocks - offsets
        if zone := self.settings.time_zone:
            naive = pa.array(clocks, from_pandas=True)
            local = pc.assume_timezone(naive, zone, ambiguous="earliest", nonexistent="latest")
            clocks = local.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
        return np.where(np.isnat(offsets), clocks, zoned)

    def _as_written(self, part: pa.Array, takes_years: bool) -> tuple[NDArray, NDArray]:
        """Each value's clock, and its offset from UTC."""
        clocks = np.full(len(part), NOT_A_TIME, MOMENT)
        offsets = np.full(len(part), np.timedelta64("NaT"), "timedelta64[s]")
        if part.type == STRING and self.profile.rows[DATE]:
            written = dates.parse(part)
            clocks, offsets = self._in_its_order(written), written.offsets
        if (form := self.profile.number_form) is None:
            return clocks, offsets
        found = self.profile.numbers(part)
        is_number = ~np.isnan(found) & (takes_years | (form == "epoch") | (found > YEARS[1]))
        found = found[is_number]
        if form == "digits":
            clocks[is_number] = dates.of_digits(found)
        elif form == "serial":
            clocks[is_number] = dates.of_serials(found)
        else:
            units = self.epoch_unit or np.maximum(dates.epoch_units(found), 1)
            clocks[is_number] = dates.of_epoch(found, units)
            offsets[is_number] = 0
        return clocks, offsets

    def of_bounds(self, texts: pa.Array) -> tuple[NDArray, NDArray]:
        """The clocks and offsets of the values that the column is compared with."""
        written = dates.parse(texts)
        clocks, offsets = self._in_its_order(written), written.offsets
        if (is_unclear := written.is_date & np.isnat(clocks)).any():
            raise UnclearDatesError(
                f"{_first(texts, is_unclear)!r} may begin with the day or with the month. Write it "
                "as 2024-03-01, or say which with day_first=True or False."
            )
        found = _numbers_in(texts, ".")
        clocks = np.fmin(clocks, dates.of_digits(found))
        units = dates.epoch_units(found)
        is_epoch = np.isnat(clocks) & (units > 0)
        clocks[is_epoch] = dates.of_epoch(found[is_epoch], units[is_epoch])
        offsets[is_epoch] = 0
        return clocks, offsets

    def _in_its_order(self, written: dates.WrittenDates) -> NDArray:
        """The clocks of these dates. One whose order is open has the column's, or is NaT."""
        clocks = np.fmin(written.day_first, written.month_first)
        for order, is_day_first in self.day_first.items():
            is_open = written.is_doubtful & (written.order == order)
            chosen = written.day_first if is_day_first else written.month_first
            clocks[is_open] = NOT_A_TIME if is_day_first is None else chosen[is_open]
        return clocks


def _numbers_in(texts: pa.Array, mark: str) -> NDArray:
    is_number = numbers.matches(texts, numbers.number_pattern(mark))
    plain = numbers.in_plain_spelling(numbers.only_where(is_number, texts), mark)
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _first(values: pa.Array, mask: NDArray) -> Any:
    return values[int(np.argmax(mask))].as_py()
