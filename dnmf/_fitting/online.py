"""Components from running sums over batches of rows, each of which is seen once.

Under the Frobenius loss the sums are VᵀW and WᵀW (Mairal et al. 2010). Under any other they are
the numerator and denominator of H's update (Lefèvre, Bach and Févotte 2011). H is held as Hᵀ.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._kernels.greedy_descent import descend
from dnmf._kernels.mostly_zero import gram_of, times_small
from dnmf._loop.measuring import evaluate
from dnmf._loop.problem import Problem
from dnmf._loop.updates import Subproblem, Sweep
from dnmf._losses.loss import Loss
from dnmf._matrix.in_memory import by_rows_in_memory
from dnmf._matrix.source import Source
from dnmf._requests import Factor, Routine, UpdateRows
from dnmf._session.model import Model
from dnmf._session.session import open_session
from dnmf._solvers.penalty import weights
from dnmf._starts.given import place_factor
from dnmf._starts.merging import merge
from dnmf._starts.sample.drawing import Lines
from dnmf._workers.resources import Resources

_SWEEPS = 2, 0.1  # the most sweeps; and the share of the first sweep's move that ends them
_MIXING_STEPS = 50
_MOST_NEW = 10  # components for one batch
_FLOOR = 1e-10  # of a component's largest entry


@dataclass(frozen=True)
class RunningSums:
    """H with the sums over all rows so far. Users' pickles hold these fields by name."""

    H: NDArray
    above: NDArray  # VᵀW, or the numerator
    below: NDArray  # WᵀW, or the denominator
    column_squares: NDArray
    rows: float = 0.0  # that the sums stand for

    @classmethod
    def starting_at(cls, H: NDArray, loss: Loss) -> "RunningSums":
        above = np.zeros(H.shape, H.dtype if loss.is_least_squares else float)
        below = np.zeros((H.shape[1],) * 2 if loss.is_least_squares else 1)
        return cls(H, above, below, np.zeros(len(H)))

    def as_if_fitted(self, gram: NDArray, totals: NDArray, rows: int, loss: Loss) -> "RunningSums":
        """The sums of rows that are exactly WH, from WᵀW and W's column sums.

        Unless the loss is least squares or linear at zero, every row counts as their mean.
        """
        H = self.H.astype(float)
        if loss.is_least_squares:
            above = H @ gram
            return RunningSums(
                self.H, above.astype(self.H.dtype), gram, (above * H).sum(axis=1), rows
            )
        mean = np.maximum(H @ totals / rows, np.finfo("f4").tiny)
        below = totals if loss.is_linear_at_zero else np.outer(mean ** (loss.degree - 1), totals)
        return replace(self, above=H ** (1 / loss.step_power) * below, below=below, rows=rows)

    def absorb(
        self, problem: Problem, column_squares: NDArray, kept: float
    ) -> Routine[tuple["RunningSums", float]]:
        """Add the batch to `kept` of the sums, and improve H. Gives the batch's loss too."""
        H = yield from place_factor("H", self.H)
        if problem.loss.is_least_squares:
            above, below, loss = yield from _least_squares_terms(problem, H)
        else:
            W = yield from problem.method.solve(problem, "W", H, "close")
            state = yield from problem.method.measure(problem, W, H)
            assert isinstance(state.W.product, np.ndarray) and state.W.margins is not None
            statistics = np.concatenate([state.W.product, state.W.margins], dtype=np.float64)
            above, below = self._multiplicative_terms(problem, statistics)
            loss = state.objective
        all_above = kept * self.above
        all_above += above
        sums = RunningSums(
            self.H,
            all_above,
            kept * self.below + below,
            kept * self.column_squares + column_squares,
            kept * self.rows + problem.survey.shape[0],
        )
        return sums._improved(problem), loss

    def _multiplicative_terms(self, problem: Problem, sums: NDArray) -> tuple[NDArray, NDArray]:
        """The numerator and the denominator of H's update, from a pass's statistics."""
        r = problem.r
        loss = problem.loss
        Q = sums[:-1, :r]
        P = sums[-1, :r] if loss.is_linear_at_zero else sums[:-1, r:]
        l1, l2 = weights(problem.penalty, "H")
        H = self.H.astype(float)
        scale = problem.survey.unit ** (loss.degree - 1)
        return H ** (1 / loss.step_power) * Q * scale, P * scale + (l1 + l2 * H if l2 else l1)

    def _improved(self, problem: Problem) -> "RunningSums":
        if not problem.loss.is_least_squares:
            ratio = np.divide(self.above, self.below, out=0 * self.above, where=self.below > 0)
            H = ratio**problem.loss.step_power
            return replace(self, H=np.maximum(H, _FLOOR * H.max(axis=0)).astype(self.H.dtype))
        l1, l2 = (
            each * self.rows / problem.survey.shape[0] for each in weights(problem.penalty, "H")
        )
        G = self.below + l2 * np.eye(len(self.below))
        H = np.empty_like(self.H)
        A = self.above - H.dtype.type(l1) if l1 else self.above
        descend(self.H, A, G, H, *_SWEEPS)
        return replace(self, H=H)

    def components(self, r: int) -> NDArray:
        """The r components whose fit is nearest to WH.

        A merge gives each spare component to a single other component. Multiplicative steps on the
        two small mixing matrices then share it out among all.
        """
        if r == self.H.shape[1]:
            return self.H
        G = self.below
        S = gram_of(self.H)
        to_w, to_h = (_smoothed(*each) for each in zip(merge(G, S, r), (G, S), strict=True))
        tiny = np.finfo(float).tiny
        both = G @ S
        for _ in range(_MIXING_STEPS):
            to_w *= both @ to_h / (G @ to_w @ (to_h.T @ S @ to_h) + tiny)
            to_h *= both.T @ to_w / (S @ to_h @ (to_w.T @ G @ to_w) + tiny)
        return times_small(self.H, to_h)

    def with_missed_columns(self) -> "RunningSums":
        """Replace the weakest components by the columns whose error outweighs them.

        Sweeps alone would never find a topic that the first batches lacked.
        """
        H = self.H
        G = self.below
        width = self.H.shape[1]
        errors = self.column_squares - np.einsum(
            "jk,jk->j", H, 2 * self.above - times_small(H, G), dtype=float
        )
        count = min(_MOST_NEW, width // 2, len(errors))
        worst = np.argsort(-errors, kind="stable")[:count]
        S = gram_of(H)
        squares = S.diagonal()
        worst = worst[errors[worst] > np.sort(G.diagonal() * squares)[:count]]
        if not len(worst):
            return self
        # The sums follow a merge, since each is linear in W.
        room = [(0, 0), (0, len(worst))]
        to_w, to_h = (np.pad(each, room) for each in merge(G, S, width - len(worst)))
        H = times_small(H, to_h)
        above = times_small(self.above, to_w)
        G = to_w.T @ G @ to_w
        # The earlier rows are gone, so their use of the new components is estimated from their
        # sums.
        new = np.arange(width - len(worst), width)
        length = np.sqrt(squares.mean()) or 1.0
        H[worst, new] = length
        above[worst, new] = errors[worst] / length
        G[new, new] = errors[worst] / length**2
        return replace(self, H=H, above=above, below=G)


def _least_squares_terms(problem: Problem, H: Factor) -> Routine[tuple[NDArray, NDArray, float]]:
    """A batch's VᵀW, WᵀW and loss, from one pass."""
    update = Sweep(Subproblem.of("W", H, problem))
    ((W, w),) = yield [UpdateRows("W", update, other=H, with_product=True)]
    h = Subproblem.of("H", W, problem).value_sums(H.whole, None) | {"inner": w["inner"]}
    assert isinstance(W.product, np.ndarray)
    return W.product, W.gram, evaluate(problem, W, H, w, h)[0]


def _smoothed(mix: NDArray, gram: NDArray) -> NDArray:
    """The mix with a little of every component, since a multiplicative step cannot leave zero."""
    norms = np.sqrt(gram.diagonal())
    inverse = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return mix + np.outer(inverse, norms @ mix) * 0.1 / len(norms)


def absorb_batch(
    sums: RunningSums, batch: Lines, kept: float, model: Model, resources: Resources
) -> tuple[RunningSums, float]:
    """Add one batch of rows to the share `kept` of the sums. Gives the batch's loss too."""
    r = sums.H.shape[1]
    model = replace(model, dtype=sums.H.dtype)
    batch = sp.csr_array(batch) if sp.issparse(batch) else batch
    column_squares = np.asarray((batch * batch).sum(axis=0, dtype=float))
    # By rows however wide the batch is, so that the sums for H are the ones that are reduced.
    V = Source(by_rows_in_memory(batch))
    with open_session(V, model, resources, [model.demand([r], resources.inner_solves)]) as session:
        survey = session.survey(may_be_zero=True)
        if not survey.nonzeros:
            return sums, 0.0
        return session.engine.run(sums.absorb(model.problem(survey, r), column_squares, kept))
