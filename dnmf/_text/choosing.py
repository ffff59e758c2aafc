"""The stage that chooses terms, by scikit-learn's rules. `prepare` chooses columns by them too."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class TermLimits:
    """Which terms stay. An integer is a number of documents, and a float is a share of them."""

    min_df: float = 0
    max_df: float = 1.0
    max_features: int | None = None

    def bounds(self, n: int) -> tuple[float, float]:
        """The least and the most documents, out of n, that may hold a term."""
        least, most = (
            float(limit if isinstance(limit, Integral) else limit * n)
            for limit in (self.min_df, self.max_df)
        )
        return least, most

    def allow(self, documents: NDArray, n: int) -> NDArray:
        """A mask of the terms that pass, given how many of the n documents hold each."""
        least, most = self.bounds(n)
        return (least <= documents) & (documents <= most)

    def most_frequent(self, uses: NDArray) -> NDArray:
        """The ascending positions of the terms that `max_features` keeps, given their uses."""
        if self.max_features is None:
            return np.arange(len(uses))
        # This sort breaks ties as scikit-learn's does.
        return np.sort((-uses.astype(float)).argsort()[: self.max_features])
