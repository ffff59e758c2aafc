"""The topics' mean shares by a column of metadata. W and the metadata are read in parts."""

from collections.abc import Collection, Iterable
from copy import copy
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._errors import InputError, warn
from dnmf._inputs.objects import is_instance
from dnmf._kernels.leading import add_to_groups
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.leaders import Ranking
from dnmf._metadata import columns
from dnmf._metadata.date_reading import UnclearDatesError
from dnmf._metadata.profiles import DATE, TEXT, ColumnReading, Profile
from dnmf._metadata.tables import ChosenRows, ColumnsInMemory, Table
from dnmf._results.record import Factorization
from dnmf._store.crew import Crew
from dnmf._store.labels import axis_of, is_numbered
from dnmf._topics.fitted_matrix import FittedMatrix, MatrixArguments, open_fitted
from dnmf._topics.groups import (
    ByBin,
    ByMoment,
    ByPeriod,
    ByValue,
    Grouping,
    Period,
    is_period,
    named_by,
)
from dnmf._topics.shares import Share, ShareScale, Slab, sum_over_rows
from dnmf._types import Array

_MOST_CELLS = 1 << 26  # of groups × topics


@dataclass(frozen=True)
class Prevalence:
    """Each topic's share in each group of one column. The missing values come last, as None."""

    column: str
    grouping: Grouping
    keys: list[Any]
    shares: NDArray  # groups × topics
    rows: NDArray  # how many each group has
    # If they were asked for, the heaviest rows and their entries of W, as groups × topics × k.
    leaders: tuple[NDArray, NDArray]

    def ranking(self, group: int, topic: int) -> Ranking:
        rows, weights = (each[group, topic] for each in self.leaders)
        return rows[weights > 0], weights[weights > 0]

    @property
    def labels(self) -> list[str]:
        return ["missing" if key is None else self.grouping.label(key) for key in self.keys]

    @property
    def cells(self) -> list[Any]:
        """The keys for a table, where one column has one type."""
        kinds = {type(key) for key in self.keys if key is not None}
        if len(kinds) == 1 and datetime not in kinds:
            return self.keys
        return [None if key is None else self.grouping.label(key) for key in self.keys]

    @property
    def has_a_scale(self) -> bool:
        """Whether the groups lie along a line: of time, or of a number."""
        known = [key for key in self.keys if key is not None]
        is_category = isinstance(self.grouping, ByValue) and bool(
            self.grouping.profile.type.categories
        )
        return len(known) > 2 and not is_category and not any(isinstance(x, str) for x in known)

    @property
    def index(self) -> Any:
        """The keys as a pandas index."""
        return self.grouping.index(optional("pandas", "tables"), self.keys).rename(self.column)

    def to_pandas(self, components: Any) -> Any:
        return optional("pandas", "tables").DataFrame(self.shares, self.index, components)


@dataclass(frozen=True)
class GroupedRows:
    """W's rows in the groups of one column."""

    title: Any
    profile: Profile
    grouping: Grouping

    @classmethod
    def of(
        cls,
        result: Factorization,
        by: Any,
        freq: Any,
        reading: MatrixArguments,
        V: FittedMatrix | None,
    ) -> Self:
        """`by` names a column of V's metadata, or has a value for each of the result's rows."""
        columns = ColumnReading(
            reading.dates_for(result), reading.crew.for_reading, expects_dates=is_period(freq)
        )
        if isinstance(by, str):
            assert V
            name = V.metadata.find(by)
            V.confirm()
            profile = columns.profile(V.metadata, name)
            return cls(by, profile, grouping_for(profile, freq))
        table, originals = _given_column(by, result)
        if V and V.is_reordered:
            table = ChosenRows(table, V.in_result(np.arange(len(V.W))))
        profile = columns.profile(table, table.names[0])
        grouping = grouping_for(profile, freq)
        if isinstance(grouping, ByValue):
            grouping = replace(grouping, originals=originals)
        title = getattr(by, "name", None)
        return cls("group" if title is None else title, profile, grouping)

    def summed(self, W: Array, scale: ShareScale, crew: Crew, leading: int = 0) -> Prevalence:
        begin = partial(GroupSums, self.profile.name, self.grouping, leading)
        (sums,) = sum_over_rows(W, scale, [begin], crew, self.profile.table)
        return sums.prevalence(self.title, self.grouping)


def prevalence(result: Factorization, by: Any, freq: Any, reading: MatrixArguments) -> Prevalence:
    scale = ShareScale.of(result)
    with reading.at_work("prevalence") as reading:
        if not isinstance(by, str):
            if reading.V is not None:
                raise InputError("by holds the values themselves, so V is not read. Leave V out.")
            groups = GroupedRows.of(result, by, freq, reading, None)
            return groups.summed(result.W, scale, reading.crew)
        with open_fitted(result, reading) as V:
            return GroupedRows.of(result, by, freq, reading, V).summed(V.W, scale, reading.crew)


def grouping_for(profile: Profile, freq: Any) -> Grouping:
    """The groups that a caller's `freq` means for this column."""
    if freq is None:
        return _by_each_value(profile)
    unit = named_by(freq)
    if not isinstance(unit, Period):
        _tell_of_others(
            profile, profile.not_numbers(), "numbers", freq, 'Give dates a period, such as freq="Y"'
        )
        return ByBin(profile, unit)
    wanted = "numbers" if profile.holds_years and unit.unit == "Y" else "dates"
    remedy = "Give numbers a bin's width, such as freq=10"
    if profile.rows[TEXT]:
        remedy = "That is no spelling that dnmf knows. Write them as 2024-03-01"
    _tell_of_others(profile, profile.not_dates(unit.unit == "Y"), wanted, freq, remedy)
    return ByPeriod(profile.date_reader, unit)


def _by_each_value(profile: Profile) -> Grouping:
    if not profile.rows[DATE]:
        return ByValue(profile)
    try:
        reader = profile.date_reader
    except UnclearDatesError as error:
        warn(f"{error} Until then its values are grouped and ordered as text.")
        return ByValue(profile)
    if profile.share_of(DATE) < 1:
        return ByValue(profile)
    if profile.type.is_ordered:
        clocks = reader.clocks(columns.of_values(profile.type.categories or ()).typed)
        if (clocks[1:] < clocks[:-1]).any():  # its own order is not that of time
            return ByValue(profile)
    return ByPeriod(reader, Period("Q")) if profile.clues.are_quarters else ByMoment(reader)


def _tell_of_others(
    profile: Profile, others: tuple[int, Any], wanted: str, freq: Any, remedy: str
) -> None:
    """Warn of the values that `freq` cannot take. Refuse a column that has only such values."""
    count, example = others[0], str(others[1])[:80]
    if count and count == profile.rows.total():
        raise InputError(
            f"freq={freq!r} is for {wanted}, and the column {profile.name!r} holds values such as "
            f"{example!r}. {remedy}, or leave freq out."
        )
    if count:
        warn(
            f"{count:,} values of {profile.name!r} are not {wanted} that freq={freq!r} can take, "
            f"such as {example!r}. They count as missing."
        )


class GroupSums:
    """Sums the shares in the groups of one column, whose values are read as W's rows come.

    It also keeps so many `leading` rows of each topic in each group.
    """

    def __init__(self, name: str, grouping: Grouping, leading: int, share: Share) -> None:
        assert share.table
        self._name = name
        self._keyed = map(grouping.keys_of, share.table.parts(name, share.first, share.stop))
        self._waiting = np.empty(0, np.int64)  # the groups of the next rows
        self._numbers: dict[Any, int] = {}  # of the groups, by their keys
        self._shares = np.zeros((0, share.W.shape[1]))
        self._counts = np.zeros((0, 2))  # of the rows that have a topic, and of all
        self._rows = np.zeros((0, share.W.shape[1], leading), np.int64)
        self._weights = np.zeros(self._rows.shape, share.W.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_keyed"}

    def _groups_of(self, keys: Iterable[Any]) -> NDArray:
        """The number of each key's group. The sums get room for new ones."""
        numbers = self._numbers
        groups = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
        _, r, leading = self._rows.shape
        most = _MOST_CELLS // (r * (1 + leading))
        if len(numbers) > most:
            raise InputError(
                f"The column {self._name!r} makes over {most:,} groups. Give freq, to take its "
                "values together in periods or bins."
            )
        if more := len(numbers) - len(self._shares):
            self._shares = np.pad(self._shares, ((0, more), (0, 0)))
            self._counts = np.pad(self._counts, ((0, more), (0, 0)))
            self._rows = np.pad(self._rows, ((0, more), (0, 0), (0, 0)))
            self._weights = np.pad(self._weights, ((0, more), (0, 0), (0, 0)))
        return groups

    def add(self, slab: Slab) -> None:
        while len(self._waiting) < len(slab.rows):
            keys, places = next(self._keyed)
            self._waiting = np.concatenate([self._waiting, self._groups_of(keys)[places]])
        groups, self._waiting = np.split(self._waiting, [len(slab.rows)])
        present, places = np.unique(groups, return_inverse=True)
        ones = np.ones(len(groups))
        members = sp.csc_array((ones, places, np.arange(len(groups) + 1)))
        self._shares[present] += members @ slab.shares
        self._counts[present] += members @ np.column_stack([slab.has_topics, ones])
        if self._rows.size:
            rows = np.require(slab.rows, requirements=["C", "W"])
            add_to_groups(rows, slab.first, groups, self._rows, self._weights)

    def __or__(self, later: "GroupSums") -> Self:
        both = copy(self)
        both._numbers = dict(self._numbers)
        both._shares = self._shares.copy()
        both._counts = self._counts.copy()
        both._rows = self._rows.copy()
        both._weights = self._weights.copy()
        groups = both._groups_of(later._numbers)
        rows = np.concatenate([both._rows[groups], later._rows], axis=2)
        weights = np.concatenate([both._weights[groups], later._weights], axis=2)
        heaviest = np.argsort(-weights, kind="stable")[:, :, : self._rows.shape[2]]
        both._rows[groups] = np.take_along_axis(rows, heaviest, axis=2)
        both._weights[groups] = np.take_along_axis(weights, heaviest, axis=2)
        both._shares[groups] += later._shares
        both._counts[groups] += later._counts
        return both

    def prevalence(self, title: Any, grouping: Grouping) -> Prevalence:
        keys = grouping.in_order([key for key in self._numbers if key is not None])
        keys += [None] * (None in self._numbers)
        order = [self._numbers[key] for key in keys]
        counted, rows = self._counts[order].T
        with np.errstate(invalid="ignore"):
            means = self._shares[order] / counted[:, None]
        leaders = self._rows[order], self._weights[order]
        return Prevalence(title, grouping, keys, means, rows.astype(int), leaders)


def _given_column(by: Any, result: Factorization) -> tuple[Table, dict[str, Any]]:
    """A value for each of the result's rows. A labelled series is matched by its labels.

    Numbers among text become text, so they are also given by their spelling.
    """
    if is_instance(by, "xarray", "DataArray") and by.ndim == 1:
        by = by.to_series()
    if not isinstance(by, Collection) or np.ndim(by) != 1:  # type: ignore[arg-type]
        raise InputError(
            "by must be the name of a column of metadata, or hold a value for each row, not "
            f"{type(by).__name__}."
        )
    values: Any = by
    is_typed = hasattr(getattr(by, "dtype", None), "kind")
    column = columns.of_array(values) if is_typed else columns.of_values(list(values))
    is_mixed = column.type.is_text and len(column.type.kinds) > 1
    originals = {str(each): each for each in values if isinstance(each, Real)} if is_mixed else {}

    names, labels = axis_of(values.index if is_instance(by, "pandas", "Series") else None)
    n = result.W.shape[0]
    fitted = LabelledAxis("the result", "row", n, result.row_names, is_numbered(result.labels[0]))
    given = LabelledAxis("by", "row", len(column), names, is_numbered(labels))
    positions = align(fitted, given, needs_all=True)
    name = getattr(by, "name", None)
    table = ColumnsInMemory({"group" if name is None else str(name): column}, len(column))
    return table if positions is None else ChosenRows(table, positions), originals
