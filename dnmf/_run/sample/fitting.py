"""Fits of the sample, on the client's own threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._kernels.hashing import fill_uniform, stream_key
from dnmf._kernels.survey import row_squares
from dnmf._kernels.sweeps import sweep
from dnmf._loop import first_pass, race, starts
from dnmf._loop.merging import merge
from dnmf._loop.run import Begin, Clock, Run
from dnmf._loop.sampling import Lines, Sample, stack_lines
from dnmf._loop.state import Problem, State, Survey
from dnmf._loop.stopping import Stop
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._requests import Routine, Side
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings
from dnmf._solvers.penalty import Penalty

_HELD_OUT = 1 / 8
_SMOOTHING = 0.01
_LEAST_COLUMNS = 50  # for each component
_HEAVY_ROWS = 0.93  # the share of a sparse sample's squares that the race sees
_FINAL_ITERATIONS = 1  # on all of the sample
_MOST_ITERATIONS = 200
_ROUNDING = 1e-8  # of ‖V‖²
_NEGLIGIBLE = 1e-3  # of the error


@dataclass
class SampleFit:
    """The sample's rows are scaled so that their squared error estimates V's. Here they are the
    rows of a matrix, whichever side of V they came from, and H is the factor that they decide.
    """

    sample: Sample
    size: SampleSize
    settings: Settings
    execution: Execution
    clock: Clock
    check: Callable[[], None]

    def __post_init__(self) -> None:
        self._scales = row_scales(self.sample, self.settings.beta)
        self._lines = scaled(self.sample.lines, self._scales)
        self.sample = replace(self.sample, lines=self._lines)
        self._raced = self.sample.keys.numbers
        self._stop = Stop("progress", 1e-4, _MOST_ITERATIONS, self.settings.stop.max_time)

    def restricted(self, rows: NDArray, columns: NDArray) -> "SampleFit":
        """Without the other rows, and with zeros in the other columns."""
        part = copy(self)
        part.sample = self.sample.where(rows)
        part._scales, part._lines = self._scales[rows], self._lines[rows] * columns
        if sp.issparse(part._lines):
            part._lines = sp.csr_array(part._lines)
            part._lines.eliminate_zeros()
        return part

    def components(self, r: int, seed: tuple[int, int]) -> NDArray:
        """The first of several starts is the race's winner, and the others are random."""
        lines = self._lines
        if self.settings.beta != 2:
            return self._under_the_loss(r, seed)
        kept = self.telling_columns(r, seed)
        narrow = lines if kept.all() else lines[:, np.flatnonzero(kept)]
        known = np.zeros((len(kept), r), lines.dtype)
        if seed[1]:
            with self._engine(narrow, r, r, seed) as (engine, problem):
                run = Run(problem, self._stop, self.clock)
                known[kept] = engine.run(run.descend(starts.random)).H.whole
        else:
            known[kept] = self._race(narrow, r, seed)
        return self._refined(lines, known, seed)

    def _under_the_loss(self, r: int, seed: tuple[int, int]) -> NDArray:
        """Merging knows only the Frobenius loss, so here there is one candidate."""
        begin = starts.random if seed[1] else partial(starts.nndsvd, fill=True)
        with self._engine(self._lines, r, r, seed) as (engine, problem):
            state = engine.run(
                Run(problem, replace(self._stop, tol=3e-4), self.clock).descend(begin)
            )
            H = engine.run(problem.method.last(problem, state)).H.whole
        return smoothed(H)

    def telling_columns(self, r: int, seed: tuple[int, int]) -> NDArray:
        lines = self._lines
        if not self.size.is_like_text:
            return np.ones(lines.shape[1], bool)
        kept = np.bincount(lines.indices, minlength=lines.shape[1]) > 0
        filled = lines[:, np.flatnonzero(kept)]
        rank = min(r, *filled.shape)
        with self._engine(filled, rank, rank, seed) as (engine, problem):
            kept[kept] = engine.run(race.telling_columns(problem))
        squares = np.bincount(lines.indices, np.square(lines.data), len(kept))
        kept[np.argsort(-squares, kind="stable")[: _LEAST_COLUMNS * r]] = True
        return kept

    def _race(self, lines: Lines, r: int, seed: tuple[int, int]) -> NDArray:
        scales, size = self._scales, self.size
        if sp.issparse(lines):
            heavy = race.covering(row_squares(lines.indptr, lines.data), _HEAVY_ROWS)
            if heavy.sum() >= _LEAST_COLUMNS * r:
                lines, scales = lines[heavy], scales[heavy]
                self._raced = self.sample.keys.numbers[heavy]
        dense_share = 1 if sp.issparse(lines) else 1 / 4  # BLAS is so much faster
        whole = race.work((size.total - 1.5 * r * size.shape[0]) * dense_share, sum(size.shape), r)
        draws = np.empty((lines.shape[0], 1))
        fill_uniform(stream_key(*seed, 7), 0, 0.0, draws)
        # A row that was certain to be drawn stands for no others, and so tells nothing of them.
        unseen = (draws[:, 0] < _HELD_OUT) & (scales > 1)
        if unseen.sum() < 10 * r:
            unseen[:] = False
        seen = lines[~unseen] if unseen.any() else lines
        ranks = race.candidate_ranks(
            r, min(r, size.r), seen.shape, seen.size * dense_share, size.allowance * whole
        )
        with self._engine(seen, r, max(ranks), seed) as (engine, problem):
            found = engine.run(race.candidates(problem, ranks, self._stop, self.clock))
        judged = lines
        if unseen.any():
            is_certain = scales == 1
            rows = unseen | is_certain
            judged = scaled(lines[rows], np.where(is_certain[rows], np.sqrt(_HELD_OUT), 1))
        best, errors = found[0], self._row_errors(judged, found[0])
        for H in found[1:]:
            gains = errors - (rival := self._row_errors(judged, H))
            # A rival must win by more than the choice of rows could make it.
            if gains.sum() > (np.sqrt(len(gains)) * gains.std() if unseen.any() else 0):
                best, errors = H, rival
        return best

    def _refined(self, lines: Lines, H: NDArray, seed: tuple[int, int]) -> NDArray:
        """Rows and columns that the race left out have their say. A sample that lost no
        columns goes on while an iteration here gains more for its cost than one on V would.
        """
        goes_on = self.size.is_large and not self.size.is_like_text
        most = _MOST_ITERATIONS if goes_on else _FINAL_ITERATIONS
        stop = replace(self._stop, max_iter=most, tol=3e-4)
        with self._engine(lines, H.shape[1], H.shape[1], seed) as (engine, problem):
            run = Run(problem, stop, self.clock)
            return engine.run(run.descend(partial(_from_components, H=H))).H.whole

    def revise(self, problem: Problem, worst: Sample, Y: NDArray, state: State) -> NDArray | None:
        """Give the worst explained rows components of their own, if the others can spare any."""
        worst = worst.where(~np.isin(worst.keys.numbers, self._raced))
        if not len(worst.keys.numbers):
            return None
        gram = getattr(state, self.size.side).gram
        y_gram = Y.T.astype(float) @ Y
        # Sparing a component costs about WH's least squared singular value, unless rivals could
        # replace it: so a gain that is much of the error is tried too.
        spare = np.linalg.eigvals(gram @ y_gram).real.min()
        least = max(min(spare / 2, state.squared_error / 4), _ROUNDING * problem.V.squares)
        new = first_pass.missed_components(worst, Y, least)
        new = new[:, : problem.r - 1]
        if not new.size:
            return None
        others = ~np.isin(self.sample.keys.numbers, worst.keys.numbers)
        lines = stack_lines([self._lines[others], worst.lines])
        kept = Y @ merge(gram, y_gram, problem.r - new.shape[1])[1]
        exchanged = np.hstack([kept, new * np.sqrt(y_gram.diagonal().mean())]).astype(Y.dtype)
        begins: list[Begin] = [
            partial(_from_components, H=exchanged),
            partial(starts.nndsvd, fill=False),
        ]
        with self._engine(lines, problem.r, problem.r, problem.seed) as (engine, local):
            rivals = [
                Run(local, replace(self._stop, tol=3e-4), self.clock).descend(b) for b in begins
            ]
            revised = min(map(engine.run, rivals), key=lambda state: state.objective).H.whole
        after, before = (self._row_errors(lines, H).sum() for H in (revised, Y))
        return revised if after < (1 - _NEGLIGIBLE) * before else None

    def _row_errors(self, lines: Lines, H: NDArray) -> NDArray:
        """With the best W, and without the penalties."""
        A, G = np.ascontiguousarray(lines @ H), H.T @ H
        W = np.zeros_like(A)
        sweep(W.copy(), A, G, W, 50, 1e-3, False, 0.0)
        squares = (
            row_squares(lines.indptr, lines.data)
            if sp.issparse(lines)
            else np.square(lines, dtype=float).sum(axis=1)
        )
        return squares + np.sum(W * (W @ G - 2 * A), axis=1, dtype=float)

    @contextmanager
    def _engine(
        self, lines: Lines, r: int, widest: int, seed: tuple[int, int]
    ) -> Iterator[tuple[Engine, Problem]]:
        values = lines.data if sp.issparse(lines) else lines
        matrix = SparseInMemory.of(lines) if sp.issparse(lines) else DenseInMemory(lines, False)
        sums = np.abs(values).sum(dtype=float), np.square(values, dtype=float).sum() or 1.0
        V = Survey(lines.shape, *sums, int(np.count_nonzero(values)))
        settings = replace(Settings.checked(loss=self.settings.beta), penalty=self._penalty())
        demand = settings.demand([widest], lines.dtype, "auto", False)
        with open_engine(
            matrix, demand, replace(self.execution, is_local=True), self.check
        ) as engine:
            yield engine, replace(settings.problem(V, r, lines.dtype), seed=seed)

    def _penalty(self) -> Penalty:
        share = 1.0 if self.settings.beta >= 1 else len(self._scales) / self.size.shape[0]
        return penalty_on_sample(self.settings, self.size.side, self._scales.mean(), share)


def row_scales(sample: Sample, beta: float) -> NDArray:
    """With which its loss estimates V's. Under β < 1 rows are drawn evenly, and need none."""
    return sample.chances ** (-1 / beta) if beta >= 1 else np.ones(len(sample.chances))


def penalty_on_sample(settings: Settings, side: Side, scale: float, share: float) -> Penalty:
    """For a sample that has this share of V's loss. A scaled row's terms are right on average."""
    own, beta = settings.penalty, settings.beta
    if side == "H":
        own = Penalty(l1_w=own.l1_h, l2_w=own.l2_h, l1_h=own.l1_w, l2_h=own.l2_w)
    on_w = {"l1_w": own.l1_w * scale ** (beta - 1), "l2_w": own.l2_w * scale ** (beta - 2)}
    return Penalty(**on_w, l1_h=own.l1_h * share, l2_h=own.l2_h * share)


def smoothed(H: NDArray) -> NDArray:
    """What the sample lacks by chance must not start at zero, which is slow to leave."""
    fill = np.outer(H.mean(axis=1) + H.mean(), H.mean(axis=0)) / H.mean()
    return H + (_SMOOTHING * fill).astype(H.dtype)


def _from_components(problem: Problem, H: NDArray) -> Routine[starts.Pair]:
    return starts.from_components(problem, H, "rough")


def scaled(lines: Lines, scales: NDArray) -> Lines:
    scales = scales.astype(lines.dtype)
    if not sp.issparse(lines):
        return lines * scales[:, None]
    values = lines.data * np.repeat(scales, np.diff(lines.indptr))
    matrix = sp.csr_array((values, lines.indices.copy(), lines.indptr.copy()), lines.shape)
    matrix.sum_duplicates()
    return matrix
