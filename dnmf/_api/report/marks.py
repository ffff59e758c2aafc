"""Which topics a report marks as weak or as nearly equal, and why."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._api.report.findings import Findings
from dnmf._api.report.neighbours import Similarities
from dnmf._display.report import Mark, Words

_NEARLY_EQUAL = 0.8  # both in cosine and in correlation
_LOW_COHERENCE = 1 / 3  # of the median topic's
_CHANCE_IN_TEXT = 0.05  # a coherence that any words reach, since long documents hold many
_SMALL_SHARE = 1 / 20  # of an even one
_NEARLY_ALL = 0.8  # of a topic's ‖w‖²
_ENOUGH_ROWS = 30  # for each topic, for that to be unusual
_MANY_COPIES = 10
_LOW_STABILITY = 0.5


def marks_of(result: Any, found: Findings, similarities: Similarities) -> list[list[Mark]]:
    words = Words.of(found.is_text)
    likeness = np.minimum(similarities.cosines, similarities.correlations)
    marks: list[list[Mark]] = [[] for _ in likeness]
    for topic, own in enumerate(marks):
        if reasons := list(_weaknesses(result, found, topic, words)):
            own.append(Mark("weak", " ".join(reasons)))
        if likeness[topic].max() >= _NEARLY_EQUAL:
            other = likeness[topic].argmax()
            number = result.ids[other]
            cosine = similarities.cosines[topic, other]
            reason = f"Its cosine with {words.topic} {number} is {cosine:.2f}."
            own.append(Mark(f"nearly equal to {number}", reason))
    return marks


def _weaknesses(result: Any, found: Findings, topic: int, words: Words) -> Iterator[str]:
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
    elif coherence < _least_coherence(found.coherence, found.is_text):
        yield f"Its top {words.terms} seldom occur together."


def _least_coherence(of_all: NDArray, is_text: bool) -> float:
    """Outside text only chance is too low, since a sound program may be of genes in every cell."""
    return max(_LOW_COHERENCE * float(np.nanmedian(of_all)), _CHANCE_IN_TEXT) if is_text else 0
