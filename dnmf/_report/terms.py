"""The terms that a report lists for each topic, and those that its search finds.

The page ranks by relevance (Sievert and Shirley 2014): log p(term | topic) − (1 − λ) log p(term).
Up to a constant that is λ log p(term | topic) + (1 − λ) log p(topic | term).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.factors import in_units, slabs
from dnmf._matrix.leaders import leaders, names_of
from dnmf._report.records import (
    BARS,
    RANKED_TERMS,
    SLIDER_STEPS,
    Splitting,
    Terms,
    rounded,
    shortened,
)
from dnmf._results.record import Factorization

_CLEAR_PART = 0.1  # of a term's uses, from which on a search finds it in that topic
_SEARCH_BYTES = 500_000
_SEARCH_BYTES_FOR_A_TOPIC = 2_500
_MOST_SEARCH_BYTES = 1_500_000
_BYTES_AROUND_A_TERM = 3
_LEAST_TERM_BYTES = 6


@dataclass(frozen=True)
class ListedTerms:
    of_topics: list[Terms]
    is_complete: bool  # whether the search knows every term that a topic uses


@dataclass(frozen=True)
class _Uses:
    """What WH holds of each term."""

    totals: NDArray  # over all topics
    main_topics: NDArray  # for each term, the topic that contributes most to it
    main_weights: NDArray  # its entry of H there
    topic_sums: NDArray  # of each row of H

    @classmethod
    def of(cls, X: Any, column_sums: NDArray) -> "_Uses":
        """X is the transpose of H."""
        parts = []
        topic_sums = np.zeros(len(column_sums))
        for _, slab in slabs(X):
            uses = slab * column_sums
            main = uses.argmax(axis=1)
            parts.append((uses.sum(axis=1), main, slab[np.arange(len(slab)), main]))
            topic_sums += slab.sum(axis=0, dtype=float)
        totals, main_topics, main_weights = map(np.concatenate, zip(*parts, strict=True))
        return cls(totals, main_topics, main_weights, topic_sums)


def terms_of(
    result: Factorization, column_sums: NDArray, top: int, is_searched: bool = True
) -> ListedTerms:
    """The terms to list and to search for each topic. `column_sums` are the sums of W's columns.

    Unless the result `is_searched`, a search finds its topics only by their heavy terms.
    """
    names = result.column_names
    units = result.reading_units
    X = in_units(result.H.T, units)
    uses = _Uses.of(X, column_sums)
    leading = [columns for columns, _ in result.leading_terms(top, result.best_ranking)]
    rankings = leaders(X, RANKED_TERMS)
    listable = None if units is None or names is None else result.first_forms(rankings)
    indexed, is_complete = np.empty(0, int), False
    if is_searched:
        indexed, is_complete = _indexed(uses, names, len(column_sums))

    ranked, searched, figures = [], [], []
    for topic, (columns, values) in enumerate(rankings):
        weights = values / uses.topic_sums[topic]
        totals = uses.totals[columns]
        parts = values * column_sums[topic] / np.where(totals > 0, totals, 1)
        places = np.array(listable[topic], int) if listable else np.arange(len(columns))
        shown = places[_ever_shown(weights[places], parts[places])]
        is_own = uses.main_topics[columns] == topic
        is_found = is_own | (parts >= _CLEAR_PART) | np.isin(columns, leading[topic])
        is_found[shown] = True  # a term's link must list the topic that it came from
        found = np.flatnonzero(is_found)
        own = indexed[uses.main_topics[indexed] == topic]
        own = own[np.argsort(-uses.main_weights[own], kind="stable")]
        lighter = np.concatenate([leading[topic], own])
        ranked.append(columns[shown])
        searched.append(np.concatenate([columns[found], lighter[~np.isin(lighter, columns)]]))
        figures.append(
            {
                "weights": list(map(rounded, weights[shown])),
                "parts": list(map(rounded, parts[shown])),
                "ranks": (found + 1).tolist(),
            }
        )

    called = (_called(lists, names) for lists in (leading, ranked, searched))
    of_topics = [
        Terms(leading=first, ranked=bars, searched=words, **numbers)
        for first, bars, words, numbers in zip(*called, figures, strict=True)
    ]
    return ListedTerms(of_topics, is_complete)


def splitting_of(result: Factorization) -> Splitting | None:
    """How the result's text was split and its terms chosen, if it is of text."""
    if (vocabulary := result.vocabulary) is None:
        return None
    from dnmf._text.analyzer import Analyzer

    recipe = vocabulary.vectorizer.recipe
    analyzer = Analyzer.of(recipe["analyzer"], None)
    steps = result.preparation.steps if result.preparation else ()
    # `prepare` does not record which columns were too common for it.
    has_chosen = any(len(step.columns) < step.width for step in steps)
    limits = {} if has_chosen else recipe
    return Splitting(
        pattern=analyzer.token_pattern,
        has_tokenizer=analyzer.tokenizer_name is not None,
        stop_words=sorted(analyzer.stopped),
        too_common=limits.get("too_common"),
        least_documents=limits.get("min_df"),
        most_documents=limits.get("max_df"),
        most_terms=limits.get("max_features")
        if limits.get("max_features") == result.shape[1]
        else None,
    )


def _ever_shown(weight: NDArray, part: NDArray) -> NDArray:
    """The places of the terms that are among the bars at some step of the slider."""
    lambdas = np.linspace(0, 1, SLIDER_STEPS + 1)[:, None]
    relevance = weight**lambdas * part ** (1 - lambdas)
    return np.unique(np.argsort(-relevance, axis=1, kind="stable")[:, :BARS])


def _indexed(uses: _Uses, names: Any, r: int) -> tuple[NDArray, bool]:
    """The most used terms, as many as the page has room for, and whether no term was left out."""
    room = min(_SEARCH_BYTES + r * _SEARCH_BYTES_FOR_A_TOPIC, _MOST_SEARCH_BYTES)
    used = np.count_nonzero(uses.totals)
    columns = np.argsort(-uses.totals, kind="stable")[: min(used, room // _LEAST_TERM_BYTES)]
    (called,) = _called([columns], names)
    sizes = [len(term.encode(errors="replace")) + _BYTES_AROUND_A_TERM for term in called]
    columns = columns[np.cumsum(sizes) <= room]
    return columns, bool(len(columns) == used)


def _called(lists: list[NDArray], names: Any) -> list[list[str]]:
    return [list(map(shortened, own)) for own in names_of(lists, names)]
