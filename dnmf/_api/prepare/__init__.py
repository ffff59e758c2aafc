"""`prepare`: raw counts, chosen and weighted as they are read.

`stacking.py` makes one matrix of several. `selection.py` and `filters.py` find the rows and columns
that the caller names. `fitting.py` chooses and weighs columns by the `statistics.py` of one pass,
and `applying.py` does the same to new rows. `prepared.py` is what the caller gets.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from dnmf._api.prepare.filters import check_filters, passing
from dnmf._api.prepare.prepared import Prepared
from dnmf._api.prepare.recipe import check_recipe
from dnmf._api.prepare.selection import positions
from dnmf._api.prepare.stacking import OpenParts, stacked
from dnmf._engine.resources import Resources
from dnmf._matrix.chosen_sources import with_rows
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
    client, memory_limit
        For the pass that gathers the statistics. By default they are those of the first call that
        needs them.
    storage_options
        For fsspec, where V is a URL.
    """
    recipe = check_recipe(weighting, sublinear_tf, min_df, max_df, max_features, select)
    conditions = None if filters is None else check_filters(filters)
    resources = Resources(client, memory_limit=memory_limit)
    parts = OpenParts(V, recipe, resources, storage_options)
    raw = stacked(parts.sources, resources)

    numbers = None if rows is None else positions(rows, raw.rows(), "rows")
    if conditions:
        numbers = passing(conditions, raw, numbers)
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
