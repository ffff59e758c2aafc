"""Least squares in which each row x has a Gram matrix of its own, Σ ω y yᵀ over its entries.

A row's *equations* are one run of numbers: the right side b, the sum of its weights, and the lower
triangle of its Gram matrix, row by row. Equations of different blocks add.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels import simd
from dnmf._kernels.jit import inlined, kernel
from dnmf._kernels.nnls import block_pivoting

_LANES = 16
_VECTOR = simd.lanes(_LANES)
_GATHERED = 48  # rows of Y at a time, which stay in the first-level cache


def equations_width(r: int) -> int:
    return r + 1 + r * (r + 1) // 2


def padded(Y: NDArray) -> NDArray:
    """A copy with columns of zeros up to a whole number of vectors."""
    return np.pad(Y, ((0, 0), (0, -Y.shape[1] % _LANES)))


@kernel
def add_grams(
    weights: Csr, Y: NDArray, r: int, shares: NDArray, common: NDArray, equations: NDArray
) -> None:
    """Add shares[i] × common + Σ ω y yᵀ for each row i. Y is padded, and `common` a triangle."""
    indptr, indices, data = weights
    width = Y.shape[1]
    G = np.zeros((width, width), Y.dtype)
    rows = np.empty((_GATHERED, width), Y.dtype)
    scaled = np.empty((_GATHERED, width), Y.dtype)
    for i in range(indptr.size - 1):
        triangle = equations[i, r + 1 :]
        if shares[i]:
            for at in range(common.size):
                triangle[at] += shares[i] * common[at]
        if indptr[i] == indptr[i + 1]:
            continue
        for first in range(indptr[i], indptr[i + 1], _GATHERED):
            count = min(indptr[i + 1] - first, _GATHERED)
            for t in range(count):
                for at in range(0, width, _LANES):
                    y = simd.load(Y, indices[first + t] * width + at, _VECTOR)
                    simd.store(rows, t * width + at, y)
                    simd.store(scaled, t * width + at, y * data[first + t])
            _add_products(scaled, rows, count, r, G)
        for k in range(r):
            target = triangle[k * (k + 1) // 2 :]
            source = G[k]
            for l in range(k + 1):
                target[l] += source[l]
        G[:] = 0


@inlined
def _add_products(left: NDArray, right: NDArray, count: int, r: int, G: NDArray) -> None:
    """The lower triangle of G += leftᵀ right, in tiles of four vectors that stay in registers."""
    width = len(G)
    for k in range(0, r, 4):
        for l in range(0, k + 1, _LANES):
            at = k * width + l
            a = simd.load(G, at, _VECTOR)
            b = simd.load(G, at + width, _VECTOR)
            c = simd.load(G, at + 2 * width, _VECTOR)
            d = simd.load(G, at + 3 * width, _VECTOR)
            for t in range(count):
                y = simd.load(right, t * width + l, _VECTOR)
                a = a + left[t, np.uint64(k)] * y
                b = b + left[t, np.uint64(k + 1)] * y
                c = c + left[t, np.uint64(k + 2)] * y
                d = d + left[t, np.uint64(k + 3)] * y
            simd.store(G, at, a)
            simd.store(G, at + width, b)
            simd.store(G, at + 2 * width, c)
            simd.store(G, at + 3 * width, d)


@inlined
def _unpack(row: NDArray, r: int, terms: NDArray, b: NDArray, G: NDArray) -> None:
    """With the penalties in `terms`: L1, L2, and each component's L2 for a unit of weight."""
    at = np.uint64(r + 1)
    for k in range(np.uint64(r)):
        for l in range(k + np.uint64(1)):
            G[k, l] = G[l, k] = row[at]
            at += np.uint64(1)
        G[k, k] += terms[1] + terms[np.uint64(2) + k] * row[r]
        b[k] = row[k] - terms[0]


@inlined
def _move(descent: NDArray, G: NDArray, k: int, change: float) -> None:
    for at in range(0, descent.size, _LANES):
        column = simd.load(G, k * descent.size + at, _VECTOR)
        simd.store(descent, at, simd.load(descent, at, _VECTOR) - change * column)


@kernel
def sweep_each(
    equations: NDArray, terms: NDArray, fixed: int, most: int, eps: float, X: NDArray, out: NDArray
) -> None:
    """Sweep each row by HALS in place, but for its first `fixed` entries.

    `out` gets the gradients.
    """
    r = X.shape[1]
    zero = X.dtype.type(0)
    width = -(-r // _LANES) * _LANES
    G = np.zeros((width, width), X.dtype)
    descent = np.zeros(width, X.dtype)
    inverse = np.empty(r, X.dtype)
    tiny = np.finfo(X.dtype).tiny
    for i in range(len(X)):
        x = X[i]
        enough = 0.0
        _unpack(equations[i], r, terms, descent, G)
        for k in range(r):
            inverse[k] = 1 / G[k, k] if G[k, k] > tiny else 0
            if most and k >= fixed and terms[0] and not inverse[k]:
                x[k] = 0
            _move(descent, G, k, x[k])
        for done in range(most):
            moved = zero
            for k in range(fixed, r):
                change = max(descent[k] * inverse[k], -x[k])
                if change != 0:
                    x[k] += change
                    moved += change * change * G[k, k]
                    _move(descent, G, k, change)
            enough = enough if done else eps * eps * moved
            if moved <= enough:
                break
        for k in range(r if out.size else 0):
            out[i, k] = -descent[k]


@kernel
def solve_each(equations: NDArray, terms: NDArray, X: NDArray) -> None:
    """Solve each row's equations exactly, starting from its support.

    A proximal term picks one of a singular row's minima.
    """
    r = X.shape[1]
    proximal = max(10 * np.finfo(equations.dtype).eps, 1e-11)
    G = np.empty((r, r))
    b = np.empty((1, r))
    x = np.empty((1, r))
    scale = np.empty(r)
    for i in range(len(X)):
        _unpack(equations[i], r, terms, b[0], G)
        for k in range(r):
            scale[k] = np.sqrt(G[k, k]) if G[k, k] > 0 else 1.0
            x[0, k] = X[i, k] * scale[k] if G[k, k] > 0 else 0.0
            b[0, k] = b[0, k] / scale[k] + proximal * x[0, k]
        for k in range(r):
            for l in range(r):
                G[k, l] /= scale[k] * scale[l]
            G[k, k] += proximal
        block_pivoting(x, b, G)
        for k in range(r):
            X[i, k] = x[0, k] / scale[k]
