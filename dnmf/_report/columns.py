"""Which columns of metadata a report shows, and in what groups."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._metadata.date_reading import UnclearDatesError
from dnmf._metadata.names import EXCERPT
from dnmf._metadata.profiles import MOSTLY, NUMBER, Profile
from dnmf._report.records import SHARE_UNIT, ReportOptions, ShownGrouping, shortened
from dnmf._topics.groups import ByBin, ByPeriod, ByValue, Grouping, Period, named_by
from dnmf._topics.prevalence import Prevalence

_MOST_COLUMNS = 12  # unless the caller names them
_MOST_POINTS = 250  # in time
_MOST_BINS = 30  # of any other number
_MOST_CELLS = 100_000  # of one column: topics × groups
_ROWS_FOR_A_POINT = 20  # on average, or a line would show mostly chance
_ROWS_FOR_A_TOPIC = 5  # in a group that is large enough, however large the others are
_NEARLY_AS_MANY = 0.9  # groups
_PERIODS = [
    *map(Period, ("D", "W", "M", "Q", "Y")),
    *(Period("Y", count) for count in (2, 5, 10, 20, 50, 100, 1000)),
]


def columns_to_show(known: list[str], asked: Sequence[str] | None) -> list[str]:
    """The columns of metadata whose values are shown beside each document."""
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
        if profile.distinct < 2 and not options.by:
            continue
        if name in given:
            chosen[name] = given[name]
        elif profile.is_plainly_dates:
            try:
                chosen[name] = _periods_for(profile, points)
            except UnclearDatesError as error:
                if options.by:
                    raise
                warn(f"{error} Until then the report has no shares by it.")
        elif _is_time(profile) or _is_scale(profile):
            chosen[name] = _bins_for(profile, points if _is_time(profile) else _MOST_BINS)
        elif grouping := _values_for(profile, room, bool(options.by)):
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
    unit = named_by(options.freq)
    found: dict[str, Grouping]
    if isinstance(unit, Period):
        names = [
            name
            for name, profile in profiles.items()
            if profile.is_plainly_dates or (_holds_years(profile) and unit.unit == "Y")
        ]
        # A period asks for dates, so numbers may then be read as dates.
        if options.by or not names:
            names += [name for name, profile in profiles.items() if _may_be_dates(profile)]
        found = {name: ByPeriod(profiles[name].date_reader, unit) for name in names}
    else:
        found = {
            name: ByBin(profile, unit)
            for name, profile in profiles.items()
            if _holds_years(profile) or (options.by and _holds_numbers(profile))
        }
    if not found:
        kind = "dates" if isinstance(unit, Period) else "years, or numbers named in by"
        raise InputError(f"freq={options.freq!r} is for {kind}, and the report has none.")
    return found


def _holds_numbers(profile: Profile) -> bool:
    return profile.share_of(NUMBER) >= MOSTLY and profile.least <= profile.most


def _holds_years(profile: Profile) -> bool:
    return _holds_numbers(profile) and profile.holds_years


def _may_be_dates(profile: Profile) -> bool:
    return profile.not_dates(takes_years=False)[0] < (1 - MOSTLY) * profile.rows.total()


def _is_time(profile: Profile) -> bool:
    return profile.is_plainly_dates or _holds_years(profile)


def _are_codes(profile: Profile) -> bool:
    """Whether its values only name things, as categories and whole numbers in text do."""
    is_text = profile.type.is_text and not (_holds_numbers(profile) and profile.has_fractions)
    return is_text or bool(profile.type.categories)


def _is_scale(profile: Profile) -> bool:
    """Whether these are amounts, and too many for each to be a group."""
    return _holds_numbers(profile) and profile.distinct > _MOST_BINS and not _are_codes(profile)


def _periods_for(profile: Profile, points: int) -> ByPeriod:
    """The shortest periods that give few enough groups, or longer periods that say as much."""
    reader = profile.date_reader
    hours = profile.hours()
    days = np.unique(hours.astype("datetime64[D]"))
    if not np.isin(hours, days).all() and 24 * len(days) <= max(points, 48):
        return ByPeriod(reader, Period("h"))
    periods = [x for x in _PERIODS if x.unit == "Y" or not profile.has_many_years]
    counts = {period: len(np.unique(period.beginnings(days))) for period in periods}
    most = max(count for count in counts.values() if count <= points)
    alike = [x for x, count in counts.items() if _NEARLY_AS_MANY * most <= count <= most]
    return ByPeriod(reader, alike[-1] if most > 1 else alike[0])


def _bins_for(profile: Profile, points: int) -> ByBin:
    """The narrowest bins of a round width of which there are few enough."""
    least = (profile.most / points - profile.least / points) or 1
    power = 10.0 ** math.floor(math.log10(least))
    width = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return ByBin(profile, width if width < 1 and profile.has_fractions else max(round(width), 1))


def _values_for(profile: Profile, most: int, is_asked_for: bool) -> ByValue | None:
    """The most common values. None if they are rare, as titles and addresses are."""
    if profile.distinct == math.inf:
        return None
    common = dict(profile.commonest[:most])
    rows = sum(common.values())
    if not is_asked_for and (rows < 2 * len(common) or rows < profile.rows.total() / 5):
        return None
    return ByValue(profile, named=common)


def shown_grouping(found: Prevalence, profile: Profile) -> ShownGrouping:
    is_a_line = isinstance(found.grouping, ByPeriod | ByBin)
    shares = np.where(np.isnan(found.shares), -1, np.rint(found.shares / SHARE_UNIT))
    least = _least_rows(found.rows, r=shares.shape[1])
    known = found.rows[: len(found.keys) - (None in found.keys)]
    return ShownGrouping(
        column=shortened(found.column),
        is_time=isinstance(found.grouping, ByPeriod) or (is_a_line and _is_time(profile)),
        is_dated=isinstance(found.grouping, ByPeriod),
        is_ordered=is_a_line or profile.type.is_ordered or not _are_codes(profile),
        labels=list(map(shortened, found.labels)),
        positions=[_position(key) for key in found.keys if key is not None] if is_a_line else None,
        rows=found.rows.tolist(),
        least_rows=least,
        pools=_pools(known, least) if is_a_line else list(range(len(found.keys) + 1)),
        shares=shares.T.astype(int).tolist(),
    )


def _least_rows(rows: NDArray, r: int) -> int:
    """Half of what the median row's group has. The highest share is mostly in a smaller group."""
    sizes = np.sort(rows)
    usual = sizes[sizes.cumsum().searchsorted(sizes.sum() / 2)]
    return max(min(int(usual) // 2, _ROWS_FOR_A_TOPIC * r), 1)


def _pools(rows: NDArray, least: int) -> list[int]:
    """The edges of runs of groups with enough rows. A short last run joins the one before."""
    edges = [0]
    held = 0
    for stop, count in enumerate(rows.tolist(), 1):
        held += count
        if held >= least:
            edges.append(stop)
            held = 0
    return [0, *edges[1:-1], len(rows)] if len(rows) else edges


def _position(key: Any) -> float:
    """A number as it is, and a moment in years."""
    if not isinstance(key, datetime):
        return float(key)
    return round(key.year + (key - datetime(key.year, 1, 1)).total_seconds() / 86400 / 365.25, 6)
