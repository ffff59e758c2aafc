"""What a report finds in one pass over W and one over V, and which topics it marks as weak."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import NoMatrixError
from dnmf._files.formats import is_matrix_file
from dnmf._matrix.base import Layout
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.names import EXCERPT
from dnmf._metadata.profiles import ColumnReading
from dnmf._report.columns import choose_groupings, columns_to_show, shown_grouping
from dnmf._report.documents import (
    LONGEST_TEXT,
    OF_A_PERIOD,
    InGroups,
    columns_with_urls,
    leaders_of_periods,
)
from dnmf._report.neighbours import Similarities
from dnmf._report.pictures import LeadingImages
from dnmf._report.records import Images, Mark, Pictures, ReportOptions, ShownGrouping, Words
from dnmf._results.record import Factorization
from dnmf._store.crew import Crew
from dnmf._store.paths import is_url
from dnmf._topics.coherence import TERMS, pairs_to_count
from dnmf._topics.documents import (
    NEAR_COPY,
    Candidates,
    Document,
    add_metadata,
    add_names,
    candidate_count,
    heaviest_documents,
)
from dnmf._topics.fitted_matrix import FittedMatrix, MatrixArguments, open_fitted
from dnmf._topics.flaws import Flaws, TermSums
from dnmf._topics.groups import is_period
from dnmf._topics.prevalence import GroupSums
from dnmf._topics.shares import GramSums, ShareScale, Usage, UsageSums, sum_over_rows
from dnmf._types import Array

log = logging.getLogger("dnmf")

_DOCUMENTS = 10  # of each topic
_MANY_TOPICS = 300  # from this rank on, half as many documents are shown for each topic
_COPY_OF_OTHER_DATA = 0.99  # the cosine; cells of one type have 0.9, and are no copies
_EVERYWHERE = 0.9  # of the rows. If most terms are in so many, their meeting says nothing.

_NEARLY_EQUAL = 0.8  # both in cosine and in correlation
_LOW_COHERENCE = 1 / 3  # of the median topic's
_CHANCE_IN_TEXT = 0.05  # a coherence that any words reach, since long documents hold many
_SMALL_SHARE = 1 / 20  # of an even one
_NEARLY_ALL = 0.8  # of a topic's ‖w‖²
_ENOUGH_ROWS = 30  # for each topic, for that to be unusual
_MANY_COPIES = 10
_LOW_STABILITY = 0.5


@dataclass(frozen=True)
class Findings:
    """All that W and V have told. Without V, `notice` says why."""

    is_text: bool
    usage: Usage
    documents: list[list[Document]]
    notice: str | None = None
    coherence: NDArray | None = None
    metadata_names: list[str] = field(default_factory=list)  # of the documents' values
    groupings: list[ShownGrouping] = field(default_factory=list)
    w_gram: NDArray | None = None  # only if flaws can be told
    in_periods: InGroups = field(default_factory=list)  # or in the groups of the first grouping
    pictures: Pictures | None = None


def find(
    result: Factorization,
    scale: ShareScale,
    reading: MatrixArguments,
    options: ReportOptions,
    images: Images | None,
) -> Findings:
    k = _DOCUMENTS if len(scale.sizes) < _MANY_TOPICS else _DOCUMENTS // 2
    is_for_a_card = options.most_entries is not None
    unread = NoMatrixError("A card does not read this matrix.", "")
    try:
        paths = result.origin.paths if result.origin else ()
        if is_for_a_card and any(is_url(path) or is_matrix_file(path) for path in paths):
            raise unread
        with open_fitted(result, reading) as V:
            if options.most_entries and V.raw.matrix.layout.entries > options.most_entries:
                raise unread
            return _with_matrix(result, scale, V, k, options, reading.dates_for(result), images)
    except NoMatrixError as error:
        if options.by or options.freq:
            raise
        if not is_for_a_card:
            log.warning("The report has no coherence, excerpts or metadata. %s", error)
        remedy = "result.report()" if error is unread else "--matrix, or result.report(V=…),"
        notice = (
            f"{error.problem} So this page has no coherence, excerpts or metadata, and may list "
            f"near copies. {remedy} brings them."
        )
    is_text = result.vocabulary is not None
    usage, w_gram, _ = _sums_over_w(result, result.W, scale, k, is_text, reading.crew)
    documents = heaviest_documents(usage.rankings, k)
    add_names(documents, result, None, reading.crew)
    heaviest = [rows for rows, _ in usage.rankings]
    pictures = LeadingImages(result, images, heaviest).pictures() if images else None
    return Findings(is_text, usage, documents, notice, w_gram=w_gram, pictures=pictures)


def _sums_over_w(
    result: Factorization,
    W: Array,
    scale: ShareScale,
    leading: int,
    is_text: bool,
    crew: Crew,
    further: Sequence[Any] = (),
    table: Any = None,
) -> tuple[Usage, NDArray | None, list[Any]]:
    """Read W once, for its usage, for WᵀW if flaws can be told, and for the `further` sums."""
    # Under another loss the commonest terms lead every topic, so the tests for flaws do not hold.
    needs_gram = is_text and result.settings.get("loss", "frobenius") == "frobenius"
    begins: list[Any] = [partial(UsageSums.empty, leading), *further]
    if needs_gram:
        begins.append(GramSums.empty)
    usage_sums, *others = sum_over_rows(W, scale, begins, crew, table)
    w_gram = others.pop().gram.total() if needs_gram else None
    return usage_sums.usage(), w_gram, others


def _with_matrix(
    result: Factorization,
    scale: ShareScale,
    V: FittedMatrix,
    k: int,
    options: ReportOptions,
    dates: DateSettings,
    images: Images | None,
) -> Findings:
    r = len(scale.sizes)
    is_text = bool(result.vocabulary or V.raw.vocabulary)
    layout = V.source.matrix.layout
    known = V.metadata.names
    asked = list(map(V.metadata.find, options.by or ()))
    expects_dates = bool(asked) and is_period(options.freq)
    columns = ColumnReading(
        dates, V.crew.for_reading, gives_up_on_text=True, expects_dates=expects_dates
    )
    profiles = columns.profiles(V.metadata, asked or [name for name in known if name != EXCERPT])
    groupings = choose_groupings(profiles, V.raw.shape[0], r, options)
    leading = candidate_count(k, r, layout) if layout.sparse else k
    of_groups = [
        partial(GroupSums, name, grouping, 0 if at or images else OF_A_PERIOD)
        for at, (name, grouping) in enumerate(groupings.items())
    ]
    table = V.metadata if groupings else None
    usage, w_gram, by_group = _sums_over_w(
        result, V.W, scale, leading, is_text, V.crew, of_groups, table
    )

    listed = result.leading_terms(TERMS, result.best_ranking)
    pairs = pairs_to_count(V, [terms for terms, _ in listed])
    pictures = None
    documents = heaviest_documents(usage.rankings, k)
    if images:
        lines = LeadingImages(result, images, [V.in_result(rows) for rows, _ in usage.rankings])
        step = lines.step_for(V)
        counted, *copied = V.sums([pairs, step] if step else [pairs])
        pictures = lines.pictures(step.entries(*copied) if step else None)
    elif layout.sparse:
        candidates = Candidates(usage.rankings)
        counted, taken = V.sums([pairs, candidates.step])
        documents = candidates.distinct(taken, k, NEAR_COPY if is_text else _COPY_OF_OTHER_DATA)
    else:
        (counted,) = V.sums([pairs])

    found = [x.prevalence(*own) for own, x in zip(groupings.items(), by_group, strict=True)]
    shown = [shown_grouping(each, profiles[each.column]) for each in found]
    in_periods = leaders_of_periods(found[0], shown[0]) if found and not images else []
    names = columns_to_show(known, asked)
    everyone = [*documents, *([each for _, each in own] for own in in_periods)]
    add_names(everyone, result, V, V.crew)
    wanted = list(dict.fromkeys(names + columns_with_urls(known)))
    add_metadata(everyone, V, wanted, EXCERPT in known, LONGEST_TEXT)
    shares = pairs.shares(counted, V.raw.shape[0])
    is_telling = _presence_is_telling(result, layout, pairs.frequencies(shares))
    return Findings(
        is_text,
        usage,
        documents,
        coherence=pairs.coherence(shares) if is_telling else None,
        metadata_names=names,
        w_gram=w_gram,
        groupings=shown,
        in_periods=in_periods,
        pictures=pictures,
    )


def _presence_is_telling(result: Factorization, layout: Layout, frequencies: NDArray) -> bool:
    """Whether it means something that a row holds a term, as it does not for pixels or ratings."""
    if result.settings.get("missing") == "absent" or not frequencies.size:
        return False
    can_be_absent = layout.sparse or result.column_names is not None
    return can_be_absent and bool(np.median(frequencies) < _EVERYWHERE)


def marks_of(
    result: Factorization, found: Findings, similarities: Similarities
) -> list[list[Mark]]:
    words = Words.of(found.is_text)
    likeness = np.minimum(similarities.cosines, similarities.correlations)
    marks: list[list[Mark]] = [[] for _ in likeness]
    flaws = None
    if found.w_gram is not None:
        flaws = Flaws.of(TermSums.of(result.H), found.w_gram, found.coherence, result.shape[1])
    least = _least_coherence(found, flaws)
    for topic, own in enumerate(marks):
        if reasons := list(_weaknesses(result, found, topic, words, least)):
            own.append(Mark("weak", " ".join(reasons)))
        if likeness[topic].max() >= _NEARLY_EQUAL:
            other = likeness[topic].argmax()
            number = result.ids[other]
            cosine = similarities.cosines[topic, other]
            reason = f"Its cosine with {words.topic} {number} is {cosine:.2f}."
            own.append(Mark(f"nearly equal to {number}", reason))
        elif flaws and flaws.twins[topic].any():
            number = result.ids[flaws.twins[topic].argmax()]
            reason = f"Its documents are those of topic {number}, or read like them."
            own.append(Mark(f"twin of {number}", reason))
        if flaws and flaws.is_one_word[topic]:
            own.append(Mark("one word", "A single term makes over half of it."))
        if flaws and flaws.is_boilerplate[topic]:
            reason = "Its top terms hardly occur apart, as those of a licence or a form do."
            own.append(Mark("boilerplate", reason))
    return marks


def _weaknesses(
    result: Factorization, found: Findings, topic: int, words: Words, least_coherence: float
) -> Iterator[str]:
    usage = found.usage
    r = len(usage.shares)
    if not usage.shares[topic]:
        yield "It is empty."
        return
    if usage.shares[topic] < _SMALL_SHARE / r:
        yield "Its share is tiny."
    in_two_rows = np.square(usage.rankings[topic][1][:2]).sum() / usage.column_squares[topic]
    if in_two_rows > _NEARLY_ALL and usage.rows >= _ENOUGH_ROWS * r:
        yield f"One or two {words.documents} make nearly all of it."
    documents = found.documents[topic]
    if found.is_text and len(documents) == 1 and documents[0].copies >= _MANY_COPIES:
        yield "Its leading documents are all near copies of one."
    if result.stability is not None and result.stability[topic] < _LOW_STABILITY:
        yield "The starts of the consensus do not agree on it."
    if found.coherence is None:
        return
    if np.isnan(coherence := found.coherence[topic]):
        yield f"It has only one {words.term}."
    elif coherence < least_coherence:
        yield f"Its top {words.terms} seldom occur together."


def _least_coherence(found: Findings, flaws: Flaws | None) -> float:
    """Outside text only chance is too low, since a sound program may be of genes in every cell."""
    if found.coherence is None or not found.is_text:
        return 0.0
    others = found.coherence[~flaws.is_boilerplate] if flaws else found.coherence
    known = others[~np.isnan(others)]
    return max(_LOW_COHERENCE * float(np.median(known)) if len(known) else 0, _CHANCE_IN_TEXT)
