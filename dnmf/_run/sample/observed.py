"""Fits of a sample with missing values, and the ridge that its held-out entries favour."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._kernels.sparse import sampled
from dnmf._loop import starts
from dnmf._loop.run import Begin, Clock, Run
from dnmf._loop.sampling import Sample
from dnmf._loop.state import Problem, State, Survey
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._matrix.weights import arrays_of
from dnmf._requests import Routine
from dnmf._run.sample.fitting import penalty_on_sample, smoothed
from dnmf._run.sample.size import SampleSize
from dnmf._run.sample.weighted_rows import WeightedRows
from dnmf._run.settings import Settings
from dnmf._run.survey import survey

_HELD_OUT = 0.1
_LEAST_HELD_OUT = 5
_RIDGES = (2.0 ** -np.array([4, 5, 6, 7, 9, 11, 13, 15])).tolist()  # over a typical entry
_ITERATIONS = {2.0: 4, 1.0: 10}  # for each ridge, by β
_CLEARLY_WORSE = 1.005


@dataclass
class ObservedFit:
    """Fits of the sampled rows. As in `SampleFit`, H is the factor that they decide."""

    sample: Sample
    size: SampleSize
    settings: Settings
    execution: Execution
    clock: Clock
    check: Callable[[], None]
    _first: dict[int, NDArray] = field(default_factory=dict)  # H at the best ridge, by its rank
    _columns: NDArray | None = None  # a mask of those that count, if not all do

    def restricted(self, rows: NDArray, columns: NDArray) -> "ObservedFit":
        """Without the other rows, and with no weight on the other columns."""
        return replace(self, sample=self.sample.where(rows), _first={}, _columns=columns)

    @cached_property
    def _rows(self) -> WeightedRows:
        rows = WeightedRows.of(self.sample, self.settings, self.size.side)
        return rows if self._columns is None else rows.with_columns(self._columns)

    def components(self, r: int, seed: tuple[int, int], ridge: float) -> NDArray:
        if seed[1] or (H := self._first.get(r)) is None:
            begin = starts.random if seed[1] or ridge else partial(starts.nndsvd, fill=True)
            with self._engine(self._rows, r) as (engine, problem):
                _, H = self._fit(engine, replace(problem, seed=seed, ridge=ridge), begin, 100)
        return H if self.settings.beta == 2 else smoothed(H)

    def ridge(self, V: Survey, r: int) -> float:
        """Lower it until the held-out error rises. Each fit goes on from the one before."""
        assert V.coverage
        rng = np.random.default_rng(self.settings.seed)
        entries, weights = self._rows.entries()
        is_held = _held_out(entries, rng.random(entries.nnz) < _HELD_OUT)
        training = _chosen(entries, entries.data, ~is_held)
        held = _chosen(entries, entries.data, is_held)
        training_weights = None if weights is None else _chosen(entries, weights, ~is_held)
        held_weights = 1 if weights is None else _chosen(entries, weights, is_held).data
        unit = np.sqrt(V.plain_squares / V.coverage.count) ** (self.settings.beta - 1)
        if held.nnz < _LEAST_HELD_OUT or not training.data.any():
            return _rounded(unit * _RIDGES[2])
        errors: list[float] = []
        with self._engine(WeightedRows(training, "absent", training_weights), r) as (
            engine,
            problem,
        ):
            flat = np.sqrt(np.abs(training.data).mean() / problem.r)
            pair = [np.zeros((lines, problem.r), held.dtype) for lines in held.shape]
            for ridge in _RIDGES:
                # A large ridge makes components alike, and noise lets them part again.
                noise = flat * (np.sqrt(ridge) if errors else 2)
                pair = [X + (noise * rng.random(X.shape)).astype(X.dtype) for X in pair]
                begin, tried = partial(_unmeasured, pair=pair), replace(problem, ridge=unit * ridge)
                pair = self._fit(engine, tried, begin, _ITERATIONS[problem.beta])
                residuals = sampled(arrays_of(held, held.dtype), *pair) - held.data
                errors.append((held_weights * np.square(residuals)).sum())
                if errors[-1] == min(errors):
                    self._first[problem.r] = pair[1]
                elif errors[-1] > _CLEARLY_WORSE * min(errors):
                    break
        # The noise that a ridge must outweigh falls with the root of a line's count.
        scale = _noise(V.shape, V.coverage.count) / _noise(training.shape, training.nnz)
        return _rounded(unit * scale * _lowest(errors))

    def _fit(self, engine: Engine, problem: Problem, begin: Begin, most: int) -> list[NDArray]:
        stop = Stop("progress", 3e-4, most, self.settings.stop.max_time)
        state = engine.run(Run(problem, stop, self.clock).descend(begin))
        state = engine.run(problem.method.last(problem, state))
        return [engine.fetch(state.W).copy(), engine.fetch(state.H).copy()]

    @contextmanager
    def _engine(self, rows: WeightedRows, r: int) -> Iterator[tuple[Engine, Problem]]:
        own, dtype = self.settings, rows.lines.dtype
        share = rows.lines.shape[0] / self.size.shape[0]
        settings = rows.described_in(
            Settings.checked(loss=own.beta, allow_negative=own.allow_negative)
        )
        settings = replace(settings, penalty=penalty_on_sample(own, self.size.side, 1.0, share))
        demand = settings.demand([r], dtype, "auto", False)
        V, local = Source(rows.matrix()), replace(self.execution, is_local=True)
        with open_engine(V.matrix, demand, local, self.check) as engine:
            surveyed = survey(engine, V, settings)
            yield engine, settings.within(engine.plan).problem(surveyed, r, dtype)


def _unmeasured(problem: Problem, pair: list[NDArray]) -> Routine[State]:
    W, H = yield from starts.given(*pair)
    return State(W, H, np.inf, np.inf, [], None)


def _held_out(entries: sp.coo_array, drawn: NDArray) -> NDArray:
    """The drawn entries, but for those of a line that would lose all."""
    for lines, size in zip(entries.coords, entries.shape, strict=True):
        drawn = drawn & (np.bincount(lines[~drawn], minlength=size) > 0)[lines]
    return drawn


def _chosen(entries: sp.coo_array, values: NDArray, mask: NDArray) -> sp.csr_array:
    return sp.csr_array((values[mask], (entries.row[mask], entries.col[mask])), entries.shape)


def _lowest(errors: list[float]) -> float:
    """The vertex of a parabola through the best ridge and its neighbours."""
    best = int(np.argmin(errors))
    if best in (0, len(_RIDGES) - 1):
        return 0.0 if best else _RIDGES[0]
    near = slice(best - 1, best + 2)
    curvature, slope, _ = np.polyfit(np.log(_RIDGES[near]), errors[near], 2)
    return float(np.exp(-slope / curvature / 2))


def _noise(shape: tuple[int, int], count: int) -> float:
    return sum(np.sqrt(lines / count) for lines in shape)


def _rounded(ridge: float) -> float:
    return float(f"{ridge:.2g}")
