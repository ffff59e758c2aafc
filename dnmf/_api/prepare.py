"""`prepare`, and the lazy matrix that it returns. `_prepare` does the work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import NDArray

from dnmf._errors import ChangedMatrixError, InputError, UnseenStoreError
from dnmf._inputs.readers import LazySource, open_source, unseen_temporary_store
from dnmf._matrix.chosen import with_rows
from dnmf._matrix.source import Source
from dnmf._metadata.date_settings import DateSettings
from dnmf._prepare.recipe import Preparing, check_recipe
from dnmf._prepare.selection import positions
from dnmf._prepare.stacking import OpenParts, is_stack, stacked
from dnmf._prepare.steps import fit_step, needs_a_pass, weighted
from dnmf._row_sets import Numbers
from dnmf._store.crew import Crew
from dnmf._store.lazy import for_the_user
from dnmf._store.paths import Options
from dnmf._store.preparation import Preparation
from dnmf._types import ClientLike, Json, MemoryLimit, Names
from dnmf._workers.phases import phase
from dnmf._workers.resources import Resources


class Prepared(LazySource):
    """A matrix that is chosen and weighted as it is read. `dnmf.prepare` makes these.

    If its statistics need a pass over a store, the first call that reads it makes that pass, on its
    own cluster. Asking for `shape` or `column_names` makes it too. Showing the matrix does not.
    """

    ndim = 2

    def __init__(
        self,
        raw: Source,
        recipe: Json,
        candidates: NDArray | None,
        parts: OpenParts,
        resources: Resources,
        again: Callable[[Any], "Prepared"] | None,
    ) -> None:
        self._again = again  # prepares another V alike, if this one is of a corpus that grows
        self._raw = raw  # with the chosen rows, and all columns
        self._recipe = recipe
        self._candidates = candidates
        self._parts = parts
        self._source: Source | None = None
        has_resources = resources.client is not None or resources.memory_limit is not None
        is_in_memory = all(source.matrix.layout.in_memory for source in parts.sources)
        if is_in_memory and resources.client is None:
            self._fit(replace(resources, is_local=True))
        elif has_resources or not needs_a_pass(raw, Preparing.of(recipe)):
            self._fit(resources)

    def _fit(self, resources: Resources) -> Source:
        if self._source is None:
            raw = self._raw
            with self._advising_convert():
                step, entries = fit_step(raw, self._recipe, self._candidates, resources)
                source = weighted(raw, step, resources, entries)
            earlier = raw.preparation or Preparation((), raw.vocabulary)
            preparation = replace(earlier, steps=(*earlier.steps, step))
            self._source = source.as_prepared(preparation)
        return self._source

    @contextmanager
    def opened(self, resources: Resources) -> Iterator[Source]:
        try:
            self._raw.matrix.check_unchanged()
        except ChangedMatrixError:
            raise ChangedMatrixError(
                "V has been replaced or changed since it was prepared. Call prepare again."
            ) from None
        with self._advising_convert():
            yield self._fit(resources)

    def with_parts(self, change: Callable[[object], object]) -> "Prepared":
        return self._again(list(map(change, self._parts.given))) if self._again else self

    @contextmanager
    def opened_raw(self) -> Iterator[Source]:
        """The counts behind this matrix, with all their columns."""
        (inner, *others) = self._parts.given
        with self._advising_convert():
            if isinstance(inner, Prepared) and not others:
                with inner.opened_raw() as raw:
                    yield raw
            else:
                yield self._raw

    @contextmanager
    def _advising_convert(self) -> Iterator[None]:
        try:
            yield
        except UnseenStoreError:
            if not self._parts.files:
                raise
            raise unseen_temporary_store(self._parts.files[0], "convert") from None

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self._raw.shape
        if Preparing.of(self._recipe).limits:
            return self._fit(Resources()).shape
        return n, m if self._candidates is None else len(self._candidates)

    @property
    def row_names(self) -> Names:
        return for_the_user(self._raw.row_names)

    @property
    def column_names(self) -> Names:
        return self._fit(Resources()).column_names

    def _facts(self) -> dict[str, str]:
        """What there is to show without reading V."""
        sources = self._parts.sources
        n, m = self._raw.shape
        if self._source or not Preparing.of(self._recipe).limits:
            width = f"{self.shape[1]:,}"
        else:
            width = f"at most {min(Preparing.of(self._recipe).max_features or m, m):,}"
        given = f"{sum(source.shape[0] for source in sources):,} × {m:,}"
        kind = "sparse" if self._raw.matrix.layout.sparse else "dense"
        settings = {name: str(value) for name, value in self._recipe.items() if value is not False}
        settings.pop("levelling", None)
        return {
            "shape": f"{n:,} × {width}",
            "from": f"{given}, {kind}" + f", in {len(sources)} matrices" * (len(sources) > 1),
            **settings,
        }

    def __repr__(self) -> str:
        facts = self._facts()
        head = f"{facts.pop('shape')} from {facts.pop('from')}"
        return f"<dnmf prepared matrix, {head}; {', '.join(map('='.join, facts.items()))}>"

    def _repr_html_(self) -> str:
        from dnmf._report.pages import prepared_card

        columns = self._source.column_names if self._source else None
        return prepared_card(self._facts(), {"rows": self._raw.row_names, "columns": columns})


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
        takes 1 + log(count). "topics" gives the best topics of text, as in `vectorize`.
        "log-normalize" scales each row to 10,000 and takes log(1 + x), as scanpy does.
        "unit-variance" divides each column by its deviation, as cNMF does.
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
        For the filters, and for the pass that gathers the statistics. By default the first call
        that needs the statistics makes that pass, with its own client and limit.
    storage_options
        For fsspec, where V is a URL.

    Returns
    -------
    Prepared
        A lazy matrix with `shape`, `row_names` and `column_names`.

    Examples
    --------
    >>> import pandas as pd, dnmf
    >>> counts = pd.DataFrame({"tea": [3, 0, 1], "coffee": [1, 4, 0], "cocoa": [0, 0, 2]})
    >>> V = dnmf.prepare(counts, weighting="tfidf", min_df=2)
    >>> V.column_names.tolist()
    ['tea', 'coffee']
    >>> dnmf.fit(V, 2).transform(counts).shape  # which takes raw counts
    (3, 2)
    """
    recipe = check_recipe(weighting, sublinear_tf, min_df, max_df, max_features, select)
    dates = DateSettings(day_first, time_zone)
    recipe |= dates.given
    conditions = None
    if filters is not None:
        from dnmf._metadata.profiles import ColumnReading  # and with it pyarrow
        from dnmf._prepare.filters import check_filters, passing

        conditions = check_filters(filters)
    if dates.given and not conditions:
        raise InputError(
            f"{' and '.join(dates.given)} go with filters. Give some, or leave that out."
        )
    resources = Resources(client, memory_limit=memory_limit)
    parts = OpenParts(V, recipe, resources, storage_options)
    raw = stacked(parts.sources, resources)

    given = None if rows is None else positions(rows, raw.rows(), "rows")
    numbers: Numbers | None = given
    if conditions:
        with Crew(resources) as crew, phase("filter", progress=None):
            numbers = passing(
                conditions, raw.table(), given, ColumnReading(dates, crew.for_reading)
            )
        recipe["filters"] = " or ".join(" and ".join(map(str, each)) for each in conditions)
    if numbers is not None:
        recipe["rows"] = len(numbers)
        raw = with_rows(raw, numbers)
    candidates = None if columns is None else positions(columns, raw.columns(), "columns")
    if candidates is not None:
        recipe["columns"] = len(candidates)
    again = partial(
        prepare,
        **{
            name: recipe[name]
            for name in recipe.keys() - {"rows", "columns", "filters", "levelling"}
        },
        rows=rows,
        columns=columns,
        filters=filters,
        client=client if isinstance(client, str) else None,  # since this must be picklable
        storage_options=storage_options,
    )
    return Prepared(raw, recipe, candidates, parts, resources, again if raw.commits else None)


def opened_counts(V: Any, resources: Resources, options: Options) -> AbstractContextManager[Source]:
    """Open V. A prepared matrix stands for the counts behind it, and a list for their stack."""
    if is_stack(V):
        V = prepare(V, storage_options=options)
    return V.opened_raw() if isinstance(V, Prepared) else open_source(V, options, resources)


def prepared_if_asked(V: Any, arguments: Json | None, options: Options, where: Json) -> Any:
    """V as it is, unless there are arguments for `prepare`, or several matrices to stack.

    Filters run with the client and the memory limit that `where` has among its arguments.
    """
    if arguments is None and not isinstance(V, list):
        return V
    shared = ("client", "memory_limit") if arguments and arguments.get("filters") else ()
    arguments = {name: where.get(name) for name in shared} | (arguments or {})
    return prepare(V, **arguments, storage_options=options)
