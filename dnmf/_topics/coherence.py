"""A topic's coherence: the mean NPMI of the pairs of its top terms (Bouma 2009).

With p the share of the rows that hold a term, NPMI(a, b) = log(p(a, b) / p(a)p(b)) / −log p(a, b).
Each term gets a bit for each row, so the rows that hold two terms are counted by an AND.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._checks import check_integer
from dnmf._errors import warn
from dnmf._factors import Layers, Sums
from dnmf._matrix.observed_block import plain_values
from dnmf._prepare.statistics import joined_parts
from dnmf._requests import BlockInputs, BlockStep
from dnmf._results.record import Factorization
from dnmf._topics.fitted_matrix import FittedMatrix, MatrixArguments, open_fitted

TERMS = 10  # of each topic, unless the caller says otherwise
_NO_TERM = -2  # fills the places of a topic that has few terms; −1 is a term that V lacks
_WORD_BITS = 64
_WORDS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class CountPairs(BlockStep):
    """Counts the rows that hold each pair of a topic's terms. A term also pairs with itself."""

    terms: NDArray  # topics × k, as columns of V

    @classmethod
    def of(cls, terms: list[NDArray]) -> Self:
        table = np.full((len(terms), max(map(len, terms)) or 1), _NO_TERM)
        for row, own in zip(table, terms, strict=True):
            row[: len(own)] = own
        return cls(table)

    @cached_property
    def _wanted(self) -> NDArray:
        return np.unique(self.terms[self.terms >= 0])

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        place = inputs.block.place
        values = plain_values(inputs.block)
        if not place.transposed:
            return {"pairs": self._pairs(_presence(values[:, self._wanted].T))}
        # The terms of a pair may lie in different blocks.
        own = self._wanted - place.first
        own = own[(own >= 0) & (own < values.shape[0])]
        return {"parts": [(place.first, _presence(values[own]))]}

    def _pairs(self, presence: NDArray) -> NDArray:
        """The topics × k × k counts, from the bits of the wanted terms."""
        places = np.where(self.terms >= 0, np.searchsorted(self._wanted, self.terms), -1)
        presence = np.vstack([presence, np.zeros(presence.shape[1], presence.dtype)])
        topics, k = places.shape
        counts = np.empty((topics, k, k), np.int64)
        step = max(_WORDS_AT_ONCE // (k * presence.shape[1]), 1)
        for first in range(0, topics, step):
            some = slice(first, first + step)
            bits = presence[places[some]]
            for a in range(k):
                both = np.bitwise_count(bits[:, a, None] & bits[:, a:]).sum(axis=2)
                counts[some, a, a:] = counts[some, a:, a] = both
        return counts

    def shares(self, sums: Sums, n: int) -> NDArray:
        """The topics × k × k shares of all n rows, from the sums of a pass."""
        if "pairs" in sums:
            return sums["pairs"] / n
        return self._pairs(joined_parts(sums)) / n

    def coherence(self, shares: NDArray) -> NDArray:
        """Each topic's mean NPMI. It is NaN for one with fewer than two terms."""
        a, b = np.triu_indices(self.terms.shape[1], 1)
        both = shares[:, a, b]
        with np.errstate(divide="ignore", invalid="ignore"):
            npmi = np.log(both / (shares[:, a, a] * shares[:, b, b])) / -np.log(both)
            npmi[both == 0] = -1
            npmi[both == 1] = 0  # terms that are in every row meet just as often as by chance
            is_pair = self.terms[:, b] != _NO_TERM
            return np.clip(npmi, -1, 1).sum(axis=1, where=is_pair) / is_pair.sum(axis=1)

    def frequencies(self, shares: NDArray) -> NDArray:
        """The share of the rows that hold each of the terms."""
        return shares.diagonal(axis1=1, axis2=2)[self.terms != _NO_TERM]


def _presence(values: Any) -> NDArray:
    """For each row of these values, words of bits that tell where it is positive."""
    height, width = values.shape
    bits = np.zeros((height, -(-width // _WORD_BITS) * 8), np.uint8)
    if sp.issparse(values):
        entries = values.tocoo()  # a comparison would sort them first
        rows, columns = (places[entries.data > 0] for places in entries.coords)
        places = rows.astype(np.int64) * bits.shape[1] + (columns >> 3)
        np.bitwise_or.at(bits.reshape(-1), places, (1 << (columns & 7)).astype(np.uint8))
    else:
        bits[:, : -(-width // 8)] = np.packbits(values > 0, axis=1, bitorder="little")
    return bits.view(np.uint64)


def pairs_to_count(V: FittedMatrix, terms: list[NDArray]) -> CountPairs:
    """The step for these terms, which are columns of the result."""
    step = CountPairs.of([V.columns[own] for own in terms])
    if lacking := np.count_nonzero(step.terms == -1):
        warn(f"V lacks {lacking:,} of the topics' terms. Each pair with one of them counts as −1.")
    return step


def coherence(result: Factorization, k: int, by: str, reading: MatrixArguments) -> NDArray:
    rankings = result.leading_terms(check_integer("k", k, least=2), by)
    with (
        reading.at_work("coherence") as reading,
        open_fitted(result, reading, needs_rows=False) as V,
    ):
        step = pairs_to_count(V, [terms for terms, _ in rankings])
        (sums,) = V.sums([step])
        return step.coherence(step.shares(sums, V.raw.shape[0]))
