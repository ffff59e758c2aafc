"""Frequencies of more distinct terms than memory holds, and the choice among them."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from itertools import compress, count
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._ingest.text.counting import Tally

_BYTES_FOR_A_TERM = 1000  # in a dict, with room left for the batches under way


class Vocabulary:
    """Adds up in memory, and empties that into a temporary database whenever it is full.

    Terms are then numbered afresh, so `on_spill` is given them in the order of their old numbers.
    """

    def __init__(self, budget: int, on_spill: Callable[[list[str]], None]) -> None:
        self._on_spill = on_spill
        self._capacity = min(max(budget // _BYTES_FOR_A_TERM, 1000), 1_000_000)
        self._database = sqlite3.connect("")  # on disk, and gone when closed
        self._database.execute(
            "CREATE TABLE terms (term TEXT PRIMARY KEY, documents INT, uses INT) WITHOUT ROWID"
        )
        self._clear()

    def _clear(self) -> None:
        self._numbers: dict[str, int] = defaultdict(count().__next__)
        self._totals = np.zeros((2, 0), np.int64)

    def close(self) -> None:
        self._database.close()

    def add(self, tally: Tally) -> NDArray:
        """Add a batch's frequencies. The terms' numbers that it gives hold until the next call."""
        if len(self._numbers) > self._capacity:
            self.spill()
        at = np.fromiter(map(self._numbers.__getitem__, tally.terms), np.int64, len(tally.terms))
        if (lacking := len(self._numbers) - self._totals.shape[1]) > 0:
            self._totals = np.pad(self._totals, [(0, 0), (0, 2 * lacking)])
        self._totals[:, at] += tally.totals
        return at

    def spill(self) -> None:
        self._on_spill(list(self._numbers))
        documents, uses = self._totals.tolist()
        self._database.executemany(
            "INSERT INTO terms VALUES (?, ?, ?) ON CONFLICT (term) DO UPDATE SET "
            "documents = documents + excluded.documents, uses = uses + excluded.uses",
            (
                (term, documents[k], uses[k])
                for term in sorted(self._numbers)
                for k in [self._numbers[term]]
            ),
        )
        self._clear()

    def choose(
        self, n: int, min_df: float, max_df: float, max_features: int | None
    ) -> tuple[list[str], NDArray]:
        """The spilled terms that scikit-learn would keep, in its order, and their frequencies."""
        bounds = [int(df) if isinstance(df, Integral) else float(df * n) for df in (min_df, max_df)]
        query = "SELECT {} FROM terms WHERE documents BETWEEN ? AND ? ORDER BY term"
        rows = self._database.execute(query.format("documents, uses"), bounds)
        documents, uses = np.fromiter(rows, np.dtype((np.float64, 2))).T
        if not len(documents):
            raise InputError(
                f"No term is in at least {bounds[0]:g} and at most {bounds[1]:g} of the {n:,} "
                "documents. Lower min_df, raise max_df, or check how the documents are split."
            )
        kept = np.zeros(len(uses), bool)
        kept[(-uses).argsort()[:max_features]] = True  # this very sort, to break ties alike
        with closing(self._database.execute(query.format("term"), bounds)) as rows:
            return [term for (term,) in compress(rows, kept)], documents[kept]
