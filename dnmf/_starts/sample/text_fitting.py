"""Fits of a sample of text: more components than are wanted are picked, and merged down."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from operator import itemgetter

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import MemoryLimitError
from dnmf._factors import Layers, Side, Sums
from dnmf._kernels import mostly_zero
from dnmf._kernels.survey import row_squares
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import LEFT_TO_GAIN, Stop
from dnmf._requests import Factor, Routine, UpdateRows
from dnmf._seeds import Seed, Stream
from dnmf._solvers.penalty import Penalty
from dnmf._starts.constants import ROUNDING, Text
from dnmf._starts.given import place_factor
from dnmf._starts.greedy import (
    column_squares,
    estimated_gains,
    greedy_components,
    largest,
    missed_gain,
)
from dnmf._starts.merging import merge, merged
from dnmf._starts.sample.drawing import Lines, Sample, stack_lines
from dnmf._starts.sample.first_pass import missed_components
from dnmf._starts.sample.fitting import SampleFit
from dnmf._starts.sample.lines import HeldLines
from dnmf._starts.sample.plain_fitting import PlainSampleFit
from dnmf._starts.sample.size import SampleSize


class TextSampleFit(PlainSampleFit):
    """Fits text from greedily picked terms.

    The components have few terms, so they are held sparse.
    """

    def components(self, r: int, seed: Seed, ridge: float = 0.0) -> Lines:
        """H for one start. The first is greedy, unless that misses broad topics."""
        if seed.start:
            return sp.csr_array(super().components(r, seed))
        H, has_missed = self._greedy(r, seed)
        if has_missed:
            with suppress(MemoryLimitError):  # a race needs more room
                return sp.csr_array(super().components(r, seed))
        return H

    def on_recurring_columns(self) -> tuple[SampleFit, NDArray]:
        if self._size.side == "H":  # then the columns are documents
            return super().on_recurring_columns()
        lines = self._lines
        terms = largest(column_squares(lines), _term_count(lines, self._size, self._size.r))
        part = copy(self)
        part._rows = HeldLines(lines[:, terms])
        part.sample = replace(self.sample, lines=part._lines)
        return part, terms

    def _greedy(self, r: int, seed: Seed) -> tuple[sp.csr_array, bool]:
        """H from the terms with the largest gains, and whether that H has clearly missed topics."""
        size = self._size
        rows = self._rows
        is_turned = rows.apply(partial(_has_terms_as_rows, self.scales, size.shape), "find terms")
        if is_turned:  # then the documents, too, are sampled
            documents = np.arange(0, size.shape[1], max(size.shape[1] // size.rows, 1))
            rows = HeldLines(sp.csr_array(self._lines[:, documents].T))
        key = seed.key(Stream.GAINS_OF_COLUMNS)
        terms = rows.apply(partial(_best_terms, size, r, key), "weigh terms")
        rows = rows.narrowed(terms)
        widest = max(min(round(size.widest * r / size.start_rank), *rows.shape), r)
        H = rows.apply(partial(_picked, widest, key), "pick terms")
        with self._open_on(rows, r, widest, seed, may_be_sliced=True) as (engine, problem):
            if is_turned:
                problem = replace(problem, penalty=_turned(problem.penalty))
            stop = Stop("progress", 0, 0, self.context.max_time, least_change=Text.LEAST_CHANGE)
            W, Y = engine.run(_merged_down(problem, H, stop, self.context.clock))
            H = engine.run(_without_zeros("H", Y))
            found = engine.run(_without_zeros("W", W)) if is_turned else H
        weak = np.quantile(W.gram.diagonal() * Y.gram.diagonal(), Text.WEAK)
        missed = rows.apply(partial(_missed_gain, H, weak, key), "look for missed topics")
        H = spread(found, documents if is_turned else terms, size.shape[1])
        return H, missed > Text.CLEARLY_MISSED * np.vdot(W.gram, Y.gram)

    def revise(self, problem: Problem, worst: Sample, Y: Lines, state: State) -> Lines | None:
        """Exchange the weakest components for any that the worst explained rows need more."""
        worst = self._unseen(worst)
        if not worst.lines.nnz:
            return None
        gram = getattr(state, self._size.side).gram
        y_gram = (Y.T.astype(float) @ Y).toarray()
        squares = problem.survey.squares
        worth_a_pass = LEFT_TO_GAIN * (squares - state.squared_error)
        least = max(_least_cost_of_dropping(gram, y_gram), worth_a_pass)
        least = max(min(least, state.squared_error / 4), ROUNDING * squares)
        columns = np.unique(worst.lines.indices)
        worst = replace(worst, lines=worst.lines[:, columns])
        new = missed_components(worst, Y[columns].toarray(), y_gram, least)[:, : problem.r - 1]
        if not new.size:
            return None
        kept = Y @ sp.csr_array(merge(gram, y_gram, problem.r - new.shape[1])[1])
        new = spread(new * np.sqrt(y_gram.diagonal().mean()), columns, Y.shape[0])
        return sp.hstack([kept, new], "csr", Y.dtype)


def _term_count(lines: sp.csr_array, size: SampleSize, r: int) -> int:
    """How many of these rows' terms are fitted."""
    recurring = int(np.count_nonzero(np.bincount(lines.indices) >= Text.RECURRING))
    return min(max(recurring, Text.FITTED_TERMS * r), size.columns)


def _best_terms(size: SampleSize, r: int, key: np.uint64, lines: sp.csr_array) -> NDArray:
    return largest(estimated_gains(lines, key), _term_count(lines, size, r))


def _picked(count: int, key: np.uint64, lines: sp.csr_array) -> sp.csr_array:
    return _as_csr(greedy_components(lines, count, key))


def _missed_gain(H: sp.csr_array, weak: float, key: np.uint64, lines: sp.csr_array) -> float:
    return missed_gain(lines, H.toarray(), weak, key)


def _as_csr(X: NDArray) -> sp.csr_array:
    if X.shape[1] < mostly_zero.LANES:
        return sp.csr_array(X)
    indptr, indices, data = mostly_zero.nonzeros(X)
    return sp.csr_array((data, indices, indptr), X.shape)


@dataclass(frozen=True)
class _ListNonzeros:
    """Gives some rows without their zeros."""

    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        return {"parts": [(first, _as_csr(own[0]))]}


def _without_zeros(side: Side, X: Factor) -> Routine[sp.csr_array]:
    ((_, sums),) = yield [UpdateRows(side, _ListNonzeros(), X)]
    return stack_lines([rows for _, rows in sorted(sums["parts"], key=itemgetter(0))])


def _least_cost_of_dropping(w_gram: NDArray, h_gram: NDArray) -> float:
    """The squared error that the weakest component saves, if the others' scales are refitted."""
    M = w_gram * h_gram
    squares = M.diagonal()
    if not squares.all():
        return 0.0
    cosines = M / np.sqrt(np.outer(squares, squares))
    return float((squares / np.linalg.inv(cosines + 1e-9 * np.eye(len(M))).diagonal()).min())


def spread(H: Lines, columns: NDArray, m: int) -> sp.csr_array:
    """Components over all m columns, from their entries in some."""
    found = sp.coo_array(H)
    return sp.csr_array((found.data, (columns[found.row], found.col)), (m, H.shape[1]))


def _turned(penalty: Penalty) -> Penalty:
    return Penalty(l1_w=penalty.l1_h, l1_h=penalty.l1_w, l2_w=penalty.l2_h, l2_h=penalty.l2_w)


def _has_terms_as_rows(scales: NDArray, shape: tuple[int, int], lines: sp.csr_array) -> bool:
    """Whether a sample's rows are far more unequal than its columns, as terms are."""

    def leading_share(squares: NDArray, count: int) -> float:
        return np.sort(squares)[-int(Text.LEADING_LINES * count + 1) :].sum()

    rows = leading_share(row_squares(lines.indptr, lines.data) / scales**2, shape[0])
    return rows > 2 * leading_share(column_squares(lines), shape[1])


def _merged_down(problem: Problem, H: sp.csr_array, stop: Stop, clock: Clock) -> Routine[Pair]:
    """Fit from these components, and merge them to r in stages."""
    widest = H.shape[1]
    zeros = sp.csr_array((problem.survey.shape[0], widest), dtype=H.dtype)
    pair = (yield from place_factor("W", zeros)), (yield from place_factor("H", H))
    ranks = np.geomspace(widest, problem.r, len(Text.ITERATIONS)).round().astype(int).tolist()
    for rank, iterations in zip(ranks, Text.ITERATIONS, strict=True):
        pair = yield from merged(pair, rank)
        run = Run(replace(problem, r=rank), replace(stop, max_iter=iterations), clock)
        state = yield from run.descend(partial(_unmeasured, pair))
        pair = state.W, state.H
        del run, state
    return pair


def _unmeasured(pair: Pair, problem: Problem) -> Routine[State]:
    """Start at this pair without measuring it, which would cost a pass. It counts as the worst."""
    yield from ()
    return State(*pair, inf, inf, first_gradient=[0.0] * 4, h_gradient=None)
