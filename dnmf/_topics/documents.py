"""Each topic's leading documents, without their near copies, and with their metadata."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._checks import check_integer
from dnmf._errors import InputError, MemoryLimitError, NoMatrixError, UnseenStoreError
from dnmf._factors import Layers, Sums
from dnmf._matrix.base import Layout
from dnmf._matrix.leaders import Ranking, names_of
from dnmf._matrix.observed_block import plain_values
from dnmf._metadata.names import EXCERPT
from dnmf._metadata.tables import ChosenRows, Table, shares_of
from dnmf._requests import BlockInputs, BlockStep
from dnmf._results.record import Factorization
from dnmf._store.crew import Crew
from dnmf._topics.fitted_matrix import FittedMatrix, MatrixArguments, open_fitted
from dnmf._topics.prevalence import GroupedRows, Prevalence
from dnmf._topics.shares import ShareScale, leading_rows
from dnmf._types import Array, Json

log = logging.getLogger("dnmf")

NEAR_COPY = 0.9  # the cosine above which two rows of V are near copies
_CANDIDATE_ENTRIES = 1 << 21  # of V, in the rows that are looked at in one pass
_MOST_CANDIDATES = 1000  # for each topic, in the first pass
_DEEPER = 8  # each further pass looks at so many times as many
_MOST_PASSES = 4
_MOST_GROUPED_CANDIDATES = 1 << 23  # since each pass ranks all groups, also the finished ones


@dataclass
class Document:
    """One of a topic's leading rows."""

    row: int  # in V
    weight: float
    copies: int = 0  # the candidates that were passed over as too like it
    name: Any = None
    excerpt: str | None = None
    metadata: Json = field(default_factory=dict)


@dataclass(frozen=True)
class TakeRows(BlockStep):
    """Copies the rows of V that have these ascending numbers."""

    numbers: NDArray

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        place = inputs.block.place
        values = plain_values(inputs.block)
        if place.transposed:
            return {"columns": [(place.first, sp.csr_array(values[:, self.numbers].T))]}
        own = self.numbers - place.first
        own = own[(own >= 0) & (own < values.shape[0])]
        return {"rows": [(place.first, sp.csr_array(values[own]))]}

    def unit_rows(self, sums: Sums) -> sp.csr_array:
        """The rows that a pass has copied, each scaled to length 1."""
        ((side, parts),) = sums.items()
        parts = [part for _, part in sorted(parts, key=lambda part: part[0])]
        rows = (sp.vstack if side == "rows" else sp.hstack)(parts, "csr", dtype=float)
        rows.sum_duplicates()
        np.nan_to_num(rows.data, copy=False, posinf=0, neginf=0)
        lengths = np.sqrt((rows**2).sum(axis=1))
        rows.data /= np.repeat(np.where(lengths > 0, lengths, 1), np.diff(rows.indptr))
        return rows


class Candidates:
    """The heaviest rows of some topics, among which those that differ are chosen."""

    def __init__(self, rankings: list[Ranking]) -> None:
        self._rankings = rankings
        self.step = TakeRows(np.unique(np.concatenate([rows for rows, _ in rankings])))

    def distinct(self, sums: Sums, k: int, cosine: float = NEAR_COPY) -> list[list[Document]]:
        """Up to k for each topic, none of which has more than this cosine with a heavier one."""
        taken = self.step.unit_rows(sums)
        found = []
        for rows, weights in self._rankings:
            lines = taken[np.searchsorted(self.step.numbers, rows)]
            is_left = np.ones(len(rows), bool)
            chosen: list[Document] = []
            while len(chosen) < k and is_left.any():
                at = int(np.argmax(is_left))
                is_left[at] = False
                is_copy = is_left & (_cosines_with(lines, at) > cosine)
                is_left &= ~is_copy
                chosen.append(Document(int(rows[at]), float(weights[at]), int(is_copy.sum())))
            found.append(chosen)
        return found


def _cosines_with(lines: sp.csr_array, at: int) -> NDArray:
    entries = slice(*lines.indptr[at : at + 2])
    line = np.zeros(lines.shape[1])
    line[lines.indices[entries]] = lines.data[entries]
    return lines @ line


def candidate_count(k: int, r: int, layout: Layout) -> int:
    """How many rows of each of r topics are looked at, to find k that differ."""
    entries_of_a_row = max(layout.entries / layout.user_shape[0], 1)
    affordable = min(int(_CANDIDATE_ENTRIES / (r * entries_of_a_row)), _MOST_CANDIDATES)
    return max(affordable, 2 * k)


def heaviest_documents(rankings: list[Ranking], k: int) -> list[list[Document]]:
    """The k heaviest rows of each topic, whether they are copies or not."""
    return [
        list(map(Document, rows[:k].tolist(), weights[:k].tolist())) for rows, weights in rankings
    ]


@dataclass(frozen=True)
class _Lists:
    """The lists of documents to fill: one for each topic, or for each topic in each group."""

    count: int
    # Reads W for so many of the heaviest rows of each of some lists.
    rankings: Callable[[int, Sequence[int]], list[Ranking]]
    groups: Prevalence | None = None

    @classmethod
    def of(cls, W: Array, crew: Crew, grouped: GroupedRows | None, k: int) -> Self:
        r = W.shape[1]
        if grouped is None:
            return cls(r, lambda count, topics: leading_rows(W, count, crew, topics))
        summed = lru_cache(1)(partial(grouped.summed, W, ShareScale(np.ones(r)), crew))
        groups = summed(k)

        def rankings(count: int, lists: Sequence[int]) -> list[Ranking]:
            found = summed(count)
            return [found.ranking(*divmod(at, r)) for at in lists]

        return cls(len(groups.keys) * r, rankings, groups)

    def heaviest(self, k: int) -> list[list[Document]]:
        return heaviest_documents(self.rankings(k, range(self.count)), k)


def _distinct(V: FittedMatrix, lists: _Lists, k: int) -> list[list[Document]]:
    """The k leading rows of each list that are no near copies of each other.

    A list whose candidates are nearly all copies gets more candidates, in another pass.
    """
    found: list[list[Document]] = [[] for _ in range(lists.count)]
    unfinished = list(range(lists.count))
    count = candidate_count(k, lists.count, V.source.matrix.layout)
    for _ in range(_MOST_PASSES):
        rankings = lists.rankings(count, unfinished)
        candidates = Candidates(rankings)
        (sums,) = V.sums([candidates.step])
        has_more = {at: len(x[0]) == count for at, x in zip(unfinished, rankings, strict=True)}
        for at, chosen in zip(unfinished, candidates.distinct(sums, k), strict=True):
            found[at] = chosen
        unfinished = [at for at in unfinished if len(found[at]) < k and has_more[at]]
        count *= _DEEPER
        if not unfinished or (lists.groups and count * lists.count > _MOST_GROUPED_CANDIDATES):
            break
    return found


def add_names(
    topics: list[list[Document]], result: Factorization, V: FittedMatrix | None, crew: Crew
) -> None:
    rows = [np.array([each.row for each in own], np.int64) for own in topics]
    names = names_of([V.in_result(own) for own in rows] if V else rows, result.row_names, crew)
    for own, called in zip(topics, names, strict=True):
        for document, name in zip(own, called, strict=True):
            document.name = name


def add_metadata(
    topics: list[list[Document]],
    V: FittedMatrix,
    names: list[str],
    excerpts: bool,
    longest: int | None = None,
) -> None:
    """Give the documents their values. Of any text, only the `longest` characters are kept."""
    documents = [each for own in topics for each in own]
    wanted = {name: V.metadata.find(name) for name in [*names, *[EXCERPT] * excerpts]}
    if not documents or not wanted:
        return
    rows = np.unique([each.row for each in documents])
    table = ChosenRows(V.metadata, rows)
    workers = V.crew.for_reading(V.metadata)
    shares = shares_of(table, wanted.values(), workers, unit=None)
    parts = workers.map(partial(_records, wanted, longest), shares, name="read documents")
    record_of = dict(zip(rows.tolist(), chain.from_iterable(parts), strict=True))
    for document in documents:
        record = record_of[document.row]
        document.metadata = {name: record[name] for name in names}
        if excerpts and record[EXCERPT] is not None:
            document.excerpt = str(record[EXCERPT])


def _records(
    wanted: dict[str, str], longest: int | None, share: tuple[Table, int, int]
) -> list[Json]:
    """Each row's values, by the names under which their columns are `wanted`."""
    table, first, stop = share

    def values_of(name: str) -> list[Any]:
        values = (value for part in table.parts(name, first, stop) for value in part.to_pylist())
        return [value[:longest] if isinstance(value, str) else value for value in values]

    rows = zip(*map(values_of, wanted.values()), strict=True)
    return [dict(zip(wanted, row, strict=True)) for row in rows]


def named_columns(metadata: Any, V: FittedMatrix) -> list[str]:
    """The columns that a caller's `metadata` names."""
    if metadata is None or metadata is False:
        return []
    if metadata is True or (isinstance(metadata, str) and metadata == "all"):
        return [name for name in V.metadata.names if name != EXCERPT]
    if not isinstance(metadata, Iterable):
        raise InputError(f'metadata must be a list of columns, or "all", not {metadata!r}.')
    names = [metadata] if isinstance(metadata, str) else list(metadata)
    for name in names:
        V.metadata.find(name)  # now, and not after the pass
    return names


@dataclass(frozen=True)
class DocumentOptions:
    """As in `Result.top_documents`. An `excerpts` of None brings them if V has any."""

    metadata: Any = None
    excerpts: bool | None = False
    distinct: bool | None = None
    by: Any = None
    freq: Any = None


@dataclass(frozen=True)
class LeadingDocuments:
    """A list for each topic. With groups, those of all topics follow each other for each group."""

    lists: list[list[Document]]
    groups: Prevalence | None


def top_documents(
    result: Factorization, k: int, reading: MatrixArguments, options: DocumentOptions
) -> LeadingDocuments:
    k = check_integer("k", k)
    if options.by is None and (options.freq is not None or reading.dates.given):
        raise InputError("freq, day_first and time_zone go with by (--by). Add that.")
    is_asked_for = bool(options.metadata or options.excerpts or options.distinct)
    is_asked_for |= reading.V is not None or isinstance(options.by, str)
    is_text = result.vocabulary is not None
    may_help = options.excerpts is None or (is_text and options.distinct is None)
    with reading.at_work("documents") as reading:
        if is_asked_for or (result.origin and may_help):
            try:
                with open_fitted(result, reading) as V:
                    return _read_from(V, result, k, reading, options)
            except (NoMatrixError, UnseenStoreError, MemoryLimitError) as error:
                if is_asked_for:
                    raise
                log.warning("The documents are by W alone, so some may be near copies. %s", error)
        return _read_from(None, result, k, reading, options)


def _read_from(
    V: FittedMatrix | None,
    result: Factorization,
    k: int,
    reading: MatrixArguments,
    options: DocumentOptions,
) -> LeadingDocuments:
    excerpts = options.excerpts
    known = V.metadata.names if V and (options.metadata or excerpts is not False) else []
    names = named_columns(options.metadata, V) if V else []
    if excerpts and EXCERPT not in known:
        raise InputError(
            "V holds no excerpts. Keep some with vectorize(excerpts=200) (--excerpts 200)."
        )
    grouped = None
    if options.by is not None:
        grouped = GroupedRows.of(result, options.by, options.freq, reading, V)
    crew = V.crew if V else reading.crew
    lists = _Lists.of(V.W if V else result.W, crew, grouped, k)
    is_text = V and (result.vocabulary or V.raw.vocabulary)
    if V and (is_text if options.distinct is None else options.distinct):
        found = _distinct(V, lists, k)
    else:
        found = lists.heaviest(k)
    add_names(found, result, V, crew)
    if V:
        V.confirm()
        add_metadata(found, V, names, excerpts is not False and EXCERPT in known)
    return LeadingDocuments(found, lists.groups)
