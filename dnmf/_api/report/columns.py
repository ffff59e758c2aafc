"""Which columns of metadata a report shows, and in what groups."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np

from dnmf._api.report.options import ReportOptions
from dnmf._api.topics.groups import ByBin, ByPeriod, ByValue, Grouping, named_by
from dnmf._api.topics.prevalence import Prevalence
from dnmf._api.topics.values import Profile
from dnmf._display.report import SHARE_UNIT, ShownGrouping, shortened
from dnmf._errors import InputError
from dnmf._store.metadata import EXCERPT

_MOST_COLUMNS = 12  # unless the caller names them
_MOST_POINTS = 250  # in time
_MOST_BINS = 30  # of any other number
_MOST_GROUPS = 100
_MOST_CELLS = 100_000  # of one column: topics × groups
_ROWS_FOR_A_POINT = 20  # on average, or a line would show mostly chance
_MOSTLY = 2 / 3  # of a column's values
_NEARLY_AS_MANY = 0.9  # groups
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
    """The groups of each column that divides the rows."""
    room = max(_MOST_CELLS // r, _MOST_BINS)
    points = min(_MOST_POINTS, room, max(n // _ROWS_FOR_A_POINT, _MOST_BINS))
    given = _by_freq(profiles, options)

    chosen: dict[str, Grouping] = {}
    for name in sorted(profiles, key=lambda x: _precedence(profiles[x])):
        profile = profiles[name]
        if profile.counts is not None and len(profile.counts) < 2 and not options.by:
            continue
        if name in given:
            chosen[name] = given[name]
        elif _holds_dates(profile):
            chosen[name] = _period_for(profile, points)
        elif _is_time(profile) or _is_scale(profile):
            chosen[name] = _bins_for(profile, points if _is_time(profile) else _MOST_BINS)
        elif grouping := _values_for(profile, min(room, _MOST_GROUPS), bool(options.by)):
            chosen[name] = grouping
        elif options.by:
            raise InputError(f"The column {name!r} has too many values to show. Choose another.")
    return chosen if options.by else dict(islice(chosen.items(), _MOST_COLUMNS))


def _precedence(profile: Profile) -> tuple[bool, bool]:
    """Time comes first, and amounts last."""
    return not _is_time(profile), _is_scale(profile)


def _by_freq(profiles: dict[str, Profile], options: ReportOptions) -> dict[str, Grouping]:
    """The columns that `freq` is for. A width is for years, and for the numbers named in `by`."""
    if options.freq is None:
        return {}
    grouping = named_by(options.freq)
    found: dict[str, Grouping] = {}
    for name, profile in profiles.items():
        holds_years = _is_time(profile) and not _holds_dates(profile)
        if isinstance(grouping, ByBin):
            if holds_years or (options.by and _holds_numbers(profile)):
                found[name] = grouping.of(profile)
        elif _holds_dates(profile) or (holds_years and grouping.unit == "Y"):
            found[name] = grouping
    if not found:
        kind = "years, or numbers named in by" if isinstance(grouping, ByBin) else "dates"
        raise InputError(f"freq={options.freq!r} is for {kind}, and the report has none.")
    return found


def is_all_different(profile: Profile) -> bool:
    """Whether this is text with too many values for any grouping, as titles and addresses are."""
    return profile.counts is None and profile.share_of("text") > _MOSTLY


def _holds_dates(profile: Profile) -> bool:
    return profile.share_of("date") >= _MOSTLY


def _holds_numbers(profile: Profile) -> bool:
    return profile.share_of("number") >= _MOSTLY and "number" in profile.least


def _is_time(profile: Profile) -> bool:
    return _holds_dates(profile) or (_holds_numbers(profile) and profile.holds_years)


def _is_scale(profile: Profile) -> bool:
    """Whether these are amounts, and not codes, and too many for each to be a group."""
    are_many = profile.counts is None or len(profile.counts) > _MOST_BINS
    are_codes = profile.has_text or bool(profile.categories)
    return _holds_numbers(profile) and are_many and not are_codes


def _period_for(profile: Profile, points: int) -> ByPeriod:
    """The shortest periods of which few enough hold a row, or longer ones that say as much."""
    if profile.has_times and 24 * len(profile.days) <= max(points, 48):
        return ByPeriod("h")
    counts = {period: len(set(map(period.key, profile.days))) for period in _PERIODS}
    most = max(count for count in counts.values() if count <= points)
    alike = [x for x, count in counts.items() if _NEARLY_AS_MANY * most <= count <= most]
    return alike[-1] if most > 1 else alike[0]


def _bins_for(profile: Profile, points: int) -> ByBin:
    """The narrowest bins of a round width of which there are few enough."""
    least = (profile.most["number"] / points - profile.least["number"] / points) or 1
    power = 10.0 ** math.floor(math.log10(least))
    width = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return ByBin(width if width < 1 and profile.has_fractions else max(round(width), 1)).of(profile)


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
        is_ordered=is_a_line or profile.is_ordered or not (profile.has_text or profile.categories),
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
