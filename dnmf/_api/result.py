"""What a fit returns."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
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
from dnmf._matrix.factors import entries_at
from dnmf._metadata.date_settings import DateSettings
from dnmf._results import labelled
from dnmf._results.edits import Edits
from dnmf._results.presentation import Presentation
from dnmf._results.record import Factorization, save_result, with_rows_loaded
from dnmf._results.views import at_level, shown, shown_for_each, told_of_each
from dnmf._session.inputs import Inputs
from dnmf._store.labels import BothLabels
from dnmf._store.lazy import for_the_user
from dnmf._store.location import Location
from dnmf._store.origin import Origin
from dnmf._store.paths import Options
from dnmf._store.preparation import Preparation
from dnmf._store.vectorizer import Vectorizer
from dnmf._topics.fitted_matrix import MatrixArguments
from dnmf._types import Array, ClientLike, Json, MemoryLimit, Names
from dnmf._workers.resources import Resources


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """V ≈ W H. `fit`, `hierarchy`, `consensus` and `load` make these.

    Attributes
    ----------
    W, H
        The factors: NumPy arrays, or a Dask array where one is too large for memory. A factor that
        the workers have written to `output` is read from there when it is first used, as are the
        names of W's rows.
    weights
        ‖w‖ ‖h‖ of each component. They descend in a flat fit without seeds or an earlier result.
    relative_error, objective
        ‖V − WH‖ / ‖V‖; and the loss, by default ½‖V − WH‖², plus the penalties. Both are over
        the observed entries, with their weights.
    ids
        A number for each component. A component keeps its id through fits that start from this
        result, for as long as it is recognisably the same. No id is ever given again.
    names
        A name for each component: the user's, a seed set's, or one made of its leading terms.
    parents
        In a tree, the id of each component's parent. Else None.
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

    Examples
    --------
    The examples of the methods go on from this one.

    >>> import dnmf
    >>> records = [
    ...     {"id": "a", "text": "rain, rain and wind", "desk": "weather"},
    ...     {"id": "b", "text": "rain and wind inland", "desk": "weather"},
    ...     {"id": "c", "text": "a day of rain", "desk": "weather"},
    ...     {"id": "d", "text": "the team won the match", "desk": "sport"},
    ...     {"id": "e", "text": "team against team in a match", "desk": "sport"},
    ... ]
    >>> corpus = dnmf.vectorize(records, "news.zarr", weighting="counts", metadata=["desk"])
    >>> result = dnmf.fit(corpus, 2)
    >>> result.W.shape, result.H.shape
    ((5, 2), (2, 4))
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
    # What `Factorization` has beside the public fields. Only `factorization_of` reads these.
    _starts: int | None = None
    _cosines: NDArray | None = None
    _labels: BothLabels = (None, None)
    _vectorizer: Vectorizer | None = None
    _preparation: Preparation | None = None
    _ids: tuple[int, ...] | None = None
    _next_id: int | None = None
    _origin: Origin | None = None
    _stored_at: str | None = None
    _presentation: Presentation = Presentation()  # noqa: RUF009
    _ungrouped: Factorization | None = None

    def __getstate__(self) -> Json:
        """A pickle does not depend on the output for rows that fit in memory."""
        record = with_rows_loaded(factorization_of(self))
        return {own: getattr(record, name) for name, own in _ATTRIBUTES.items()}

    @property
    def ids(self) -> NDArray:
        return factorization_of(self).ids

    @property
    def names(self) -> list[str]:
        return told_of_each(factorization_of(self), lambda topics: topics.names)

    @property
    def parents(self) -> NDArray | None:
        return factorization_of(self).parents

    def __repr__(self) -> str:
        n, m = factorization_of(self).shape
        r = len(self.weights)
        return (
            f"<dnmf.Result {n} × {m}, r={r}, relative error {self.relative_error:.5g}, "
            f"{self.n_iter} iterations, {self.stop_reason}>"
        )

    def _repr_html_(self) -> str:
        from dnmf._report.pages import card
        from dnmf._report.report import page_for_a_card

        result = factorization_of(self)
        return card(shown(result), page_for_a_card(result))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write a Zarr group that `dnmf.load`, zarr and xarray open.

        Parameters
        ----------
        path
            The path or URL to write to.
        overwrite
            Whether to replace a result that is there.
        storage_options
            For fsspec, where `path` is a URL.

        Examples
        --------
        >>> result.save("topics.zarr")
        >>> dnmf.load("topics.zarr").top_terms(1)
        [['rain'], ['team']]
        """
        save_result(factorization_of(self), Location.of(path, storage_options), overwrite)

    def save_model(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write the one small file from which `dnmf.load_model` tags new text.

        It has the topics as they are shown, and no W, no documents and no pickle.

        Parameters
        ----------
        path
            The path or URL to write to. An earlier model there is replaced in one step.
        overwrite
            Whether to replace any other file too.
        storage_options
            For fsspec, where `path` is a URL.

        Examples
        --------
        >>> result.save_model("model.dnmf")
        >>> dnmf.load_model("model.dnmf").tag("rain again")
        [{'id': 0, 'name': 'rain, wind', 'share': 1.0}]
        """
        from dnmf._topics.model import save_model

        save_model(factorization_of(self), path, overwrite, storage_options)

    def level(self, k: int) -> "Result":
        """Give one level of a tree as a result. A parent's share is the sum of its children's.

        Parameters
        ----------
        k
            From 0 at the top. The last level, also -1, has the leaves.

        Examples
        --------
        >>> dnmf.hierarchy(corpus, (2, 3)).level(0).top_terms(1)
        [['rain'], ['team']]
        """
        return result_of(at_level(factorization_of(self), k))

    def edit(
        self,
        *,
        names: Mapping[int, str | None] | None = None,
        merge: Iterable[Iterable[int]] | None = None,
        hide: Iterable[int] | None = None,
        split: Mapping[int, int] | None = None,
        reset: bool = False,
        V: object = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> "Result":
        """Give a result with its topics renamed, merged, hidden or split. All go by id.

        A start from that result inherits the edits. Only a split changes W, H and `ids`. The other
        edits decide what the tables, plots and the report show.

        Parameters
        ----------
        names
            A name for each of some ids. None takes a name away.
        merge
            Lists of ids, each of which is shown as one topic under its first id.
        hide
            Ids that are not shown, and count in no share.
        split
            For each of some ids, into how many new components it is divided, by a fit of the rows
            that it leads. 1 undoes a split.
        reset
            Whether to drop the earlier edits.
        V
            For a split, the fitted matrix. By default it is found at its path.
        output, overwrite
            A store to which the result is written, and whether to replace a result that is there.
        client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        Result

        Examples
        --------
        >>> result.edit(names={0: "Weather"}).names
        ['Weather', 'team, match']
        >>> result.edit(hide=[1]).prevalence("desk").columns.tolist()
        [0]
        """
        from dnmf._fitting.tree.editing import edited

        edits = Edits.checked(names, merge, hide, split)
        reading = MatrixArguments(V, Resources(client, memory_limit=memory_limit), storage_options)
        written = OutputOptions(output_at(output, storage_options), overwrite)
        return result_of(edited(factorization_of(self), edits, bool(reset), reading, written))

    def transform(
        self,
        V: object,
        *,
        missing: str | None = None,
        entry_weights: Any = None,
        allow_negative: bool | None = None,
        as_text: bool = False,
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
        """Find the best W for new rows, given this H and the fit's loss and penalty on W.

        Parameters
        ----------
        V
            The new rows, as anything that `fit` takes. If V and this result both have column names,
            they are matched, and V's other columns are ignored. Columns that V lacks count as zero,
            with a warning, unless `missing` is set.

            If the fitted matrix came from `prepare`, V is raw counts. They get the fit's columns,
            weighting and statistics. If it came from `vectorize`, V may also be raw text, as any
            source of `vectorize`. An empty list of texts gives a W without rows.
        missing, entry_weights, allow_negative
            As in `fit`. `missing` and `allow_negative` default to the fit's own.
        as_text
            Whether V is one text, or a collection of texts. No string is then taken for a path.
        format, text_column, id_column, encoding, tokenizer
            How raw text is read, as in `vectorize`.
        output, overwrite
            A store in which W is kept as a result, and whether to replace a result that is there.
        client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        array
            A row for each new row, and a column for each component. With `output` it is lazy.

        Examples
        --------
        >>> result.transform(["a match for the team", "more rain"]).argmax(axis=1).tolist()
        [1, 0]
        """
        from dnmf._inputs.raw_text import without_documents

        is_empty, V = without_documents(V)
        if is_empty and output is None:
            return np.zeros((0, len(self.weights)), factorization_of(self).H.dtype)
        resources = Resources(client, memory_limit=memory_limit)
        reading = {
            "as_text": as_text,
            "format": format,
            "text_column": text_column,
            "id_column": id_column,
            "encoding": encoding,
            "tokenizer": tokenizer,
        }
        with transform_matrix_or_text(
            Inputs(V, entry_weights, storage_options=storage_options),
            reading,
            Transformation.of(
                factorization_of(self), missing, allow_negative, entry_weights is not None
            ),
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
        """Compute cNMF's scores: how each column of V goes with each component.

        Each row is scaled to the same total, and each column is z-scored. The scores are the
        columns' least squares coefficients on W.

        Parameters
        ----------
        V
            The raw counts of the fitted rows, with all columns, also those that the fit left out.
            A prepared matrix stands for the counts behind it.
        client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        numpy.ndarray
            r × m.

        Examples
        --------
        >>> result.scores(corpus).shape
        (2, 4)
        """
        from dnmf._api.prepare import opened_counts
        from dnmf._topics.scores import column_scores

        resources = Resources(client, memory_limit=memory_limit)
        with opened_counts(V, resources, storage_options) as counts:
            return column_scores(factorization_of(self), counts, resources)

    def predict(self, rows: ArrayLike, columns: ArrayLike, *, by: str | None = None) -> NDArray:
        """Compute the entries of WH at pairs of rows and columns. WH is never formed.

        Parameters
        ----------
        rows, columns
            Positions if they are integers, and otherwise labels. The two broadcast, so
            `predict(7, range(m))` is a whole row.
        by
            "label" takes integers as labels too, and "position" as positions. Without it there is
            a warning where the two readings would pick different entries.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> result.predict("a", ["rain", "team"]).round().tolist()
        [2.0, 0.0]
        """
        if by is not None:
            check_choice("by", by, ("position", "label"))
        record = factorization_of(self)
        n, m = record.shape
        i = positions_of(rows, LabelledAxis("the result", "row", n, record.row_names), by)
        j = positions_of(columns, LabelledAxis("the result", "column", m, self.column_names), by)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise InputError(
                f"rows and columns must pair up, but have the shapes {i.shape} and {j.shape}."
            ) from None
        return entries_at(record.W, record.H.T, i.ravel(), j.ravel()).reshape(i.shape)

    def top_terms(self, k: int = 10, *, by: str = "weight") -> list[list[Any]]:
        """List each component's leading columns.

        Under `weighting="topics"`, H is first taken to TF-IDF's units, and a list has only one
        form of a word.

        Parameters
        ----------
        k
            How many to list for each component.
        by
            "weight" ranks by the entries of H. "distinctive" ranks by √p log(p / p̄), where p is a
            column's share of the component and p̄ its mean share of all components. That keeps out
            a term that is common everywhere.

        Returns
        -------
        list of lists
            The columns' names, or their numbers if V had no names.

        Examples
        --------
        >>> result.top_terms(2)
        [['rain', 'wind'], ['team', 'match']]
        """
        return told_of_each(factorization_of(self), lambda topics: topics.top_terms(k, by))

    def top_documents(
        self,
        k: int = 10,
        *,
        metadata: Sequence[str] | str | None = None,
        excerpts: bool = False,
        distinct: bool | None = None,
        by: Any = None,
        freq: str | float | None = None,
        day_first: bool | None = None,
        time_zone: str | None = None,
        V: object = None,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> list[Any]:
        """List each component's heaviest rows, overall or in each year or group.

        Parameters
        ----------
        k
            How many to list for each component.
        metadata, excerpts
            A list of columns of metadata to bring along, or "all"; and whether to bring excerpts.
        distinct
            Whether to pass over a row whose cosine with a heavier row is above 0.9. That is the
            default for text from `vectorize`, if its matrix is found.
        by, freq, day_first, time_zone, V
            As in `prevalence`.
        client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        list of lists
            The rows' names, or their numbers if V had no names. With `metadata` or `excerpts`, each
            row is instead a dict of its "name" and "weight", and its "metadata" or "excerpt".
            With `by`, a component has a dict of such lists, whose keys are `prevalence`'s index.

        Examples
        --------
        >>> result.top_documents(1)
        [['a'], ['e']]
        >>> result.top_documents(1, by="desk")[0]["weather"]
        ['a']
        """
        from dnmf._topics.documents import Document, DocumentOptions, top_documents

        resources = Resources(client, memory_limit=memory_limit)
        reading = MatrixArguments(V, resources, storage_options, DateSettings(day_first, time_zone))
        options = DocumentOptions(_as_columns(metadata), bool(excerpts), distinct, by, freq)
        found = top_documents(shown_for_each(factorization_of(self)), k, reading, options)
        further = ["metadata"] * bool(options.metadata) + ["excerpt"] * bool(excerpts)

        def given(document: Document) -> Any:
            keys = "name", "weight", *further
            return {key: getattr(document, key) for key in keys} if further else document.name

        lists = [list(map(given, own)) for own in found.lists]
        if found.groups is None:
            return lists
        r = len(self.weights)
        return [dict(zip(found.groups.index, lists[at::r], strict=True)) for at in range(r)]

    def assignments(
        self,
        k: int = 3,
        *,
        metadata: Sequence[str] | str | None = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        V: object = None,
        progress: bool | None = None,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> Any:
        """Give each document's k largest topics as a long table, with `prevalence`'s shares.

        Parameters
        ----------
        k
            The most topics for each document. A share of zero gets no row.
        metadata
            A list of columns of metadata to bring along, or "all".
        output, overwrite
            A .parquet or .csv file, or a folder/ for Parquet parts, which a cluster's workers
            write; and whether to replace it. The table is then never held whole.
        V
            As in `prevalence`. Only its metadata is read.
        progress, client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        pandas.DataFrame, or None with `output`
            The columns are `document`, `topic`, `name`, `rank` from 1, `share`, and the metadata.

        Examples
        --------
        >>> result.assignments(1, metadata=["desk"]).tail(1)
          document  topic         name  rank  share   desk
        4        e      1  team, match     1    1.0  sport
        """
        from dnmf._files.exports import as_frame, new_table
        from dnmf._topics.assignments import assignments_of

        resources = Resources(client, memory_limit=memory_limit)
        reading = MatrixArguments(V, resources, storage_options, progress=progress)
        topics = shown(factorization_of(self))
        with ExitStack() as stack:
            write = output and stack.enter_context(
                new_table(os.fspath(output), overwrite, storage_options)
            )
            reading = stack.enter_context(reading.at_work("assignments"))
            table = stack.enter_context(assignments_of(topics, k, _as_columns(metadata), reading))
            return write(table, reading.crew) if write else as_frame(table)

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
        """Compute each component's NPMI: whether its top terms occur in the same rows of V.

        Parameters
        ----------
        V
            By default the fitted matrix, which is found at its path. Any other matrix is matched by
            its column names. It is read once.
        k, by
            How many top terms are paired, and how they are ranked, as in `top_terms`.
        client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        numpy.ndarray
            1 if the terms always occur together, 0 if only by chance, and −1 if never. NaN for a
            component with fewer than two terms.

        Examples
        --------
        >>> result.coherence(k=2).round(2).tolist()
        [0.56, 1.0]
        """
        from dnmf._topics.coherence import coherence

        reading = MatrixArguments(V, Resources(client, memory_limit=memory_limit), storage_options)
        return coherence(shown_for_each(factorization_of(self)), k, by, reading)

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
        """Compute each component's mean share of the rows, in each group of a column of metadata.

        W is read a part at a time. V's entries are read only to confirm a matrix that has been
        written again since the fit.

        Parameters
        ----------
        by
            The name of a column of V's metadata, or a value for each row. Each value is a group,
            and the missing values are the last group.
        V
            By default the fitted matrix, which is found at its path. Any other matrix is matched by
            its row names. It must have all the fitted rows, or only fitted rows.
        freq
            For dates in any common spelling, their period: "Y", "Q", "M", "W", "D" or "h". For
            numbers, the width of a bin.
        day_first, time_zone
            Whether 03/11/2023 is in November, where its column does not tell; and the zone whose
            periods count, such as "Europe/Zurich". By default that is UTC.
        client, memory_limit, storage_options
            As in `fit`.

        Returns
        -------
        pandas.DataFrame
            Groups × components, by id. Merged ones have one column, and hidden ones none.

        Examples
        --------
        >>> result.prevalence("desk").loc["sport"].round(2).tolist()
        [0.0, 1.0]
        """
        from dnmf._topics.prevalence import prevalence

        resources = Resources(client, memory_limit=memory_limit)
        reading = MatrixArguments(V, resources, storage_options, DateSettings(day_first, time_zone))
        topics = shown(factorization_of(self))
        return prevalence(topics, by, freq, reading).to_pandas(labelled.component_index(topics.ids))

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
        progress: bool | None = None,
        client: ClientLike = None,
        memory_limit: MemoryLimit = None,
        storage_options: Options = None,
    ) -> Any:
        """Write one self-contained page on which to explore the components.

        Parameters
        ----------
        output
            The path or URL of the page. Without it the page is returned, for a notebook to show.
        V
            As in `prevalence`. It is read once.
        title, top
            The page's title, and the number of terms for each component in its overview.
        by, freq
            The columns of metadata to show shares by, and the period of dates. By default the
            report chooses what suits the metadata.
        day_first, time_zone
            As in `prevalence`.
        image_shape, image_order
            As `shape` and `order` in `plot_images`.
        progress, client, memory_limit, storage_options
            As in `fit`.

        Examples
        --------
        >>> result.report("report.html", title="The news")
        """
        from dnmf._report.records import ReportOptions
        from dnmf._report.report import write_report

        columns = [by] if isinstance(by, str) else list(() if by is None else by)
        options = ReportOptions(title, top, columns, freq, image_shape, image_order)
        resources = Resources(client, memory_limit=memory_limit)
        dates = DateSettings(day_first, time_zone)
        reading = MatrixArguments(V, resources, storage_options, dates, progress)
        return write_report(factorization_of(self), output, reading, options)

    def to_pandas(self) -> tuple[Any, Any]:
        """Give W and H as DataFrames, in memory, with V's index and columns.

        Examples
        --------
        >>> W, H = result.to_pandas()
        >>> H.columns.tolist()
        ['match', 'rain', 'team', 'wind']
        """
        return labelled.frames(factorization_of(self))

    def to_xarray(self) -> Any:
        """Give a Dataset of W, H and `weight`, over `row`, `component` and `column`.

        Examples
        --------
        >>> result.to_xarray().W.dims
        ('row', 'component')
        """
        return labelled.dataset(factorization_of(self))

    def plot_convergence(
        self,
        *others: "Result",
        ax: Any = None,
        x: str = "iteration",
        labels: Sequence[str] | None = None,
    ) -> Any:
        """Draw the error as the fit went on, and give the axes.

        Parameters
        ----------
        others
            Further results to draw beside this one.
        x
            "iteration" or "seconds".
        labels
            A label for each result.
        ax
            Matplotlib axes to draw on. By default a new figure is made.

        Examples
        --------
        >>> ax = result.plot_convergence(dnmf.fit(corpus, 2, solver="mu"))
        """
        from dnmf._report import plots

        return plots.convergence(list(map(factorization_of, [self, *others])), ax, x, labels)

    def plot_consensus(self, *, ax: Any = None) -> Any:
        """Draw the cosines between the components of a consensus's starts, and give the axes.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on. By default a new figure is made.

        Examples
        --------
        >>> ax = dnmf.consensus(corpus, 2, n_init=4).plot_consensus()
        """
        from dnmf._report import plots

        if factorization_of(self).cosines is None:
            raise InputError("This result has no starts to compare. Make it with dnmf.consensus.")
        return plots.consensus(factorization_of(self), ax)

    def plot_top_terms(
        self,
        k: int = 10,
        *,
        components: Sequence[int] | None = None,
        by: str = "weight",
        ax: Any = None,
    ) -> Any:
        """Draw bars of the top terms, on separate axes for each component, and give the axes.

        Parameters
        ----------
        k, by
            As in `top_terms`.
        components
            The positions of the components to draw. By default they are the first 12.
        ax
            Matplotlib axes for each component. By default a new figure is made.

        Examples
        --------
        >>> axes = result.plot_top_terms(2)
        """
        from dnmf._report import plots

        return plots.top_terms(factorization_of(self), k, by, components, ax)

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
        """Draw `prevalence`: as lines over dates or numbers, or as a heat map over categories.

        Parameters
        ----------
        by, V, freq, day_first, time_zone, storage_options
            As in `prevalence`.
        components
            The ids of the components to draw. By default they are the first 8 for lines, or the
            first 40 for a heat map.
        ax
            Matplotlib axes to draw on. By default a new figure is made.

        Examples
        --------
        >>> ax = result.plot_prevalence("desk")
        """
        from dnmf._report import plots
        from dnmf._topics.prevalence import prevalence

        reading = MatrixArguments(
            V, options=storage_options, dates=DateSettings(day_first, time_zone)
        )
        topics = shown(factorization_of(self))
        return plots.prevalence(topics, prevalence(topics, by, freq, reading), components, ax)

    def plot_images(
        self,
        shape: tuple[int, int] | None = None,
        *,
        factor: str | None = None,
        order: str = "C",
        ax: Any = None,
    ) -> Any:
        """Draw the components as a mosaic of images, and give the axes.

        Parameters
        ----------
        shape
            The images' height and width. If V was a cube, its first two axes are the default.
        factor
            "W" or "H". By default it is the factor that has as many lines as an image has pixels.
        order
            "C" if the pixels run along the rows of an image, or "F" if they run down its columns.
        ax
            Matplotlib axes to draw on. By default a new figure is made.

        Examples
        --------
        >>> ax = result.plot_images((2, 2))
        """
        from dnmf._report import plots

        rows, _ = factorization_of(self).labels
        folded = rows and rows.about.get("image_shape")
        if folded and (shape is None or list(shape) == folded):
            shape = (folded[0], folded[1])
            factor = factor or "W"
        if shape is None:
            raise InputError("V was not a cube, so give the images' shape, such as (28, 28).")
        return plots.images(shown(factorization_of(self)), shape, factor, order, ax)


def _as_columns(metadata: Any) -> Any:
    """Any collection of names, such as a pandas index, as a list."""
    is_listed = isinstance(metadata, Iterable) and not isinstance(metadata, str)
    return list(metadata) if is_listed else metadata


class _ReadOnFirstUse:
    """A field of `Result` that may still be in a store, and that users get as an array."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, result: Result | None, owner: type) -> Any:
        return self if result is None else for_the_user(vars(result)[self._name])

    def __set__(self, result: Result, value: Any) -> None:
        vars(result)[self._name] = value


for _name in ("W", "H", "row_names"):
    setattr(Result, _name, _ReadOnFirstUse(_name))


def _attribute(field: str) -> str:
    """The name under which a `Result` holds this field of a `Factorization`."""
    name = field if field in Result.__annotations__ else f"_{field}"
    return "_ids" if field == "own_ids" else name


_ATTRIBUTES = {field.name: _attribute(field.name) for field in fields(Factorization)}


def result_of(record: Factorization) -> Result:
    return Result(**{own: getattr(record, name) for name, own in _ATTRIBUTES.items()})


def factorization_of(result: Result) -> Factorization:
    held = vars(result)
    values = {
        name: held[own] if own in held else getattr(result, own)
        for name, own in _ATTRIBUTES.items()
    }
    return Factorization(**values)


def unwrap_result(argument: Any) -> Any:
    """An argument such as `init`, with a `Result` replaced by its record."""
    return factorization_of(argument) if isinstance(argument, Result) else argument


def public_result(call: Callable[[], Factorization]) -> Result:
    """Make a call, and give its result as a `Result`, also where an interrupt carries it."""
    try:
        return result_of(call())
    except Interrupted as interrupt:
        if isinstance(interrupt.result, Factorization):
            interrupt.result = result_of(interrupt.result)
        raise
