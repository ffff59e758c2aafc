"""Counted documents on a shelf, where they wait until the terms have been chosen.

A *run* is some consecutive batches with their ids and metadata. Its batches share one numbering of
the terms, so a term is looked up again once for each run, and not for each batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._metadata.tables import Table
from dnmf._store.shelved_tables import TableBuffer
from dnmf._store.shelves import Bundle, Shelf
from dnmf._text.counting import Counts
from dnmf._text.ids import IdBuffer, Ids
from dnmf._text.vocabulary import RunningTally, ShelvedTally

_RUN_BYTES = 32 << 20  # longer runs repeat fewer terms, but are shared less evenly when written
_COPIES_OF_A_RUN = 4  # while it is put on the shelf, with the batch that is being counted


@dataclass(frozen=True)
class RunCounts:
    """The batches of a run, with the frequencies of its terms."""

    bundle: Bundle
    tally: ShelvedTally

    def batches(self, columns: NDArray) -> Iterator[tuple[sp.csr_array, NDArray]]:
        """Each batch, with what `columns` has for each of its own columns among the run's terms."""
        for number in range(self.bundle.about["batches"]):
            names = "counts", "indices", "indptr", "terms"
            counts, indices, indptr, terms = (self.bundle.read(f"{number}/{x}") for x in names)
            shape = len(indptr) - 1, len(terms)
            yield sp.csr_array((counts, indices, indptr), shape), columns[terms]


@dataclass(frozen=True)
class Run:
    """All that the client knows of a run."""

    counts: RunCounts
    rows: int
    entries: int
    ids: Ids
    metadata: Table
    lines_before: int = 0  # in its file, if the run is from a range of that


class RunWriter:
    """Takes counted batches in order, and puts a run on the shelf whenever one is full."""

    def __init__(self, shelf: Shelf, budget: int, index: Any) -> None:
        """`index` has the type of the ids, as `index_of` gives it."""
        self._shelf = shelf
        self._budget = budget
        self._index = index
        self._runs: list[Run] = []
        self._begin()

    def _begin(self) -> None:
        self._tally = RunningTally()
        self._batches: list[dict[str, NDArray]] = []
        self._ids = IdBuffer(self._index)
        self._metadata = TableBuffer()
        self._nbytes = 0

    def add(self, counts: Counts) -> None:
        matrix = counts.matrix
        batch = {
            "counts": matrix.data.astype(np.min_scalar_type(matrix.data.max(initial=0))),
            "indices": matrix.indices,
            "indptr": matrix.indptr,
            "terms": self._tally.add(counts.tally),
        }
        self._batches.append(batch)
        self._nbytes += sum(array.nbytes for array in batch.values())
        for rows in filter(len, counts.rows):
            self._ids.add(rows)
            self._metadata.add(rows.metadata, len(rows))
        nbytes = self._nbytes + self._ids.nbytes + self._metadata.nbytes
        if nbytes > _RUN_BYTES or _COPIES_OF_A_RUN * nbytes + self._tally.memory > self._budget:
            self._end_run()

    def _end_run(self) -> None:
        if rows := self._metadata.length:
            shelf = self._shelf
            tally, positions = ShelvedTally.put(self._tally.tally(), shelf)
            arrays = {
                f"{number}/{name}": positions[array] if name == "terms" else array
                for number, batch in enumerate(self._batches)
                for name, array in batch.items()
            }
            counts = RunCounts(shelf.put(arrays, {"batches": len(self._batches)}), tally)
            entries = sum(len(batch["counts"]) for batch in self._batches)
            ids, metadata = self._ids.put(shelf), self._metadata.put(shelf)
            self._runs.append(Run(counts, rows, entries, ids, metadata))
        self._begin()

    def finish(self) -> list[Run]:
        self._end_run()
        return self._runs
