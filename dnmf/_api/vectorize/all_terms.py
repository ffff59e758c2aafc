"""Every term that a corpus has ever had, with its number and its frequencies."""

import numpy as np
from numpy.typing import NDArray

from dnmf._ingest.strings import Strings, offsets_of, padded, spans_between
from dnmf._ingest.term_table import TermTable
from dnmf._ingest.text.counting import Tally
from dnmf._ingest.text.frequencies import least_and_most
from dnmf._ingest.text.vocabulary import in_column_order
from dnmf._store.frequencies import Frequencies
from dnmf._store.segments import Selection, TermChanges
from dnmf._types import Json


class AllTerms:
    """The changes of all segments, in order."""

    def __init__(self, changes: list[TermChanges]) -> None:
        self.changes: list[TermChanges] = []
        self._terms: list[Strings] = []
        for each in changes:
            self.add(each)

    def __len__(self) -> int:
        return sum(map(len, self._terms))

    def add(self, changes: TermChanges) -> None:
        self.changes.append(changes)
        spans = spans_between(offsets_of(changes.new_lengths))
        self._terms.append(Strings(padded(changes.new_bytes), spans))

    def changes_from(self, tally: Tally) -> TermChanges:
        """What some new documents would change. Their unknown terms get the next numbers."""
        numbers = np.full(len(tally.terms), -1, np.int64)
        if len(self):
            # The few new terms make the table, so that the many old ones are only looked up.
            table = TermTable(len(tally.terms))
            table.add(tally.terms)
            for first, terms in zip(self._firsts(), self._terms, strict=False):
                found = table.find(terms)
                old = np.flatnonzero(found >= 0)
                numbers[found[old]] = first + old
        is_new = numbers < 0
        numbers[is_new] = len(self) + np.arange(np.count_nonzero(is_new))
        new = tally.terms[is_new].compact()
        lengths = new.lengths.astype(np.int32)
        documents, uses = tally.totals.T.copy()
        return TermChanges(new.data[: lengths.sum(dtype=int)], lengths, numbers, documents, uses)

    def _firsts(self) -> NDArray:
        return offsets_of(list(map(len, self._terms)))

    def selection(self, recipe: Json, n: int, replaced: NDArray) -> Selection:
        """The terms that `vectorize` would choose among n documents with these frequencies."""
        documents, uses = _totals(self.changes, len(self))
        least, most = least_and_most(recipe["min_df"], recipe["max_df"], n)
        numbers = np.flatnonzero((max(least, 1) <= documents) & (documents <= most))
        firsts = self._firsts()
        by_segment = np.split(numbers, np.searchsorted(numbers, firsts[1:-1]))
        terms = Strings.joined(
            [
                own[chosen - first].compact()
                for own, chosen, first in zip(self._terms, by_segment, firsts, strict=False)
            ]
        )
        order = in_column_order(terms, uses[numbers], recipe["max_features"])
        numbers = numbers[order]
        names = np.array([term for some in terms[order].lists() for term in some], object)
        return Selection(
            numbers, names, Frequencies(documents[numbers], uses[numbers], 0), replaced
        )


def summed(changes: list[TermChanges]) -> TermChanges:
    """One change for several."""
    width = max(each.numbers.max(initial=0) for each in changes) + 1
    documents, uses = _totals(changes, width)
    numbers = np.flatnonzero(documents | uses)
    return TermChanges(
        np.concatenate([each.new_bytes for each in changes]),
        np.concatenate([each.new_lengths for each in changes]),
        numbers,
        documents[numbers],
        uses[numbers],
    )


def _totals(changes: list[TermChanges], width: int) -> tuple[NDArray, NDArray]:
    documents, uses = np.zeros((2, width), np.int64)
    for each in changes:
        np.add.at(documents, each.numbers, each.documents)
        np.add.at(uses, each.numbers, each.uses)
    return documents, uses
