"""Conditions on the rows' metadata, in the form that pyarrow gives them.

A column is compared as numbers, dates, ranks or text, by what its values mean.
"""

import math
import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from functools import cached_property, partial, reduce
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._metadata import columns, dates, numbers
from dnmf._metadata.column_types import DATE, TEXT, spelled
from dnmf._metadata.date_reading import UnclearDatesError
from dnmf._metadata.names import composed
from dnmf._metadata.profiles import MOSTLY, NUMBER, ColumnReading, Profile
from dnmf._metadata.tables import Table, shares_of
from dnmf._row_sets import Numbers, RowSet

Test = Callable[[pa.Array], NDArray]  # tells which of some distinct values pass
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
MEMBERSHIPS = ("in", "not in")
_ORDERINGS = ("<", "<=", ">", ">=")
_YEAR_FIRST = re.compile(r"\d{4}(\D|$)")
_NUMBERS = Real, Decimal, np.bool_

_FORM = 'filters must be a list of (column, operator, value), such as [("year", ">=", 2000)]'


@dataclass(frozen=True)
class Condition:
    """One column of metadata against a value, or against a list of them."""

    column: str
    operator: str
    value: Any

    def __str__(self) -> str:
        value = self.value.isoformat() if isinstance(self.value, date) else repr(self.value)
        return f"{self.column} {self.operator} {value if len(value) < 80 else value[:79] + '…'}"

    @property
    def values(self) -> list[Any]:
        return self.value if self.operator in MEMBERSHIPS else [self.value]

    def compare(self, ours: NDArray, wanted: Sequence[Any]) -> NDArray:
        """Which of the column's values pass, once both sides are of one kind."""
        if self.operator in MEMBERSHIPS:
            known = {each.item() if isinstance(each, np.generic) else each for each in wanted}
            is_among = np.fromiter(map(known.__contains__, ours.tolist()), bool, len(ours))
            return is_among == (self.operator == "in")
        if not wanted:
            return np.full(len(ours), self.operator == "!=")
        return np.asarray(COMPARISONS[self.operator](ours, wanted[0]), bool)

    def refusal(self, problem: str) -> InputError:
        return InputError(f"The filter {self} {problem}")


class Comparison:
    """A condition on one table. The column and the values decide how they are compared.

    That is decided at once, and may read the column. It then travels to workers without its table.
    """

    def __init__(self, condition: Condition, table: Table, reading: ColumnReading) -> None:
        self._condition = condition
        self._table = table
        self.name = _find(condition.column, table)
        self._type = table.type_of(self.name)
        self._reading = reading
        self._is_ordering = condition.operator in _ORDERINGS
        self._is_negated = condition.operator in ("!=", "not in")
        given = columns.of_values(condition.values)
        self._texts = spelled(given.values).drop_null()
        self._has_missing = given.values.null_count > 0
        self._has_dates = DATE in given.type.kinds
        self._has_plain_dates = self._has_dates or bool(dates.parse(self._texts).is_date.any())
        self._numbers = [x for x in condition.values if isinstance(x, _NUMBERS) and x == x]
        self._test = self._chosen_test()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_table", "_reading")}

    @cached_property
    def _profile(self) -> Profile:
        reading = replace(self._reading, expects_dates=self._has_plain_dates)
        return reading.profile(self._table, self.name)

    def mask(self, table: Table, first: int, stop: int) -> NDArray:
        """Whether each row passes. A missing value passes only by being in a list, or not in it."""
        operator = self._condition.operator
        of_missing = operator in MEMBERSHIPS and self._has_missing == (operator == "in")
        masks = []
        for part in table.parts(self.name, first, stop):
            encoded = part.dictionary_encode()
            passes = np.append(self._test(encoded.dictionary), of_missing)
            masks.append(passes[encoded.indices.fill_null(-1).to_numpy()])
        return np.concatenate(masks)

    def _chosen_test(self) -> Test:
        if not len(self._texts) or not self._type.kinds:
            return lambda values: self._condition.compare(np.zeros(len(values)), [])
        if self._is_ordering and self._type.is_ordered and self._rank is not None:
            return self._of_ranks
        if self._asks_for_dates():
            try:
                return self._test_of_dates()
            except UnclearDatesError:
                if self._is_ordering or not self._as_dates.is_doubtful.all():
                    raise
                return self._of_text  # both sides leave the order open in the same way
        if self._numbers and not self._type.is_text:
            return self._of_numbers
        has_only_numbers = len(self._numbers) == len(self._texts)
        if has_only_numbers and self._profile.share_of(NUMBER) >= MOSTLY:
            self._warn_of_others(*self._profile.not_numbers(), "numbers")
            return self._of_spelled_numbers
        if not self._type.is_text or has_only_numbers or self._has_dates:
            raise self._other_kind()
        if self._is_ordering:
            self._check_the_alphabet()
        return self._of_text

    @cached_property
    def _as_dates(self) -> dates.WrittenDates:
        return dates.parse(self._texts, takes_guesses=True)

    def _asks_for_dates(self) -> bool:
        """Whether both sides are dates. Plain names and amounts are told without a profile."""
        if self._has_plain_dates:
            return 2 * self._profile.not_dates()[0] <= self._profile.rows.total()
        as_digits = dates.of_digits(numbers.floats_in(self._texts, "."))
        may_be_date = self._as_dates.is_date.any() or not np.isnat(as_digits).all()
        is_worth_a_look = may_be_date or (
            self._type.is_text and (self._is_ordering or self._numbers)
        )
        return bool(is_worth_a_look) and self._profile.is_plainly_dates

    def _other_kind(self) -> InputError:
        examples = self._profile.examples
        wanted = "numbers" if self._numbers else "dates" if self._has_dates else "text"
        held = "text" if self._type.is_text else "numbers"
        example = examples.get(TEXT, next(iter(examples.values()), None))
        remedy = "Give a value of that kind."
        if held == "text" and re.search(r"\d", str(example)):
            remedy = f"Write its values as plain {wanted}, or to match them as text, give text."
        return self._condition.refusal(
            f"compares with {wanted}, and that column holds {held}, such as {example!r}. {remedy}"
        )

    def _check_the_alphabet(self) -> None:
        """Refuse or warn, where the order of the alphabet is hardly what the filter means."""
        if self._type.is_ordered:
            known = ", ".join(map(repr, list(self._ranks)[:20]))
            raise self._condition.refusal(f"names none of the column's categories: {known}.")
        (bound,) = self._wanted_texts
        examples = self._profile.examples
        example = str(examples.get(TEXT, next(iter(examples.values()), "")))
        # What begins with its year has the order of time as text, too.
        if not re.search(r"\d", bound) or all(map(_YEAR_FIRST.match, (bound, example))):
            return
        if dates.parse(self._texts).is_date.all():
            raise self._condition.refusal(
                f"compares with a date, and that column holds values such as {example!r}, which "
                "dnmf cannot read as dates. Write them as 2024-03-01."
            )
        warn(
            f"The filter {self._condition} goes by the alphabet, in which 10 comes before 9. The "
            f"column holds text, such as {example!r}. For dates or amounts, write plain ones."
        )

    def _test_of_dates(self) -> Test:
        condition = self._condition
        reader = self._profile.date_reader
        bounds = reader.bounds(self._texts)
        is_date = ~np.isnat(bounds.clocks)
        if self._is_ordering and not is_date.all():
            raise condition.refusal(
                "compares dates with what is none. Give one such as 2024-03-01."
            )
        self._warn_of_others(*self._profile.not_dates(), "dates")
        is_coarser = self._profile.clues.has_days and (is_date & ~bounds.has_day).any()
        if is_coarser and condition.operator not in ("<", ">="):
            warn(
                f"In the filter {condition}, a year or a month stands only for its beginning. To "
                "take all of one, give >= for its beginning and < for that of the next."
            )
        # A value with a zone is a moment. One without is what the column's clock shows.
        has_zone = ~np.isnat(bounds.offsets)
        sides = [(reader.instants, (bounds.clocks - bounds.offsets)[is_date & has_zone])]
        sides += [(reader.clocks, bounds.clocks[is_date & ~has_zone])]

        def test(values: pa.Array) -> NDArray:
            answers = [
                condition.compare(read(values), list(wanted))
                for read, wanted in sides
                if len(wanted)
            ]
            if not self._is_ordering:  # a list may also name what is no date, such as "unknown"
                answers.append(self._of_text(spelled(values)))
            return np.all(answers, axis=0) if self._is_negated else np.any(answers, axis=0)

        return test

    def _warn_of_others(self, count: int, example: Any, wanted: str) -> None:
        if count and self._is_ordering:
            warn(
                f"{count:,} values of {self.name!r} are not {wanted}, such as {example!r}. "
                f"They do not pass the filter {self._condition}."
            )

    def _of_numbers(self, values: pa.Array) -> NDArray:
        ours = values.to_numpy(zero_copy_only=False)
        wanted = [_in_type(ours.dtype, number) for number in self._numbers]
        return self._condition.compare(ours.astype(float) if ours.dtype == bool else ours, wanted)

    def _of_spelled_numbers(self, values: pa.Array) -> NDArray:
        """Compare with every digit, since some text is numbers that are too wide for a float."""
        mark = self._profile.decimal_mark
        ours = np.array([numbers.exact_value(text, mark) for text in values.to_pylist()], object)
        is_number = np.array([each is not None for each in ours], bool)
        wanted = [Decimal(str(number * 1)) for number in self._numbers]
        passes = np.full(len(ours), self._is_negated)
        passes[is_number] = self._condition.compare(ours[is_number], wanted)
        return passes

    @cached_property
    def _wanted_texts(self) -> list[str]:
        return list(map(composed, self._texts.to_pylist()))

    def _of_text(self, values: pa.Array) -> NDArray:
        ours = np.array(list(map(composed, values.to_pylist())), object)
        return self._condition.compare(ours, self._wanted_texts)

    @cached_property
    def _ranks(self) -> dict[Any, int]:
        return {_as_category(each): k for k, each in enumerate(self._type.categories or ())}

    @property
    def _rank(self) -> int | None:
        """The place of the condition's value among the column's categories."""
        (value,) = self._wanted_texts if self._type.is_text or not self._numbers else self._numbers
        return self._ranks.get(value)

    def _of_ranks(self, values: pa.Array) -> NDArray:
        ours = [self._ranks.get(_as_category(each), np.nan) for each in values.to_pylist()]
        return self._condition.compare(np.array(ours), [self._rank])


def _as_category(value: Any) -> Any:
    return composed(value) if isinstance(value, str) else value


def _in_type(dtype: np.dtype, number: Any) -> Any:
    """A number as a column of this type holds it, since float32 has a 0.1 of its own."""
    number = number.item() if isinstance(number, np.generic) else number
    if dtype.kind == "f":
        fits = dtype == np.float32 and abs(number) < 1e38
        return float(np.float32(float(number))) if fits else np.float64(number)
    return int(number) if math.isfinite(number) and number == int(number) else float(number)


def _find(wanted: str, table: Table) -> str:
    if not table.names:
        raise InputError(
            f"filters names the column {wanted!r}, and V has no metadata. Give an AnnData, or a "
            "store from vectorize(metadata=) or convert; or give a mask as rows."
        )
    return table.find(wanted)


def check_filters(filters: Sequence[Any]) -> list[list[Condition]]:
    """The alternatives, each a list of conditions that must all hold."""
    if not isinstance(filters, list | tuple):
        raise InputError(f"{_FORM}, not {type(filters).__name__}.")
    if not filters:
        return []
    if _is_condition(filters):
        filters = [filters]
    alternatives = [filters] if _is_condition(filters[0]) else filters
    if not all(isinstance(each, list | tuple) and each for each in alternatives):
        raise InputError(f"{_FORM}, or a list of such lists.")
    return [list(map(_check_condition, each)) for each in alternatives]


def _is_condition(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) == 3 and isinstance(given[0], str)


def _check_condition(given: Any) -> Condition:
    if not _is_condition(given):
        raise InputError(f"{_FORM}, and {given!r} is none.")
    column, name, value = given
    if name not in (*COMPARISONS, *MEMBERSHIPS):
        known = ", ".join([*COMPARISONS, *MEMBERSHIPS])
        raise InputError(f"Unknown operator {name!r} in filters. Choose one of: {known}.")
    is_list = isinstance(value, Collection) and not isinstance(value, str | bytes)
    if is_list != (name in MEMBERSHIPS) or value is None:
        takes = "a list of values" if name in MEMBERSHIPS else 'one value; "in" takes a list'
        raise InputError(f"In filters, {name!r} takes {takes}, not {value!r}.")
    return Condition(column, name, list(value) if is_list else value)


def _passing_in(comparisons: list[list[Comparison]], share: tuple[Table, int, int]) -> RowSet:
    masks = (reduce(operator.and_, (each.mask(*share) for each in own)) for own in comparisons)
    return RowSet.of_mask(reduce(operator.or_, masks))


def passing(
    alternatives: list[list[Condition]], table: Table, among: NDArray | None, reading: ColumnReading
) -> Numbers:
    """The positions of the rows that pass, of all or `among` some. Only bits leave the workers."""
    comparisons = [[Comparison(each, table, reading) for each in own] for own in alternatives]
    workers = reading.workers_for(table)
    shares = shares_of(table, {each.name for own in comparisons for each in own}, workers)
    passed = RowSet.joined(
        list(workers.map(partial(_passing_in, comparisons), shares, name="test"))
    )
    conditions = [condition for each in alternatives for condition in each]
    positions = passed if among is None else among[np.isin(among, passed)]
    if not len(positions):
        rows = "row" if among is None else "row of those given as rows"
        raise InputError(
            f"No {rows} passes the filters ({', '.join(map(str, conditions))}), so the matrix "
            "would be empty. Check their values."
        )
    return positions
