"""The topics' mean shares by a column of metadata. W and the metadata are read in parts."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._api.topics.fitted_matrix import Reading, open_fitted
from dnmf._api.topics.groups import ByBin, ByValue, Grouping, named_by
from dnmf._api.topics.shares import Slab, read_shares, sizes_of
from dnmf._api.topics.values import Profile
from dnmf._checks import optional
from dnmf._errors import InputError, warn
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._sources.objects import is_instance
from dnmf._store.arrays import NAMES_PER_CHUNK
from dnmf._store.columns import Column
from dnmf._store.labels import axis_of, is_numbered
from dnmf._store.metadata import Columns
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
        is_category = isinstance(self.grouping, ByValue) and bool(self.grouping.categories)
        return len(known) > 2 and not is_category and not any(isinstance(x, str) for x in known)

    def to_pandas(self, components: Any) -> Any:
        pd = optional("pandas", "tables")
        index = self.grouping.index(pd, self.keys).rename(self.column)
        return pd.DataFrame(self.shares, index, components)


def prevalence(result: Any, by: Any, freq: Any, reading: Reading) -> Prevalence:
    sizes = sizes_of(result.H, result.settings)
    if not isinstance(by, str):
        if reading.V is not None:
            raise InputError("by holds the values themselves, so V is not read. Leave V out.")
        name, column = _given_column(by, result)
        return _of_column(name, partial(_in_parts, name, column), freq, result.W, sizes)
    with open_fitted(result, reading) as V:
        check_columns([by], V.metadata_names)
        V.confirm()
        return _of_column(by, partial(V.metadata, [by]), freq, V.W, sizes)


def check_columns(wanted: Iterable[str], known: Collection[str]) -> None:
    for name in wanted:
        if not known:
            raise InputError(
                f"V has no metadata, and so no column {name!r}. Keep it with vectorize(metadata=) "
                "(--metadata), or give an AnnData that has it as V (--matrix)."
            )
        if name not in known:
            raise InputError(
                f"V's metadata has no column {name!r}. It has: {', '.join(map(repr, known))}."
            )


def _of_column(
    name: str, read: Callable[[], Iterator[Columns]], freq: Any, W: Array, sizes: NDArray
) -> Prevalence:
    profile = Profile()
    for columns in read():
        profile.add(columns[name])
    sums = GroupSums({name: grouping_for(name, profile, freq)}, read(), len(sizes))
    read_shares(W, sizes, sums)
    return sums.prevalences()[0]


def grouping_for(name: str, profile: Profile, freq: Any) -> Grouping:
    """The groups that a caller's `freq` means for this column."""
    if freq is None:
        return ByValue(tuple(profile.categories), are_dates=profile.share_of("date") == 1)
    grouping = named_by(freq)
    if isinstance(grouping, ByBin):
        _check_kind(name, profile, "number", freq, 'Give dates a period, such as freq="Y"')
        return grouping.of(profile)
    is_in_years = grouping.unit == "Y" and profile.holds_years
    remedy = "Give numbers a bin's width, such as freq=10"
    _check_kind(name, profile, "number" if is_in_years else "date", freq, remedy)
    return grouping


def _check_kind(name: str, profile: Profile, kind: str, freq: Any, remedy: str) -> None:
    others = [each for each in profile.least if each != kind]
    if not others:
        return
    example = str(profile.least[others[0]])[:80]
    wanted = "ISO dates" if kind == "date" else "numbers"
    if not profile.rows[kind]:
        raise InputError(
            f"freq={freq!r} is for {wanted}, and the column {name!r} holds values such as "
            f"{example!r}. {remedy}, or leave freq out."
        )
    count = profile.rows.total() - profile.rows[kind]
    warn(
        f"{count:,} values of {name!r} are not {wanted}, such as {example!r}. "
        "They count as missing."
    )


class GroupSums:
    """Sums the shares in the groups of some columns. Their values are read as W's rows come."""

    def __init__(self, groupings: dict[str, Grouping], metadata: Iterator[Columns], r: int) -> None:
        self._columns = [_GroupsOfAColumn(name, own, r) for name, own in groupings.items()]
        self._metadata = metadata
        self._waiting = np.empty((len(groupings), 0), np.int64)  # the groups of the next rows

    def add(self, slab: Slab) -> None:
        height = len(slab.rows)
        while self._columns and self._waiting.shape[1] < height:
            values = next(self._metadata)
            more = [column.groups_of(values[column.name]) for column in self._columns]
            self._waiting = np.hstack([self._waiting, more])
        for column, groups in zip(self._columns, self._waiting[:, :height], strict=True):
            column.add(groups, slab)
        self._waiting = self._waiting[:, height:]

    def prevalences(self) -> list[Prevalence]:
        return [column.prevalence() for column in self._columns]


class _GroupsOfAColumn:
    """The sums of one column's groups. A row that has no topic at all counts in no mean."""

    def __init__(self, name: str, grouping: Grouping, r: int) -> None:
        self.name = name
        self._grouping = grouping
        self._numbers: dict[Any, int] = {}  # of the groups, by their keys
        self._shares = np.zeros((0, r))
        self._counts = np.zeros((0, 2))  # of the rows that have a topic, and of all

    def groups_of(self, column: Column) -> NDArray:
        """The number of each value's group."""
        numbers = self._numbers
        number_of = cache(lambda value: numbers.setdefault(self._grouping.key(value), len(numbers)))
        values = self._grouping.coarse_values(column)
        groups = np.fromiter(map(number_of, values), np.int64, len(values))
        most = _MOST_CELLS // self._shares.shape[1]
        if len(numbers) > most:
            raise InputError(
                f"The column {self.name!r} makes over {most:,} groups. Give freq, to take its "
                "values together in periods or bins."
            )
        if more := len(numbers) - len(self._shares):
            self._shares = np.pad(self._shares, ((0, more), (0, 0)))
            self._counts = np.pad(self._counts, ((0, more), (0, 0)))
        return groups

    def add(self, groups: NDArray, slab: Slab) -> None:
        present, places = np.unique(groups, return_inverse=True)
        ones = np.ones(len(groups))
        members = sp.csc_array((ones, places, np.arange(len(groups) + 1)))
        self._shares[present] += members @ slab.shares
        self._counts[present] += members @ np.column_stack([slab.has_topics, ones])

    def prevalence(self) -> Prevalence:
        keys = self._grouping.in_order(key for key in self._numbers if key is not None)
        keys += [None] * (None in self._numbers)
        order = [self._numbers[key] for key in keys]
        counted, rows = self._counts[order].T
        with np.errstate(invalid="ignore"):
            means = self._shares[order] / counted[:, None]
        return Prevalence(self.name, self._grouping, keys, means, rows.astype(int))


def _given_column(by: Any, result: Any) -> tuple[str, Column]:
    """A value for each of the result's rows. A labelled series is matched by its labels."""
    if is_instance(by, "xarray", "DataArray") and by.ndim == 1:
        by = by.to_series()
    names, labels = None, None
    if is_instance(by, "pandas", "Series"):
        column = Column.of_series(by)
        names, labels = axis_of(by.index)
    elif isinstance(by, Collection) and np.ndim(by) == 1:  # type: ignore[arg-type]
        column = Column(list(by))
    else:
        raise InputError(
            "by must be the name of a column of metadata, or hold a value for each row, not "
            f"{type(by).__name__}."
        )
    n = result.W.shape[0]
    fitted = LabelledAxis("the result", "row", n, result.row_names, is_numbered(result._labels[0]))
    given = LabelledAxis("by", "row", len(column.values), names, is_numbered(labels))
    positions = align(fitted, given, needs_all=True)
    column = column if positions is None else column.take(positions)
    name = getattr(by, "name", None)
    return "group" if name is None else name, column


def _in_parts(name: str, column: Column) -> Iterator[Columns]:
    for first in range(0, len(column.values), NAMES_PER_CHUNK):
        yield {name: replace(column, values=column.values[first : first + NAMES_PER_CHUNK])}
