"""Fits of a sample with weights or missing entries, and the ridge that held-out entries favour."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._factors import Side
from dnmf._kernels.sparse import sampled
from dnmf._loop.problem import Problem
from dnmf._loop.run import Begin
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._matrix.in_memory import SparseInMemory, by_rows_in_memory
from dnmf._matrix.observed import Observed
from dnmf._matrix.observed_block import arrays_of
from dnmf._requests import Routine
from dnmf._seeds import Seed
from dnmf._session.model import GivenWeights, Model
from dnmf._starts.constants import TOLERANCE, Ridge
from dnmf._starts.given import given_factors
from dnmf._starts.random import random_factors
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.fitting import SampleContext, SampleFit, penalty_on_sample, smoothed
from dnmf._starts.sample.lines import scaled
from dnmf._starts.svd import nndsvd


@dataclass(frozen=True)
class WeightedRows:
    """Rows in memory, with weights for each entry, or for each row and column, or with none."""

    lines: Lines
    missing: str | None
    entry_weights: sp.csr_array | None = None
    line_weights: tuple[NDArray, NDArray] | None = None

    @classmethod
    def of(cls, sample: Sample, model: Model, side: Side) -> "WeightedRows":
        """The sample's rows, weighted so that each one's loss estimates that of an average row."""
        if not model.weights:  # the rows were drawn evenly
            return cls(sample.lines, model.missing)
        # Rows were drawn in proportion to their weights, so a light one stands for many.
        stands_for = 1 / sample.chances
        stands_for /= stands_for.mean()
        if sample.entry_weights is not None:
            return cls(sample.lines, "absent", scaled(sample.entry_weights, stands_for))
        assert model.weights.of_lines
        down, across = model.weights.of_lines[:: 1 if side == "W" else -1]
        weights = down[sample.keys.numbers] * stands_for, across
        return cls(sample.lines, model.missing, line_weights=weights)

    def with_columns(self, kept: NDArray) -> "WeightedRows":
        """The same rows, with no weight on the columns that this mask leaves out."""
        if self.entry_weights is not None:
            weights = self.entry_weights.copy()
            weights.data *= kept[weights.indices]
            return replace(self, entry_weights=weights)
        down, across = self.line_weights or (np.ones(self.lines.shape[0]), np.ones(len(kept)))
        return replace(self, line_weights=(down, across * kept))

    def matrix(self) -> Observed:
        V = by_rows_in_memory(self.lines)
        weights = None if self.entry_weights is None else SparseInMemory.of(self.entry_weights)
        return Observed(V, self.missing, weights, self.line_weights)

    def described_in(self, model: Model) -> Model:
        """The same model, for a fit of `matrix()`."""
        weights = None
        if self.entry_weights is not None or self.line_weights:
            weights = GivenWeights(of_lines=self.line_weights)
        return replace(model, missing=self.missing, weights=weights)

    def entries(self) -> tuple[sp.coo_array, NDArray | None]:
        """The observed entries, and their weights if they have any."""
        if self.missing == "absent":
            entries = self.lines.tocoo()
        else:
            values = self.lines.toarray() if sp.issparse(self.lines) else self.lines
            places = np.nonzero(~np.isnan(values))
            entries = sp.coo_array((values[places], places), values.shape)
        if self.entry_weights is not None:
            weights = self.entry_weights[entries.row, entries.col]
        elif self.line_weights:
            weights = self.line_weights[0][entries.row] * self.line_weights[1][entries.col]
        else:
            return entries, None
        counts = weights > 0
        places = entries.row[counts], entries.col[counts]
        entries = sp.coo_array((entries.data[counts], places), entries.shape)
        return entries, weights[counts].astype(entries.dtype)


class WeightedSampleFit(SampleFit):
    """Fits the observed entries of the sampled rows. `columns` masks those that count."""

    def __init__(
        self, sample: Sample, context: SampleContext, columns: NDArray | None = None
    ) -> None:
        self.sample = sample
        self.context = context
        self.scales = np.ones(len(sample.chances))  # their weights are scaled instead
        self._columns = columns
        self._at_best_ridge: dict[int, NDArray] = {}  # H, by its rank

    def restricted(self, rows: NDArray, columns: NDArray) -> "WeightedSampleFit":
        return WeightedSampleFit(self.sample.where(rows), self.context, columns)

    @cached_property
    def _rows(self) -> WeightedRows:
        rows = WeightedRows.of(self.sample, self.context.model, self.context.size.side)
        return rows if self._columns is None else rows.with_columns(self._columns)

    @contextmanager
    def opened(self, r: int, seed: Seed, ridge: float = 0.0) -> Iterator[tuple[Engine, Problem]]:
        with self._open(self._rows, r) as (engine, problem):
            yield engine, replace(problem, seed=seed, ridge=ridge)

    def components(self, r: int, seed: Seed, ridge: float = 0.0) -> NDArray:
        """H for one start. The first start takes over what the choice of the ridge has found."""
        H = None if seed.start else self._at_best_ridge.get(r)
        if H is None:
            begin = random_factors if seed.start or ridge else partial(nndsvd, fill=True)
            with self.opened(r, seed, ridge) as (engine, problem):
                _, H = self._fit(engine, problem, begin, Ridge.MOST_ITERATIONS)
        return H if self.context.model.loss.is_least_squares else smoothed(H)

    def ridge(self, V: Survey, r: int) -> float:
        """Choose the ridge for V at rank r, by lowering it until the held-out error rises.

        Each fit goes on from the one before.
        """
        assert V.coverage
        model = self.context.model
        iterations = Ridge.ITERATIONS
        if not model.loss.is_least_squares:
            iterations = Ridge.MULTIPLICATIVE_ITERATIONS
        rng = np.random.default_rng(model.seed)
        entries, weights = self._rows.entries()
        is_held = _held_out(entries, rng.random(entries.nnz) < Ridge.HELD_OUT)
        training = _chosen(entries, entries.data, ~is_held)
        held = _chosen(entries, entries.data, is_held)
        training_weights = None if weights is None else _chosen(entries, weights, ~is_held)
        held_weights = 1 if weights is None else _chosen(entries, weights, is_held).data
        unit = np.sqrt(V.plain_squares / V.coverage.count) ** (model.loss.degree - 1)
        if held.nnz < Ridge.LEAST_HELD_OUT or not training.data.any():
            return _rounded(unit * Ridge.TRIED[2])
        errors: list[float] = []
        rows = WeightedRows(training, "absent", training_weights)
        with self._open(rows, r) as (engine, problem):
            flat = np.sqrt(np.abs(training.data).mean() / problem.r)
            pair = [np.zeros((lines, problem.r), held.dtype) for lines in held.shape]
            for ridge in Ridge.TRIED:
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
                elif errors[-1] > Ridge.CLEARLY_WORSE * min(errors):
                    break
        # The noise that a ridge must outweigh falls with the root of a line's count.
        scale = _noise(V.shape, V.coverage.count) / _noise(training.shape, training.nnz)
        return _rounded(unit * scale * _lowest(errors))

    def _fit(self, engine: Engine, problem: Problem, begin: Begin, most: int) -> list[NDArray]:
        state = engine.run(self.context.descend(problem, begin, TOLERANCE, most))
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
    if best in (0, len(Ridge.TRIED) - 1):
        return 0.0 if best else Ridge.TRIED[0]
    near = slice(best - 1, best + 2)
    curvature, slope, _ = np.polyfit(np.log(Ridge.TRIED[near]), errors[near], 2)
    return float(np.exp(-slope / curvature / 2))


def _noise(shape: tuple[int, int], count: int) -> float:
    """The size of the noise in a factor's row, which falls with the root of its entries' count."""
    return sum(np.sqrt(lines / count) for lines in shape)


def _rounded(ridge: float) -> float:
    return float(f"{ridge:.2g}")
