"""Conditions on the rows' metadata, in the form and with the meaning that pyarrow gives them."""

import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.source import Source
from dnmf._store.columns import comparable
from dnmf._store.metadata import Columns

_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MEMBERSHIPS = ("in", "not in")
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

    @cached_property
    def _wanted(self) -> set[Any]:
        values = self.value if self.operator in _MEMBERSHIPS else [self.value]
        return set(map(comparable, values))

    @cached_property
    def _kinds(self) -> set[str]:
        return {_kind_of(value) for value in self._wanted if value is not None}

    def holds(self, columns: Columns) -> NDArray:
        column = columns[self.column]
        condition = self
        if column.declared == "float32":  # whose 0.1 is above that of float64
            condition = replace(self, value=_in_float32(self.value))
        values = column.plain_values()
        return np.fromiter(map(cache(condition._holds_for), values), bool, len(values))

    def _holds_for(self, value: Any) -> bool:
        ours = comparable(value)
        if self.operator in _MEMBERSHIPS:
            self._check_kind(value, ours)
            return (ours in self._wanted) == (self.operator == "in")
        if ours is None:
            return False
        self._check_kind(value, ours)
        (wanted,) = self._wanted
        if _kind_of(ours) != _kind_of(wanted):  # both are text, and one of them reads as a date
            ours, wanted = value, self.value
        return _COMPARISONS[self.operator](ours, wanted)

    def _check_kind(self, value: Any, ours: Any) -> None:
        if ours is None or not self._kinds or _kind_of(ours) in self._kinds:
            return
        given = self.value if self.operator in _MEMBERSHIPS else [self.value]
        if not (isinstance(value, str) and any(isinstance(each, str) for each in given)):
            raise InputError(
                f"The filter {self} compares with {min(self._kinds)}, and that column holds "
                f"{_kind_of(ours)}, such as {value!r}. Give a value of that kind."
            )


def _in_float32(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_in_float32, value))
    return float(np.float32(value)) if isinstance(value, float) and abs(value) < 1e38 else value


def _kind_of(value: Any) -> str:
    if isinstance(value, Real | Decimal):
        return "numbers"
    return "dates" if isinstance(value, datetime) else "text"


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
    if name not in (*_COMPARISONS, *_MEMBERSHIPS):
        known = ", ".join([*_COMPARISONS, *_MEMBERSHIPS])
        raise InputError(f"Unknown operator {name!r} in filters. Choose one of: {known}.")
    is_list = isinstance(value, Collection) and not isinstance(value, str | bytes)
    if is_list != (name in _MEMBERSHIPS) or value is None:
        takes = "a list of values" if name in _MEMBERSHIPS else 'one value; "in" takes a list'
        raise InputError(f"In filters, {name!r} takes {takes}, not {value!r}.")
    return Condition(column, name, list(value) if is_list else value)


def passing(alternatives: list[list[Condition]], V: Source, among: NDArray | None) -> NDArray:
    """The positions of the rows that pass, of all or `among` some."""
    conditions = [condition for each in alternatives for condition in each]
    masks = []
    for columns in filter(None, V.metadata[0]() if V.metadata else ()):
        if unknown := [each.column for each in conditions if each.column not in columns]:
            raise InputError(
                f"filters names the column {unknown[0]!r}, which V's metadata lacks. It has: "
                f"{', '.join(map(repr, columns))}."
            )
        held = [np.all([each.holds(columns) for each in own], axis=0) for own in alternatives]
        masks.append(np.any(held, axis=0))
    if not masks:
        raise InputError(
            f"filters names the column {conditions[0].column!r}, and V has no metadata. Give an "
            "AnnData, or a store from vectorize(metadata=) or convert; or give a mask as rows."
        )
    mask = np.concatenate(masks)
    numbers = np.flatnonzero(mask) if among is None else among[mask[among]]
    if not len(numbers):
        rows = "row" if among is None else "row of those given as rows"
        raise InputError(
            f"No {rows} passes the filters ({', '.join(map(str, conditions))}), so the matrix "
            "would be empty. Check their values."
        )
    return numbers
