"""From counts over some terms to weighted rows over the chosen ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._types import Json


@dataclass(frozen=True)
class Weighting:
    """The chosen terms, and how their counts become the matrix's values."""

    recipe: Json
    terms: Sequence[str]
    idf: NDArray
    dtype: np.dtype

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {term: k for k, term in enumerate(self.terms)}

    def columns_of(self, terms: Sequence[str]) -> NDArray:
        """The column of each term, or −1 for one that was not chosen."""
        return np.fromiter(map(self._positions.get, terms, repeat(-1)), np.int32, len(terms))

    def rows(self, counts: NDArray, columns: NDArray, indptr: NDArray) -> sp.csr_array:
        kept = columns >= 0
        ends = np.concatenate([[0], np.cumsum(kept)])[indptr]
        arrays = counts[kept].astype(float), columns[kept], ends
        rows = sp.csr_array(arrays, (len(indptr) - 1, len(self.terms)))
        rows.sort_indices()
        if self.recipe["sublinear_tf"]:
            rows.data = 1 + np.log(rows.data)
        if self.recipe["weighting"] == "tfidf":
            rows.data *= self.idf[rows.indices]
            rows.data /= np.repeat(np.sqrt(rows.power(2).sum(axis=1)), np.diff(rows.indptr))
        return rows.astype(self.dtype)
