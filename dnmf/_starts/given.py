"""Starts from factors that are at hand as arrays, or whose first components are known."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Layers, Side, Sums, other_side
from dnmf._loop.blockwise_steps import Floored
from dnmf._loop.problem import Accuracy, Pair, Problem
from dnmf._loop.run import Begin
from dnmf._loop.state import State
from dnmf._requests import Copy, Factor, InMemory, Routine, UpdateRows
from dnmf._results.components import match
from dnmf._starts.constants import Known
from dnmf._types import Array


def given_factors(W: NDArray, H: NDArray) -> Routine[Pair]:
    """Start at this W and this transposed H."""
    return (yield from place_factor("W", W)), (yield from place_factor("H", H))


@dataclass(frozen=True)
class _SparseRows:
    """The `Rows` of a factor that is held without its zeros."""

    X: sp.csr_array

    def read(self, first: int, stop: int) -> Layers:
        return (self.X[first:stop].toarray(),)


def place_factor(side: Side, X: "Array | sp.csr_array") -> Routine[Factor]:
    """Hand an array to the engine, which keeps it wherever that side's factor lives."""
    rows = _SparseRows(X) if sp.issparse(X) else InMemory((X,))
    (reply,) = yield [UpdateRows(side, Copy((1, X.shape[1])), rows)]
    return reply.factor


def from_components(
    problem: Problem, components: Array, accuracy: Accuracy, side: Side = "H"
) -> Routine[Pair]:
    """Start at one side's given factor, and solve for the other."""
    Y = yield from place_factor(side, components)
    unknown = other_side(side)
    X = yield from problem.method.solve(problem, unknown, Y, accuracy)
    return (X, Y) if side == "H" else (Y, X)


def with_known(problem: Problem, begin: Begin, keeps_places: bool, keeps_w: bool) -> Routine[Pair]:
    """Put the known components into an ordinary start.

    They replace the start's components that are most like them, or with `keeps_places` its first
    components. W is solved anew, unless `keeps_w`.
    """
    known = problem.fixed
    k = problem.fixed_count
    assert known is not None
    begun = yield from begin(replace(problem, fixed=None))
    H = begun.H if isinstance(begun, State) else begun[1]
    replaced = np.arange(k)
    W = begun[0] if keeps_w and not isinstance(begun, State) else None
    worth = (begun.W if isinstance(begun, State) else begun[0]).gram.diagonal() * H.gram.diagonal()
    del begun
    if not keeps_places:
        ((_, sums),) = yield [UpdateRows("H", _Overlaps(known), H)]
        norms = np.outer(np.linalg.norm(known, axis=0), np.sqrt(H.gram.diagonal()))
        replaced = to_replace(sums["overlaps"] / np.where(norms > 0, norms, 1), worth)
    free = np.delete(np.arange(problem.r), replaced)
    scale = 1.0
    # Gradient steps are slow when components differ in size. But a ridge sets their size itself.
    if not keeps_places and not problem.ridge:
        sizes = np.square(known, dtype=float).sum() / k, H.gram.diagonal()[free].mean()
        scale = np.sqrt(sizes[0] / sizes[1]) if all(sizes) else 1.0
    ((H, _),) = yield [UpdateRows("H", _Join(known, free, scale), H)]
    if W is not None:
        return W, H
    W = yield from problem.method.solve(problem, "W", H, "rough")
    if problem.solver.is_multiplicative:  # and so slow to leave a zero
        shares = problem.r * problem.survey.shape[0] * H.gram.diagonal()
        typical = np.sqrt(problem.survey.plain_squares / np.where(shares > 0, shares, np.inf))
        ((W, _),) = yield [UpdateRows("W", Floored(typical / 4), W)]
    return W, H


def to_replace(cosines: NDArray, worth: NDArray) -> NDArray:
    """For each known component the other one that is most like it, or the weakest if none is."""
    return match(np.maximum(cosines, Known.ALIKE) - 1e-6 * worth / (worth.max() or 1))


def all_known(problem: Problem) -> Routine[State]:
    """Solve for W.

    That is the whole fit, unless W's rows lie across V's blocks and need iterations.
    """
    assert problem.fixed is not None
    pair = yield from from_components(problem, problem.fixed, "best")
    state = yield from problem.method.measure(problem, *pair)
    is_exact = problem.survey.partitioned == "W" or problem.has_gram_form
    return replace(state, converged=is_exact)


@dataclass(frozen=True)
class _Overlaps:
    """Sums the inner products of the known components with H's."""

    known: NDArray
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return {"overlaps": self.known[first : first + len(own[0])].T.astype(float) @ own[0]}


@dataclass(frozen=True)
class _Join:
    """Makes an H from the known components and some of the old ones."""

    known: NDArray
    free: NDArray  # the components that stay
    scale: float  # for those

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.known.shape[1] + len(self.free)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        known = self.known[first : first + len(own[0])]
        out[0][...] = np.hstack([known, own[0][:, self.free] * self.scale])
        return {}
