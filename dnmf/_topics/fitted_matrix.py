"""The matrix of a result: one that the caller gives, or the one at the path that was fitted."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.opening import in_one_pass
from dnmf._errors import (
    BadEntryError,
    ChangedMatrixError,
    DamagedStoreError,
    InputError,
    NoMatrixError,
)
from dnmf._factors import Sums
from dnmf._files.formats import is_matrix_file
from dnmf._inputs.matrix_files.assembly import Allowed
from dnmf._inputs.readers import at_commits, open_source
from dnmf._matrix.alignment import LabelledAxis, align, same_names
from dnmf._matrix.chosen import with_columns, with_rows
from dnmf._matrix.observed import Observed
from dnmf._matrix.source import Source
from dnmf._matrix.weighted import Weighted
from dnmf._metadata.date_settings import DateSettings
from dnmf._prepare.stacking import is_stack, stacked
from dnmf._prepare.steps import prepared_like
from dnmf._requests import BlockStep, MapBlocks
from dnmf._results.record import Factorization
from dnmf._row_sets import Numbers, RowSet, do_ascend
from dnmf._session.surveying import SurveyBlock
from dnmf._store.crew import Crew
from dnmf._store.labels import POSITIONS, Axis, is_numbered
from dnmf._store.lazy import LINES_IN_A_PART, chosen_lines, in_memory, parts_of
from dnmf._store.origin import Origin
from dnmf._store.paths import Options
from dnmf._types import Array, Names
from dnmf._workers.phases import phase
from dnmf._workers.resources import Resources

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table

_REMEDY = "Give the matrix as V (--matrix)"


@dataclass(frozen=True)
class MatrixArguments:
    """The arguments that say which matrix to read, where and how. A V of None is the fitted one."""

    V: object = None
    resources: Resources = field(default_factory=Resources)
    options: Options = None
    dates: DateSettings = field(default_factory=DateSettings)
    progress: bool | None = None
    crew: Crew = field(default_factory=Crew.alone)  # a full one only `at_work`

    @contextmanager
    def at_work(self, name: str) -> Iterator[Self]:
        """These arguments with a crew, for the phase of that name. Steps within it share both."""
        if self.crew.is_open:
            yield self
            return
        with Crew(self.resources) as crew:
            resources = crew.resources
            with phase(name, self.progress):
                yield replace(self, resources=resources, crew=crew)

    def dates_for(self, result: Factorization) -> DateSettings:
        """How to read dates: as this call says, or else as the fit's filters read them."""
        return self.dates.over(result.settings.get("prepare", {}))


class FittedMatrix:
    """An open matrix that goes with a result."""

    def __init__(
        self,
        result: Factorization,
        raw: Source,
        reading: MatrixArguments,
        *,
        is_given: bool = False,
        order: NDArray | None = None,
        is_unconfirmed: bool = False,
    ) -> None:
        self.raw = raw  # before the result's preparation
        self._result = result
        self.crew = reading.crew
        self._resources = reading.resources
        self._is_given = is_given  # by the caller, and so matched by its labels
        self._order = order  # W's row for each of V's, unless they correspond as they stand
        self._is_unconfirmed = is_unconfirmed  # whether its digest has yet to be compared

    @cached_property
    def source(self) -> Source:
        """The matrix with the columns and the weighting that were fitted."""
        preparation = self._result.preparation
        own = self.raw.preparation
        if preparation is None:
            return self.raw
        if own and not self._is_given and len(own.steps) == len(preparation.steps):
            return self.raw
        return prepared_like(self.raw, preparation, self._resources)

    @cached_property
    def W(self) -> Array:
        """The result's W, in the order of V's rows."""
        return self._result.W if self._order is None else self._result.W[self._order]

    @property
    def is_reordered(self) -> bool:
        return self._order is not None

    @property
    def row_names(self) -> Names:
        """The result's names for V's rows, or else their numbers if those are not V's own."""
        names = self._result.row_names
        if self._order is None:
            return names
        return self._order if names is None else names[self._order]

    def in_result(self, rows: NDArray) -> NDArray:
        """The numbers that these rows of V have in the result."""
        return rows if self._order is None else self._order[rows]

    def places_of(self, rows: NDArray) -> NDArray:
        """Where V has these rows of the result, or −1."""
        if self._order is None:
            return rows
        places = np.full(len(self._result.W), -1)
        places[self._order] = np.arange(len(self._order))
        return places[rows]

    @cached_property
    def columns(self) -> NDArray:
        """Where V has each of the result's columns, or −1."""
        result = self._result
        m = result.H.shape[1]
        numbered = is_numbered(result.labels[1])
        fitted = LabelledAxis("the result", "column", m, result.column_names, numbered)
        positions = align(fitted, self.source.columns()) if self._is_given else None
        return np.arange(m) if positions is None else positions

    def in_the_results_order(self) -> Source:
        """The matrix with just the result's rows and columns, each in its place."""
        if (self.columns < 0).any():
            raise InputError("V lacks some of the result's columns. Give the fitted matrix.")
        if self.source.shape[0] < len(self._result.W):
            raise InputError("V lacks some of the result's rows. Give the fitted matrix.")
        V = with_columns(self.source, self.columns)
        return V if self._order is None else with_rows(V, np.argsort(self._order))

    @cached_property
    def metadata(self) -> "Table":
        """The metadata of V's rows."""
        return self.raw.table()

    def sums(self, steps: Sequence[BlockStep]) -> list[Sums]:
        """Run these steps in one pass, which also confirms the matrix if that is still due."""
        due = [SurveyBlock(digest=True, allows_negative=True)] * self._is_unconfirmed
        if not steps and not due:
            return []
        settings = self._result.settings
        matrix = self.source.matrix
        missing = settings.get("missing") if due else None  # which is part of the digest
        # Either of these reads whole blocks, and never panels.
        matrix = Observed(matrix, missing) if missing else Weighted(matrix, may_repeat=False)
        requests = [MapBlocks(step) for step in (*steps, *due)]
        found = in_one_pass(matrix, requests, self._resources, np.dtype(settings["dtype"]))
        origin = self._result.origin
        if due and origin and found.pop()["digest"] % 2**64 != origin.digest:
            raise _changed(origin)
        self._is_unconfirmed = False
        return found

    def confirm(self) -> None:
        """Raise unless this is the fitted matrix. It is read only if it has been written since."""
        self.sums([])


@contextmanager
def open_fitted(
    result: Factorization, reading: MatrixArguments, needs_rows: bool = True
) -> Iterator[FittedMatrix]:
    """Open a result's matrix. A given one is matched by its labels, and may be any other."""
    with ExitStack() as stack:
        if reading.V is None:
            try:
                yield _found(result, reading, stack)
            except (BadEntryError, ChangedMatrixError, DamagedStoreError) as error:
                raise NoMatrixError("The fitted matrix cannot be read.", str(error)) from None
            return
        raw = _opened(reading.V, reading, stack)
        order = None
        if needs_rows:
            raw, order = _with_rows_of(result, raw, reading.crew)
        yield FittedMatrix(result, raw, reading, is_given=True, order=order)


def _with_rows_of(result: Factorization, V: Source, crew: Crew) -> tuple[Source, NDArray | None]:
    """V with only fitted rows, and the fitted row for each. It has them all, or has no others."""
    n = result.W.shape[0]
    names, labels = result.row_names, result.labels[0]
    origin = result.origin
    if origin and origin.rows is not None and V.row_names is not None and V.shape[0] > n:
        # The rows that `prepare` chose tell apart those that have one id.
        numbers = _numbers_among(origin.rows, V.shape[0], crew)
        if numbers is not None and same_names(chosen_lines(V.row_names, numbers), names, crew):
            if do_ascend(numbers):
                return with_rows(V, numbers), None
            order = np.argsort(numbers)
            return with_rows(V, numbers[order]), order
    if V.shape[0] < n and V.row_names is not None:
        numbered = is_numbered(labels) or V.labels[0] == POSITIONS
        fitted = LabelledAxis("the result", "row", n, names, numbered)
        return V, align(V.rows(), fitted, needs_all=True)
    return over_the_fitted_rows(V, n, (names, labels), crew)


def _numbers_among(rows: Any, total: int, crew: Crew) -> Numbers | None:
    """The rows of an origin, unless some lie beyond the `total`. Stored ones come as bits."""
    if isinstance(rows, RowSet):
        return rows if rows.total == total else _numbers_among(np.asarray(rows), total, crew)
    workers = crew.for_reading(rows)
    shares = [(rows, *span) for span in workers.spans(len(rows), LINES_IN_A_PART)]
    parts = list(workers.map(partial(_as_a_set, total), shares, name="read row numbers"))
    if all(parts) and all(a[-1] < b[0] for a, b in pairwise(cast(list[RowSet], parts))):
        return RowSet.union(cast(list[RowSet], parts))
    numbers = in_memory(rows)
    return numbers if numbers.max() < total else None


def _as_a_set(total: int, share: tuple[Any, int, int]) -> RowSet | None:
    numbers = np.concatenate(list(parts_of(*share)))
    return (
        RowSet.of_numbers([numbers], total) if do_ascend(numbers) and numbers[-1] < total else None
    )


def over_the_fitted_rows(
    V: Source, n: int, rows: Axis, crew: Crew | None = None
) -> tuple[Source, NDArray | None]:
    """V with only the n fitted rows, and the fitted row for each of those unless it is the same."""
    names, labels = rows
    fitted = LabelledAxis("the result", "row", n, names, is_numbered(labels))
    given = V.rows()
    if V.row_names is None and labels == POSITIONS:
        has_them_all = in_memory(names).astype(int).max() < V.shape[0]  # type: ignore[arg-type]
        given = replace(given, is_numbered=bool(has_them_all))
    positions = align(fitted, given, needs_all=True, crew=crew)
    if positions is None:
        return V, None
    order = np.argsort(positions)
    return with_rows(V, positions[order]), order


def _opened(V: Any, reading: MatrixArguments, stack: ExitStack) -> Source:
    anything = Allowed(missing="nan", negative=True)
    parts = [
        stack.enter_context(
            open_source(part, reading.options, reading.resources, anything, keeps_metadata=True)
        )
        for part in (V if is_stack(V) and V else [V])
    ]
    return stacked(parts, reading.resources)


def _found(result: Factorization, reading: MatrixArguments, stack: ExitStack) -> FittedMatrix:
    origin = result.origin
    if origin is None:
        raise NoMatrixError(
            "This result does not know where its matrix is: that was in memory, or an earlier "
            "release fitted it.",
            f"{_REMEDY}.",
        )
    reading = replace(reading, options=reading.options or origin.options)
    if any(map(is_matrix_file, origin.paths)):  # no worker sees its temporary store
        resources = replace(reading.resources, is_local=True)
        reading = replace(reading, resources=resources, crew=stack.enter_context(Crew(resources)))
    raw, is_untouched = _reopened(origin, reading, stack)
    if not is_untouched and origin.paths_beside:
        origin = replace(origin, paths=origin.paths_beside)
        raw, is_untouched = _reopened(origin, reading, stack)
    if origin.rows is not None:
        if (rows := _numbers_among(origin.rows, raw.shape[0], reading.crew)) is None:
            raise _changed(origin)
        raw = with_rows(raw, rows)
    is_as_wide = is_untouched or raw.shape[1] == _raw_width(result, raw)
    if raw.shape[0] != result.W.shape[0] or not is_as_wide:
        raise _changed(origin)
    if not is_untouched and origin.digest is None:
        raise NoMatrixError(
            "The fitted matrix may have changed.",
            f"{_named(origin)} is not as it was stored, and this result holds no digest to compare "
            f"it with. {_REMEDY}, to use it all the same.",
        )
    return FittedMatrix(result, raw, reading, is_unconfirmed=not is_untouched)


def _reopened(origin: Origin, reading: MatrixArguments, stack: ExitStack) -> tuple[Source, bool]:
    """What is at these paths now, and whether nothing has written to it since the fit."""
    try:
        raw = _opened(
            at_commits(list(origin.paths), origin.commits, reading.options), reading, stack
        )
    except (InputError, OSError) as error:
        raise NoMatrixError(
            "The fitted matrix cannot be opened.", f"{error} {_REMEDY}, if it has moved."
        ) from None
    return raw, bool(origin.stamp and raw.origin and raw.origin.stamp == origin.stamp)


def _raw_width(result: Factorization, raw: Source) -> int:
    """How many columns the fitted matrix had before `prepare` chose among them."""
    done = len(raw.preparation.steps) if raw.preparation else 0
    steps = result.preparation.steps[done:] if result.preparation else ()
    return steps[0].width if steps else result.H.shape[1]


def _changed(origin: Origin) -> NoMatrixError:
    return NoMatrixError(
        "The fitted matrix has changed.",
        f"{_named(origin)} is no longer the matrix of this result. Fit it again. Or give the "
        "matrix as V (--matrix), to match its rows and columns by name.",
    )


def _named(origin: Origin) -> str:
    return " with ".join(origin.paths)
