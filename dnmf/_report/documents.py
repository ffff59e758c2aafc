"""The documents that a report shows: those of each period, their excerpts and their sources."""

import json
import re
from itertools import pairwise

import numpy as np

from dnmf._metadata.names import normal
from dnmf._report.records import ShownDocument, ShownGrouping, rounded, shortened
from dnmf._topics.documents import Document
from dnmf._topics.groups import written
from dnmf._topics.prevalence import Prevalence

OF_A_PERIOD = 3  # documents, for each topic
LONGEST_TEXT = 2000  # characters of a value that are read, which is more than a page shows
_LONGEST_EXCERPT = 500
_EXCERPT_IN_A_PERIOD = 200
_LONGEST_VALUE = 120
_MOST_IN_PERIODS = 15_000  # for all topics together
_BYTES_FOR_PERIODS = 3_000_000
_BYTES_FOR_LEADERS = 2_500_000
_LEAST_LEADERS = 2  # of each topic

_SENTENCES = re.compile(r".*(?:\w\w[.!?]['\"”’)]?(?=\s+[^\sa-z0-9])|[。！？])", re.DOTALL)
_HALF_A_WORD = re.compile(r"\s+\S{0,30}\Z")
_URL = re.compile(r"https?://[^\s/\\\x00-\x1f][^\s\x00-\x1f]*", re.IGNORECASE)
_NAMES_OF_URLS = ("url", "link", "permalink", "href", "uri", "source")

InGroups = list[list[tuple[int, Document]]]  # for each topic, documents with their groups


def leaders_of_periods(found: Prevalence, grouping: ShownGrouping) -> InGroups:
    """As many as a page may have room for, the most wanted first.

    Those are the first of each period, beginning where the topic's share is highest.
    """
    rows, weights = found.leaders
    r = rows.shape[1]
    shares = np.nan_to_num(found.shares)
    ranked: list[list[tuple[int, float, int, int, float]]] = [[] for _ in range(r)]
    for first, stop in pairwise(grouping.pools):
        pooled = np.average(shares[first:stop], axis=0, weights=found.rows[first:stop])
        own_rows, own = (x[first:stop].transpose(1, 0, 2).reshape(r, -1) for x in (rows, weights))
        for topic, places in enumerate(np.argsort(-own, kind="stable")[:, :OF_A_PERIOD].tolist()):
            ranked[topic] += (
                (rank, -pooled[topic], first + at // rows.shape[2], own_rows[topic, at], weight)
                for rank, at in enumerate(places)
                if (weight := float(own[topic, at]))
            )
    most = max(_MOST_IN_PERIODS // r, 1)
    return [
        [(group, Document(int(row), weight)) for *_, group, row, weight in sorted(own)[:most]]
        for own in ranked
    ]


def columns_with_urls(names: list[str]) -> list[str]:
    """Those of these columns whose names suggest a document's source, the likeliest first."""
    pairs = ((part, name) for part in _NAMES_OF_URLS for name in names)
    return list(dict.fromkeys(name for part, name in pairs if normal(name).endswith(part)))


class DocumentViews:
    """Makes the page's records of documents, with the values of these columns.

    `cut` is the length at which `vectorize` has cut the excerpts, if that is on record.
    """

    def __init__(self, names: list[str], documents: list[Document], cut: int | None) -> None:
        self._names = names
        lengths = [len(excerpt) for excerpt in {each.excerpt for each in documents} if excerpt]
        # Several excerpts of the greatest length were most likely cut there.
        guess = max(lengths) if lengths and lengths.count(max(lengths)) > 1 else None
        self._cut = cut or guess

    def of_topics(self, topics: list[list[Document]]) -> list[list[ShownDocument]]:
        """Each topic's leading documents, or its first few if the page would be too large."""
        shown = [[self._shown(each, _LONGEST_EXCERPT) for each in own] for own in topics]
        count = max(_count_within(shown, _BYTES_FOR_LEADERS), _LEAST_LEADERS)
        return [own[:count] for own in shown]

    def of_periods(
        self, topics: InGroups
    ) -> tuple[list[ShownDocument], list[list[tuple[int, int]]]]:
        """The documents, each once; and for each topic their groups and places, heaviest first."""
        shown = [[self._shown(each, _EXCERPT_IN_A_PERIOD) for _, each in own] for own in topics]
        count = _count_within(shown, _BYTES_FOR_PERIODS)
        places: dict[int, int] = {}
        documents: list[ShownDocument] = []
        of_topics = []
        for own, records in zip(topics, shown, strict=True):
            for (_, document), record in zip(own[:count], records, strict=False):
                if document.row not in places:
                    places[document.row] = len(documents)
                    documents.append(record)
            heaviest_first = sorted(own[:count], key=lambda pair: -pair[1].weight)
            of_topics.append([(group, places[each.row]) for group, each in heaviest_first])
        return documents, of_topics

    def _shown(self, document: Document, longest: int) -> ShownDocument:
        excerpt = document.excerpt
        if excerpt and (len(excerpt) > longest or len(excerpt) == self._cut):
            excerpt = _with_a_clean_end(excerpt[:longest])
        values = (document.metadata.get(name) for name in self._names)
        return ShownDocument(
            name=shortened(document.name, 2 * _LONGEST_VALUE),
            weight=rounded(document.weight),
            copies=document.copies,
            excerpt=excerpt,
            values=[None if x is None else shortened(written(x), _LONGEST_VALUE) for x in values],
            url=_source_of(document),
        )


def _count_within(topics: list[list[ShownDocument]], nbytes: int) -> int:
    """How many of each topic's first documents fit into so many bytes."""
    sizes = np.zeros(max(map(len, topics), default=0))
    for own in topics:
        sizes[: len(own)] += [len(json.dumps(vars(each))) for each in own]
    return int(sizes.cumsum().searchsorted(nbytes))


def _with_a_clean_end(beginning: str) -> str:
    """Up to the last sentence's end, unless that loses over half; and else to the last word's."""
    sentences = _SENTENCES.match(beginning)
    is_enough = sentences and 2 * sentences.end() >= len(beginning)
    whole = sentences[0] if sentences and is_enough else _HALF_A_WORD.sub("", beginning)
    return f"{whole or beginning}\N{NO-BREAK SPACE}…"


def _source_of(document: Document) -> str | None:
    """The first http or https address in its metadata, or else its name if that is one."""
    metadata = document.metadata
    likely = map(metadata.get, columns_with_urls(list(metadata)))
    texts = (x.strip() for x in (*likely, document.name, *metadata.values()) if isinstance(x, str))
    return next((x for x in texts if len(x) < LONGEST_TEXT and _URL.fullmatch(x)), None)
