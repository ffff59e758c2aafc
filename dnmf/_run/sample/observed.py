"""Fits of a sample with missing values, and the ridge that its held-out entries favour."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._kernels.sparse import sampled
from dnmf._loop import starts
from dnmf._loop.run import Begin, Clock, Run
from dnmf._loop.sampling import Lines, Sample
from dnmf._loop.state import Problem, State, Survey
from dnmf._loop.stopping import Stop
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.observed import Observed
from dnmf._matrix.source import Source
from dnmf._matrix.weights import arrays_of
from dnmf._requests import Routine
from dnmf._run.sample.fitting import penalty_on_sample, smoothed
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings
from dnmf._run.survey import survey

_HELD_OUT = 0.1
_LEAST_HELD_OUT = 5
_RIDGES = (2.0 ** -np.array([4, 5, 6, 7, 9, 11, 13, 15])).tolist()  # over a typical entry
_ITERATIONS = {2.0: 4, 1.0: 10}  # for each ridge, by β
_CLEARLY_WORSE = 1.005


@dataclass
class ObservedFit:
    """Rows were drawn evenly. As in `SampleFit`, H is the factor that they decide."""

    sample: Sample
    size: SampleSize
    settings: Settings
    execution: Execution
    clock: Clock
    check: Callable[[], None]
    _first: dict[int, NDArray] = field(default_factory=dict)  # H at the best ridge, by its rank

    def components(self, r: int, seed: tuple[int, int], ridge: float) -> NDArray:
        if seed[1] or (H := self._first.get(r)) is None:
            begin = starts.random if seed[1] or ridge else partial(starts.nndsvd, fill=True)
            with self._engine(self.sample.lines, self.settings.missing) as (engine, problem):
                _, H = self._fit(engine, replace(problem, seed=seed, ridge=ridge), begin, 100)
        return H if self.settings.beta == 2 else smoothed(H)

    def ridge(self, V: Survey) -> float:
        """Lower it until the held-out error rises. Each fit goes on from the one before."""
        assert V.coverage
        rng, entries = np.random.default_rng(self.settings.seed), self._entries()
        training, held = _split(entries, rng.random(entries.nnz) < _HELD_OUT)
        unit = np.sqrt(V.plain_squares / V.coverage.count) ** (self.settings.beta - 1)
        if held.nnz < _LEAST_HELD_OUT or not training.data.any():
            return _rounded(unit * _RIDGES[2])
        errors: list[float] = []
        with self._engine(training, "absent") as (engine, problem):
            flat = np.sqrt(np.abs(training.data).mean() / problem.r)
            pair = [np.zeros((lines, problem.r), held.dtype) for lines in held.shape]
            for ridge in _RIDGES:
                # A large ridge makes components alike, and noise lets them part again.
                noise = flat * (np.sqrt(ridge) if errors else 2)
                pair = [X + (noise * rng.random(X.shape)).astype(X.dtype) for X in pair]
                begin, tried = partial(_unmeasured, pair=pair), replace(problem, ridge=unit * ridge)
                pair = self._fit(engine, tried, begin, _ITERATIONS[problem.beta])
                errors.append(
                    np.square(sampled(arrays_of(held, held.dtype), *pair) - held.data).sum()
                )
                if errors[-1] == min(errors):
                    self._first[problem.r] = pair[1]
                elif errors[-1] > _CLEARLY_WORSE * min(errors):
                    break
        # The noise that a ridge must outweigh falls with the root of a line's count.
        scale = _noise(V.shape, V.coverage.count) / _noise(training.shape, training.nnz)
        return _rounded(unit * scale * _lowest(errors))

    def _entries(self) -> sp.coo_array:
        lines = self.sample.lines
        if self.settings.missing == "absent":
            return lines.tocoo()
        values = lines.toarray() if sp.issparse(lines) else lines
        return sp.coo_array((values[at := np.nonzero(values == values)], at), values.shape)

    def _fit(self, engine: Engine, problem: Problem, begin: Begin, most: int) -> list[NDArray]:
        stop = Stop("progress", 3e-4, most, self.settings.stop.max_time)
        state = engine.run(Run(problem, stop, self.clock).descend(begin))
        state = engine.run(problem.method.last(problem, state))
        return [engine.fetch(state.W).copy(), engine.fetch(state.H).copy()]

    @contextmanager
    def _engine(self, lines: Lines, missing: str | None) -> Iterator[tuple[Engine, Problem]]:
        matrix = SparseInMemory.of(lines) if sp.issparse(lines) else DenseInMemory(lines, False)
        own, share = self.settings, lines.shape[0] / self.size.shape[0]
        settings = Settings.checked(
            loss=own.beta, missing=missing, allow_negative=own.allow_negative
        )
        settings = replace(settings, penalty=penalty_on_sample(own, self.size.side, 1.0, share))
        demand = settings.demand([self.size.r], lines.dtype, "auto", False)
        V, local = Source(Observed(matrix, missing)), replace(self.execution, is_local=True)
        with open_engine(V.matrix, demand, local, self.check) as engine:
            surveyed = survey(engine, V, settings)
            yield engine, settings.within(engine.plan).problem(surveyed, self.size.r, lines.dtype)


def _unmeasured(problem: Problem, pair: list[NDArray]) -> Routine[State]:
    W, H = yield from starts.given(*pair)
    return State(W, H, np.inf, np.inf, [], None)


def _split(entries: sp.coo_array, held: NDArray) -> tuple[sp.csr_array, sp.csr_array]:
    """No line loses all its entries."""
    for lines, size in zip(entries.coords, entries.shape, strict=True):
        held = held & (np.bincount(lines[~held], minlength=size) > 0)[lines]
    training, rest = (
        sp.csr_array((entries.data[at], (entries.row[at], entries.col[at])), entries.shape)
        for at in (~held, held)
    )
    return training, rest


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
