"""Fitting a batch of starts: on V itself, or on rows of it that are held in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._kernels.hashing import stream_key
from dnmf._loop import starts
from dnmf._loop.merging import merge
from dnmf._loop.run import Clock, Run
from dnmf._loop.sampling import Lines, Sample
from dnmf._loop.state import Problem, State
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._requests import Routine, Side
from dnmf._run.init import Start
from dnmf._run.observations import observe
from dnmf._run.recovery import surviving
from dnmf._run.sample.fitting import penalty_on_sample, row_scales, scaled
from dnmf._run.sample.size import SampleSize
from dnmf._run.sample.weighted_rows import WeightedRows
from dnmf._run.settings import Settings
from dnmf._run.survey import survey
from dnmf._sources.objects import read_array
from dnmf._store.arrays import StoredArray
from dnmf._types import Json

MOST_IN_A_BATCH = 10
# As in cNMF. How the starts are drawn decides how often each local minimum is reached.
RANDOM = Start("random", partial(starts.random, is_half_normal=True))


@dataclass(frozen=True)
class Batch:
    """Finished starts. One with spare components is alone, and ends with r rows without them."""

    starts: list[Json]  # each one's number, figures and whether it converged
    components: NDArray | StoredArray  # as rows, start by start, without the fixed ones
    columns: NDArray | None = None  # their numbers, if the starts saw only some


def demands(settings: Settings, r: int, dtype: np.dtype, *placement: object) -> list[Demand]:
    """For batches of falling size."""
    return [
        replace(settings.demand([r] * size, dtype, *placement), batch_size=size)  # type: ignore[arg-type]
        for size in range(MOST_IN_A_BATCH, 0, -1)
    ]


def fit_batch(engine: Engine, problems: list[Problem], stop: Stop, r: int) -> Batch:
    """They share their passes. `r` is the rank without spare components."""

    def fitted(run: Run) -> Routine[State]:
        state = yield from run.descend(RANDOM.routines([run.problem])[0])
        return (yield from run.problem.method.last(run.problem, state))

    def work() -> Batch:
        states = engine.drive([fitted(run) for run in runs])
        figures = [
            {
                "start": problem.seed[1],
                "objective": state.objective,
                "relative_error": (state.squared_error / (problem.V.squares or 1)) ** 0.5,
                "converged": state.converged,
                "ridge": problem.ridge,
            }
            for problem, state in zip(problems, states, strict=True)
        ]
        found = [engine.fetch(state.H)[:, problems[0].fixed_count :] for state in states]
        if problems[0].r > r:
            ((state,), (H,)) = states, found
            found.append(H @ merge(state.W.gram, state.H.gram, r)[1].astype(H.dtype))
        return Batch(figures, np.vstack([H.T for H in found]))

    runs = [Run(problem, replace(stop, max_time=None), Clock()) for problem in problems]
    return surviving(engine, runs, work)


@dataclass(frozen=True)
class InMemoryStarts:
    """All that a start needs, so that a worker can fit it alone. `pool` is all of V, or else a
    sample from which each start draws a smaller one of its own.
    """

    pool: Sample
    size: SampleSize
    settings: Settings
    is_sampled: bool
    r: int  # with any spare components
    columns: NDArray | None  # the numbers of the pool's, if it does not have all

    @property
    def side(self) -> Side:
        """The factor that the starts decide."""
        return "W" if self.is_sampled and self.size.side == "H" else "H"

    @property
    def at_once(self) -> int:
        """How many batches fit in memory beside each other."""
        return max(self.size.memory // 3 // self.size.nbytes, 1)

    def __call__(
        self, numbers: list[int], threads: int = 1, check: Callable[[], None] = lambda: None
    ) -> Batch:
        here = Execution(memory_limit=self.size.limit, is_local=True, threads=threads)
        fit = partial(self._fit, execution=here, check=check)
        if self.is_sampled:
            batch = _joined([fit(*self._own_sample(number), [number]) for number in numbers])
            return replace(batch, columns=self.columns)
        lines = self.pool.lines if self.size.side == "W" else self.pool.lines.T
        V, _ = observe(read_array(lines), self.settings, None, read_array)
        return fit(V, _precision(lines, self.settings), self.settings, numbers)

    def _own_sample(self, number: int) -> tuple[Source, np.dtype, Settings]:
        own, size = self.settings, self.size
        budget = min(size.wanted, self.pool.keys.costs.sum() / 2)
        sample = self.pool.drawn_again(stream_key(own.seed, number, 9), budget)
        scales = row_scales(sample, 0 if own.is_observed else own.beta)
        share = len(scales) / size.shape[0] if own.is_observed or own.beta < 1 else 1.0
        balance = 1 / own.balance if own.balance and size.side == "H" else own.balance
        penalty = penalty_on_sample(own, size.side, scales.mean(), share)
        settings = replace(own, penalty=penalty, balance=balance)
        if own.weights:
            rows = WeightedRows.of(sample, own, size.side)
            return Source(rows.matrix()), rows.lines.dtype, rows.described_in(settings)
        lines = scaled(sample.lines, scales)
        V, _ = observe(read_array(lines), settings, None, read_array)
        return V, _precision(lines, settings), settings

    def _fit(
        self,
        V: Source,
        dtype: np.dtype,
        settings: Settings,
        numbers: list[int],
        execution: Execution,
        check: Callable[[], None],
    ) -> Batch:
        r = self.r
        wanted = demands(settings, r, dtype, "auto", False)[-len(numbers) :]
        with open_engine(V.matrix, wanted, execution, check) as engine:
            surveyed, size = survey(engine, V, settings), engine.plan.demand.batch_size
            settings = settings.within(engine.plan)
            problems = [settings.problem(surveyed, r, dtype, number) for number in numbers]
            parts = (problems[first : first + size] for first in range(0, len(problems), size))
            return _joined([fit_batch(engine, p, settings.stop, self.size.r) for p in parts])


def _precision(lines: Lines, settings: Settings) -> np.dtype:
    """Starts differ by far more than float32 rounds, and its sparse products are twice as fast."""
    is_rough = sp.issparse(lines) and settings.has_gram_form and settings.stop.tol >= 1e-5
    is_in_range = is_rough and 1e-6 < lines.data.max(initial=0) < 1e9
    return np.dtype(np.float32) if is_in_range else lines.dtype


def _joined(batches: list[Batch]) -> Batch:
    starts = [each for batch in batches for each in batch.starts]
    return Batch(starts, np.vstack([batch.components[...] for batch in batches]))
