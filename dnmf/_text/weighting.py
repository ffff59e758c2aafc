"""The stage that weighs counts. `vectorize`, a corpus that grows and `prepare` all use this one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.weighted import UNIT_LENGTH, Change, Scale, TakeLogarithms
from dnmf._store.frequencies import Frequencies
from dnmf._store.vectorizer import is_weighted
from dnmf._types import Json


@dataclass(frozen=True)
class Weighting:
    """How counts become a matrix's values."""

    name: str = "counts"
    sublinear_tf: bool = False

    @classmethod
    def of(cls, recipe: Json) -> Self:
        """The weighting in the stored settings of `vectorize` or `prepare`."""
        return cls(recipe["weighting"], recipe["sublinear_tf"])

    @property
    def stored(self) -> Json:
        return {"weighting": self.name, "sublinear_tf": self.sublinear_tf}

    def changes(self, scales: NDArray) -> list[Change]:
        """What is done to the values of the chosen columns, in turn.

        `scales` has a number for each of those columns: under TF-IDF its idf.
        """
        changes: list[Change] = []
        if self.sublinear_tf or self.name == "log-normalize":
            changes.append(TakeLogarithms(self.sublinear_tf))
        if self.name in ("tfidf", "unit-variance"):
            changes.append(Scale(scales, axis=1))
        if self.name == "tfidf":
            changes.append(UNIT_LENGTH)
        return changes


def inverse_frequencies(documents: NDArray, n: int) -> NDArray:
    """The smoothed idf of terms that are in so many of n documents."""
    return np.log((1 + n) / (1 + documents)) + 1


def weighted_frequencies(of_counts: Frequencies, recipe: Json) -> Frequencies:
    """The frequencies after a stored recipe's weighting. Sums of weighted values are not known."""
    if not is_weighted(recipe):
        return of_counts
    documents = of_counts.nonzeros
    return Frequencies(documents, np.full(len(documents), np.nan), int(documents.sum()))
