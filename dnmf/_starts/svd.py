"""Starts from V's leading singular vectors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Sums
from dnmf._kernels import entrywise
from dnmf._kernels.hashing import fill_uniform
from dnmf._loop.problem import Pair, Problem
from dnmf._requests import Factor, Routine, UpdateRows
from dnmf._seeds import Stream
from dnmf._session.model import OVERSAMPLING
from dnmf._starts.constants import Nndsvd
from dnmf._starts.random import Draw


class Svd(NamedTuple):
    """Singular vectors, each side's as a factor times a small matrix, and singular values."""

    left_basis: Factor
    to_left: NDArray
    right_basis: Factor
    to_right: NDArray
    values: NDArray


def nndsvd(problem: Problem, fill: bool, jitter: bool = False) -> Routine[Pair]:
    """Start from the larger of each singular pair's positive and negative parts.

    This is NNDSVD (Boutsidis and Gallopoulos 2008). With `fill`, zeros become V's mean, in the
    units of a factor. With `jitter` too, they become random and a hundredth of that.
    """
    return (yield from from_svd(problem, (yield from randomized_svd(problem)), fill, jitter))


def from_svd(problem: Problem, svd: Svd, fill: bool = False, jitter: bool = False) -> Routine[Pair]:
    """Make NNDSVD's factors from the leading r singular pairs."""
    Y, to_left, Z, to_right, values = svd
    to_left, to_right, values = (each[..., : problem.r] for each in (to_left, to_right, values))
    u, v = yield [
        UpdateRows("W", _SignedSquares(to_left), Y),
        UpdateRows("H", _SignedSquares(to_right), Z),
    ]
    u_norms = np.sqrt(u.sums["squares"])
    v_norms = np.sqrt(v.sums["squares"])
    negative = (u_norms * v_norms).argmax(axis=0)
    u_norms, v_norms = (norms[negative, np.arange(problem.r)] for norms in (u_norms, v_norms))
    weight = (1 - 2 * negative) * np.sqrt(values * u_norms * v_norms)
    V = problem.survey
    zero = V.total / (V.shape[0] * V.shape[1]) / np.sqrt(V.plain_squares / V.total) if fill else 0.0
    keys = [problem.seed.key(Stream.NNDSVD_JITTER, side) if jitter else None for side in (0, 1)]
    (W, _), (H, _) = yield [
        UpdateRows("W", _PositivePart(to_left * weight * _inverse(u_norms), zero, keys[0]), Y),
        UpdateRows("H", _PositivePart(to_right * weight * _inverse(v_norms), zero, keys[1]), Z),
    ]
    return W, H


def randomized_svd(problem: Problem, rounds: int = Nndsvd.POWER_ITERATIONS) -> Routine[Svd]:
    """Subspace iteration (Halko, Martinsson and Tropp 2011).

    The singular vectors are returned as a factor and a small matrix to multiply it by.

    A basis is made orthonormal through its Gram matrix, one product late: V(ZT) = (VZ)T. So
    no step needs more than its own rows, and each round reads V once.

    The rounds multiply by VᵀV − αI, with α half the least Ritz value (Feng, Yu, Xie and Tang
    2024). That centres the unwanted spectrum on zero, and on text saves two rounds in eight.
    """
    r = problem.r
    norm = np.sqrt(problem.survey.squares)
    width = min(r + OVERSAMPLING, *problem.survey.shape)
    ((Z, _),) = yield [
        UpdateRows("H", Draw(width, problem.seed.key(Stream.SVD_TEST_MATRIX), low=-1.0))
    ]
    for rounds_left in range(rounds, -1, -1):
        # Dividing by ‖V‖ keeps the powers of V within float32's range.
        to_basis = _whitening(Z)
        ((Y, _),) = yield [UpdateRows("W", _Product(to_basis / norm), other=Z, with_product=True)]
        whitening = _whitening(Y)
        if rounds_left:
            shift = max(np.linalg.eigvalsh(Y.gram)[0], 0) / 2
            shifted = _Product(whitening / norm, less=shift * to_basis @ whitening)
            ((Z, _),) = yield [UpdateRows("H", shifted, Z, Y, with_product=True)]
    ((Z, _),) = yield [UpdateRows("H", _Product(whitening / norm), other=Y)]
    squares, vectors = np.linalg.eigh(Z.gram)
    values = np.sqrt(np.maximum(squares[::-1][:r], 0))
    vectors = vectors[:, ::-1][:, :r]
    return Svd(Y, whitening @ vectors, Z, vectors * _inverse(values), values * norm)


def _whitening(X: Factor) -> NDArray:
    """The matrix T that makes XT orthonormal, but for directions that rounding has swamped."""
    scale = _inverse(np.sqrt(X.gram.diagonal()))
    squares, vectors = np.linalg.eigh(X.gram * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(squares, 1e-6 * squares[-1] or 1))


def _inverse(values: NDArray) -> NDArray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


@dataclass(frozen=True)
class _Product:
    """Makes the rows A M, minus the old rows times `less`."""

    M: NDArray
    less: NDArray | None = None

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.M.shape[1]

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        X = np.matmul(A, self.M.astype(A.dtype), out=out[0])
        if self.less is not None:
            X -= own[0] @ self.less.astype(A.dtype)
        return {}


@dataclass(frozen=True)
class _SignedSquares:
    """Sums the squares of the positive and of the negative entries in each column of X M."""

    M: NDArray
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return {"squares": entrywise.signed_squares(own[0] @ self.M.astype(own[0].dtype))}


@dataclass(frozen=True)
class _PositivePart:
    """Makes the rows max(X M, 0). Zeros become `zero`, or with a `key` a random part of it."""

    M: NDArray
    zero: float
    key: np.uint64 | None

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.M.shape[1]

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        X = np.matmul(own[0], self.M.astype(out[0].dtype), out=out[0])
        np.maximum(X, 0, out=X)
        if self.key is not None:
            draws = np.empty_like(X)
            fill_uniform(self.key, first, 0.0, draws)
            X += (X == 0) * draws * X.dtype.type(self.zero / 50)
        elif self.zero:
            X += (X == 0) * X.dtype.type(self.zero)
        return {}
