"""The terms that a report lists for each topic, and those that its search finds.

The page ranks by relevance (Sievert and Shirley 2014): log p(term | topic) − (1 − λ) log p(term).
Up to a constant that is λ log p(term | topic) + (1 − λ) log p(topic | term).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._display.report import BARS, SLIDER_STEPS, Terms, rounded, shortened
from dnmf._matrix.factors import slabs
from dnmf._matrix.leaders import leaders, leading_terms, names_of

_CANDIDATES = 300  # of the heaviest terms. Lighter ones are distinctive only by chance.
_CLEAR_PART = 0.1  # of a term's uses, from which on a search finds it in that topic
_SEARCH_BYTES = 500_000
_SEARCH_BYTES_FOR_A_TOPIC = 2_500
_BYTES_AROUND_A_TERM = 3
_LEAST_TERM_BYTES = 6


@dataclass(frozen=True)
class AllTerms:
    of_topics: list[Terms]
    is_complete: bool  # whether the search knows every term that a topic uses


@dataclass(frozen=True)
class _Uses:
    """What WH holds of each term."""

    totals: NDArray  # over all topics
    main_topics: NDArray  # the one that gives it the most
    main_weights: NDArray  # its entry of H there
    topic_sums: NDArray  # of each row of H

    @classmethod
    def of(cls, H: Any, column_sums: NDArray) -> "_Uses":
        parts = []
        topic_sums = np.zeros(len(column_sums))
        for _, slab in slabs(H.T):
            uses = slab * column_sums
            main = uses.argmax(axis=1)
            parts.append((uses.sum(axis=1), main, slab[np.arange(len(slab)), main]))
            topic_sums += slab.sum(axis=0, dtype=float)
        totals, main_topics, main_weights = map(np.concatenate, zip(*parts, strict=True))
        return cls(totals, main_topics, main_weights, topic_sums)


def terms_of(result: Any, column_sums: NDArray, top: int) -> AllTerms:
    """`column_sums` are those of W."""
    names = result.column_names
    uses = _Uses.of(result.H, column_sums)
    leading = [columns for columns, _ in leading_terms(result.H, top, result._best_ranking)]
    indexed, is_complete = _indexed(uses, names, len(column_sums))

    ranked, found, weights, parts = [], [], [], []
    for topic, (columns, values) in enumerate(leaders(result.H.T, _CANDIDATES)):
        weight = values / uses.topic_sums[topic]
        totals = uses.totals[columns]
        part = np.divide(
            values * column_sums[topic], totals, np.ones(len(totals)), where=totals > 0
        )
        shown = _ever_shown(weight, part)
        ranked.append(columns[shown])
        weights.append(weight[shown])
        parts.append(part[shown])

        own = indexed[uses.main_topics[indexed] == topic]
        own = own[np.argsort(-uses.main_weights[own], kind="stable")]
        is_clear = (part >= _CLEAR_PART) | (uses.main_topics[columns] == topic)
        wanted = np.concatenate([leading[topic], columns[is_clear], own]).tolist()
        found.append(np.array(list(dict.fromkeys(wanted)), np.int64))

    called = (_called(lists, names) for lists in (leading, ranked, found))
    of_topics = [
        Terms(first, bars, list(map(rounded, weight)), list(map(rounded, part)), searched)
        for first, bars, searched, weight, part in zip(*called, weights, parts, strict=True)
    ]
    return AllTerms(of_topics, is_complete)


def _ever_shown(weight: NDArray, part: NDArray) -> NDArray:
    """The places of the terms that are among the bars at some step of the slider."""
    lambdas = np.linspace(0, 1, SLIDER_STEPS + 1)[:, None]
    relevance = weight**lambdas * part ** (1 - lambdas)
    return np.unique(np.argsort(-relevance, axis=1, kind="stable")[:, :BARS])


def _indexed(uses: _Uses, names: Any, r: int) -> tuple[NDArray, bool]:
    """The most used terms, as many as the page has room for, and whether those are all."""
    room = _SEARCH_BYTES + r * _SEARCH_BYTES_FOR_A_TOPIC
    used = np.count_nonzero(uses.totals)
    columns = np.argsort(-uses.totals, kind="stable")[: min(used, room // _LEAST_TERM_BYTES)]
    (called,) = _called([columns], names)
    sizes = [len(term.encode(errors="replace")) + _BYTES_AROUND_A_TERM for term in called]
    columns = columns[np.cumsum(sizes) <= room]
    return columns, bool(len(columns) == used)


def _called(lists: list[NDArray], names: Any) -> list[list[str]]:
    return [list(map(shortened, own)) for own in names_of(lists, names)]
