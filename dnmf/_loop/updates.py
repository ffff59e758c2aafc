"""What the outer loop does to a run of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Side, Sums
from dnmf._kernels import entrywise, hashing, nnls
from dnmf._kernels.greedy_descent import descend
from dnmf._kernels.mostly_zero import times_small
from dnmf._loop.problem import Problem
from dnmf._requests import Factor
from dnmf._solvers.base import Context, Solver
from dnmf._solvers.exact import RegularGram
from dnmf._solvers.penalty import weights

_SWEEPS = 30, 0.03  # at most so many, until one moves by this share of the first
_Step = Callable[[NDArray, NDArray, NDArray, NDArray], bool]  # of X, A, G and the new X


@dataclass(frozen=True)
class Subproblem:
    """min ½⟨X, XG⟩ − ⟨A − l1, X⟩, where G includes the L2 penalty."""

    G: NDArray
    l1: float
    known: NDArray | None = None  # X's first columns, which are fixed

    @classmethod
    def of(cls, side: Side, other: Factor, problem: Problem) -> "Subproblem":
        l1, l2 = weights(problem.penalty, side)
        G = other.gram + l2 * np.eye(other.width) if l2 else other.gram
        return cls(G, l1, problem.known(side))

    def apply(self, step: _Step, X: NDArray, A: NDArray, out: NDArray, first: int) -> bool:
        """Take a solver's step on the subproblem in the columns that are free."""
        if self.known is None:
            return step(X, self.linear(A), self.G, out)
        known = self.known[first : first + len(X)]
        k = self.known.shape[1]
        out[:, :k] = known
        free = np.ascontiguousarray(X[:, k:])
        A = self.linear(A)[:, k:] - known @ self.G[:k, k:].astype(X.dtype)
        if not free.size:
            return True
        improved = free.copy()
        moved = step(free, A, self.G[k:, k:].copy(), improved)
        out[:, k:] = improved
        return moved

    def linear(self, A: NDArray) -> NDArray:
        return A - A.dtype.type(self.l1) if self.l1 else A

    def gradient(self, X: NDArray, A: NDArray) -> NDArray:
        gradient = times_small(X, self.G)
        gradient -= self.linear(A)
        if self.known is not None:
            gradient[:, : self.known.shape[1]] = 0
        return gradient

    def gradient_sums(self, X: NDArray, A: NDArray) -> NDArray:
        return np.array(entrywise.gradient_sums(X, self.gradient(X, A)))

    def value_sums(self, X: NDArray, A: NDArray | None) -> Sums:
        """What the objective needs beside the Gram matrices. One side's ⟨X, A⟩ is enough."""
        return {
            "inner": 0.0 if A is None else entrywise.inner(X, A),
            "l1": self.l1 * X.sum(axis=0, dtype=np.float64) if self.l1 else 0.0,
        }


@dataclass(frozen=True)
class Measure:
    """Sums the objective's terms and the gradient, at the rows as they are."""

    subproblem: Subproblem
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        sums = self.subproblem.value_sums(own[0], A)
        return {**sums, "gradient": self.subproblem.gradient_sums(own[0], A)}


@dataclass(frozen=True)
class Revival:
    """New random columns for components that the other factor has lost.

    The product WH does not change, and the other factor's next update can use them.
    """

    dead: NDArray
    size: float
    key: np.uint64

    def __call__(self, X: NDArray, first: int) -> None:
        fresh = np.empty((len(X), len(self.dead)), X.dtype)
        hashing.fill_uniform(self.key, first, 0.0, fresh)
        X[:, self.dead] = self.size * fresh**8  # peaked, or it would only repeat the mean


@dataclass(frozen=True)
class Improve:
    """Improves one factor's rows with the solver, which is half an iteration.

    With extrapolation there are two layers. The first is the extrapolated point, which is the
    factor that everything else sees. The second is the solver's own answer, from which the next
    move is measured.
    """

    solver: Solver
    subproblem: Subproblem
    context: Context
    momentum: float
    revival: Revival | None
    measures_new_rows: bool  # or else the old ones
    measures_gradient: bool

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1 + self.solver.extrapolates, len(self.subproblem.G)

    def afresh(self) -> "Sweep":
        return Sweep(self.subproblem, self.out_shape[0])

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        problem = self.subproblem
        step = partial(self.solver.improve, context=self.context)
        moved = problem.apply(step, own[0], A, out[-1], first)
        if self.revival:
            self.revival(out[-1], first)
        if self.solver.extrapolates:
            entrywise.extrapolate(out[1], own[-1], self.momentum, out[0])
        sums = {**problem.value_sums(out[0], A if self.measures_new_rows else None), "moved": moved}
        if self.measures_gradient:
            sums["gradient"] = problem.gradient_sums((out if self.measures_new_rows else own)[0], A)
        return sums


@dataclass(frozen=True)
class Sweep:
    """Makes nearly the best rows for a fixed other factor, from the old ones or else from zero."""

    subproblem: Subproblem
    layers: int = 1

    @property
    def out_shape(self) -> tuple[int, int]:
        return self.layers, len(self.subproblem.G)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        self.subproblem.apply(_sweep, own[0] if own else np.zeros_like(A), A, out[0], first)
        for layer in out[1:]:
            layer[...] = out[0]
        return self.subproblem.value_sums(out[0], A)


@dataclass(frozen=True)
class Solve:
    """Makes the best rows for a fixed other factor."""

    subproblem: Subproblem

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.subproblem.G)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        def step(X: NDArray, A: NDArray, G: NDArray, out: NDArray) -> bool:
            BestRows(G, X.dtype)(A, out)
            return True

        self.subproblem.apply(step, np.zeros_like(A), A, out[0], first)
        return self.subproblem.value_sums(out[0], A)


def _sweep(X: NDArray, A: NDArray, G: NDArray, out: NDArray) -> bool:
    descend(X, A, G, out, *_SWEEPS)
    return True


class BestRows:
    """Solves the subproblem of one G for any A. Sweeps find the support, and pivoting finishes.

    With a `tolerance` the sweeps go on for longer. A row then needs no pivoting, which costs
    several times as much, if its projected gradient is under that share of the one at zero.
    """

    def __init__(self, G: NDArray, dtype: np.dtype, tolerance: float | None = None) -> None:
        self._G = np.ascontiguousarray(G, dtype)
        self._regular = RegularGram(G, dtype)
        self._tolerance = tolerance

    def __call__(self, A: NDArray, out: NDArray) -> None:
        tolerance = self._tolerance
        descend(np.zeros_like(A), A, self._G, out, 30, tolerance / 10 if tolerance else 1e-3)
        if tolerance is None:
            self._regular.solve(nnls.block_pivoting, out, A, out)
        elif len(left := self._unsolved(A, out, tolerance)):
            rows = out[left]
            self._regular.solve(nnls.block_pivoting, rows, A[left], rows)
            out[left] = rows

    def _unsolved(self, A: NDArray, X: NDArray, tolerance: float) -> NDArray:
        descent = A - times_small(X, self._G)
        np.abs(descent, out=descent, where=X > 0)
        scale = self._regular.scale.astype(A.dtype)
        return np.flatnonzero((descent / scale).max(axis=1) > tolerance * (A / scale).max(axis=1))


@dataclass(frozen=True)
class Overlap:
    """Sums ⟨V, WH⟩, from one factor's rows and their product with V."""

    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return {"inner": entrywise.inner(own[0], A)}
