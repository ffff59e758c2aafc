"""The constants of `weighting="topics"`, which docs/text.md explains. A store records them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._types import Json


@dataclass(frozen=True)
class Levelling:
    """Gives every common term's column about the same squares.

    A component that is a single term gains all of that column's squares, so no column may be worth
    more than a subject.
    """

    saturation: float = 1.0  # under a logarithm, the terms that fill tables still win topics
    floor: float = 1e-5  # a share of V's entries; rarer terms would give topics to small cliques
    # A row of few terms stays short, and so wins no topic. A middling row counts nearly fully.
    damping: float = 0.2  # in `mean_squares`
    steepness: float = 1.0

    @classmethod
    def of(cls, recipe: Json) -> Self | None:
        """The levelling in the stored settings of `vectorize` or `prepare`, if they have one."""
        if "levelling" not in recipe:
            return None
        return cls(**{"steepness": 0.5} | recipe["levelling"])

    def scales(self, idf: NDArray) -> NDArray:
        shares = _shares_of_documents(idf)
        return 1 / np.sqrt(shares + self.floor * shares.sum())

    def mean_squares(self, idf: NDArray) -> float:
        """The squares of a mean document whose terms occur once each."""
        return float(_shares_of_documents(idf) @ self.scales(idf) ** 2)

    def reading_units(self, idf: NDArray) -> NDArray:
        """What takes H to TF-IDF's units. Rare terms would lead it otherwise."""
        return idf / self.scales(idf)


def _shares_of_documents(idf: NDArray) -> NDArray:
    return np.exp(1 - idf)
