"""What a fit returns."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dnmf._checks import check_choice
from dnmf._errors import InputError, Interrupted
from dnmf._fitting.delivery import OutputOptions, output_at
from dnmf._fitting.transform import Transformation, transform_matrix_or_text
from dnmf._loop.state import Record
from dnmf._matrix.alignment import LabelledAxis, positions_of
from dnmf._matrix.factors import entries_at, top_terms
from dnmf._metadata.date_settings import DateSettings
from dnmf._results import labelled
from dnmf._results.record import Factorization, save_result
from dnmf._session.inputs import Inputs
from dnmf._store.labels import BothLabels
from dnmf._store.location import Location
from dnmf._store.origin import Origin
from dnmf._store.paths import Options
from dnmf._store.preparation import Preparation
from dnmf._store.vectorizer import Vectorizer
from dnmf._topics.fitted_matrix import Reading
from dnmf._types import Array, ClientLike, Json, MemoryLimit, Names
from dnmf._workers.resources import Resources


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """V ≈ W H. `fit` and `load` make these.

    Attributes
    ----------
    W, H
        The factors: NumPy arrays, or a Dask array where one is too large for memory.
    weights
        ‖w‖ ‖h‖ of each component. They descend, unless the fit started from another result.
    relative_error, objective
        ‖V − WH‖ / ‖V‖; and the loss, by default ½‖V − WH‖², plus the penalties. Both are over
        the observed entries, with their weights.
    ids
        A number for each component. It follows the component through fits that start from this
        result, for as long as it is recognisably the same, and is never given to another.
    changes
        After a start from a result, lists of ids under "kept", "new" and "retired". Else None.
    n_iter, history
        The number of iterations, and a record of each.
    passes
        How many times the fit went over V, start and closing included. None in older results.
    converged, stop_reason
        "converged", "max_iter", "max_time" or "interrupted".
    stationarity
        The projected gradient's norm, that norm relative to the gradient's at the start, and the
        normalised KKT residual. None after an interrupt.
    row_names, column_names
        Arrays of str, or None.
    settings
        The arguments that decided the result.
    stability
        From `consensus`: how reliably its starts found each component, from 0 to 1. Else None.
    """

    W: Array
    H: Array
    weights: NDArray
    relative_error: float
    objective: float
    n_iter: int
    converged: bool
    stop_reason: str
    stationarity: dict[str, float] | None
    history: list[Record]
    row_names: Names
    column_names: Names
    settings: Json
    _norm: float
    # Pickles hold the fields by name. Later ones have defaults, for older pickles to fall back on.
    passes: int | None = None
    stability: NDArray | None = None
    changes: dict[str, list[int]] | None = None
    # What `Factorization` has beside the public fields. Only `record_of` reads these.
    _starts: int | None = None
    _cosines: NDArray | None = None
    _labels: BothLabels = (None, None)
    _vectorizer: Vectorizer | None = None
    _preparation: Preparation | None = None
    _ids: tuple[int, ...] | None = None
    _next_id: int | None = None
    _origin: Origin | None = None
    _stored_at: str | None = None

    @property
    def ids(self) -> NDArray:
        return record_of(self).ids

    def __repr__(self) -> str:
        n, r = self.W.shape
        m = self.H.shape[1]
        return (
            f"<dnmf.Result {n} × {m}, r={r}, relative error {self.relative_error:.5g}, "
            f"{self.n_iter} iterations, {self.stop_reason}>"
        )

    def _repr_html_(self) -> str:
        from dnmf._report.pages import card
        from dnmf._report.report import page_for_a_card

        return card(record_of(self), page_for_a_card(record_of(self)))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write a Zarr group that `dnmf.load`, zarr and xarray open."""
        save_result(record_of(self), Location.of(path, storage_options), overwrite)

    def transform(
        self,
        V: object,
        *,
        missing: str | None = None,
        entry_weights: Any = None,
        allow_negative: bool | None = None,
        format: str | None = None,
        text_column: Any = None,
        id_column: str | int | None = None,
        encoding: str | None = None,
        tokenizer: Callable[[str], Iterable[str]] | None = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> Any:
        """The best W for new rows V, given this H and the fit's loss and penalty on W.

        If both sides have column names they are matched, and V's other columns are ignored.
        Columns that it lacks count as zero, with a warning, unless `missing` is set.
        `missing` and `allow_negative` default to the fit's. With `output`, W is stored there as
        a result, and comes back as a Dask array.

        If the fitted matrix came from `prepare`, V is raw counts. They get the fit's columns and
        weighting, with the statistics of the fit.

        If `vectorize` wrote the fitted matrix, V may be raw text: any of its sources, which
        `format`, `text_column`, `id_column`, `encoding` and `tokenizer` describe as they do there.
        An empty list of texts gives a W without rows.
        """
        from dnmf._inputs.raw_text import without_documents

        is_empty, V = without_documents(V)
        if is_empty and output is None:
            return np.zeros((0, len(self.weights)), self.H.dtype)
        resources = Resources(client, memory_limit=memory_limit)
        reading = {
            "format": format,
            "text_column": text_column,
            "id_column": id_column,
            "encoding": encoding,
            "tokenizer": tokenizer,
        }
        with transform_matrix_or_text(
            Inputs(V, entry_weights, storage_options=storage_options),
            reading,
            Transformation.of(record_of(self), missing, allow_negative, entry_weights is not None),
            resources,
            OutputOptions(output_at(output, storage_options), overwrite),
        ) as transformed:
            return transformed.W

    def scores(
        self,
        V: object,
        *,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> NDArray:
        """cNMF's scores, r × m: how each column of V goes with each component.

        V is the raw counts of the fitted rows, with all columns, also those that the fit left out.
        A prepared matrix stands for the counts behind it. Each row is scaled to the same total and
        each column is z-scored, and the scores are their least squares coefficients on W.
        """
        from dnmf._api.prepare import opened_counts
        from dnmf._topics.scores import column_scores

        resources = Resources(client, memory_limit=memory_limit)
        with opened_counts(V, resources, storage_options) as counts:
            return column_scores(record_of(self), counts, resources)

    def predict(self, rows: ArrayLike, columns: ArrayLike, *, by: str | None = None) -> NDArray:
        """The entries of WH at these pairs of rows and columns. WH is never formed.

        Integers are positions, and anything else is a label. With `by="label"` integers are labels
        too. Where that would pick other entries there is a warning, which `by="position"` turns
        off. The two broadcast, so `predict(7, range(m))` is a row.
        """
        if by is not None:
            check_choice("by", by, ("position", "label"))
        n = self.W.shape[0]
        m = self.H.shape[1]
        i = positions_of(rows, LabelledAxis("the result", "row", n, self.row_names), by)
        j = positions_of(columns, LabelledAxis("the result", "column", m, self.column_names), by)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise InputError(
                f"rows and columns must pair up, but have the shapes {i.shape} and {j.shape}."
            ) from None
        return entries_at(self.W, self.H.T, i.ravel(), j.ravel()).reshape(i.shape)

    def top_terms(self, k: int = 10, *, by: str = "weight") -> list[list[Any]]:
        """Each component's k heaviest columns, by name, or by number if there are no names.

        `by="distinctive"` ranks by √p log(p / p̄) instead, where p is a column's share of the
        component and p̄ its mean share of all. That keeps a term that is common everywhere out.
        """
        return record_of(self).top_terms(k, by)

    def top_documents(
        self,
        k: int = 10,
        *,
        metadata: Sequence[str] | str | None = None,
        excerpts: bool = False,
        distinct: bool | None = None,
        V: object = None,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> list[list[Any]]:
        """Each component's k heaviest rows, by name, or by number if there are no names.

        With `metadata`, a list of columns or "all", or with `excerpts`, each is instead a dict of
        its "name" and "weight", and its "metadata" or "excerpt".

        `distinct` passes over a row whose cosine with a heavier one is above 0.9. That is the
        default for text from `vectorize`, if its matrix is found. V is as in `prevalence`.
        """
        from dnmf._topics.documents import top_documents

        reading = Reading(V, Resources(client, memory_limit=memory_limit), storage_options)
        if isinstance(metadata, Iterable) and not isinstance(metadata, str):
            metadata = list(metadata)
        found = top_documents(record_of(self), k, reading, metadata, bool(excerpts), distinct)
        if not metadata and not excerpts:
            return [[document.name for document in own] for own in found]
        keys = ["name", "weight", *["metadata"] * bool(metadata), *["excerpt"] * bool(excerpts)]
        return [[{key: getattr(each, key) for key in keys} for each in own] for own in found]

    def coherence(
        self,
        V: object = None,
        k: int = 10,
        *,
        by: str = "weight",
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> NDArray:
        """Each component's NPMI: whether its k top terms occur in the same rows of V.

        1 is always, 0 is as by chance, and −1 is never. It is NaN with fewer than two terms.
        V is read once. By default it is the fitted matrix, which is found at its path. Any other
        is matched by its column names. `by` is as in `top_terms`.
        """
        from dnmf._topics.coherence import coherence

        reading = Reading(V, Resources(client, memory_limit=memory_limit), storage_options)
        return coherence(record_of(self), k, by, reading)

    def prevalence(
        self,
        by: Any,
        V: object = None,
        freq: str | float | None = None,
        *,
        day_first: bool | None = None,
        time_zone: str | None = None,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> Any:
        """A frame of groups × components: each one's mean share of the rows in a group.

        `by` names a column of V's metadata, or holds a value for each row. Each value is a group,
        and the missing ones are the last. `freq` takes dates together, in any common spelling:
        "Y", "Q", "M", "W", "D" or "h". For numbers it is the width of a bin.

        `day_first` says whether 03/11/2023 is in November, where its column does not tell. Periods
        are those of UTC, or of a `time_zone` such as "Europe/Zurich".

        By default V is the fitted matrix, which is found at its path. Any other is matched by its
        row names, and has all the fitted rows or only such. W is read a part at a time. V's entries
        are read only to confirm a matrix that has been written again, which is what `client` and
        `memory_limit` are for.
        """
        from dnmf._topics.prevalence import prevalence

        resources = Resources(client, memory_limit=memory_limit)
        reading = Reading(V, resources, storage_options, DateSettings(day_first, time_zone))
        return prevalence(record_of(self), by, freq, reading).to_pandas(
            labelled.component_index(self.ids)
        )

    def report(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        V: object = None,
        title: str | None = None,
        top: int = 12,
        by: Sequence[str] | str | None = None,
        freq: str | float | None = None,
        day_first: bool | None = None,
        time_zone: str | None = None,
        image_shape: Sequence[int] | None = None,
        image_order: str = "C",
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> Any:
        """Write one self-contained page on which to explore the components.

        Without `output` the page is returned, for a notebook to show. V is as in `prevalence`, and
        is read once. `top` is the number of terms in the overview. `by` names the columns of
        metadata to show shares by, and `freq` the periods of dates; both default to what suits.
        `day_first` and `time_zone` are as in `prevalence`, and `image_shape` and `image_order` as
        in `plot_images`.
        """
        from dnmf._report.records import ReportOptions
        from dnmf._report.report import write_report

        columns = [by] if isinstance(by, str) else list(() if by is None else by)
        options = ReportOptions(title, top, columns, freq, image_shape, image_order)
        resources = Resources(client, memory_limit=memory_limit)
        reading = Reading(V, resources, storage_options, DateSettings(day_first, time_zone))
        return write_report(record_of(self), output, reading, options)

    def to_pandas(self) -> tuple[Any, Any]:
        """W and H as DataFrames, in memory, with V's index and columns."""
        return labelled.frames(record_of(self))

    def to_xarray(self) -> Any:
        """A Dataset of W, H and `weight`, over `row`, `component` and `column`."""
        return labelled.dataset(record_of(self))

    def plot_convergence(
        self,
        *others: "Result",
        ax: Any = None,
        x: str = "iteration",
        labels: Sequence[str] | None = None,
    ) -> Any:
        """The error against "iteration" or "seconds", of this result and `others`."""
        from dnmf._report import plots

        return plots.convergence(list(map(record_of, [self, *others])), ax, x, labels)

    def plot_consensus(self, *, ax: Any = None) -> Any:
        """The cosines between the components of a consensus's starts, group by group."""
        from dnmf._report import plots

        if record_of(self).cosines is None:
            raise InputError("This result has no starts to compare. Make it with dnmf.consensus.")
        return plots.consensus(record_of(self), ax)

    def plot_top_terms(
        self,
        k: int = 10,
        *,
        components: Sequence[int] | None = None,
        by: str = "weight",
        ax: Any = None,
    ) -> Any:
        """Bars of the top terms, on one axes for each component (the first 12 by default)."""
        from dnmf._report import plots

        return plots.top_terms(
            top_terms(self.H, k, by, self.column_names), self.ids, components, ax
        )

    def plot_prevalence(
        self,
        by: Any,
        V: object = None,
        freq: str | float | None = None,
        *,
        day_first: bool | None = None,
        time_zone: str | None = None,
        components: Sequence[int] | None = None,
        ax: Any = None,
        storage_options: Options = None,
    ) -> Any:
        """`prevalence` as lines over dates or numbers, or as a heat map over categories.

        `components` are ids. By default there are the first 8 as lines, or 40 in a heat map.
        """
        from dnmf._report import plots
        from dnmf._topics.prevalence import prevalence

        reading = Reading(V, options=storage_options, dates=DateSettings(day_first, time_zone))
        found = prevalence(record_of(self), by, freq, reading)
        return plots.prevalence(record_of(self), found, components, ax)

    def plot_images(
        self,
        shape: tuple[int, int] | None = None,
        *,
        factor: str | None = None,
        order: str = "C",
        ax: Any = None,
    ) -> Any:
        """The components as images of this shape, from whichever factor has that many pixels.

        If V was a cube, W is folded back to its first two axes by default.
        """
        from dnmf._report import plots

        rows, _ = record_of(self).labels
        folded = rows and rows.about.get("image_shape")
        if folded and (shape is None or list(shape) == folded):
            shape = (folded[0], folded[1])
            factor = factor or "W"
        if shape is None:
            raise InputError("V was not a cube, so give the images' shape, such as (28, 28).")
        return plots.images(record_of(self), shape, factor, order, ax)


def _attribute(field: str) -> str:
    """The name under which a `Result` holds this field of a `Factorization`."""
    name = field if field in Result.__annotations__ else f"_{field}"
    return "_ids" if field == "own_ids" else name


_ATTRIBUTES = {field.name: _attribute(field.name) for field in fields(Factorization)}


def result_of(record: Factorization) -> Result:
    return Result(**{own: getattr(record, name) for name, own in _ATTRIBUTES.items()})


def record_of(result: Result) -> Factorization:
    return Factorization(**{name: getattr(result, own) for name, own in _ATTRIBUTES.items()})


def below_the_api(argument: Any) -> Any:
    """An argument such as `init`, with a `Result` replaced by its record."""
    return record_of(argument) if isinstance(argument, Result) else argument


def public_result(call: Callable[[], Factorization]) -> Result:
    """Make a call, and give its result as a `Result`, also where an interrupt carries it."""
    try:
        return result_of(call())
    except Interrupted as interrupt:
        if isinstance(interrupt.result, Factorization):
            interrupt.result = result_of(interrupt.result)
        raise
