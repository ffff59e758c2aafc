"""A start on text without an SVD: greedy column selection (Farahat, Ghodsi and Kamel 2013).

With C = SᵀS, projecting S on its column j explains ‖Cⱼ‖² / Cⱼⱼ, which is that column's *gain*.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._kernels import mostly_zero
from dnmf._kernels.hashing import fill_uniform
from dnmf._matrix.sparse_block import SparseBlock

_PROBES = 40  # random vectors, which estimate a gain to about a fifth
_LEAST_CANDIDATES = 1500
_CANDIDATES_FOR_A_PICK = 3
_MOST_PAIRS_FOR_AN_ENTRY = 50  # that summing C may take
_TRIED_TOGETHER = 32
_SPANNED = 1e-4  # of a column's squares: less is left of one that the picks span
_NEGLIGIBLE = 0.02  # of a component's largest entry


def column_squares(S: sp.csr_array) -> NDArray:
    return np.bincount(S.indices, np.square(S.data, dtype=float), S.shape[1])


def estimated_gains(S: sp.csr_array, key: np.uint64) -> NDArray:
    """Every column's gain, from the product of C with a few random vectors."""
    squares = column_squares(S)
    probes = np.empty((S.shape[1], _PROBES), S.dtype)
    fill_uniform(key, 0, -1.0, probes)
    probes /= np.sqrt(squares.sum()) or 1  # keeps the product within float32's range
    block = SparseBlock.alone(S)
    product = np.empty((S.shape[0], _PROBES), S.dtype)
    block.times(probes, product)
    probes.fill(0)
    block.add_transposed_times(product, probes)
    return np.einsum("jk,jk->j", probes, probes, dtype=float) / np.where(squares > 0, squares, 1)


def largest(values: NDArray, count: int) -> NDArray:
    """The places of the largest values, in ascending order."""
    return np.sort(np.argsort(-values, kind="stable")[:count])


def greedy_components(S: sp.csr_array, gains: NDArray, count: int) -> NDArray:
    """`count` components, as columns. Each is what one picked column explains of the others."""
    candidates = largest(gains, max(_LEAST_CANDIDATES, _CANDIDATES_FOR_A_PICK * count))
    C = _gram(S[:, candidates])
    unit = C.max() or 1.0
    found = _pivoted_cholesky((C / unit).astype(np.float32), count)
    found *= found > _NEGLIGIBLE * found.max(axis=1, keepdims=True)
    # Both factors of a component begin with the same length, as under NNDSVD.
    lengths = np.linalg.norm(found, axis=1, keepdims=True)
    H = np.zeros((S.shape[1], count), S.dtype)
    H[candidates] = (unit**0.25 * found / np.sqrt(np.where(lengths > 0, lengths, 1))).T
    return H


def _gram(S: sp.csr_array) -> NDArray:
    """SᵀS. If rows are long, some of them stand for all."""
    pairs = np.square(np.diff(S.indptr), dtype=float).sum() / 2
    step = max(int(pairs / (_MOST_PAIRS_FOR_AN_ENTRY * max(S.nnz, 1_000_000))), 1)
    S = S[::step] if step > 1 else S
    S.sort_indices()
    gram = mostly_zero.Gram(S.shape[1])
    gram.add_nonzeros(SparseBlock.alone(S).csr)
    return step * gram.total()


def _pivoted_cholesky(C: NDArray, count: int) -> NDArray:
    """The first rows of C's Cholesky factor, each pivoted on the column of the largest gain.

    A pick seldom raises another column's gain. So old gains serve as bounds, and only the columns
    with the highest bounds are brought up to date (Minoux 1978).
    """
    factor = np.zeros((count, len(C)), C.dtype)
    bounds = _gains(C, np.arange(len(C)), C.diagonal())
    done = 0
    while done < count and bounds.max() > 0:
        tried, others = np.split(np.argsort(-bounds, kind="stable"), [_TRIED_TOGETHER])
        best_other = bounds[others].max(initial=0)
        left = C[tried] - factor[:done, tried].T @ factor[:done]
        while True:
            bounds[tried] = gains = _gains(left, tried, C.diagonal())
            best = gains.argmax()
            if done == count or gains[best] < best_other or not gains[best]:
                break
            factor[done] = left[best] / np.sqrt(left[best, tried[best]])
            left -= np.outer(factor[done, tried], factor[done])
            done += 1
    return factor


def _gains(left: NDArray, columns: NDArray, squares: NDArray) -> NDArray:
    """The gains of some columns, from their rows of what the picks have left of C."""
    pivots = left[np.arange(len(columns)), columns]
    is_new = pivots > _SPANNED * squares[columns]
    return np.einsum("ij,ij->i", left, left) * is_new / np.where(is_new, pivots, 1)
