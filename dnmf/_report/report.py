"""`Result.report`: one page on which to explore the topics.

`findings.py` reads W and V. `terms.py` and `neighbours.py` need only the factors. `pictures.py`
draws components and rows of V. `areas.py` sums a tree's leaves up. `columns.py` chooses the
metadata to show, `documents.py` what is shown of documents, and `changes.py` compares the topics
with the last run's. What they give becomes the `records.py` that `pages.py` lays out.
"""

import os
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dnmf._files.writing import new_file
from dnmf._matrix.factors import sizes_of
from dnmf._report import pages
from dnmf._report.areas import findings_of_areas, members_of, with_areas
from dnmf._report.changes import changes_since_last_run, run_of, with_changes_of_areas
from dnmf._report.documents import DocumentViews
from dnmf._report.findings import Findings, find, marks_of
from dnmf._report.neighbours import MOST_ON_A_MAP, Similarities
from dnmf._report.pictures import curves_of, images_of
from dnmf._report.records import Mark, Report, ReportOptions, ShownDocument, Topic, rounded
from dnmf._report.terms import ListedTerms, splitting_of, terms_of
from dnmf._results.record import Factorization, with_rows_loaded
from dnmf._results.views import at_level, shown
from dnmf._store.credentials import redact
from dnmf._store.paths import Options
from dnmf._topics.fitted_matrix import MatrixArguments
from dnmf._topics.shares import ShareScale
from dnmf._workers.resources import Resources

_MOST_ENTRIES_FOR_A_CARD = 1 << 25  # of a factor, and of V
_MOST_TOPICS_FOR_A_CARD = 1000


def write_report(
    result: Factorization, output: Any, reading: MatrixArguments, options: ReportOptions
) -> pages.Page | None:
    """Write the page to `output`, or give it if there is none."""
    if output is None:
        return pages.Page(_page(result, reading, options))
    with new_file(os.fspath(output), True, reading.options) as file:
        file.write(_page(result, reading, options).encode())
    return None


def page_for_a_card(result: Factorization) -> str | None:
    """The page, if it can be made at once. Showing a result must not start a long pass."""
    if len(result.weights) > _MOST_TOPICS_FOR_A_CARD:
        return None
    if len(result.weights) * max(result.shape) > _MOST_ENTRIES_FOR_A_CARD:
        return None
    result = with_rows_loaded(result)
    if not all(isinstance(X, np.ndarray) for X in (result.W, result.H)):
        return None
    options = ReportOptions(most_entries=_MOST_ENTRIES_FOR_A_CARD)
    return _page(
        result, MatrixArguments(resources=Resources(is_local=True), progress=False), options
    )


def _page(result: Factorization, reading: MatrixArguments, options: ReportOptions) -> str:
    with reading.at_work("report") as reading:
        return pages.explorer(result, _report(shown(result), reading, options))


def _report(result: Factorization, reading: MatrixArguments, options: ReportOptions) -> Report:
    is_text = result.vocabulary is not None
    images = images_of(result, options, may_guess=not is_text)  # first, since it may refuse
    scale = ShareScale.of(result)
    sizes = scale.sizes
    found = find(result, scale, reading, options, images)
    terms = terms_of(result, found.usage.column_sums, options.top)
    similarities = Similarities.of(result.H, sizes, result.settings)
    marks = marks_of(result, found, similarities)
    topics = _topics(result, found, terms, similarities, marks, first=0)
    topics, documents = (topics, []) if images else _with_documents(result, topics, found)
    true_neighbours = None
    if not result.presentation.levels and len(topics) <= MOST_ON_A_MAP:
        places = similarities.places().round(4)
        true_neighbours = similarities.true_neighbours(places)
        topics = [replace(x, place=at) for x, at in zip(topics, places.tolist(), strict=True)]
    run = run_of(result, reading.options)
    changes = changes_since_last_run(result, scale, found.usage, run, reading.crew)

    ranks = []
    groupings = found.groupings
    for level in range(len(result.presentation.levels)):
        areas, members = shown(at_level(result, level)), members_of(result, level)
        of_areas = findings_of_areas(areas, members, found, sizes)
        own_terms = terms_of(areas, of_areas.usage.column_sums, options.top, is_searched=False)
        alike = Similarities.of(areas.H, sizes_of(areas.H, areas.settings), areas.settings)
        changes = changes and with_changes_of_areas(changes, areas, len(topics))
        topics += _topics(areas, of_areas, own_terms, alike, [[] for _ in members], len(topics))
        groupings = [with_areas(grouping, members) for grouping in groupings]
        ranks.append(len(members))

    whole = result.ungrouped or result
    return Report(
        title=options.title or _title(result, found),
        run=run and run[1],
        is_text=found.is_text,
        notice=found.notice,
        topics=topics,
        ranks=[*ranks, len(sizes)],
        is_search_complete=terms.is_complete,
        splitting=splitting_of(result),
        documents=documents,
        true_neighbours=true_neighbours,
        metadata_names=found.metadata_names,
        groupings=groupings,
        changes=changes,
        images=images,
        pictures=found.pictures,
        curves=[] if found.is_text else curves_of(result, images),
        edits=whole.presentation.edits.stored,
        unshown=_names_of_unshown(whole),
        lost=whole.presentation.lost,
        hidden=sorted(whole.presentation.live(whole.ids.tolist()) - {x.id for x in topics}),
        parts=whole.presentation.parts,
        next_id=whole.lowest_free_id,
    )


def _with_documents(
    result: Factorization, topics: list[Topic], found: Findings
) -> tuple[list[Topic], list[ShownDocument]]:
    """The topics with their leading documents; and those of the periods, which topics share."""
    everyone = [*chain(*found.documents), *(each for _, each in chain(*found.in_periods))]
    cut = result.vocabulary.vectorizer.recipe.get("excerpts") if result.vocabulary else None
    views = DocumentViews(found.metadata_names, everyone, cut)
    documents, by_group = views.of_periods(found.in_periods or [[] for _ in topics])
    own = zip(topics, views.of_topics(found.documents), by_group, strict=True)
    return [replace(topic, documents=x, by_group=y) for topic, x, y in own], documents


def _topics(
    result: Factorization,
    found: Findings,
    terms: ListedTerms,
    similarities: Similarities,
    marks: list[list[Mark]],
    first: int,
) -> list[Topic]:
    """The topics of one level, which have their places from `first` on."""
    presentation = result.presentation
    parents = [None] * len(marks) if result.parents is None else result.parents.tolist()
    in_vain = result.seeded_in_vain
    not_found = Mark("not found", "There is little or nothing here on the subject of its seeds.")
    return [
        Topic(
            id=number,
            share=rounded(found.usage.shares[at]),
            coherence=None if found.coherence is None else rounded(found.coherence[at]),
            stability=None if result.stability is None else rounded(result.stability[at]),
            terms=terms.of_topics[at],
            documents=[],
            by_group=[],
            neighbours=[(first + k, cosine) for k, cosine in similarities.neighbours(at)],
            marks=[not_found] if number in in_vain else marks[at],
            place=[],
            level=len(presentation.levels),
            parent=parents[at],
            name=presentation.name_of(number),
            seeds=seeds.terms if (seeds := presentation.seeds_of(number)) else [],
            merged=list(presentation.edits.group_of(number)[1:]),
        )
        for at, number in enumerate(result.ids.tolist())
    ]


def _names_of_unshown(result: Factorization) -> dict[int, str]:
    if not result.presentation.edits.regroups:
        return {}
    edited = result.presentation.edits.ids
    levels = (at_level(result, k) for k in range(len(result.presentation.levels) + 1))
    pairs = (pair for own in levels for pair in zip(own.ids.tolist(), own.names, strict=True))
    return {number: name for number, name in pairs if number in edited}


def _title(result: Factorization, found: Findings) -> str:
    if result.stored_at:
        return result.stored_at.replace("\\", "/").rpartition("/")[2]
    return "Topics" if found.is_text else "Components"


def title_for(path: str, options: Options) -> str:
    """The title of the report on the result, or the series, at this path."""
    return redact(path, options).rstrip("/").rpartition("/")[2]
