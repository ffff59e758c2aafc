"""Conditions on the rows' metadata, in the form that pyarrow gives them."""

import operator
from collections.abc import Collection, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._api.prepare.comparisons import COMPARISONS, MEMBERSHIPS, Comparison, Condition
from dnmf._errors import InputError
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.tables import Table

_FORM = 'filters must be a list of (column, operator, value), such as [("year", ">=", 2000)]'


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


def passing(
    alternatives: list[list[Condition]], table: Table, among: NDArray | None, settings: DateSettings
) -> NDArray:
    """The positions of the rows that pass, of all or `among` some."""
    comparisons = [[Comparison(each, table, settings) for each in own] for own in alternatives]
    mask = reduce(
        operator.or_, (reduce(operator.and_, map(Comparison.mask, own)) for own in comparisons)
    )
    conditions = [condition for each in alternatives for condition in each]
    positions = np.flatnonzero(mask) if among is None else among[mask[among]]
    if not len(positions):
        rows = "row" if among is None else "row of those given as rows"
        raise InputError(
            f"No {rows} passes the filters ({', '.join(map(str, conditions))}), so the matrix "
            "would be empty. Check their values."
        )
    return positions
