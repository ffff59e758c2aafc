"""A start on text without an SVD: greedy column selection (Farahat, Ghodsi and Kamel 2013).

With C = SᵀS, projecting S on its column j explains ‖Cⱼ‖² / Cⱼⱼ, which is that column's *gain*.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._kernels import mostly_zero
from dnmf._kernels.hashing import fill_uniform
from dnmf._kernels.survey import add_column_squares
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._starts.constants import Greedy


def column_squares(S: sp.csr_array) -> NDArray:
    squares = np.zeros(S.shape[1])
    add_column_squares(S.indices, S.data, squares)
    return squares


class _Residual:
    """What some components leave unexplained of C, which is C − BBᵀ. It is never formed."""

    def __init__(self, S: sp.csr_array, key: np.uint64) -> None:
        self._S = S
        self._block = SparseBlock.alone(S)
        self.squares = column_squares(S)
        self._B = np.empty((S.shape[1], 0), S.dtype)
        self._probes = np.empty((S.shape[1], Greedy.PROBES), S.dtype)
        fill_uniform(key, 0, -1.0, self._probes)
        self._probes *= np.sqrt(3 / Greedy.PROBES)  # so that they keep lengths, on average
        self._probed = self._times(self._probes)

    def _times(self, X: NDArray) -> NDArray:
        half = np.empty((self._S.shape[0], X.shape[1]), X.dtype)
        self._block.times(X, half, mostly_zero.nonzeros_if_few(X))
        product = -(self._B @ (self._B.T @ X))
        self._block.add_transposed_times(half, product)
        return product

    def gains(self) -> NDArray:
        """Every column's gain, as the random vectors estimate it."""
        left = self.squares - np.einsum("jk,jk->j", self._B, self._B, dtype=float)
        left = np.maximum(left, Greedy.MOSTLY_SPANNED * self.squares)
        lengths = np.einsum("jk,jk->j", self._probed, self._probed, dtype=float)
        return lengths / np.where(left > 0, left, 1)

    def among(self, columns: NDArray) -> NDArray:
        """The residual's square submatrix for these columns."""
        part = self._S[:, columns]
        part.sort_indices()
        gram = mostly_zero.Gram(len(columns))
        gram.add_nonzeros(SparseBlock.alone(part).csr)
        B = self._B[columns]
        return gram.total().astype(B.dtype) - B @ B.T

    def leading_values(self) -> NDArray:
        """Lower bounds on the largest eigenvalues, by subspace iteration from the probes."""
        product = self._probed
        for _ in range(Greedy.POWER_ITERATIONS):
            basis = product @ _whitening(product.T @ product)
            product = self._times(basis)
        return np.linalg.eigvalsh((basis.T @ product).astype(float))

    def deflate(self, H: NDArray) -> None:
        """Remove from S what these components explain.

        That takes whole topics away, not single terms.
        """
        product = self._times(H)
        new = product @ _whitening(H.T @ product)
        self._probed -= new @ (new.T @ self._probes)
        self._B = np.hstack([self._B, new])


def _whitening(gram: NDArray) -> NDArray:
    """The matrix T for which Tᵀ `gram` T is the identity.

    Directions lost in rounding become zero.
    """
    values, vectors = np.linalg.eigh(gram.astype(float))
    is_kept = values > max(Greedy.ROUNDING * values[-1], np.finfo(gram.dtype).tiny)
    return (vectors * is_kept / np.sqrt(np.where(is_kept, values, 1))).astype(gram.dtype)


def _of_unit_length(S: sp.csr_array) -> tuple[sp.csr_array, float]:
    """S over its norm, which keeps its powers within float32's range; and that norm."""
    norm = float(np.sqrt(np.square(S.data, dtype=float).sum())) or 1.0
    return sp.csr_array((S.data / S.dtype.type(norm), S.indices, S.indptr), S.shape), norm


def _with_unit_columns(H: NDArray) -> NDArray:
    lengths = np.linalg.norm(H, axis=0)
    return np.ascontiguousarray(H / np.where(lengths > 0, lengths, 1))


def estimated_gains(S: sp.csr_array, key: np.uint64) -> NDArray:
    """Every column's gain, as a share of ‖S‖²."""
    return _Residual(_of_unit_length(S)[0], key).gains()


def missed_gain(S: sp.csr_array, H: NDArray, weak: float, key: np.uint64) -> float:
    """Estimate by how much the directions that H misses would gain more than twice `weak`.

    Directions are used because a single column tells little of a topic that is spread over hundreds
    of terms.
    """
    step = max(S.shape[0] // max(Greedy.ROWS_TO_PROBE, Greedy.ROWS_FOR_A_COMPONENT * H.shape[1]), 1)
    unit_length, norm = _of_unit_length(S[::step])
    residual = _Residual(unit_length, key)
    residual.deflate(_with_unit_columns(H))
    return float(np.maximum(step * norm**2 * residual.leading_values() - 2 * weak, 0).sum())


def largest(values: NDArray, count: int) -> NDArray:
    """The places of the largest values, in ascending order."""
    return np.sort(np.argsort(-values, kind="stable")[:count])


def greedy_components(
    S: sp.csr_array, count: int, key: np.uint64, known: NDArray | None = None
) -> NDArray:
    """Find `count` components, as columns. Each is what one picked column explains of the others.

    C is formed only among some candidate columns. The terms of a few broad topics could fill all
    the candidates. So a round of picks ends when a column outside them would gain more, and new
    candidates are chosen. Whatever the `known` components explain is taken away first.
    """
    thinned, norm = _of_unit_length(_thinned(S))
    residual = _Residual(thinned, key)
    if known is not None:
        residual.deflate(_with_unit_columns(known))
    H = np.zeros((S.shape[1], count), S.dtype)
    done = 0
    for rounds_left in range(Greedy.MOST_ROUNDS, 0, -1):
        gains = residual.gains()
        candidates = largest(
            gains, max(Greedy.LEAST_CANDIDATES, Greedy.CANDIDATES_FOR_A_PICK * (count - done))
        )
        rival = np.delete(gains, candidates).max(initial=0) / Greedy.OVERESTIMATE
        wanted = -(-(count - done) // rounds_left), count - done
        found = _pivoted_cholesky(
            residual.among(candidates), residual.squares[candidates], *wanted, rival
        )
        if not len(found):
            break
        found *= found > Greedy.NEGLIGIBLE * found.max(axis=1, keepdims=True)
        # Both factors of a component begin with the same length, as under NNDSVD.
        new = slice(done, done + len(found))
        H[candidates, new] = (found / np.sqrt(np.linalg.norm(found, axis=1, keepdims=True))).T
        done += len(found)
        if done == count:
            break
        residual.deflate(np.ascontiguousarray(H[:, new]))
    return H * S.dtype.type(np.sqrt(norm))


def _thinned(S: sp.csr_array) -> sp.csr_array:
    """S, or some of its rows if they are so long that their pairs of entries would cost much."""
    pairs = np.square(np.diff(S.indptr), dtype=float).sum() / 2
    step = int(pairs / (Greedy.MOST_PAIRS_FOR_AN_ENTRY * max(S.nnz, 1_000_000)))
    return S[::step] if step > 1 else S


def _pivoted_cholesky(
    C: NDArray, squares: NDArray, least: int, count: int, rival: float
) -> NDArray:
    """The first rows of C's Cholesky factor, each pivoted on the column of the largest gain.

    There are `count` rows, but after the first `least` the picking ends when the gains fall to
    `rival`. A pick seldom raises another column's gain. So old gains serve as bounds, and only the
    columns with the highest bounds are brought up to date (Minoux 1978).
    """
    factor = np.zeros((count, len(C)), C.dtype)
    bounds = _gains(C, np.arange(len(C)), squares)
    done = 0
    while done < count and bounds.max() > (rival if done >= least else 0):
        tried, others = np.split(np.argsort(-bounds, kind="stable"), [Greedy.TRIED_TOGETHER])
        best_other = bounds[others].max(initial=0)
        left = C[tried] - factor[:done, tried].T @ factor[:done]
        while True:
            bounds[tried] = gains = _gains(left, tried, squares)
            best = gains.argmax()
            is_enough = done == count or gains[best] <= (rival if done >= least else 0)
            if is_enough or gains[best] < best_other:
                break
            factor[done] = left[best] / np.sqrt(left[best, tried[best]])
            left -= np.outer(factor[done, tried], factor[done])
            done += 1
    return factor[:done]


def _gains(left: NDArray, columns: NDArray, squares: NDArray) -> NDArray:
    """The gains of some columns. `left` has their rows of C, less what the picks explain."""
    pivots = left[np.arange(len(columns)), columns]
    is_new = pivots > Greedy.SPANNED * squares[columns]
    return np.einsum("ij,ij->i", left, left) * is_new / np.where(is_new, pivots, 1)
