"""What a fit returns."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dnmf._api import labelled, saving
from dnmf._api.topics.fitted_matrix import Reading
from dnmf._api.transform import Fitted, transform_rows
from dnmf._checks import check_choice
from dnmf._engine.resources import Resources
from dnmf._errors import InputError
from dnmf._loop.state import Record
from dnmf._matrix.alignment import LabelledAxis, positions_of
from dnmf._matrix.factors import entries_at, in_memory
from dnmf._matrix.leaders import best_ranking, top_terms
from dnmf._metadata.date_settings import DateSettings
from dnmf._run.options import OutputOptions, output_at
from dnmf._session.arguments import check_model
from dnmf._session.components import Components
from dnmf._session.inputs import Inputs
from dnmf._solvers.penalty import Penalty
from dnmf._store.labels import BothLabels, pandas_index
from dnmf._store.location import Location
from dnmf._store.origin import Origin
from dnmf._store.paths import Options
from dnmf._store.preparation import Preparation
from dnmf._store.vectorizer import KnownVocabulary, Vectorizer
from dnmf._types import Array, ClientLike, Json, MemoryLimit, Names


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
    _norm: float  # of V
    passes: int | None = None  # later fields have defaults, which older pickles fall back on
    stability: NDArray | None = None
    _starts: int | None = None
    _cosines: NDArray | None = None
    _labels: BothLabels = (None, None)
    _vectorizer: Vectorizer | None = None  # if `vectorize` wrote V
    _preparation: Preparation | None = None  # if `prepare` made V
    changes: dict[str, list[int]] | None = None
    _ids: tuple[int, ...] | None = None  # unless they are 0 to r − 1
    _next_id: int | None = None
    _origin: Origin | None = None  # if V had a path
    _stored_at: str | None = None  # if this was loaded

    @property
    def ids(self) -> NDArray:
        return np.array(self._ids or range(len(self.weights)))

    @property
    def _about_ids(self) -> Json:
        """The ids as a stored summary has them."""
        if self._ids is None:
            return {}
        return {"ids": list(self._ids), "next_id": self._next_id, "changes": self.changes}

    def __repr__(self) -> str:
        n, r = self.W.shape
        m = self.H.shape[1]
        return (
            f"<dnmf.Result {n} × {m}, r={r}, relative error {self.relative_error:.5g}, "
            f"{self.n_iter} iterations, {self.stop_reason}>"
        )

    def _repr_html_(self) -> str:
        from dnmf._api.report import page_for_a_card
        from dnmf._display.pages import card

        return card(self, page_for_a_card(self))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write a Zarr group that `dnmf.load`, zarr and xarray open."""
        saving.save(self, Location.of(path, storage_options), overwrite)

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
        from dnmf._api.raw_text import without_documents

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
        with self._as_matrix(V, reading, resources, storage_options) as matrix:
            return transform_rows(
                Inputs(matrix, entry_weights, storage_options=storage_options),
                self._fitted(missing, entry_weights is not None, allow_negative),
                resources,
                OutputOptions(output_at(output, storage_options), overwrite),
            ).W

    def _as_matrix(
        self, V: object, reading: Json, resources: Resources, options: Options
    ) -> AbstractContextManager[object]:
        """V itself, or its matrix if it is raw text."""
        from dnmf._api.raw_text import as_matrix

        return as_matrix(V, self._vocabulary, self.H.dtype, reading, resources, options)

    @property
    def _vocabulary(self) -> KnownVocabulary | None:
        if self._preparation:
            return self._preparation.vocabulary
        return KnownVocabulary.of(self._vectorizer, self.column_names)

    def _fitted(
        self, missing: str | None, has_weights: bool, allow_negative: bool | None
    ) -> Fitted:
        """What this result lends to a transform with these arguments."""
        own = self.settings
        model = check_model(
            loss=own.get("loss", "frobenius"),
            missing=own.get("missing") if missing is None else missing,
            allow_negative=own.get("allow_negative") if allow_negative is None else allow_negative,
            has_weights=has_weights,
        )
        model = replace(
            model,
            penalty=Penalty(**own["penalty"]),
            ridge=own.get("ridge", 0.0),
            ridge_scales=np.array(own["ridge_scales"]) if "ridge_scales" in own else None,
        )
        return Fitted(
            Components.of_result(self),
            model,
            mean_row=lambda: in_memory(self.W.mean(axis=0)),
            vectorizer=self._vectorizer,
            preparation=self._preparation,
            ids=self._about_ids and self._about_ids | {"changes": None},
            inherits_missing=missing is None,
        )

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
        from dnmf._api.scores import column_scores

        rows = self.row_names, self._labels[0]
        resources = Resources(client, memory_limit=memory_limit)
        return column_scores(self.W, rows, V, resources, storage_options)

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
        return [[term for term, _ in own] for own in top_terms(self.H, k, by, self.column_names)]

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
        from dnmf._api.topics.documents import top_documents

        reading = Reading(V, Resources(client, memory_limit=memory_limit), storage_options)
        if isinstance(metadata, Iterable) and not isinstance(metadata, str):
            metadata = list(metadata)
        found = top_documents(self, k, reading, metadata, bool(excerpts), distinct)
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
        from dnmf._api.topics.coherence import coherence

        reading = Reading(V, Resources(client, memory_limit=memory_limit), storage_options)
        return coherence(self, k, by, reading)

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
        from dnmf._api.topics.prevalence import prevalence

        resources = Resources(client, memory_limit=memory_limit)
        reading = Reading(V, resources, storage_options, DateSettings(day_first, time_zone))
        return prevalence(self, by, freq, reading).to_pandas(labelled.component_index(self.ids))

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
        from dnmf._api.report import write_report
        from dnmf._api.report.options import ReportOptions

        columns = [by] if isinstance(by, str) else list(() if by is None else by)
        options = ReportOptions(title, top, columns, freq, image_shape, image_order)
        resources = Resources(client, memory_limit=memory_limit)
        reading = Reading(V, resources, storage_options, DateSettings(day_first, time_zone))
        return write_report(self, output, reading, options)

    @property
    def _best_ranking(self) -> str:
        return best_ranking(self.settings)

    def to_pandas(self) -> tuple[Any, Any]:
        """W and H as DataFrames, in memory, with V's index and columns."""
        return labelled.frames(self.W, self.H, self.ids, *self._indexes())

    def _indexes(self) -> list[Any]:
        """The pandas indexes of the rows and of the columns. None stands for a plain count."""
        n = self.W.shape[0]
        m = self.H.shape[1]
        return [
            pandas_index(self.row_names, self._labels[0], n),
            pandas_index(self.column_names, self._labels[1], m),
        ]

    def to_xarray(self) -> Any:
        """A Dataset of W, H and `weight`, over `row`, `component` and `column`."""
        of_components = {"weight": self.weights, "stability": self.stability}
        return labelled.dataset(self.W, self.H, self.ids, of_components, *self._indexes())

    def plot_convergence(
        self,
        *others: "Result",
        ax: Any = None,
        x: str = "iteration",
        labels: Sequence[str] | None = None,
    ) -> Any:
        """The error against "iteration" or "seconds", of this result and `others`."""
        from dnmf._display import plots

        return plots.convergence([self, *others], ax, x, labels)

    def plot_consensus(self, *, ax: Any = None) -> Any:
        """The cosines between the components of a consensus's starts, group by group."""
        from dnmf._display import plots

        if self._cosines is None:
            raise InputError("This result has no starts to compare. Make it with dnmf.consensus.")
        return plots.consensus(self, ax)

    def plot_top_terms(
        self,
        k: int = 10,
        *,
        components: Sequence[int] | None = None,
        by: str = "weight",
        ax: Any = None,
    ) -> Any:
        """Bars of the top terms, on one axes for each component (the first 12 by default)."""
        from dnmf._display import plots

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
        from dnmf._api.topics.prevalence import prevalence
        from dnmf._display import plots

        reading = Reading(V, options=storage_options, dates=DateSettings(day_first, time_zone))
        found = prevalence(self, by, freq, reading)
        return plots.prevalence(self, found, components, ax)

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
        from dnmf._display import plots

        folded = self._labels[0] and self._labels[0].about.get("image_shape")
        if folded and (shape is None or list(shape) == folded):
            shape = (folded[0], folded[1])
            factor = factor or "W"
        if shape is None:
            raise InputError("V was not a cube, so give the images' shape, such as (28, 28).")
        return plots.images(self, shape, factor, order, ax)
