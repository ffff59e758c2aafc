"""Counts on disk, until the vocabulary has been chosen."""

import json
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import IO

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


class Spool:
    """Runs of batches. A run's batches share one numbering of the terms, which follows them, so
    a term is looked up again once for each run and not for each batch.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._batches = file, 0
        self._runs: list[tuple[int, int]] = []  # batches, and where their terms are

    def add(self, matrix: sp.csr_array, numbers: NDArray) -> None:
        for array in (matrix.data, numbers.astype(np.int32)[matrix.indices], matrix.indptr):
            np.save(self._file, array)
        self._batches += 1

    def end_run(self, terms: list[str]) -> None:
        self._runs.append((self._batches, self._file.tell()))
        np.save(self._file, np.frombuffer(json.dumps(terms).encode(), np.uint8))
        self._batches = 0

    def over(self, chosen: Sequence[str]) -> Iterator[sp.csr_array]:
        """Each batch of the ended runs, with these terms as its columns."""
        positions, file, start = {term: k for k, term in enumerate(chosen)}, self._file, 0
        for batches, terms_at in self._runs:
            file.seek(terms_at)
            terms, following = json.loads(np.load(file).tobytes()), file.tell()
            column_of = np.fromiter(map(positions.get, terms, repeat(-1)), np.int32, len(terms))
            del terms
            file.seek(start)
            for _ in range(batches):
                data, numbers, indptr = (np.load(file) for _ in range(3))
                columns = column_of[numbers]
                kept = columns >= 0
                ends = np.concatenate([[0], np.cumsum(kept)])[indptr]
                arrays = data[kept].astype(float), columns[kept], ends
                rows = sp.csr_array(arrays, (len(indptr) - 1, len(chosen)))
                rows.sort_indices()
                yield rows
            start = following
