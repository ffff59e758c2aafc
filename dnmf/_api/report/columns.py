"""Which columns of metadata a report shows, and in what groups."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np

from dnmf._api.report.options import ReportOptions
from dnmf._api.topics.groups import ByBin, ByPeriod, ByValue, Grouping, Profile
from dnmf._api.topics.prevalence import Prevalence
from dnmf._display.report import SHARE_UNIT, ShownGrouping, shortened
from dnmf._errors import InputError
from dnmf._store.metadata import EXCERPT

_MOST_COLUMNS = 12  # unless the caller names them
_MOST_POINTS = 250  # in time
_MOST_BINS = 30  # of any other number
_MOST_GROUPS = 100
_MOST_CELLS = 100_000  # of one column: topics × groups
_ROWS_FOR_A_POINT = 20  # on average, or a line would show mostly chance
_MOSTLY = 0.9  # of a column's values
_YEARS = 1000, 2200
_PERIODS = [
    *map(ByPeriod, ("D", "W", "M", "Q", "Y")),
    *(ByPeriod("Y", count) for count in (2, 5, 10, 20, 50, 100, 1000)),
]


def columns_to_show(known: list[str], asked: Sequence[str] | None) -> list[str]:
    """Those whose values stand beside a document."""
    names = dict.fromkeys([*(asked or ()), *known])
    names.pop(EXCERPT, None)
    return list(islice(names, _MOST_COLUMNS))


def choose_groupings(
    profiles: dict[str, Profile], n: int, r: int, options: ReportOptions
) -> dict[str, Grouping]:
    """The groups of each column that divides the rows. Time comes first, and categories next."""
    room = max(_MOST_CELLS // r, _MOST_BINS)
    points = min(_MOST_POINTS, room, max(n // _ROWS_FOR_A_POINT, _MOST_BINS))
    period = ByPeriod.named(options.freq) if options.freq else None
    if period and not any(map(_is_time, profiles.values())):
        raise InputError("freq is for a column of dates, and the report has none. Leave it out.")

    chosen: dict[str, Grouping] = {}
    for name in sorted(profiles, key=lambda x: (not _is_time(profiles[x]), _is_scale(profiles[x]))):
        profile = profiles[name]
        if profile.counts is not None and len(profile.counts) < 2 and not options.by:
            continue
        if profile.share_of("date") >= _MOSTLY:
            chosen[name] = period or _period_for(profile, points)
        elif _is_time(profile):
            by_years = period and period.unit == "Y" and ByBin(period.count, is_of_integers=True)
            chosen[name] = by_years or _bins_for(profile, points)
        elif _is_scale(profile):
            chosen[name] = _bins_for(profile, _MOST_BINS)
        elif grouping := _values_for(profile, min(room, _MOST_GROUPS), bool(options.by)):
            chosen[name] = grouping
        elif options.by:
            raise InputError(f"The column {name!r} has too many values to show. Choose another.")
    return chosen if options.by else dict(islice(chosen.items(), _MOST_COLUMNS))


def _holds_numbers(profile: Profile) -> bool:
    is_numeric = profile.share_of("number") >= _MOSTLY and "number" in profile.least
    return is_numeric and not profile.categories


def _is_time(profile: Profile) -> bool:
    if not _holds_numbers(profile) or profile.has_fractions:
        return profile.share_of("date") >= _MOSTLY
    return _YEARS[0] <= profile.least["number"] <= profile.most["number"] <= _YEARS[1]


def _is_scale(profile: Profile) -> bool:
    """Whether these are numbers of which there are too many for each to be a group."""
    return _holds_numbers(profile) and (profile.counts is None or len(profile.counts) > _MOST_BINS)


def _period_for(profile: Profile, points: int) -> ByPeriod:
    """The shortest periods of which few enough hold a row."""
    has_times = profile.least["date"].time() != profile.most["date"].time()
    if has_times and 24 * len(profile.days) <= max(points, 48):
        return ByPeriod("h")
    return next(x for x in _PERIODS if len(set(map(x.key, profile.days))) <= points)


def _bins_for(profile: Profile, points: int) -> ByBin:
    """The narrowest bins of a round width of which there are few enough."""
    least = (profile.most["number"] / points - profile.least["number"] / points) or 1
    power = 10.0 ** math.floor(math.log10(least))
    width = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    if width < 1 and profile.has_fractions:
        return ByBin(width)
    return ByBin(max(round(width), 1), is_of_integers=not profile.has_fractions)


def _values_for(profile: Profile, most: int, is_asked_for: bool) -> ByValue | None:
    """The most common values. None if they are rare, as titles and addresses are."""
    if profile.counts is None:
        return None
    common = dict(profile.counts.most_common(most))
    rows = sum(common.values())
    if not is_asked_for and (rows < 2 * len(common) or rows < profile.rows.total() / 5):
        return None
    return ByValue(tuple(profile.categories), named=common)


def shown_grouping(found: Prevalence, profile: Profile) -> ShownGrouping:
    is_a_line = isinstance(found.grouping, ByPeriod | ByBin)
    shares = np.where(np.isnan(found.shares), -1, np.rint(found.shares / SHARE_UNIT))
    return ShownGrouping(
        column=shortened(found.column),
        is_time=is_a_line and _is_time(profile),
        is_dated=isinstance(found.grouping, ByPeriod),
        is_ordered=is_a_line or profile.is_ordered or _holds_numbers(profile),
        labels=list(map(shortened, found.labels)),
        positions=[_position(key) for key in found.keys if key is not None] if is_a_line else None,
        rows=found.rows.tolist(),
        shares=shares.T.astype(int).tolist(),
    )


def _position(key: Any) -> float:
    """A number as it is, and a moment in years."""
    if not isinstance(key, datetime):
        return float(key)
    return round(key.year + (key - datetime(key.year, 1, 1)).total_seconds() / 86400 / 365.25, 6)
