"""A start from an earlier result, which makes room for what that result explains badly.

On a sample, some candidates join the earlier components. All are fitted together, and merged down
to r. An earlier component gives way only to one that is clearly worth more.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import MemoryLimitError
from dnmf._factors import Side
from dnmf._kernels.mostly_zero import gram_of
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Clock
from dnmf._loop.state import State
from dnmf._loop.updates import Subproblem
from dnmf._requests import MapBlocks, Reply, Routine
from dnmf._results.components import cosines_between
from dnmf._seeds import Stream
from dnmf._session.model import Model
from dnmf._solvers.penalty import weights
from dnmf._starts.constants import ROUNDING, TOLERANCE, Renewal
from dnmf._starts.given import from_components
from dnmf._starts.greedy import greedy_components
from dnmf._starts.merging import merge_favouring
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.first_pass import after_solving_w, solving_w
from dnmf._starts.sample.fitting import SampleFit, smoothed
from dnmf._starts.sample.seeded import with_seeded
from dnmf._starts.sample.size import SampleSize
from dnmf._starts.sample.start import SampleStart
from dnmf._starts.sample.text_fitting import spread
from dnmf._store.lazy import in_memory
from dnmf._types import Array
from dnmf._workers.resources import Resources

log = logging.getLogger("dnmf")


class RenewedStart(SampleStart):
    """A start from an earlier result. Its sample only tells which earlier components to replace."""

    def __init__(
        self,
        earlier: Array,
        size: SampleSize,
        model: Model,
        resources: Resources,
        max_time: float | None,
    ) -> None:
        super().__init__(size, model, resources, max_time)
        self._earlier = earlier  # H, transposed and laid over V's columns
        self._renewed: NDArray | None = None
        self._has_looked = False
        self._solved: Reply | None = None

    def _stays_on_the_workers(self, engine: Engine) -> bool:
        """The search compares its candidates with the rows here."""
        return False

    def requests(self, engine: Engine) -> list[MapBlocks]:
        """Solve W for the earlier H too. If nothing is replaced, that has saved a pass."""
        model = self._model
        H = self._earlier
        is_usual = model.has_gram_form and model.fixed is None and H.shape[1] == self.size.r
        is_along = self.side == engine.partitioned == "W" and engine.plan.home != "store"
        is_worth_it = is_usual and is_along and self.size.is_large
        if not is_worth_it or engine.plan.demand.is_sliced or not isinstance(H, np.ndarray):
            return super().requests(engine)
        l1, l2 = weights(model.penalty, "W")
        subproblem = Subproblem(gram_of(H) + l2 * np.eye(H.shape[1]), l1)
        return [*super().requests(engine), solving_w(subproblem, H)]

    def keep(self, replies: list[Reply]) -> None:
        super().keep(replies)
        self._solved = replies[1] if replies[1:] else None

    def release(self) -> None:
        super().release()
        self._solved = None

    def prepare(self, engine: Engine, clock: Clock, show: Callable[[str], None]) -> None:
        try:
            super().prepare(engine, clock, lambda _: show("looking for new components"))
        except MemoryLimitError as error:
            self._do_without(error)

    def _do_without(self, error: MemoryLimitError) -> None:
        if self._earlier.shape[1] != self.size.r:
            raise error
        log.warning("memory_limit leaves no room to look for new components beside the earlier.")

    def begin(self, problem: Problem) -> Routine[State] | Routine[Pair]:
        if problem.fixed is not None:
            self._earlier = with_seeded(self._earlier, problem.fixed)
        if not self._has_looked and self.fit:
            try:
                self._renewed = _Search(self.fit, problem).of(self._earlier)
            except MemoryLimitError as error:
                self._do_without(error)
            self._has_looked = True
        solved = self._solved
        self._solved = None  # whose rows a worker may have lost by a second attempt
        if self._renewed is not None:
            return self._from_components(problem, self._renewed)
        if solved and not solved.factor.is_rebuilt:
            return after_solving_w(problem, solved, self._earlier)
        if self.size.is_large and self.side == "W":
            return self._from_components(problem, self._earlier)
        return from_components(problem, self._earlier, "close")

    def revise(self, problem: Problem, worst: Sample, Y: Lines, state: State) -> None:
        """Change nothing. A few rows are no reason to retire a component."""


@dataclass(frozen=True)
class _OnTheSample:
    """Components of the sample, with what they reach on it."""

    Y: NDArray
    grams: tuple[NDArray, NDArray]  # whose product weighs a component as the loss does
    objective: float


class _Search:
    """The search for new components on one sample.

    Y is the factor on the side that was not sampled.
    """

    def __init__(self, fit: SampleFit, problem: Problem) -> None:
        self._context = context = fit.context
        self._problem = problem
        self._m = context.size.shape[1]
        self._fit, self._columns = fit.on_recurring_columns()
        self._iterations = Renewal.ITERATIONS_ON_A_SMALL_V
        if context.size.is_large:
            slowness = 1 if context.model.has_gram_form else Renewal.MULTIPLICATIVE_SLOWNESS
            self._iterations = slowness * Renewal.ITERATIONS_ON_A_LARGE_SAMPLE

    def of(self, earlier: Array) -> Lines | None:
        """Y at the problem's rank, or None if the earlier components should stay as they are."""
        r = self._problem.r
        if self._context.size.side == "W":
            current = in_memory(earlier[self._columns])
        else:
            sampled = in_memory(earlier[self._fit.sample.keys.numbers]) * self._fit.scales[:, None]
            current = self._fitted(sampled.astype(earlier.dtype), self._iterations, "W").Y
        is_earlier = np.ones(current.shape[1], bool)
        has_changed = False
        for _ in range(Renewal.MOST_ROUNDS):
            found = self._exchanged(current, is_earlier)
            if found is None:
                break
            Y, origins = found
            is_new = origins >= current.shape[1]
            is_earlier = np.append(is_earlier, np.zeros(origins.max() + 1, bool))[origins]
            current = Y
            has_changed = True
            if (
                np.count_nonzero(is_new) <= min(Renewal.CANDIDATES, r) // 2
            ):  # the rest were no match
                break
        if not has_changed:
            return None
        if (seeded := self._problem.fixed) is not None:
            return with_seeded(spread(current, self._columns, self._m), seeded)
        if self._context.size.is_for_text:
            return spread(current, self._columns, self._m)
        whole = np.zeros((self._m, r), earlier.dtype)
        whole[self._columns] = current
        return whole if self._context.model.loss.is_least_squares else smoothed(whole)

    def _exchanged(self, Y: NDArray, is_earlier: NDArray) -> tuple[NDArray, NDArray] | None:
        """One round of the search.

        Gives better components, each with its number among Y and the candidates.
        """
        r = self._problem.r
        count = Y.shape[1]
        candidates = self._candidates(Y, max(r - count, 0) + min(Renewal.CANDIDATES, r))
        wide = self._fitted(np.hstack([Y, candidates]), self._iterations)
        favour = np.append(
            np.where(is_earlier, Renewal.CLEARLY_MORE, 1), np.ones(candidates.shape[1])
        )
        seeded = self._problem.fixed_count  # which never give way
        w_gram, y_gram = (gram[seeded:, seeded:] for gram in wide.grams)
        _, to_y, survivors = merge_favouring(w_gram, y_gram, r - seeded, favour[seeded:])
        to_y = sp.block_diag([np.eye(seeded), to_y]).toarray()
        survivors = np.append(np.arange(seeded), seeded + survivors)
        if count == r and survivors.max() < count:
            return None
        order = _in_their_places(survivors, count)
        merged = self._fitted((wide.Y @ to_y[:, order]).astype(Y.dtype), self._iterations)
        if count == r and not self._is_clearly_better(merged, Y):
            return None
        return merged.Y, survivors[order]

    def _is_clearly_better(self, merged: _OnTheSample, Y: NDArray) -> bool:
        """Whether the gain is more than as many iterations would have brought anyway."""
        plain = self._fitted(Y, 2 * self._iterations).objective
        scale = self._problem.scale
        least = max(Renewal.LEAST_GAIN * min(scale.shares(plain)), ROUNDING) * scale.unit
        return plain - merged.objective > least

    def _candidates(self, Y: NDArray, count: int) -> NDArray:
        """Components that Y lacks: on text from greedy picks, and otherwise from a fresh fit."""
        problem = self._problem
        lines = self._fit.sample.lines
        if self._context.model.has_gram_form and sp.issparse(lines):
            key = problem.seed.key(Stream.GAINS_OF_COLUMNS)
            return greedy_components(lines, count, key, known=Y)
        fresh = self._fit.components(problem.r, problem.seed, problem.ridge)
        likeness = cosines_between(fresh, Y).max(axis=1)
        return fresh[:, np.argsort(likeness, kind="stable")[:count]]

    def _fitted(self, known: NDArray, iterations: int, side: Side = "H") -> _OnTheSample:
        """Fit the sample from one of its factors."""
        whole = self._problem
        if not self._context.model.loss.is_least_squares and known.any():
            known = smoothed(known)
        begin = partial(
            from_components, components=np.ascontiguousarray(known), accuracy="rough", side=side
        )
        with self._fit.opened(known.shape[1], whole.seed, whole.ridge) as (engine, problem):
            if whole.fixed is not None:
                problem = replace(problem, fixed=whole.fixed[self._columns])
            state = engine.run(self._context.descend(problem, begin, TOLERANCE, iterations))
            state = engine.run(problem.method.last(problem, state))
            Y = engine.fetch(state.H).copy()
            grams = state.W.gram, state.H.gram
            if problem.loss.is_linear_at_zero:
                X = engine.fetch(state.W)
                grams = _chi_square_gram(X, Y), _chi_square_gram(Y, X)
        return _OnTheSample(Y, grams, state.objective)


def _chi_square_gram(X: NDArray, other: NDArray) -> NDArray:
    """XᵀX with each row divided by its fitted total. Near a fit, KL is such a weighted square."""
    totals = X @ other.sum(axis=0, dtype=float)
    return X.T @ (X / np.where(totals > 0, totals, 1)[:, None])


def _in_their_places(survivors: NDArray, count: int) -> NDArray:
    """Order the ascending survivors so that new components take the places of retired ones."""
    kept = np.count_nonzero(survivors < count)
    if len(survivors) < count:
        return np.arange(len(survivors))
    order = np.full(len(survivors), -1)
    order[survivors[:kept]] = np.arange(kept)
    order[order < 0] = np.arange(kept, len(survivors))
    return order
