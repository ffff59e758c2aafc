"""What is new, retired, rising and falling since the last run of a series."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np

from dnmf._errors import InputError
from dnmf._matrix.alignment import LabelledAxis, same_names
from dnmf._report.records import Changes, Move, Retired, rounded, shortened
from dnmf._results.components import Components, inherited_ids
from dnmf._results.record import Factorization, read_result
from dnmf._results.series import Series
from dnmf._results.views import shown
from dnmf._store.arrays import manifest_at
from dnmf._store.crew import Crew
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._topics.shares import ShareScale, Usage, usage_of

log = logging.getLogger("dnmf")

_LEAST_MOVE = 0.05  # of a topic's share
_STANDARD_ERRORS = 2  # by which the share of new rows must differ
_RETIRED_TERMS = 8


def changes_since_last_run(
    result: Factorization,
    scale: ShareScale,
    usage: Usage,
    own_run: tuple[Series, str] | None,
    crew: Crew,
) -> Changes | None:
    """What has changed, or None if the result follows no other.

    If the earlier run is gone, only the new and the retired topics are listed.
    """
    whole = result.ungrouped or result
    has_the_leaves = len(result.presentation.levels) == len(whole.presentation.levels)
    run = _last_run(own_run) if has_the_leaves else None
    matched = run and _matched(result, run[1])
    ids = result.ids.tolist()
    if run is None or matched is None:
        if not result.changes:
            return None
        new = [at for at, number in enumerate(ids) if number in result.changes["new"]]
        return Changes(new=new, retired=[Retired(number) for number in result.changes["retired"]])

    name = run[0]
    earlier, partners, gone = matched
    # Most nights retire nothing and only add rows, and then the earlier W is not read.
    earlier_shares = cache(lambda: usage_of(earlier.W, ShareScale.of(earlier), crew).shares)
    terms = earlier.top_terms(_RETIRED_TERMS, earlier.best_ranking)
    retired = [
        Retired(
            number,
            [shortened(term) for term in terms[at]],
            rounded(earlier_shares()[at]),
            earlier.presentation.name_of(number),
        )
        for at, number in enumerate(earlier.ids.tolist())
        if number in gone
    ]

    # One night hardly moves the shares of a large corpus, so its new rows are compared instead.
    added = _added_rows(result, earlier, crew)
    if added and 0 < (of_new := usage_of(result.W[-added:], scale, crew)).rows < usage.rows:
        after = of_new.shares
        before = (usage.shares * usage.rows - after * of_new.rows) / (usage.rows - of_new.rows)
        before = np.maximum(before, 0)
        chance = _STANDARD_ERRORS * usage.deviations / np.sqrt(of_new.rows)
    else:
        added = 0
        after = usage.shares
        before = np.array([0 if at is None else earlier_shares()[at] for at in partners])
        chance = np.zeros(len(ids))
    is_clear = abs(after - before) > np.maximum(_LEAST_MOVE * before, chance)
    order = np.argsort(before - after, kind="stable").tolist()
    moves = [
        Move(at, rounded(before[at]), rounded(after[at]))
        for at in order
        if is_clear[at] and partners[at] is not None
    ]
    return Changes(
        since=shortened(name),
        added_rows=added,
        new=[at for at, partner in enumerate(partners) if partner is None],
        retired=retired,
        rising=[x for x in moves if after[x.topic] > before[x.topic]],
        falling=[x for x in moves[::-1] if after[x.topic] < before[x.topic]],
    )


def with_changes_of_areas(changes: Changes, areas: Factorization, first: int) -> Changes:
    """Add the new and the retired among these areas, whose places begin at `first`."""
    if not areas.changes:
        return changes
    new = [at for at, x in enumerate(areas.ids.tolist(), first) if x in areas.changes["new"]]
    retired = [Retired(number, name="an area") for number in areas.changes["retired"]]
    return replace(changes, new=new + changes.new, retired=retired + changes.retired)


def run_of(result: Factorization, options: Options) -> tuple[Series, str] | None:
    """The series that the result was read from, and its name there."""
    if not result.stored_at:
        return None
    options = options or (result.origin.options if result.origin else None)
    try:
        folder, name = Location.of(result.stored_at, options).split()
        if folder is not None and manifest_at(folder).get("kind") == "series":
            return Series(folder), name
    except (InputError, OSError) as error:
        log.info("The report cannot tell whether its result is of a series: %s", error)
    return None


def _last_run(run: tuple[Series, str] | None) -> tuple[str, Factorization] | None:
    """The name and the result of the run that finished before this one, if it is still there."""
    if run is None:
        return None
    series, name = run
    try:
        earlier = series.before(name) if name in series.finished else None
        return (
            (earlier, read_result(series.run(earlier), None, leaves_rows=True)) if earlier else None
        )
    except (InputError, OSError) as error:
        log.info("The report is not compared with an earlier run: %s", error)
        return None


def _matched(
    topics: Factorization, earlier: Factorization
) -> tuple[Factorization, list[int | None], set[int]] | None:
    """The earlier run's topics, each topic's place among them or None, and the ids that are gone.

    The ids tell that if this fit started from that run, which is then shown under the same edits.
    Otherwise the components are matched now.
    """
    result = topics.ungrouped or topics
    earlier_ids = earlier.ids.tolist()
    changes = result.changes
    ids = result.ids.tolist()
    then = ids
    not_areas = set(earlier_ids) - result.presentation.parent_ids
    if changes and {*changes["kept"], *changes["retired"]} == not_areas:
        gone = set(changes["retired"])
        own = earlier.presentation
        edits = result.presentation.edits.among(own.live(earlier_ids))
        edits = replace(edits, names=own.edits.names)
        earlier = replace(earlier, presentation=replace(own, edits=edits))
    else:
        columns = LabelledAxis("the result", "column", result.H.shape[1], result.column_names)
        theirs = LabelledAxis("the last run", "column", earlier.H.shape[1], earlier.column_names)
        try:
            H, _ = Components(earlier.H, theirs).laid_over(columns, earlier.H.dtype)
        except InputError:
            return None
        is_least_squares = "loss" not in result.settings
        then = inherited_ids(result.H.T, H, earlier_ids, earlier.lowest_free_id, is_least_squares)
        gone = set(earlier_ids) - set(then)
    earlier = shown(earlier)
    place_of = {number: at for at, number in enumerate(earlier.ids.tolist())}
    id_then = dict(zip(ids, then, strict=True))
    partners = [place_of.get(id_then.get(number, number)) for number in topics.ids.tolist()]
    return earlier, partners, gone


def _added_rows(result: Factorization, earlier: Factorization, crew: Crew) -> int:
    """How many rows the result has after those of the earlier run. 0 unless it has all of them."""
    n = earlier.W.shape[0]
    if result.row_names is None:  # only a corpus is known to have kept its rows in their places
        has_them = bool(earlier.origin and earlier.origin.commits and earlier.row_names is None)
    else:
        has_them = same_names(result.row_names[:n], earlier.row_names, crew)
    return max(result.W.shape[0] - n, 0) if has_them else 0
