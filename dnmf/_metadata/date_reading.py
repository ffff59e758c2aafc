"""What a whole column tells of how its dates are meant, and their reading by that."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._metadata import dates, numbers
from dnmf._metadata.column_types import STRING
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.dates import DOTTED, NO_OFFSET, NOT_A_TIME, SLASHED, YEARS, WrittenDates
from dnmf._metadata.names import normal
from dnmf._metadata.zones import DAY, shifts_at

NEARLY_ALL = 0.9  # of a column's numbers; the others may be placeholders, such as 99999999
_LEAST_DAY = 1e7  # the least number that spells a day; smaller ones spell years and months
_NAME_OF_A_TIME = re.compile(
    r"(^|[_.])(dates?|datum|datetime|time|timestamp|epoch|created|modified|updated|published|posted"
    r"|at|ts|utc|sent|when|day|month)($|[_.])"
)
_WORD_START = re.compile("(?<=[a-z])(?=[A-Z])")


class UnclearDatesError(InputError):
    """A column does not tell whether its dates begin with the day or with the month."""


def first_where(values: pa.Array, mask: NDArray) -> Any:
    return values[int(np.argmax(mask))].as_py()


class DateClues:
    """The clues in a column's distinct values, each of which comes with its number of rows."""

    def __init__(self, name: str, settings: DateSettings, are_asked_for: bool) -> None:
        self.name = name
        self.settings = settings
        self.is_named_a_time = bool(_NAME_OF_A_TIME.search(normal(_WORD_START.sub("_", name))))
        # 3.11.23 and 03-11-23 may be a version and a code, unless something speaks of dates.
        self.takes_guesses = are_asked_for or self.is_named_a_time or settings.day_first is not None
        # Counts rows by the ways in which their numbers could be dates.
        self.numbers = Counter[str]()
        self.examples: dict[str, Any] = {}  # one value for each of those ways
        self.epoch_units = Counter[int]()  # of rows
        self.least_unfit = np.inf  # the smallest size of a number that fits no unit of time
        self.has_texts = False  # whether any text is a date
        self.has_days = False  # whether any date names a day, and not only a month or year
        self.are_quarters = True
        self.are_midnights = True  # whether all times that have a zone are midnights
        self.doubtful: dict[int, str] = {}  # by each open order, a date that both orders read
        # By each open order: a date that must begin with its day, and one that must not.
        self._proofs = {order: dict[bool, str]() for order in (SLASHED, DOTTED)}

    def add_numbers(self, values: pa.Array, counts: NDArray, found: NDArray) -> None:
        """Note what these values tell. `found` has the same values as finite floats."""
        units = dates.epoch_units(found)
        is_given = np.abs(found) > 1  # 0 and −1 stand for a time that is not known
        ways = {
            "given": is_given,
            "digits": ~np.isnat(dates.of_digits(found)),
            "epoch": units > 0,
            "serial": ~np.isnat(dates.of_serials(found)),
        }
        ways["years"] = ways["digits"] & (found <= YEARS[1])
        ways["no digits"] = ~ways["digits"]
        for way, mask in ways.items():
            if mask.any():
                self.numbers[way] += int(counts[mask].sum())
                self.examples.setdefault(way, first_where(values, mask))
        for unit in dates.EPOCH_UNITS:
            self.epoch_units[unit] += int(counts[units == unit].sum())
        self.least_unfit = np.abs(found[is_given & (units == 0)]).min(initial=self.least_unfit)
        is_epoch = ways["epoch"] & ~ways["digits"]
        self.are_midnights &= not (found[is_epoch] % (DAY * units[is_epoch])).any()
        self.has_days |= bool((found >= _LEAST_DAY).any() or ways["serial"].any())

    def add_texts(self, values: pa.Array) -> NDArray:
        """Note what these texts tell, and give a mask of the texts that are dates."""
        written = dates.parse(values, self.takes_guesses)
        is_date = written.is_date
        self.has_texts |= bool(is_date.any())
        self.has_days |= bool(written.has_day[is_date].any())
        self.are_quarters &= bool(written.is_quarter[is_date].all())
        for order, proofs in self._proofs.items():
            is_own = is_date & (written.order == order)
            for is_day_first, other in ((True, written.month_first), (False, written.day_first)):
                if (proves := is_own & np.isnat(other)).any():
                    proofs.setdefault(is_day_first, first_where(values, proves))
            if (is_doubtful := is_own & written.is_doubtful).any():
                self.doubtful.setdefault(order, first_where(values, is_doubtful))
        zoned = np.fmin(written.day_first, written.month_first)[
            is_date & ~np.isnat(written.offsets)
        ]
        self.are_midnights &= bool((zoned == zoned.astype("datetime64[D]")).all())
        return is_date

    def include(self, later: "DateClues") -> None:
        """Add the clues of the rows that follow."""
        self.numbers.update(later.numbers)
        self.examples = later.examples | self.examples
        self.epoch_units.update(later.epoch_units)
        self.least_unfit = min(self.least_unfit, later.least_unfit)
        self.has_texts |= later.has_texts
        self.has_days |= later.has_days
        self.are_quarters &= later.are_quarters
        self.are_midnights &= later.are_midnights
        for order, doubtful in later.doubtful.items():
            self.doubtful.setdefault(order, doubtful)
        for order, proofs in later._proofs.items():
            for is_day_first, proof in proofs.items():
                self._proofs[order].setdefault(is_day_first, proof)

    @property
    def number_form(self) -> str | None:
        """How the numbers are dates, where dates are asked for: "digits", "epoch" or "serial".

        A spreadsheet's serial days are as large as salaries, so they need a name that says so.
        """
        # The times close to 1970 fit no unit, so those that do need only be most of the column.
        least_shares = {"digits": NEARLY_ALL, "epoch": 0.5}
        if self.is_named_a_time:
            least_shares["serial"] = NEARLY_ALL
        given = self.numbers["given"]
        return next((x for x in least_shares if self.numbers[x] > least_shares[x] * given), None)

    def orders(self) -> dict[int, bool | None]:
        """For each open order: whether the day comes first, or None if that cannot be told."""
        return {order: self._is_day_first(order) for order in self._proofs}

    def _is_day_first(self, order: int) -> bool | None:
        proofs = self._proofs[order]
        given = self.settings.day_first
        if len(proofs) != 1:
            # No country writes the month first with dots.
            return True if given is None and order == DOTTED and not proofs else given
        ((is_day_first, proof),) = proofs.items()
        if given is not None and given != is_day_first:
            warn(f"day_first={given} is not applied to {self.name!r}, which holds {proof!r}.")
        return is_day_first

    def unclear(self, order: int) -> UnclearDatesError:
        proofs = " and ".join(map(repr, self._proofs[order].values()))
        return UnclearDatesError(
            f"The column {self.name!r} {f'holds both {proofs}, and so ' * bool(proofs)}does not "
            f"tell whether {self.doubtful[order]!r} begins with the day or with the month. Say "
            "which with day_first=True or False (--day-first or --no-day-first)."
        )


@dataclass(frozen=True)
class Bounds:
    """The values that a column is compared with, as dates. A value that is no date is NaT."""

    clocks: NDArray
    offsets: NDArray
    has_day: NDArray


@dataclass(frozen=True)
class DateReader:
    """Reads the parts of one column as dates. A value that is no date becomes NaT."""

    clues: DateClues
    as_numbers: Callable[[pa.Array], NDArray]
    day_first: dict[int, bool | None]  # for each open order
    are_days: bool  # whether its times with a zone are all midnight there

    def clocks(self, part: pa.Array, takes_years: bool = True) -> NDArray:
        """The times as a clock in the chosen zone shows them.

        Times without a zone are unchanged.
        """
        clocks, offsets = self._as_written(part, takes_years)
        if self.are_days:
            return clocks
        moments = clocks - offsets
        if zone := self.clues.settings.time_zone:
            moments += shifts_at(moments, ZoneInfo(zone))
        return np.where(np.isnat(offsets), clocks, moments)

    def instants(self, part: pa.Array) -> NDArray:
        """The times in UTC. A time without a zone is taken to be in the chosen zone."""
        clocks, offsets = self._as_written(part, takes_years=True)
        moments = clocks - offsets
        if zone := self.clues.settings.time_zone:
            roughly = clocks - shifts_at(clocks, ZoneInfo(zone))
            clocks = clocks - shifts_at(roughly, ZoneInfo(zone))
        return np.where(np.isnat(offsets), clocks, moments)

    def bounds(self, texts: pa.Array) -> Bounds:
        written = dates.parse(texts, self.clues.takes_guesses)
        clocks, offsets = self._in_its_order(written), written.offsets
        if (is_unclear := written.is_date & np.isnat(clocks)).any():
            raise UnclearDatesError(
                f"{first_where(texts, is_unclear)!r} may begin with the day or with the month. "
                "Write it as 2024-03-01, or say which with day_first=True or False."
            )
        found = numbers.floats_in(texts, ".")
        clocks = np.fmin(clocks, dates.of_digits(found))
        units = dates.epoch_units(found)
        is_epoch = np.isnat(clocks) & (units > 0)
        clocks[is_epoch] = dates.of_epoch(found[is_epoch], units[is_epoch])
        offsets[is_epoch] = np.timedelta64(0, "s")
        return Bounds(clocks, offsets, written.has_day | (found >= _LEAST_DAY))

    def _as_written(self, part: pa.Array, takes_years: bool) -> tuple[NDArray, NDArray]:
        """Each value's clock, and its offset from UTC."""
        clocks = np.full(len(part), NOT_A_TIME)
        offsets = np.full(len(part), NO_OFFSET)
        if part.type == STRING and self.clues.has_texts:
            written = dates.parse(part, self.clues.takes_guesses)
            clocks, offsets = self._in_its_order(written), written.offsets
        if (form := self.clues.number_form) is None:
            return clocks, offsets
        found = self.as_numbers(part)
        is_number = ~np.isnan(found) & (takes_years | (form == "epoch") | (found > YEARS[1]))
        found = found[is_number]
        if form == "epoch":
            clocks[is_number] = self._since_1970(found)
            offsets[is_number] = np.timedelta64(0, "s")
        else:
            clocks[is_number] = (dates.of_digits if form == "digits" else dates.of_serials)(found)
        return clocks, offsets

    def _since_1970(self, found: NDArray) -> NDArray:
        """The moments that these numbers count from 1970.

        A number has the column's usual unit, unless only another unit makes sense of it.
        """
        counts = self.clues.epoch_units
        usual = max(dates.EPOCH_UNITS, key=counts.__getitem__)
        own = dates.epoch_units(found)
        in_usual = dates.of_epoch(found, usual)
        # A column that passes through 1970 has small numbers in its usual unit, and 0 among them.
        passes_1970 = self.clues.least_unfit < dates.LEAST_EPOCH * usual
        is_other = (own > 0) & (np.isnat(in_usual) | ((own < usual) & (not passes_1970)))
        moments = np.where(is_other, dates.of_epoch(found, np.maximum(own, 1)), in_usual)
        return np.where(passes_1970 | (np.abs(found) > 1), moments, NOT_A_TIME)

    def _in_its_order(self, written: WrittenDates) -> NDArray:
        """The clock times of these dates.

        An unclear date gets the column's order, or else is NaT.
        """
        clocks = np.fmin(written.day_first, written.month_first)
        for order, is_day_first in self.day_first.items():
            is_open = written.is_doubtful & (written.order == order)
            chosen = written.day_first if is_day_first else written.month_first
            clocks[is_open] = NOT_A_TIME if is_day_first is None else chosen[is_open]
        return clocks
