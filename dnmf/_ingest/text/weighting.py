"""From counts over some terms to weighted rows over the chosen ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._ingest.strings import Strings
from dnmf._ingest.term_table import TermTable
from dnmf._types import Json


@dataclass(frozen=True)
class Weighting:
    """The chosen terms, and how their counts become the matrix's values."""

    recipe: Json
    terms: Strings
    idf: NDArray
    dtype: np.dtype
    # In a corpus that grows: the terms' columns, and the number of all. Otherwise they are all.
    numbers: NDArray | None = None
    all_terms: int | None = None

    @property
    def width(self) -> int:
        return self.all_terms or len(self.terms)

    @cached_property
    def _table(self) -> TermTable:
        table = TermTable(len(self.terms))
        table.add(self.terms)
        return table

    def columns_of(self, terms: Strings) -> NDArray:
        """The column of each term, or −1 for one that was not chosen."""
        found = self._table.find(terms)
        return found if self.numbers is None else self.numbers[found].astype(np.int32)

    def rows(self, counts: sp.csr_array, columns: NDArray) -> sp.csr_array:
        """Weigh counts whose columns go to these."""
        kept = np.flatnonzero(columns >= 0)
        # NumPy sorts numbers far faster than it finds their order.
        kept = np.sort(columns[kept].astype(np.int64) << 32 | kept) & 0xFFFFFFFF
        # Going through columns sorts all rows in linear time.
        chosen = counts.tocsc()[:, kept].tocsr()
        indptr = chosen.indptr
        columns = columns[kept]
        values = chosen.data.astype(float)
        if self.recipe["sublinear_tf"]:
            values = 1 + np.log(values)
        if self.recipe["weighting"] == "tfidf" and len(values):
            values *= self.idf[columns].take(chosen.indices)
            lengths = np.diff(indptr)
            squares = np.add.reduceat(values * values, indptr[:-1][lengths > 0])
            values /= np.repeat(np.sqrt(squares), lengths[lengths > 0])
        arrays = (values.astype(self.dtype), columns.take(chosen.indices), indptr)
        return sp.csr_array(arrays, (counts.shape[0], self.width))
