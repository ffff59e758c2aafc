"""Components from running sums over batches of rows, each of which is seen once.

Under the Frobenius loss the sums are VᵀW and WᵀW (Mairal et al. 2010). Under any other they are
the numerator and denominator of H's update (Lefèvre, Bach and Févotte 2011). H is held as Hᵀ.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.sweeps import sweep
from dnmf._loop import starts
from dnmf._loop.merging import merge
from dnmf._loop.state import Problem
from dnmf._losses.base import step_power
from dnmf._requests import Routine
from dnmf._solvers.penalty import weights

_SWEEPS = 2
_MIXING_STEPS = 50
_MOST_NEW = 10  # components for one batch
_FLOOR = 1e-10  # of a component's largest entry


@dataclass(frozen=True)
class Online:
    H: NDArray
    above: NDArray  # VᵀW, or the numerator
    below: NDArray  # WᵀW, or the denominator
    column_squares: NDArray
    rows: float = 0.0  # that the sums stand for

    @classmethod
    def starting_at(cls, H: NDArray, beta: float) -> "Online":
        above = np.zeros(H.shape, H.dtype if beta == 2 else float)
        below = np.zeros((H.shape[1],) * 2 if beta == 2 else 1)
        return cls(H, above, below, np.zeros(len(H)))

    def as_if_fitted(self, gram: NDArray, totals: NDArray, rows: int, beta: float) -> "Online":
        """With the sums of rows that are exactly WH, from WᵀW and W's column sums. Under a β
        other than 1 and 2, every row counts as their mean.
        """
        H = self.H.astype(float)
        if beta == 2:
            above = H @ gram
            return Online(self.H, above.astype(self.H.dtype), gram, (above * H).sum(axis=1), rows)
        mean = np.maximum(H @ totals / rows, np.finfo("f4").tiny)
        below = totals if beta == 1 else np.outer(mean ** (beta - 1), totals)
        return replace(self, above=H ** (1 / step_power(beta)) * below, below=below, rows=rows)

    def absorb(
        self, problem: Problem, column_squares: NDArray, kept: float
    ) -> Routine[tuple["Online", float]]:
        """Add the batch to `kept` of the sums, and improve H. Gives the batch's loss too."""
        H = yield from starts.place("H", self.H)
        W = yield from problem.method.solve(
            problem, "W", H, "rough" if problem.beta == 2 else "close"
        )
        state = yield from problem.method.measure(problem, W, H)
        assert state.W.product is not None
        above, below = state.W.product, W.gram
        if problem.beta != 2:
            above, below = self._multiplicative_terms(problem, above.astype(float))
        sums = Online(
            self.H,
            kept * self.above + above,
            kept * self.below + below,
            kept * self.column_squares + column_squares,
            kept * self.rows + problem.V.shape[0],
        )
        return sums._improved(problem), state.objective

    def _multiplicative_terms(self, problem: Problem, sums: NDArray) -> tuple[NDArray, NDArray]:
        r, beta, unit = problem.r, problem.beta, problem.V.unit
        Q, P = sums[:-1, :r], sums[-1, :r] if beta == 1 else sums[:-1, r:]
        (l1, l2), H, scale = weights(problem.penalty, "H"), self.H.astype(float), unit ** (beta - 1)
        return H ** (1 / step_power(beta)) * Q * scale, P * scale + (l1 + l2 * H if l2 else l1)

    def _improved(self, problem: Problem) -> "Online":
        if problem.beta != 2:
            ratio = np.divide(self.above, self.below, out=0 * self.above, where=self.below > 0)
            H = ratio ** step_power(problem.beta)
            return replace(self, H=np.maximum(H, _FLOOR * H.max(axis=0)).astype(self.H.dtype))
        l1, l2 = (each * self.rows / problem.V.shape[0] for each in weights(problem.penalty, "H"))
        G, H = self.below + l2 * np.eye(len(self.below)), np.empty_like(self.H)
        A = self.above - H.dtype.type(l1) if l1 else self.above
        sweep(self.H, A, G.astype(H.dtype), H, _SWEEPS, 0.0, False, 0.0)
        return replace(self, H=H)

    def merged(self, r: int) -> "Online":
        """With r components. The sums follow, since each is linear in W."""
        if r == self.H.shape[1]:
            return self
        to_w, to_h = merge(self.below, (self.H.T @ self.H).astype(float), r)
        H, above = self.H @ to_h.astype(self.H.dtype), self.above @ to_w.astype(self.H.dtype)
        return replace(self, H=H, above=above, below=to_w.T @ self.below @ to_w)

    def components(self, r: int) -> NDArray:
        """r of them, whose fit is nearest to WH. A merge gives a spare component to one other;
        multiplicative steps on the two small mixing matrices then share it out.
        """
        if r == self.H.shape[1]:
            return self.H
        G, S = self.below, (self.H.T @ self.H).astype(float)
        to_w, to_h = (_smoothed(*each) for each in zip(merge(G, S, r), (G, S), strict=True))
        tiny, both = np.finfo(float).tiny, G @ S
        for _ in range(_MIXING_STEPS):
            to_w *= both @ to_h / (G @ to_w @ (to_h.T @ S @ to_h) + tiny)
            to_h *= both.T @ to_w / (S @ to_h @ (to_w.T @ G @ to_w) + tiny)
        return self.H @ to_h.astype(self.H.dtype)

    def with_missed_columns(self) -> "Online":
        """A column whose error outweighs the weakest component takes its place. Sweeps alone
        would never find a topic that the first batches lacked.
        """
        H, G, width = self.H, self.below, self.H.shape[1]
        errors = self.column_squares - np.einsum(
            "jk,jk->j", H, 2 * self.above - H @ G.astype(H.dtype), dtype=float
        )
        count = min(_MOST_NEW, width // 2, len(errors))
        worst = np.argsort(-errors, kind="stable")[:count]
        squares = np.einsum("jk,jk->k", H, H, dtype=float)
        worst = worst[errors[worst] > np.sort(G.diagonal() * squares)[:count]]
        if not len(worst):
            return self
        # As if the rows so far had had such a component, which only their sums can tell.
        rest, length = self.merged(width - len(worst)), np.sqrt(squares.mean()) or 1.0
        new = np.zeros((len(H), len(worst)), H.dtype)
        new[worst, np.arange(len(worst))] = length
        energies = errors[worst] / length**2
        G = np.diag(np.concatenate([np.zeros(rest.H.shape[1]), energies]))
        G[: len(rest.below), : len(rest.below)] = rest.below
        above = np.hstack([rest.above, new * energies.astype(H.dtype)])
        return replace(self, H=np.hstack([rest.H, new]), above=above, below=G)


def _smoothed(mix: NDArray, gram: NDArray) -> NDArray:
    """With a little of every component, since a multiplicative step cannot leave zero."""
    norms = np.sqrt(gram.diagonal())
    inverse = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return mix + np.outer(inverse, norms @ mix) * 0.1 / len(norms)
