"""Fits of a sample with weights or missing entries, and the ridge that held-out entries favour."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._kernels.sparse import sampled
from dnmf._loop.problem import Problem
from dnmf._loop.run import Begin
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._matrix.weights import arrays_of
from dnmf._requests import Routine
from dnmf._seeds import Seed
from dnmf._session.model import Model
from dnmf._starts.given import given_factors
from dnmf._starts.random import random_factors
from dnmf._starts.sample.context import SampleContext
from dnmf._starts.sample.drawing import Sample
from dnmf._starts.sample.scaling import penalty_on_sample, smoothed
from dnmf._starts.sample.weighted_rows import WeightedRows
from dnmf._starts.svd import nndsvd

_HELD_OUT = 0.1
_LEAST_HELD_OUT = 5
_RIDGES = (2.0 ** -np.array([4, 5, 6, 7, 9, 11, 13, 15])).tolist()  # over a typical entry
_ITERATIONS_FOR_A_RIDGE = 4
_MULTIPLICATIVE_ITERATIONS_FOR_A_RIDGE = 10
_MOST_ITERATIONS = 100
_TOLERANCE = 3e-4
_CLEARLY_WORSE = 1.005


@dataclass
class WeightedSampleFit:
    """Fits of the sampled rows. As in `SampleFit`, H is the factor that they decide."""

    sample: Sample
    context: SampleContext
    _at_best_ridge: dict[int, NDArray] = field(default_factory=dict)  # H, by its rank
    _columns: NDArray | None = None  # a mask of those that count, if not all do

    def restricted(self, rows: NDArray, columns: NDArray) -> "WeightedSampleFit":
        """The same fit without the other rows, and with no weight on the other columns."""
        return replace(self, sample=self.sample.where(rows), _at_best_ridge={}, _columns=columns)

    @cached_property
    def _rows(self) -> WeightedRows:
        rows = WeightedRows.of(self.sample, self.context.model, self.context.size.side)
        return rows if self._columns is None else rows.with_columns(self._columns)

    @property
    def scales(self) -> NDArray:
        """By which the sampled rows have been multiplied. They were drawn evenly."""
        return np.ones(len(self.sample.chances))

    @contextmanager
    def opened(self, r: int, seed: Seed, ridge: float) -> Iterator[tuple[Engine, Problem]]:
        """An engine on the sample, and its problem at rank r."""
        with self._open(self._rows, r) as (engine, problem):
            yield engine, replace(problem, seed=seed, ridge=ridge)

    def components(self, r: int, seed: Seed, ridge: float) -> NDArray:
        """H for one start. The first start takes over what the choice of the ridge has found."""
        H = None if seed.start else self._at_best_ridge.get(r)
        if H is None:
            begin = random_factors if seed.start or ridge else partial(nndsvd, fill=True)
            with self.opened(r, seed, ridge) as (engine, problem):
                _, H = self._fit(engine, problem, begin, _MOST_ITERATIONS)
        return H if self.context.model.loss.is_least_squares else smoothed(H)

    def ridge(self, V: Survey, r: int) -> float:
        """Choose the ridge for V at rank r, by lowering it until the held-out error rises.

        Each fit goes on from the one before.
        """
        assert V.coverage
        model = self.context.model
        iterations = _ITERATIONS_FOR_A_RIDGE
        if not model.loss.is_least_squares:
            iterations = _MULTIPLICATIVE_ITERATIONS_FOR_A_RIDGE
        rng = np.random.default_rng(model.seed)
        entries, weights = self._rows.entries()
        is_held = _held_out(entries, rng.random(entries.nnz) < _HELD_OUT)
        training = _chosen(entries, entries.data, ~is_held)
        held = _chosen(entries, entries.data, is_held)
        training_weights = None if weights is None else _chosen(entries, weights, ~is_held)
        held_weights = 1 if weights is None else _chosen(entries, weights, is_held).data
        unit = np.sqrt(V.plain_squares / V.coverage.count) ** (model.loss.degree - 1)
        if held.nnz < _LEAST_HELD_OUT or not training.data.any():
            return _rounded(unit * _RIDGES[2])
        errors: list[float] = []
        rows = WeightedRows(training, "absent", training_weights)
        with self._open(rows, r) as (engine, problem):
            flat = np.sqrt(np.abs(training.data).mean() / problem.r)
            pair = [np.zeros((lines, problem.r), held.dtype) for lines in held.shape]
            for ridge in _RIDGES:
                # A large ridge makes components alike, and noise lets them part again.
                noise = flat * (np.sqrt(ridge) if errors else 2)
                pair = [X + (noise * rng.random(X.shape)).astype(X.dtype) for X in pair]
                begin = partial(_unmeasured, pair=pair)
                tried = replace(problem, ridge=unit * ridge)
                pair = self._fit(engine, tried, begin, iterations)
                residuals = sampled(arrays_of(held, held.dtype), *pair) - held.data
                errors.append((held_weights * np.square(residuals)).sum())
                if errors[-1] == min(errors):
                    self._at_best_ridge[problem.r] = pair[1]
                elif errors[-1] > _CLEARLY_WORSE * min(errors):
                    break
        # The noise that a ridge must outweigh falls with the root of a line's count.
        scale = _noise(V.shape, V.coverage.count) / _noise(training.shape, training.nnz)
        return _rounded(unit * scale * _lowest(errors))

    def _fit(self, engine: Engine, problem: Problem, begin: Begin, most: int) -> list[NDArray]:
        state = engine.run(self.context.descend(problem, begin, _TOLERANCE, most))
        state = engine.run(problem.method.last(problem, state))
        return [engine.fetch(state.W).copy(), engine.fetch(state.H).copy()]

    @contextmanager
    def _open(self, rows: WeightedRows, r: int) -> Iterator[tuple[Engine, Problem]]:
        """An engine on these rows, and their problem at rank r."""
        whole = self.context.model
        size = self.context.size
        share = rows.lines.shape[0] / size.shape[0]
        model = replace(
            rows.described_in(Model.plain(whole.loss, rows.lines.dtype)),
            penalty=penalty_on_sample(whole, size.side, 1.0, share),
            allow_negative=whole.allow_negative,
        )
        with self.context.open_session(rows.matrix(), model, r) as session:
            yield session.engine, session.model.problem(session.survey(), r)


def _unmeasured(problem: Problem, pair: list[NDArray]) -> Routine[State]:
    """Start at this pair without the pass that would measure it."""
    W, H = yield from given_factors(*pair)
    return State(W, H, np.inf, np.inf, [], None)


def _held_out(entries: sp.coo_array, drawn: NDArray) -> NDArray:
    """The drawn entries, but for those of a line that would lose all."""
    for lines, size in zip(entries.coords, entries.shape, strict=True):
        drawn = drawn & (np.bincount(lines[~drawn], minlength=size) > 0)[lines]
    return drawn


def _chosen(entries: sp.coo_array, values: NDArray, mask: NDArray) -> sp.csr_array:
    return sp.csr_array((values[mask], (entries.row[mask], entries.col[mask])), entries.shape)


def _lowest(errors: list[float]) -> float:
    """The best ridge, as the vertex of a parabola through the lowest error and its neighbours."""
    best = int(np.argmin(errors))
    if best in (0, len(_RIDGES) - 1):
        return 0.0 if best else _RIDGES[0]
    near = slice(best - 1, best + 2)
    curvature, slope, _ = np.polyfit(np.log(_RIDGES[near]), errors[near], 2)
    return float(np.exp(-slope / curvature / 2))


def _noise(shape: tuple[int, int], count: int) -> float:
    """The size of the noise in a factor's row, which falls with the root of its entries' count."""
    return sum(np.sqrt(lines / count) for lines in shape)


def _rounded(ridge: float) -> float:
    return float(f"{ridge:.2g}")
