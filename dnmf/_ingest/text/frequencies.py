"""scikit-learn's rules for choosing and weighting terms by how often they occur."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from dnmf._store.frequencies import Frequencies
from dnmf._store.vectorizer import is_weighted
from dnmf._types import Json


def least_and_most(min_df: float, max_df: float, n: int) -> tuple[float, float]:
    """The limits as numbers of documents. An integer is a count, and a float is a share of n."""
    least, most = (df if isinstance(df, Integral) else float(df * n) for df in (min_df, max_df))
    return float(least), float(most)


def most_frequent(totals: NDArray, count: int) -> NDArray:
    """The ascending positions of the largest totals. This sort breaks ties as scikit-learn's."""
    return np.sort((-totals.astype(float)).argsort()[:count])


def inverse_frequencies(documents: NDArray, n: int) -> NDArray:
    """The smoothed idf of terms that are in so many of n documents."""
    return np.log((1 + n) / (1 + documents)) + 1


def weighted_frequencies(of_counts: Frequencies, recipe: Json) -> Frequencies:
    """The frequencies after the recipe's weighting. The sums of weighted values are not known."""
    documents = of_counts.nonzeros
    if not is_weighted(recipe):
        return of_counts
    return Frequencies(documents, np.full(len(documents), np.nan), int(documents.sum()))
