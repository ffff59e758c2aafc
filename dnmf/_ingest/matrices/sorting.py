"""Entries in any order to rows in order, by an external merge sort."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

_STRIDE = 1024  # entries between the row numbers that stay in memory
_ROWS_AT_ONCE = 1 << 20


class Sorter:
    """Holds about `capacity` entries in memory, and the rest in a temporary file."""

    def __init__(self, dtype: DTypeLike, capacity: int) -> None:
        self._entry = np.dtype([("row", np.int32), ("column", np.int32), ("value", dtype)])
        self._capacity = capacity
        self.count = 0
        self.added_repeats = 0  # by `rows`
        self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def add(self, rows: NDArray, columns: NDArray, values: NDArray) -> None:
        entries = np.empty(len(rows), self._entry)
        entries["row"] = rows
        entries["column"] = columns
        entries["value"] = values
        self._file.write(entries.data)
        self.count += len(entries)

    def _read(self, first: int, stop: int) -> NDArray:
        self._file.seek(first * self._entry.itemsize)
        return np.frombuffer(self._file.read((stop - first) * self._entry.itemsize), self._entry)

    def _sort_run(self, first: int, stop: int, renumber: Any) -> NDArray:
        entries = self._read(first, stop).copy()
        if renumber:
            entries["row"], entries["column"] = renumber(entries["row"], entries["column"])
        entries = entries.take(np.argsort(entries["row"], kind="stable"))
        self._file.seek(first * self._entry.itemsize)
        self._file.write(entries.data)
        return entries["row"][::_STRIDE].copy()

    def rows(self, shape: tuple[int, int], renumber: Any = None) -> Iterator[sp.csr_array]:
        """All rows, some at a time, with duplicates added and zeros kept.

        `renumber` maps rows and columns.
        """
        runs = list(pairwise([*range(0, self.count, self._capacity), self.count]))
        samples = [self._sort_run(*run, renumber) for run in runs]
        merged = np.sort(np.concatenate([*samples, np.zeros(1, np.int32)]))
        cuts = {*merged[:: max(self._capacity // _STRIDE, 1)].tolist(), shape[0]}
        for top, bottom in pairwise(sorted(cuts.union(range(0, shape[0], _ROWS_AT_ONCE)))):
            parts = [np.empty(0, self._entry)]
            for (first, stop), sample in zip(runs, samples, strict=True):
                low, high = np.searchsorted(sample, [top, bottom]).tolist()
                near = self._read(
                    first + max(low - 1, 0) * _STRIDE, min(first + high * _STRIDE, stop)
                )
                parts.append(near[slice(*np.searchsorted(near["row"], [top, bottom]))])
            entries = np.concatenate(parts)
            del parts
            places = entries["row"] - top, entries["column"]
            rows = sp.csr_array((entries["value"], places), (bottom - top, shape[1]))
            self.added_repeats += len(entries) - rows.nnz
            yield rows
