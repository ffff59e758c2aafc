"""Counts on disk, until the vocabulary has been chosen."""

import tempfile
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._text.strings import Strings, offsets_of, spans_between
from dnmf._text.vocabulary import TermColumns

_TERMS_AT_ONCE = 1 << 19


class Spool:
    """Batches of counts in a temporary file, in runs.

    A run's batches share one numbering of the terms, and the terms are stored after them. So a term
    is looked up again once for each run, and not for each batch.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
        self._batches = 0
        self._runs: list[tuple[int, int, int]] = []  # batches, terms, and where the terms are

    def close(self) -> None:
        self._file.close()

    def _save(self, *arrays: NDArray) -> None:
        for array in arrays:
            np.save(self._file, array)

    def _load(self, count: int) -> list[NDArray]:
        return [np.load(self._file) for _ in range(count)]

    def add(self, counts: sp.csr_array, numbers: NDArray) -> None:
        """Add a batch, with the number of each of its columns in the run."""
        narrowest = np.min_scalar_type(counts.data.max(initial=0))
        self._save(counts.data.astype(narrowest), counts.indices, counts.indptr, numbers)
        self._batches += 1

    def end_run(self, terms: Strings) -> None:
        self._runs.append((self._batches, len(terms), self._file.tell()))
        for first in range(0, len(terms), _TERMS_AT_ONCE):
            part = terms[first : first + _TERMS_AT_ONCE].compact()
            self._save(part.data, part.lengths.astype(np.int32))
        self._batches = 0

    def batches(self, columns: TermColumns) -> Iterator[tuple[sp.csr_array, NDArray]]:
        """Each batch of the ended runs, with the final column of each of its own."""
        start = 0
        for batches, terms, terms_at in self._runs:
            self._file.seek(terms_at)
            column_of = np.empty(terms, np.int32)
            for first in range(0, terms, _TERMS_AT_ONCE):
                data, lengths = self._load(2)
                part = Strings(data, spans_between(offsets_of(lengths)))
                column_of[first : first + _TERMS_AT_ONCE] = columns.columns_of(part)
            following = self._file.tell()
            self._file.seek(start)
            for _ in range(batches):
                counts, indices, indptr, numbers = self._load(4)
                shape = (len(indptr) - 1, len(numbers))
                yield sp.csr_array((counts, indices, indptr), shape), column_of[numbers]
            start = following
