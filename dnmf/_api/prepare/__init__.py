"""`prepare`: raw counts, chosen and weighted as they are read.

`stacking.py` makes one matrix of several. `selection.py` finds the rows and columns that the caller
names, and `filters.py` the rows that pass its `comparisons.py`. `fitting.py` chooses and weighs
columns by the `statistics.py` of one pass, and `applying.py` does the same to new rows.
`prepared.py` is what the caller gets.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from dnmf._api.prepare.prepared import Prepared
from dnmf._api.prepare.recipe import check_recipe
from dnmf._api.prepare.selection import positions
from dnmf._api.prepare.stacking import OpenParts, stacked
from dnmf._engine.resources import Resources
from dnmf._errors import InputError
from dnmf._matrix.chosen_sources import with_rows
from dnmf._metadata.date_settings import DateSettings
from dnmf._store.paths import Options
from dnmf._types import ClientLike, MemoryLimit


def prepare(
    V: object,
    *,
    weighting: str = "counts",
    sublinear_tf: bool = False,
    min_df: float | None = None,
    max_df: float | None = None,
    max_features: int | None = None,
    select: str = "frequent",
    rows: Any = None,
    columns: Any = None,
    filters: Sequence[Any] | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    client: ClientLike = None,
    memory_limit: MemoryLimit = None,
    storage_options: Options = None,
) -> Prepared:
    """A lazy matrix of V's chosen rows and columns, weighted. Everything that takes a V takes it.

    Nothing is copied: each block is changed as it is read. The statistics come from the chosen
    rows. A result keeps them, so its `transform` takes raw counts.

    Parameters
    ----------
    V
        Anything that `fit` takes, or a list of such. A list is stacked, with the columns matched by
        name. A column that a part lacks is zero there.
    weighting, sublinear_tf
        "counts" leaves the values as they are. "tfidf" is scikit-learn's, and with `sublinear_tf`
        takes 1 + log(count). "log-normalize" scales each row to 10,000 and takes log(1 + x), as
        scanpy does. "unit-variance" divides each column by its deviation, as cNMF does.
    min_df, max_df
        A column stays if it is not zero in at least, and at most, this many rows. An integer is a
        count, and a float is a share.
    max_features, select
        How many of those columns stay: the most "frequent", or the most "variable" by cNMF's
        measure. That keeps 2,000 unless `max_features` is given.
    rows, columns
        A mask, names or positions. Integers are positions. The lines come in the order given.
    filters
        Conditions on the rows' metadata, as in pyarrow: `[("year", ">=", 2000)]`. All of a list
        must hold, or all of any one list in a list of lists.
    day_first, time_zone
        For filters on dates: whether 03/11/2023 is in November, where its column does not tell;
        and the zone whose clock counts, such as "Europe/Zurich". By default that is UTC.
    client, memory_limit
        For the pass that gathers the statistics. By default they are those of the first call that
        needs them.
    storage_options
        For fsspec, where V is a URL.
    """
    recipe = check_recipe(weighting, sublinear_tf, min_df, max_df, max_features, select)
    dates = DateSettings(day_first, time_zone)
    recipe |= dates.given
    conditions = None
    if filters is not None:
        from dnmf._api.prepare.filters import check_filters, passing  # and with them pyarrow

        conditions = check_filters(filters)
    if dates.given and not conditions:
        raise InputError(
            f"{' and '.join(dates.given)} go with filters. Give some, or leave that out."
        )
    resources = Resources(client, memory_limit=memory_limit)
    parts = OpenParts(V, recipe, resources, storage_options)
    raw = stacked(parts.sources, resources)

    numbers = None if rows is None else positions(rows, raw.rows(), "rows")
    if conditions:
        numbers = passing(conditions, raw.table(), numbers, dates)
        recipe["filters"] = " or ".join(" and ".join(map(str, each)) for each in conditions)
    if numbers is not None:
        recipe["rows"] = len(numbers)
        raw = with_rows(raw, numbers)
    candidates = None if columns is None else positions(columns, raw.columns(), "columns")
    if candidates is not None:
        recipe["columns"] = len(candidates)
    again = partial(
        prepare,
        **{name: recipe[name] for name in recipe.keys() - {"rows", "columns", "filters"}},
        rows=rows,
        columns=columns,
        filters=filters,
        storage_options=storage_options,
    )
    return Prepared(raw, recipe, candidates, parts, resources, again if raw.commits else None)
