"""Fits of a sample of text: more components than are wanted are picked, and merged down."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import MemoryLimitError
from dnmf._kernels.survey import row_squares
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import LEFT_TO_GAIN, Stop
from dnmf._requests import Routine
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
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.first_pass import missed_components
from dnmf._starts.sample.fitting import SampleFit
from dnmf._starts.sample.plain_fitting import PlainSampleFit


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
        terms = largest(column_squares(lines), self._term_count(lines, self._size.r))
        part = copy(self)
        part._lines = lines[:, terms]
        part.sample = replace(self.sample, lines=part._lines)
        return part, terms

    def _term_count(self, lines: sp.csr_array, r: int) -> int:
        """How many of these rows' terms are fitted."""
        recurring = int(np.count_nonzero(np.bincount(lines.indices) >= Text.RECURRING))
        return min(max(recurring, Text.FITTED_TERMS * r), self._size.columns)

    def _greedy(self, r: int, seed: Seed) -> tuple[sp.csr_array, bool]:
        """H from the terms with the largest gains, and whether that H has clearly missed topics."""
        size = self._size
        lines = self._lines
        is_turned = _has_terms_as_rows(lines, self.scales, size.shape)
        if is_turned:  # then the documents, too, are sampled
            documents = np.arange(0, size.shape[1], max(size.shape[1] // size.rows, 1))
            lines = sp.csr_array(lines[:, documents].T)
        key = seed.key(Stream.GAINS_OF_COLUMNS)
        terms = largest(estimated_gains(lines, key), self._term_count(lines, r))
        lines = lines[:, terms]
        widest = max(min(round(size.widest * r / size.start_rank), *lines.shape), r)
        H = greedy_components(lines, widest, key)
        with self._open(lines, r, widest, seed) as (engine, problem):
            if is_turned:
                problem = replace(problem, penalty=_turned(problem.penalty))
            stop = Stop("progress", 0, 0, self.context.max_time, least_change=Text.LEAST_CHANGE)
            W, Y = engine.run(_merged_down(problem, H, stop, self.context.clock))
            found = engine.fetch(W) if is_turned else Y.whole
        weights = W.gram.diagonal() * Y.gram.diagonal()
        missed = missed_gain(lines, Y.whole, np.quantile(weights, Text.WEAK), key)
        H = _spread(found, documents if is_turned else terms, size.shape[1])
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
        new = _spread(new * np.sqrt(y_gram.diagonal().mean()), columns, Y.shape[0])
        return sp.hstack([kept, new], "csr", Y.dtype)


def _least_cost_of_dropping(w_gram: NDArray, h_gram: NDArray) -> float:
    """The squared error that the weakest component saves, if the others' scales are refitted."""
    M = w_gram * h_gram
    squares = M.diagonal()
    if not squares.all():
        return 0.0
    cosines = M / np.sqrt(np.outer(squares, squares))
    return float((squares / np.linalg.inv(cosines + 1e-9 * np.eye(len(M))).diagonal()).min())


def _spread(H: NDArray, columns: NDArray, m: int) -> sp.csr_array:
    """Components over all m columns, from their entries in some."""
    found = sp.coo_array(H)
    return sp.csr_array((found.data, (columns[found.row], found.col)), (m, H.shape[1]))


def _turned(penalty: Penalty) -> Penalty:
    return Penalty(l1_w=penalty.l1_h, l1_h=penalty.l1_w, l2_w=penalty.l2_h, l2_h=penalty.l2_w)


def _has_terms_as_rows(lines: sp.csr_array, scales: NDArray, shape: tuple[int, int]) -> bool:
    """Whether a sample's rows are far more unequal than its columns, as terms are."""

    def leading_share(squares: NDArray, count: int) -> float:
        return np.sort(squares)[-int(Text.LEADING_LINES * count + 1) :].sum()

    rows = leading_share(row_squares(lines.indptr, lines.data) / scales**2, shape[0])
    return rows > 2 * leading_share(column_squares(lines), shape[1])


def _merged_down(problem: Problem, H: NDArray, stop: Stop, clock: Clock) -> Routine[Pair]:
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
