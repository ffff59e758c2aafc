"""Fits of a sample whose entries all count alike."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._kernels.greedy_descent import descend
from dnmf._kernels.hashing import fill_uniform
from dnmf._kernels.survey import row_squares
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._requests import UpdateRows
from dnmf._seeds import Seed, Stream
from dnmf._session.model import Model
from dnmf._starts.constants import ROUNDING, TOLERANCE, Race, Refinement, Revision, Size
from dnmf._starts.given import from_components
from dnmf._starts.greedy import column_squares, largest
from dnmf._starts.merging import merge
from dnmf._starts.race import (
    candidate_ranks,
    candidates,
    covering,
    informative_columns,
    iteration_work,
)
from dnmf._starts.random import random_factors
from dnmf._starts.sample.drawing import Lines, Sample, stack_lines
from dnmf._starts.sample.first_pass import missed_components
from dnmf._starts.sample.fitting import (
    SampleContext,
    SampleFit,
    Smooth,
    penalty_on_sample,
    row_scales,
)
from dnmf._starts.sample.lines import HeldLines, SampledLines, scaled
from dnmf._starts.svd import nndsvd
from dnmf._types import Array


class PlainSampleFit(SampleFit):
    """Races rival starts on the sample, or fits a single one under another loss."""

    def __init__(
        self,
        sample: Sample,
        context: SampleContext,
        draw: Callable[[NDArray, NDArray], SampledLines] | None = None,
    ) -> None:
        """If the sample has only keys, `draw` gives the rows with these numbers and scales."""
        self.context = context
        self._size = context.size
        self._loss = context.model.loss
        self.scales = row_scales(sample, self._loss)
        self._raced = sample.keys.numbers  # the rows that the race has seen
        self._without_lines = replace(sample, lines=None)
        self._rows = (
            draw(self._raced, self.scales) if draw else HeldLines(scaled(sample.lines, self.scales))
        )

    @property
    def _lines(self) -> Lines:
        return self._rows.whole

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        return replace(self._without_lines, lines=self._lines)

    def restricted(self, rows: NDArray, columns: NDArray) -> "PlainSampleFit":
        part = copy(self)
        part.sample = self.sample.where(rows)
        part.scales = self.scales[rows]
        lines = self._lines[rows] * columns
        if sp.issparse(lines):
            lines = sp.csr_array(lines)
            lines.eliminate_zeros()
        part._rows = HeldLines(lines)
        return part

    def opened(
        self, r: int, seed: Seed, ridge: float = 0.0
    ) -> AbstractContextManager[tuple[Engine, Problem]]:
        return self._open_on(self._rows, r, r, seed)

    def components(self, r: int, seed: Seed, ridge: float = 0.0) -> Lines:
        if not self._loss.is_least_squares:
            return self._without_a_race(r, seed)
        lines = self._lines
        kept = self.informative_columns(r, seed)
        narrow = lines if kept.all() else lines[:, np.flatnonzero(kept)]
        H = np.zeros((len(kept), r), lines.dtype)
        if seed.start:
            with self._open(narrow, r, r, seed) as (engine, problem):
                descent = self.context.descend(
                    problem, random_factors, Race.TOLERANCE, Refinement.MOST
                )
                H[kept] = engine.run(descent).H.whole
        else:
            H[kept] = self._race(narrow, r, seed)
        return self._refined(lines, H, seed)

    def _without_a_race(self, r: int, seed: Seed) -> Array:
        """Fit one candidate. A race merges components, which works only under least squares."""
        begin = random_factors if seed.start else partial(nndsvd, fill=True)
        with self._open_on(self._rows, r, r, seed, may_be_sliced=True) as (engine, problem):
            state = engine.run(self.context.descend(problem, begin, TOLERANCE, Refinement.MOST))
            H = engine.run(problem.method.last(problem, state)).H
            del state
            smooth = Smooth(H.column_sums / self._rows.shape[1])
            return engine.kept(engine.ask(UpdateRows("H", smooth, H)).factor)

    def informative_columns(self, r: int, seed: Seed) -> NDArray:
        """A mask of the columns that a race needs. Unless V is like text, that is all."""
        lines = self._lines
        if not self._size.is_like_text:
            return np.ones(lines.shape[1], bool)
        kept = np.bincount(lines.indices, minlength=lines.shape[1]) > 0
        filled = lines[:, np.flatnonzero(kept)]
        rank = min(r, *filled.shape)
        with self._open(filled, rank, rank, seed) as (engine, problem):
            kept[kept] = engine.run(informative_columns(problem))
        kept[largest(column_squares(lines), Race.LEAST_LINES * r)] = True
        return kept

    def _race(self, lines: Lines, r: int, seed: Seed) -> NDArray:
        """Fit rival candidates to most of the rows, and give the H that suits the others best."""
        scales = self.scales
        size = self._size
        if sp.issparse(lines):
            heavy = covering(row_squares(lines.indptr, lines.data), Race.HEAVY_ROWS)
            if heavy.sum() >= Race.LEAST_LINES * r:
                lines = lines[heavy]
                scales = scales[heavy]
                self._raced = self.sample.keys.numbers[heavy]
        dense_share = 1 if sp.issparse(lines) else Race.DENSE_COST
        whole = iteration_work(
            (size.total_cost - Size.SOLVE_COST * r * size.shape[0]) * dense_share,
            sum(size.shape),
            r,
        )
        draws = np.empty((lines.shape[0], 1))
        fill_uniform(seed.key(Stream.HELD_OUT_OF_A_RACE), 0, 0.0, draws)
        # A row that was certain to be drawn stands for no others, and so tells nothing of them.
        unseen = (draws[:, 0] < Race.HELD_OUT) & (scales > 1)
        if unseen.sum() < Race.LEAST_HELD_OUT * r:
            unseen[:] = False
        seen = lines[~unseen] if unseen.any() else lines
        ranks = candidate_ranks(
            r, min(r, size.r), seen.shape, seen.size * dense_share, size.allowance * whole
        )
        with self._open(seen, r, max(ranks), seed) as (engine, problem):
            stop = self.context.stop(Race.TOLERANCE, Refinement.MOST)
            found = engine.run(candidates(problem, ranks, stop, self.context.clock))
        judged = lines
        if unseen.any():
            is_certain = scales == 1
            rows = unseen | is_certain
            judged = scaled(lines[rows], np.where(is_certain[rows], np.sqrt(Race.HELD_OUT), 1))
        best = found[0]
        errors = self._row_errors(judged, found[0])
        for H in found[1:]:
            rival = self._row_errors(judged, H)
            gains = errors - rival
            # A rival must win by more than the choice of rows could make it.
            if gains.sum() > (np.sqrt(len(gains)) * gains.std() if unseen.any() else 0):
                best = H
                errors = rival
        return best

    def _refined(self, lines: Lines, H: NDArray, seed: Seed) -> NDArray:
        """Go on from H with the rows and columns that the race left out.

        A sample that lost no columns goes on while an iteration here gains more for its cost than
        one on V would.
        """
        goes_on = self._size.is_large and not self._size.is_like_text
        most = Refinement.MOST if goes_on else Refinement.AFTER_A_NARROW_RACE
        begin = partial(from_components, components=H, accuracy="rough")
        with self._open(lines, H.shape[1], H.shape[1], seed) as (engine, problem):
            return engine.run(self.context.descend(problem, begin, TOLERANCE, most)).H.whole

    def revise(self, problem: Problem, worst: Sample, Y: Lines, state: State) -> Lines | None:
        """Give the worst explained rows their own components, if the other rows can spare any."""
        worst = self._unseen(worst)
        if not len(worst.keys.numbers):
            return None
        gram = getattr(state, self._size.side).gram
        y_gram = Y.T.astype(float) @ Y
        # Sparing a component costs about WH's least squared singular value, or less once the
        # others have moved. So a gain that is much of the error is tried too.
        spare = np.linalg.eigvals(gram @ y_gram).real.min()
        least = min(spare / 2, state.squared_error / 4)
        # No later iteration reaches rows that share no column with any component. Text has many.
        is_apart = ~(worst.lines @ Y).any(axis=1)
        if is_apart.any() and not self._size.is_like_text:
            least = min(least, worst.keys.weights[is_apart].sum() / 2)
        least = max(least, ROUNDING * problem.survey.squares)
        new = missed_components(worst, Y, y_gram, least)
        new = new[:, : problem.r - 1]
        if not new.size:
            return None
        others = ~np.isin(self.sample.keys.numbers, worst.keys.numbers)
        lines = stack_lines([self._lines[others], worst.lines])
        kept = Y @ merge(gram, y_gram, problem.r - new.shape[1])[1]
        exchanged = np.hstack([kept, new * np.sqrt(y_gram.diagonal().mean())]).astype(Y.dtype)
        begin = partial(from_components, components=exchanged, accuracy="rough")
        with self._open(lines, problem.r, problem.r, problem.seed) as (engine, on_sample):
            descent = self.context.descend(on_sample, begin, TOLERANCE, Refinement.MOST)
            revised = engine.run(descent).H.whole
        after, before = (self._row_errors(lines, H).sum() for H in (revised, Y))
        return revised if after < (1 - Revision.NEGLIGIBLE) * before else None

    def _unseen(self, worst: Sample) -> Sample:
        """The worst explained rows, without the rows that the race has seen already."""
        return worst.where(~np.isin(worst.keys.numbers, self._raced))

    def _row_errors(self, lines: Lines, H: NDArray) -> NDArray:
        """Each row's squared error under H, with the best W and without the penalties."""
        A = np.ascontiguousarray(lines @ H)
        G = H.T @ H
        W = np.zeros_like(A)
        descend(W.copy(), A, G, W, 50, 1e-3)
        squares = (
            row_squares(lines.indptr, lines.data)
            if sp.issparse(lines)
            else np.square(lines, dtype=float).sum(axis=1)
        )
        return squares + np.sum(W * (W @ G - 2 * A), axis=1, dtype=float)

    def _open(
        self, lines: Lines, r: int, widest: int, seed: Seed
    ) -> AbstractContextManager[tuple[Engine, Problem]]:
        return self._open_on(HeldLines(lines), r, widest, seed)

    @contextmanager
    def _open_on(
        self, rows: SampledLines, r: int, widest: int, seed: Seed, may_be_sliced: bool = False
    ) -> Iterator[tuple[Engine, Problem]]:
        """An engine on these rows for runs up to the rank `widest`, and their problem at rank r."""
        total, squares, nonzeros, _ = rows.totals
        survey = Survey(rows.shape, total, squares or 1.0, nonzeros)
        matrix = rows.matrix()
        share = 1.0 if self._loss.grows_with_scale else len(self.scales) / self._size.shape[0]
        penalty = penalty_on_sample(self.context.model, self._size.side, self.scales.mean(), share)
        model = replace(Model.plain(self._loss, matrix.dtype), penalty=penalty)
        with self.context.open_session(matrix, model, widest, may_be_sliced) as session:
            yield session.engine, replace(session.model.problem(survey, r), seed=seed)
