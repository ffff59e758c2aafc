"""The one record of a result, with its one writer and its reader.

`dnmf.Result` is this record's public face, and all code below `_api` takes the record. A new field
is a line in `Factorization`, a line in `Result`, and its value in `_fitting/delivery.py`. If it is
plain JSON, naming it in `_PLAIN_FIELDS` stores it. A field that gets a Zarr array of its own needs
a line in the writer and the reader, and its name in the store's `RESULT_ARRAYS`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_integer
from dnmf._errors import warn
from dnmf._loop.state import Record, records_of
from dnmf._matrix.factors import slabs
from dnmf._matrix.leaders import Ranking, best_ranking, leading_terms, names_of
from dnmf._results.presentation import Presentation
from dnmf._results.word_forms import first_forms, name_from
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array, write_vector
from dnmf._store.crew import Crew
from dnmf._store.labels import BothLabels, Labels, loaded_axis
from dnmf._store.lazy import StoredComponents, StoredLines, keep_readable, loaded_if_small
from dnmf._store.location import Location
from dnmf._store.names import write_names
from dnmf._store.origin import Origin, lasting_path
from dnmf._store.outputs import Output
from dnmf._store.preparation import Preparation, vocabulary_of
from dnmf._store.results import locate, open_side_names, root_of
from dnmf._store.vectorizer import KnownVocabulary, Vectorizer, write_learned
from dnmf._text.levelling import Levelling
from dnmf._types import Array, Json, MemoryLimit, Names
from dnmf._workers.phases import count_bytes
from dnmf._workers.resources import memory_budget, usable

WriteFactors = Callable[[StoredArray, StoredArray], None]  # fills these arrays with W and H

# The fields that a stored summary holds as they are. One that an older summary lacks is None.
_PLAIN_FIELDS = (
    *("relative_error", "objective", "norm", "n_iter", "passes"),
    *("converged", "stop_reason", "stationarity", "settings"),
)
SMALL_H_BYTES = 64 << 20
_FORMS_OF_A_WORD = 3  # so many times the terms are ranked, to fill a list with different words
_TERMS_TO_NAME_BY = 8
_HARDLY_FOUND = 0.3  # of the median weight, which is a tenth of that topic's documents
_OF_THE_RUN = "identity", "seconds", "commits"  # by which a call knows its finished result
_SIDES = "row", "column"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Factorization:
    """V ≈ WH with all that is known of it. `dnmf.Result` explains the fields that users see."""

    W: Array
    H: Array
    weights: NDArray
    relative_error: float
    objective: float
    norm: float  # ‖V‖
    n_iter: int
    passes: int | None
    converged: bool
    stop_reason: str
    stationarity: dict[str, float] | None
    history: list[Record]
    settings: Json

    # What came along with V
    row_names: Names
    column_names: Names
    labels: BothLabels  # the types of those names
    vectorizer: Vectorizer | None  # if `vectorize` wrote V
    preparation: Preparation | None  # if `prepare` made V
    origin: Origin | None  # if V had a path

    # After a start from another result; otherwise the ids are 0 to r − 1
    own_ids: tuple[int, ...] | None = None
    next_id: int | None = None
    changes: dict[str, list[int]] | None = None

    # How the components are shown; and if this is one of the `views`, the result that it groups
    presentation: Presentation = field(default_factory=Presentation)
    ungrouped: "Factorization | None" = None

    # From a consensus
    stability: NDArray | None = None
    starts: int | None = None
    cosines: NDArray | None = None  # between the components of all starts

    stored_at: str | None = None  # its path, if it was read from a store

    @property
    def shape(self) -> tuple[int, int]:
        return self.W.shape[0], self.H.shape[1]

    @property
    def ids(self) -> NDArray:
        return np.array(self.own_ids or range(len(self.weights)))

    @property
    def lowest_free_id(self) -> int:
        """No id below this one may be given again, in any fit that starts from this result."""
        return self.next_id or int(self.ids.max()) + 1

    @property
    def vocabulary(self) -> KnownVocabulary | None:
        """What turns new text into rows, if V came from text."""
        return vocabulary_of(self.preparation, self.vectorizer, self.column_names)

    @property
    def best_ranking(self) -> str:
        """The ranking of terms that reads best under this fit's loss."""
        return best_ranking(self.settings)

    @property
    def reading_units(self) -> NDArray | None:
        """For each column, what takes H to the units in which terms are ranked.

        None unless the matrix was levelled by `weighting="topics"`.
        """
        units = None
        if (vocabulary := self.vocabulary) is not None:
            units = _reading_units(vocabulary.vectorizer.recipe, vocabulary.vectorizer.idf)
        for step in self.preparation.steps if self.preparation else ():
            if step.is_weighted:
                units = _reading_units(step.recipe, step.scales)
            elif units is not None:
                units = units[step.columns]
        return units

    def leading_terms(self, k: int, by: str) -> list[Ranking]:
        """The columns that each component's list of terms has, with their scores."""
        units = self.reading_units
        if units is None or self.column_names is None:
            return leading_terms(self.H, k, by, units)
        rankings = leading_terms(self.H, _FORMS_OF_A_WORD * check_integer("k", k), by, units)
        return [
            (columns[places[:k]], scores[places[:k]])
            for (columns, scores), places in zip(rankings, self.first_forms(rankings), strict=True)
        ]

    def first_forms(self, rankings: list[Ranking]) -> list[list[int]]:
        """For each ranking, the places of the terms that are no other form of an earlier one."""
        return list(map(first_forms, names_of([own for own, _ in rankings], self.column_names)))

    def scored_terms(self, k: int, by: str) -> list[list[tuple[Any, float]]]:
        """The leading terms by their names, with their scores."""
        rankings = self.leading_terms(k, by)
        called = names_of([columns for columns, _ in rankings], self.column_names)
        return [
            list(zip(terms, scores.tolist(), strict=True))
            for terms, (_, scores) in zip(called, rankings, strict=True)
        ]

    def top_terms(self, k: int, by: str) -> list[list[Any]]:
        return [[term for term, _ in own] for own in self.scored_terms(k, by)]

    @property
    def names(self) -> list[str]:
        lists = self.top_terms(_TERMS_TO_NAME_BY, self.best_ranking)
        return list(map(self._name, self.ids.tolist(), lists))

    def _name(self, number: int, terms: list[Any]) -> str:
        presentation = self.presentation
        if given := presentation.name_of(number):
            return given
        is_named = terms and self.column_names is not None
        own = name_from(terms) if is_named else f"component {number}"
        of_source = presentation.name_of(presentation.source_of(number))
        return f"{of_source}: {own}" if of_source else own

    @property
    def parents(self) -> NDArray | None:
        levels = self.presentation.levels
        return np.array(levels[-1].ancestors) if levels else None

    @property
    def seeded_in_vain(self) -> list[int]:
        """The ids of the seeded topics that V has little or nothing of, whatever is hidden."""
        whole = self.ungrouped or self
        ids, weights = whole.ids, whole.weights
        if whole.presentation.levels:  # a tree's seeds are at its top
            top = whole.presentation.levels[0]
            ids, weights = np.array([*dict.fromkeys(top.ancestors)]), np.array(top.weights)
        weak = set(ids[weights <= _HARDLY_FOUND * np.median(weights)].tolist())
        presentation = self.presentation
        return [
            number
            for number in self.ids.tolist()
            if presentation.seeds_of(number) and weak >= set(presentation.edits.group_of(number))
        ]


def _reading_units(recipe: Json, idf: NDArray) -> NDArray | None:
    levelling = Levelling.of(recipe)
    return levelling.reading_units(idf) if levelling else None


def save_result(result: Factorization, location: Location, overwrite: bool) -> None:
    """Write a result whose factors are at hand to a place of its own."""
    if tree := result.ungrouped:
        own, of_the_tree = result.presentation.edits, tree.presentation.edits
        if (own.merge, own.hide) != (of_the_tree.merge, of_the_tree.hide):
            warn(
                "A saved level is a flat result, so its shares do not follow what is merged or "
                "hidden at other levels. Save the whole tree to keep those edits."
            )
    output = Output(location)
    with output.locked():
        output.refuse_if_taken(overwrite)
        output.claim()
        write_result(result, output, partial(_copy_factors, result), of_its_run(result, output))


def of_its_run(result: Factorization, output: Output) -> Json:
    """What tells the output's run, if this result is that run's own with other edits.

    The call that made it then still finds it finished, as a series of runs needs.
    """
    stored = output.result or {}
    is_same = all(stored.get(name) == getattr(result, name) for name in ("settings", "norm"))
    return {name: stored[name] for name in _OF_THE_RUN if is_same and name in stored}


def _copy_factors(result: Factorization, W: StoredArray, H: StoredArray) -> None:
    for first, rows in slabs(result.W):
        W[first : first + len(rows)] = rows
    for first, rows in slabs(result.H.T):
        H[:, first : first + len(rows)] = rows.T


def write_result(
    result: Factorization,
    output: Output,
    write_factors: WriteFactors,
    of_the_run: Json | None = None,
    keep_checkpoint: bool = False,
) -> None:
    """Write a result to a claimed output, and commit it.

    `of_the_run` joins the summary. A later call recognises its own run by that.
    """

    crew = output.crew

    def write(group: Location) -> Json:
        count_bytes(result.H.dtype.itemsize * len(result.weights) * sum(result.shape))
        write_factors(*create_factors(group, result.shape, len(result.weights), result.H.dtype))
        write_history(group / "history", result.history)
        summary = {name: getattr(result, name) for name in _PLAIN_FIELDS}
        summary |= {"weights": result.weights.tolist(), **_write_names(group, result, crew)}
        if result.own_ids is not None:
            summary["ids"] = list(result.own_ids)
            summary |= {"next_id": result.next_id, "changes": result.changes}
        if not result.presentation.is_plain:
            summary["presentation"] = result.presentation.stored
        if result.stability is not None:
            summary |= {"stability": result.stability.tolist(), "starts": result.starts}
        if result.cosines is not None:
            _write_whole(group / "cosines", result.cosines, "f4", ("found", "other_found"))
        if result.vectorizer:
            write_vector(group / "idf", result.vectorizer.idf, "column")
            write_learned(group, result.vectorizer.learned)
            summary["vectorizer"] = result.vectorizer.recipe
        if result.preparation:
            summary |= result.preparation.write(group)
        if result.origin:
            summary |= result.origin.write(group, output.location, crew)
        return summary | (of_the_run or {})

    output.commit_result(write, keep_checkpoint)


def create_factors(
    group: Location, shape: tuple[int, int], r: int, dtype: np.dtype
) -> tuple[StoredArray, StoredArray]:
    n, m = shape
    step = max(CHUNK_BYTES // (r * dtype.itemsize), 1)
    return (
        create_array(group / "W", (n, r), (min(step, n), r), dtype, ("row", "component")),
        create_array(group / "H", (r, m), (r, min(step, m)), dtype, ("component", "column")),
    )


def write_history(place: Location, history: Sequence[Record]) -> None:
    table = np.array([list(record.values()) for record in history], float).reshape(-1, 4)
    _write_whole(place, table, "f8", ("record", "field"))


def read_history(place: Location) -> tuple[Record, ...]:
    return records_of(StoredArray(place)[...])


def _write_whole(place: Location, table: NDArray, dtype: str, dimensions: tuple[str, str]) -> None:
    create_array(place, table.shape, table.shape, dtype, dimensions)[...] = table


def _write_names(group: Location, result: Factorization, crew: Crew) -> Json:
    """Write the names and their types. Each is called as its dimension, for xarray to find."""
    written: Json = {"names": []}
    all_names = result.row_names, result.column_names
    for side, names, labels in zip(_SIDES, all_names, result.labels, strict=True):
        if names is not None:
            workers = crew.for_reading(names, writing=group)
            write_names(group / side, names, dimension=side, workers=workers)
            written["names"].append(side)
        if labels:
            written[f"{side}_labels"] = labels.write(group / f"{side}_values", side, crew)
    return written


def read_result(
    location: Location, memory_limit: MemoryLimit, leaves_rows: bool = False
) -> Factorization:
    """Read a stored result, or the latest of a series. Large factors stay in the store.

    With `leaves_rows`, a large H stays there too, as do W and the rows' names of any size.
    """
    group, summary = locate(location)
    root = root_of(group, summary)
    room = usable(memory_budget(memory_limit)) // 2
    rows, columns = (Labels.read(summary.get(f"{x}_labels"), group / f"{x}_values") for x in _SIDES)
    column_names, columns = loaded_axis(open_side_names(group, summary, "column"), columns)
    W, H = (StoredArray(group / side) for side in "WH")
    is_consensus = "stability" in summary
    presentation = summary.get("presentation")
    result = Factorization(
        **{name: summary.get(name) for name in _PLAIN_FIELDS},  # type: ignore[arg-type]
        W=StoredLines.of(W, fits_memory=math.prod(W.shape) * W.dtype.itemsize <= room),
        H=StoredComponents.of(H, fits_memory=math.prod(H.shape) * H.dtype.itemsize <= room),
        weights=np.array(summary["weights"]),
        history=list(read_history(group / "history")),
        row_names=open_side_names(group, summary, "row"),
        column_names=column_names,
        labels=(rows, columns),
        vectorizer=Vectorizer.read(summary, group / "idf"),
        preparation=Preparation.read(summary, group),
        origin=Origin.read(summary, group, root),
        own_ids=tuple(summary["ids"]) if "ids" in summary else None,
        next_id=summary.get("next_id"),
        changes=summary.get("changes"),
        presentation=Presentation.read(presentation) if presentation else Presentation(),
        stability=np.array(summary["stability"]) if is_consensus else None,
        starts=summary.get("starts"),
        cosines=StoredArray(group / "cosines")[...] if is_consensus else None,
        stored_at=root.full_path and lasting_path(root.full_path),
    )
    if H.dtype.itemsize * math.prod(H.shape) < SMALL_H_BYTES:  # most uses read it often
        result = replace(result, H=loaded_if_small(result.H))
    return result if leaves_rows else with_rows_loaded(result)


def with_rows_loaded(result: Factorization) -> Factorization:
    """The result with the factors and the rows' names in memory, each unless it is too large."""
    names, labels = result.row_names, result.labels[0]
    if labels and labels.values is not None:
        labels = Labels(labels.about, loaded_if_small(labels.values))
    return replace(
        result,
        W=loaded_if_small(result.W),
        H=loaded_if_small(result.H),
        row_names=loaded_if_small(names),
        labels=(labels, result.labels[1]),
        ungrouped=result.ungrouped and with_rows_loaded(result.ungrouped),
    )


def with_rows_on_first_use(result: Factorization) -> Factorization:
    """The result of a call that has left its rows in the output, as a user may keep it."""
    labels = result.labels[0]
    for lines in (result.W, result.H, result.row_names, labels and labels.values):
        keep_readable(lines)
    return result
