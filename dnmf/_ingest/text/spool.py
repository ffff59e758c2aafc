"""Counts on disk, until the vocabulary has been chosen."""

import json
from collections.abc import Iterator
from typing import IO

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._ingest.text.weighting import Weighting


class Spool:
    """Runs of batches. A run's batches share one numbering of the terms, which follows them, so
    a term is looked up again once for each run and not for each batch.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._batches = 0
        self._runs: list[tuple[int, int]] = []  # batches, and where their terms are

    def add(self, matrix: sp.csr_array, numbers: NDArray) -> None:
        for array in (matrix.data, numbers.astype(np.int32)[matrix.indices], matrix.indptr):
            np.save(self._file, array)
        self._batches += 1

    def end_run(self, terms: list[str]) -> None:
        self._runs.append((self._batches, self._file.tell()))
        np.save(self._file, np.frombuffer(json.dumps(terms).encode(), np.uint8))
        self._batches = 0

    def rows(self, weighting: Weighting) -> Iterator[sp.csr_array]:
        """Each batch of the ended runs."""
        file = self._file
        start = 0
        for batches, terms_at in self._runs:
            file.seek(terms_at)
            column_of = weighting.columns_of(json.loads(np.load(file).tobytes()))
            following = file.tell()
            file.seek(start)
            for _ in range(batches):
                counts, numbers, indptr = (np.load(file) for _ in range(3))
                yield weighting.rows(counts, column_of[numbers], indptr)
            start = following
