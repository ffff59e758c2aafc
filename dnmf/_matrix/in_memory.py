"""V in this process's memory. The arrays are only ever read."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.base import BlockLimits, Layout, Matrix, Span, cut_dense, cut_sparse
from dnmf._matrix.blocks import Block
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock, broken_pointers


class DenseInMemory(Matrix):
    """A NumPy array, or anything that slices like one. It is read along its longer side."""

    def __init__(self, V: NDArray, transposed: bool | None = None) -> None:
        if transposed is None:
            transposed = V.shape[1] > V.shape[0]
        self._rows = V.T if transposed else V
        self._offset = 0
        self.dtype = V.dtype
        self.layout = Layout(self._rows.shape, transposed, V.size, sparse=False, in_memory=True)

    @classmethod
    def of_lines(cls, lines: Any, transposed: bool) -> "DenseInMemory":
        """A matrix of anything that slices into V's rows, or if `transposed` into its columns."""
        matrix = cls(lines, transposed=False)
        matrix.layout = replace(matrix.layout, transposed=transposed)
        return matrix

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        return cut_dense(self.layout, limits, itemsize)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        for first, stop in spans:
            rows = self._rows[first - self._offset : stop - self._offset]
            yield DenseBlock.of(rows, dtype, self.place(first))

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._rows = self._rows[first:stop]
        part._offset = first
        return part

    def turned(self) -> Matrix | None:
        if not isinstance(self._rows, np.ndarray):
            return None
        matrix = DenseInMemory.of_lines(self._rows.T, not self.layout.transposed)
        matrix.fill = self.fill
        return matrix


class SparseInMemory(Matrix):
    """A CSR matrix, or a CSC one that is read by columns."""

    def __init__(
        self,
        indptr: NDArray,
        indices: NDArray,
        data: NDArray,
        shape: tuple[int, int],
        transposed: bool,
    ) -> None:
        if len(indptr) != shape[0] + 1 or indptr[0] != 0 or len(data) != len(indices):
            raise broken_pointers(0)
        self._csr = (indptr, indices, data)
        self._offset = 0
        self.dtype = data.dtype
        entries = min(int(indptr[-1]), len(data))
        self.layout = Layout(shape, transposed, entries, sparse=True, in_memory=True)

    @classmethod
    def of(cls, V: Any) -> "SparseInMemory":
        V = to_scipy(V)
        if V.format == "csc":
            return cls(V.indptr, V.indices, V.data, V.shape[::-1], transposed=True)
        rows = to_csr(V)
        matrix = cls(rows.indptr, rows.indices, rows.data, rows.shape, transposed=False)
        if V.format == "coo":
            matrix.added_repeats = V.nnz - rows.nnz
        return matrix

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        return cut_sparse(self.layout, lambda a, b: self._csr[0][a:b], limits, itemsize)

    def _slice(self, first: int, stop: int) -> tuple[NDArray, NDArray, NDArray]:
        indptr, indices, data = self._csr
        ends = indptr[first - self._offset : stop - self._offset + 1]
        entries = slice(ends[0] - indptr[0], ends[-1] - indptr[0])
        return ends, indices[entries], data[entries]

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        for first, stop in spans:
            yield SparseBlock.checked(*self._slice(first, stop), dtype, self.place(first))

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._csr = self._slice(first, stop)
        part._offset = first
        return part

    def turned(self) -> Matrix:
        n, m = self.layout.shape
        transposed = not self.layout.transposed
        V = SparseBlock.checked(*self._slice(0, n), np.dtype(float), self.place(0)).export().tocsc()
        matrix = SparseInMemory(V.indptr, V.indices, V.data, (m, n), transposed)
        matrix.added_repeats = self.added_repeats + self.layout.entries - V.nnz
        return matrix


def by_rows_in_memory(lines: Any) -> Matrix:
    """A NumPy or CSR array as a matrix that is read by rows, however wide it is."""
    return SparseInMemory.of(lines) if sp.issparse(lines) else DenseInMemory(lines, False)


def unmasked(V: Any) -> NDArray:
    """V as a plain array, with NaN in the masked cells."""
    if not np.ma.is_masked(V) or V.dtype.kind not in "biuf":
        return np.asarray(V)
    return V.astype(V.dtype if V.dtype.kind == "f" else np.float32).filled(np.nan)


def is_sparse(V: Any) -> bool:
    return sp.issparse(V) or type(V).__module__.partition(".")[0] == "sparse"


def to_scipy(V: Any) -> Any:
    if sp.issparse(V):
        return V
    if V.fill_value != 0:
        raise InputError(f"V's fill value is {V.fill_value}. A sparse V must be filled with 0.")
    V = V.asformat("coo")
    return sp.coo_array((V.data, tuple(V.coords)), shape=V.shape)


def to_csr(V: Any) -> Any:
    V = to_scipy(V)
    if V.format == "coo" and V.dtype.itemsize < 4:  # these wrap when duplicates add up
        V = sp.coo_array((V.data.astype(np.float32), (V.row, V.col)), shape=V.shape)
    return V.tocsr()
