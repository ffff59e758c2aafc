"""Fitting a batch of starts: on V itself, or on rows of it that are held in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._api.consensus.planning import RANDOM_START, batch_demands
from dnmf._engine.engine import Engine
from dnmf._engine.resources import Resources
from dnmf._factors import Side
from dnmf._loop.problem import Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._requests import Routine, T
from dnmf._seeds import Seed, Stream
from dnmf._session.model import Model
from dnmf._session.recovery import with_recovery
from dnmf._session.session import open_session
from dnmf._session.weights import with_weights
from dnmf._sources.objects import read_array
from dnmf._starts.merging import merge
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.scaling import penalty_on_sample, row_scales, scaled
from dnmf._starts.sample.size import SampleSize
from dnmf._starts.sample.weighted_rows import WeightedRows
from dnmf._store.arrays import StoredArray
from dnmf._types import Json

_MEMORY_DIVISOR = 3  # the starts that run side by side may take a third of the memory limit


@dataclass(frozen=True)
class Batch:
    """Some finished starts.

    A start with spare components has a batch of its own. Its rows are its components, and then the
    r that those merge to.
    """

    starts: list[Json]  # each one's number, figures and whether it converged
    components: NDArray | StoredArray  # as rows, start by start, without the fixed ones
    columns: NDArray | None = None  # their numbers, if the starts saw only some


def fit_batch(engine: Engine, problems: list[Problem], stop: Stop, r: int) -> Batch:
    """Fit starts that share their passes over one matrix.

    `r` is the rank without spare components.
    """

    def fitted(run: Run) -> Routine[State]:
        state = yield from run.descend(RANDOM_START.begins([run.problem])[0])
        return (yield from run.problem.method.last(run.problem, state))

    def work() -> Batch:
        states = engine.drive([fitted(run) for run in runs])
        figures = [
            {
                "start": problem.seed.start,
                "objective": state.objective,
                "relative_error": (state.squared_error / (problem.survey.squares or 1)) ** 0.5,
                "converged": state.converged,
                "ridge": problem.ridge,
            }
            for problem, state in zip(problems, states, strict=True)
        ]
        found = [engine.fetch(state.H)[:, problems[0].fixed_count :] for state in states]
        if problems[0].r > r:
            (state,) = states
            (H,) = found
            found.append(H @ merge(state.W.gram, state.H.gram, r)[1].astype(H.dtype))
        return Batch(figures, np.vstack([H.T for H in found]))

    runs = [Run(problem, replace(stop, max_time=None), Clock()) for problem in problems]
    return with_recovery(engine, runs, work)


@dataclass(frozen=True)
class InMemoryStarts:
    """All that a start needs, so that a core or a worker can fit it alone.

    `pool` is all of V, or else a sample from which each start draws a smaller one of its own.
    """

    pool: Sample
    size: SampleSize
    model: Model
    stop: Stop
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
        return max(self.size.memory // _MEMORY_DIVISOR // self.size.nbytes, 1)

    def __call__(
        self, numbers: list[int], threads: int = 1, check: Callable[[], None] = lambda: None
    ) -> Batch:
        """Fit the starts with these numbers."""
        here = Resources(memory_limit=self.size.limit, is_local=True, threads=threads)
        if not self.is_sampled:
            lines = self.pool.lines if self.size.side == "W" else self.pool.lines.T
            V, model = self._as_matrix(lines, self.model)
            return self._fit(V, model, numbers, here, check)
        batches = []
        for number in numbers:
            V, model = self._own_sample(number)
            batches.append(self._fit(V, model, [number], here, check))
        return replace(_joined(batches), columns=self.columns)

    def _own_sample(self, number: int) -> tuple[Source, Model]:
        """The sample that one start draws from the pool, and the model for it."""
        model = self.model
        size = self.size
        budget = min(size.wanted_cost, self.pool.keys.costs.sum() / 2)
        key = Seed(model.seed, number).key(Stream.SAMPLE_OF_A_CONSENSUS_START)
        sample = self.pool.drawn_again(key, budget)
        count = len(sample.chances)
        if model.is_weighted or not model.loss.grows_with_scale:
            scales = np.ones(count)
            share = count / size.shape[0]
        else:
            scales = row_scales(sample, model.loss)
            share = 1.0
        balance = 1 / model.balance if model.balance and size.side == "H" else model.balance
        penalty = penalty_on_sample(model, size.side, scales.mean(), share)
        on_sample = replace(model, penalty=penalty, balance=balance)
        if model.weights:
            rows = WeightedRows.of(sample, model, size.side)
            return Source(rows.matrix()), rows.described_in(on_sample)
        return self._as_matrix(scaled(sample.lines, scales), on_sample)

    def _as_matrix(self, lines: Lines, model: Model) -> tuple[Source, Model]:
        # Starts differ by far more than float32 rounds, and its sparse products are twice as fast.
        is_rough = sp.issparse(lines) and model.has_gram_form and self.stop.tol >= 1e-5
        is_in_range = is_rough and 1e-6 < lines.data.max(initial=0) < 1e9
        dtype = np.dtype(np.float32) if is_in_range else lines.dtype
        V, _ = with_weights(read_array(lines), model, None, read_array)
        return V, replace(model, dtype=dtype)

    def _fit(
        self,
        V: Source,
        model: Model,
        numbers: list[int],
        resources: Resources,
        check: Callable[[], None],
    ) -> Batch:
        demands = batch_demands(model, self.r)[-len(numbers) :]
        with open_session(V, model, resources, demands, check) as session:
            survey = session.survey()
            problems = [session.model.problem(survey, self.r, number) for number in numbers]
            parts = batched(session.engine.plan.demand.batch_size, problems)
            return _joined(
                [fit_batch(session.engine, part, self.stop, self.size.r) for part in parts]
            )


def batched(count: int, items: list[T]) -> list[list[T]]:
    """The items, `count` at a time."""
    return [items[first : first + count] for first in range(0, len(items), count)]


def _joined(batches: list[Batch]) -> Batch:
    starts = [each for batch in batches for each in batch.starts]
    return Batch(starts, np.vstack([batch.components[...] for batch in batches]))
