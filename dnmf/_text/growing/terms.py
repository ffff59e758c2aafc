"""Every term that a corpus has ever had, with its number and its frequencies."""

import numpy as np
from numpy.typing import NDArray

from dnmf._store.corpus import Selection, TermChanges
from dnmf._text.choosing import TermLimits
from dnmf._text.counting import Tally
from dnmf._text.strings import Strings, TermTable, offsets_of, padded, spans_between
from dnmf._text.vocabulary import chosen_terms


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

    def selection(self, limits: TermLimits, n: int, replaced: NDArray) -> Selection:
        """The terms that `vectorize` would choose among n documents with these frequencies."""
        totals = np.column_stack(_totals(self.changes, len(self)))
        tallies = map(Tally, self._terms, np.split(totals, self._firsts()[1:-1]))
        terms, frequencies, numbers = chosen_terms(tallies, n, limits)
        names = np.array([term for some in terms.lists() for term in some], object)
        return Selection(numbers, names, frequencies, replaced)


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
