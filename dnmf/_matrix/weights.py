"""The weights Ω of a block's entries, as a bᵀ plus a sparse rest. A missing entry has weight 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import grams, sparse
from dnmf._kernels.entrywise import inner


def arrays_of(matrix: sp.csr_array, dtype: np.dtype) -> Csr:
    indices = matrix.indices.astype(np.int32, copy=False)
    return matrix.indptr.astype(np.int64), indices, matrix.data.astype(dtype, copy=False)


def matrix_of(csr: Csr, width: int) -> sp.csr_array:
    return sp.csr_array(csr[::-1], (len(csr[0]) - 1, width))


def rows_of(csr: Csr) -> NDArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(len(csr[0]) - 1, dtype=np.int32), np.diff(csr[0]))


@dataclass(frozen=True)
class Weights:
    """The weights Ω = a bᵀ + rest.

    X has a row for each of Ω's rows, and Y for each of its columns. `T` is the transpose.
    """

    a: NDArray
    b: NDArray
    rest: Csr

    @classmethod
    def around(cls, holes: Csr, a: NDArray, b: NDArray) -> "Weights":
        """The weights a bᵀ, but 0 at the holes.

        A line that is mostly holes lists its other entries instead. That is less work, and leaves
        no difference of nearly equal sums.
        """
        (n,) = a.shape
        (m,) = b.shape
        rows = rows_of(holes)
        columns = holes[1]
        full_rows = 2 * np.diff(holes[0]) <= m
        full_columns = 2 * np.bincount(columns, None, m) <= n
        if full_rows.all() and full_columns.all():
            return cls(a, b, (*holes[:2], -a[rows] * b[columns]))

        def product(x: NDArray, y: NDArray) -> sp.csr_array:
            return sp.csr_array(x[:, None]) @ sp.csr_array(y[None])

        rest = product(a * ~full_rows, b) + product(a * full_rows, b * ~full_columns)
        rest -= matrix_of((*holes[:2], a[rows] * b[columns]), m)
        return cls(a * full_rows, b * full_columns, arrays_of(rest, a.dtype))

    @cached_property
    def T(self) -> "Weights":
        turned = sp.csr_array(matrix_of(self.rest, len(self.b)).T)
        return Weights(self.b, self.a, arrays_of(turned, self.a.dtype))

    @cached_property
    def sums(self) -> NDArray:
        """The sum of each row's weights."""
        rest = np.bincount(rows_of(self.rest), self.rest[2], len(self.a))
        return (self.a * self.b.sum(dtype=float) + rest).astype(self.a.dtype)

    def _gram(self, Y: NDArray) -> NDArray:
        return (Y.T * self.b) @ Y if self.b.any() else np.zeros((Y.shape[1],) * 2, Y.dtype)

    def times(self, Y: NDArray) -> NDArray:
        """The product Ω Y."""
        out = np.empty((len(self.a), Y.shape[1]), Y.dtype)
        sparse.times(self.rest, Y, out)
        return out + np.outer(self.a, self.b @ Y) if self.b.any() else out

    def fitted_times(self, X: NDArray, Y: NDArray) -> NDArray:
        """The product (Ω ∘ XYᵀ) Y."""
        out = np.empty_like(X)
        sparse.times((*self.rest[:2], self.rest[2] * sparse.sampled(self.rest, X, Y)), Y, out)
        return out + self.a[:, None] * (X @ self._gram(Y)) if self.b.any() else out

    def fitted_squares(self, X: NDArray, Y: NDArray) -> float:
        """The weighted squares of the fit, Σ Ω ∘ (XYᵀ)²."""
        fitted = sparse.sampled(self.rest, X, Y)
        whole = inner((X.T * self.a) @ X, self._gram(Y)) if self.b.any() else 0.0
        return whole + inner(self.rest[2] * fitted, fitted)

    def gram_adder(self, Y: NDArray) -> "GramAdder":
        common = self._gram(Y)[np.tril_indices(Y.shape[1])]
        return GramAdder(self, grams.padded(Y), Y.shape[1], common)


@dataclass(frozen=True)
class GramAdder:
    """Adds each row's own Gram matrix, Σ ω y yᵀ, to its normal equations."""

    weights: Weights
    padded: NDArray
    r: int
    common: NDArray

    def __call__(self, first: int, equations: NDArray) -> None:
        """Add the Gram matrices and the sums of weights, from row `first` on."""
        indptr, *entries = self.weights.rest
        stop = first + len(equations)
        rest = (indptr[first : stop + 1], *entries)
        shares = self.weights.a[first:stop]
        grams.add_grams(rest, self.padded, self.r, shares, self.common, equations)
        equations[:, self.r] += self.weights.sums[first:stop]
