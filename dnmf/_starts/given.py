"""Starts from factors that are at hand as arrays."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Layers, Side, other_side
from dnmf._loop.problem import Accuracy, Pair, Problem
from dnmf._requests import Copy, Factor, InMemory, Routine, UpdateRows


def given_factors(W: NDArray, H: NDArray) -> Routine[Pair]:
    """Start at this W and this transposed H."""
    return (yield from place_factor("W", W)), (yield from place_factor("H", H))


@dataclass(frozen=True)
class _SparseRows:
    """The `Rows` of a factor that is held without its zeros."""

    X: sp.csr_array

    def read(self, first: int, stop: int) -> Layers:
        return (self.X[first:stop].toarray(),)


def place_factor(side: Side, X: NDArray | sp.csr_array) -> Routine[Factor]:
    """Hand an array to the engine, which keeps it wherever that side's factor lives."""
    rows = InMemory((X,)) if isinstance(X, np.ndarray) else _SparseRows(X)
    (reply,) = yield [UpdateRows(side, Copy((1, X.shape[1])), rows)]
    return reply.factor


def from_components(
    problem: Problem, components: NDArray, accuracy: Accuracy, side: Side = "H"
) -> Routine[Pair]:
    """Start at one side's given factor, and solve for the other."""
    Y = yield from place_factor(side, components)
    unknown = other_side(side)
    X = yield from problem.method.solve(problem, unknown, Y, accuracy)
    return (X, Y) if side == "H" else (Y, X)
