"""One condition on a column of metadata, compared as numbers, dates, ranks or text."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._metadata import columns, dates, numbers
from dnmf._metadata.column_types import DATE, TEXT, spelled
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.names import composed
from dnmf._metadata.profiles import MOSTLY, NUMBER, Profile, UnclearDatesError
from dnmf._metadata.tables import Table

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
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBERS = Real, Decimal, np.bool_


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
    """A condition on one table. The column and the values decide how they are compared."""

    def __init__(self, condition: Condition, table: Table, settings: DateSettings) -> None:
        self._condition = condition
        self._table = table
        self._name = _find(condition.column, table)
        self._type = table.type_of(self._name)
        self._settings = settings
        self._is_ordering = condition.operator in _ORDERINGS
        self._is_negated = condition.operator in ("!=", "not in")
        given = columns.of_values(condition.values)
        self._texts = spelled(given.values).drop_null()
        self._has_missing = given.values.null_count > 0
        self._has_dates = DATE in given.type.kinds
        self._numbers = [x for x in condition.values if isinstance(x, _NUMBERS) and x == x]

    @cached_property
    def _profile(self) -> Profile:
        return Profile(self._table, self._name, self._settings)

    def mask(self) -> NDArray:
        """Whether each row passes. A missing value passes only by being in a list, or not in it."""
        test = self._test()
        operator = self._condition.operator
        of_missing = operator in MEMBERSHIPS and self._has_missing == (operator == "in")
        masks = []
        for part in self._table.parts(self._name):
            encoded = part.dictionary_encode()
            passes = np.append(test(encoded.dictionary), of_missing)
            masks.append(passes[encoded.indices.fill_null(-1).to_numpy()])
        return np.concatenate(masks)

    def _test(self) -> Test:
        if not len(self._texts) or not self._type.kinds:
            return lambda values: self._condition.compare(np.zeros(len(values)), [])
        if self._numbers and not self._type.is_text:
            return self._of_numbers
        if self._is_ordering and self._type.is_ordered and self._type.kind == TEXT:
            if self._wanted_texts[0] in self._ranks:
                return self._of_ranks
            if not self._profile.share_of(DATE):
                known = ", ".join(map(repr, list(self._ranks)[:20]))
                raise self._condition.refusal(f"names none of the column's categories: {known}.")
        if self._type.is_text and not self._needs_meaning:
            return self._of_text
        return self._test_by_meaning()

    @property
    def _needs_meaning(self) -> bool:
        """Whether text may have to be read as dates or numbers. Plain names need not."""
        is_date = dates.parse(self._texts).is_date.any()
        return bool(self._is_ordering or is_date or len(self._numbers) == len(self._texts))

    def _test_by_meaning(self) -> Test:
        profile = self._profile
        spells_dates = dates.parse(self._texts).is_date
        others, example = profile.not_dates()
        are_dates = 2 * others <= profile.rows.total()
        if are_dates and (profile.rows[DATE] or spells_dates.any()):
            try:
                return self._test_of_dates(others, example)
            except UnclearDatesError:
                if self._is_ordering or not dates.parse(self._texts).is_doubtful.all():
                    raise
                return self._of_text  # both sides leave the order open in the same way
        has_only_numbers = len(self._numbers) == len(self._texts)
        if self._type.is_text and has_only_numbers and profile.share_of(NUMBER) >= MOSTLY:
            self._warn_of_others(*profile.not_numbers(), "numbers")
            return self._of_spelled_numbers
        if not self._type.is_text or has_only_numbers or self._has_dates:
            wanted = "numbers" if self._numbers else "dates" if self._has_dates else "text"
            example = profile.examples.get(TEXT, next(iter(profile.examples.values()), None))
            raise self._condition.refusal(
                f"compares with {wanted}, and that column holds "
                f"{'text' if self._type.is_text else 'numbers'}, such as {example!r}. "
                "Give a value of that kind."
            )
        bound = self._wanted_texts[0]
        is_date = spells_dates[0] and re.search(r"\d{4}", bound)  # and no version, as 10.11.12 is
        # What begins with an ISO date has the order of time as text, too.
        is_in_order = _ISO_DAY.match(str(example)) and _ISO_DAY.match(f"{bound}-01")
        if self._is_ordering and is_date and not is_in_order:
            raise self._condition.refusal(
                f"compares with a date, and that column holds values such as {example!r}, which "
                "dnmf cannot read as dates. Write them as 2024-03-01."
            )
        return self._of_text

    def _test_of_dates(self, others: int, example: Any) -> Test:
        condition = self._condition
        reader = self._profile.date_reader
        clocks, offsets = reader.of_bounds(self._texts)
        is_date = ~np.isnat(clocks)
        if self._is_ordering and not is_date.all():
            raise condition.refusal(
                "compares dates with what is none. Give one such as 2024-03-01."
            )
        self._warn_of_others(others, example, "dates")
        # A value with a zone is a moment. One without is what the column's clock shows.
        has_zone = ~np.isnat(offsets)
        sides = [(reader.instants, (clocks - offsets)[is_date & has_zone])]
        sides += [(reader.clocks, clocks[is_date & ~has_zone])]

        def test(values: pa.Array) -> NDArray:
            answers = [
                condition.compare(read(values), list(wanted))
                for read, wanted in sides
                if len(wanted)
            ]
            if not self._is_ordering and self._type.is_text:
                answers.append(self._of_text(values))
            return np.all(answers, axis=0) if self._is_negated else np.any(answers, axis=0)

        return test

    def _warn_of_others(self, count: int, example: Any, wanted: str) -> None:
        if count and self._is_ordering:
            warn(
                f"{count:,} values of {self._name!r} are not {wanted}, such as {example!r}. "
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
    def _ranks(self) -> dict[str, int]:
        return {composed(str(each)): k for k, each in enumerate(self._type.categories or ())}

    def _of_ranks(self, values: pa.Array) -> NDArray:
        ours = np.array([self._ranks.get(composed(each), np.nan) for each in values.to_pylist()])
        return self._condition.compare(ours, [self._ranks[self._wanted_texts[0]]])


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
