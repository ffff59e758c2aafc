"""A batch of starts: fitting it, on V itself or on rows in memory, and keeping it in a store."""

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import DamagedStoreError, warn
from dnmf._factors import Side
from dnmf._fitting.checkpoints import Checkpoints
from dnmf._fitting.consensus.planning import RANDOM_START, batch_demands
from dnmf._inputs.objects import read_array
from dnmf._loop.problem import Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._requests import Routine, T
from dnmf._seeds import Seed, Stream
from dnmf._session.inputs import with_weights
from dnmf._session.model import Model
from dnmf._session.recovery import with_recovery
from dnmf._session.session import open_session
from dnmf._starts.merging import merge
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.fitting import penalty_on_sample, row_scales
from dnmf._starts.sample.lines import scaled
from dnmf._starts.sample.size import SampleSize
from dnmf._starts.sample.weighted_fitting import WeightedRows
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array
from dnmf._store.location import Location
from dnmf._types import Json
from dnmf._workers.maps import Check, never_stop
from dnmf._workers.resources import Resources

log = logging.getLogger("dnmf")

_MEMORY_DIVISOR = 3  # the starts that run side by side may take a third of the memory limit


@dataclass(frozen=True)
class BatchOfStarts:
    """Some finished starts.

    A start with spare components has a batch of its own. Its rows are its components, and then the
    r that those merge to.
    """

    starts: list[Json]  # each one's number, figures and whether it converged
    components: NDArray | StoredArray  # as rows, start by start, without the fixed ones
    columns: NDArray | None = None  # their numbers, if the starts saw only some


def fit_batch(engine: Engine, problems: list[Problem], stop: Stop, r: int) -> BatchOfStarts:
    """Fit starts that share their passes over one matrix.

    `r` is the rank without spare components.
    """

    def fitted(run: Run) -> Routine[State]:
        state = yield from run.descend(RANDOM_START.begins([run.problem])[0])
        return (yield from run.problem.method.last(run.problem, state))

    def work() -> BatchOfStarts:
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
        return BatchOfStarts(figures, np.vstack([H.T for H in found]))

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
        return max(self.size.memory // _MEMORY_DIVISOR // self.size.needs.total, 1)

    def __call__(
        self, numbers: list[int], threads: int = 1, check: Check = never_stop
    ) -> BatchOfStarts:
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
    ) -> BatchOfStarts:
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


def _joined(batches: list[BatchOfStarts]) -> BatchOfStarts:
    starts = [each for batch in batches for each in batch.starts]
    return BatchOfStarts(starts, np.vstack([batch.components[...] for batch in batches]))


def write_batch(batch: BatchOfStarts, place: Location) -> BatchOfStarts:
    """Write a batch's components, and give the batch with the stored array in their place."""
    rows, columns = batch.components.shape
    chunks = rows, min(CHUNK_BYTES // 4 // (rows * batch.components.dtype.itemsize), columns)
    if batch.columns is not None:
        numbers = create_array(place / "columns", (columns,), (columns,), batch.columns.dtype)
        numbers[...] = batch.columns
    array = create_array(place / "components", (rows, columns), chunks, batch.components.dtype)
    array[...] = batch.components[...]
    return replace(batch, components=array)


class BatchCheckpoints(Checkpoints):
    """Checkpoints that each add a batch, instead of replacing the one before."""

    restored: list[BatchOfStarts]
    _unsaved: list[tuple[BatchOfStarts, Location]]

    def has_finished(self, stop: Stop, overwrite: bool) -> bool:
        """Whether the stored result answers this call. Only more time could add starts to it."""
        result = self._output.result or {}
        if result.get("identity") == self._identity and result["stop_reason"] != "max_time":
            return True
        return super().has_finished(replace(stop, max_iter=sys.maxsize), overwrite)

    def restore(self, runs: list[Run]) -> None:
        self.restored = []
        self._unsaved = []
        for entry in self._entries:
            place = self._output.location / entry["path"]
            is_narrow = entry["states"][0]["narrow"]
            try:
                array = StoredArray(place / "components")
                array[...]  # which finds any damage now
                columns = StoredArray(place / "columns")[...] if is_narrow else None
            except DamagedStoreError as error:
                self._output.drop_checkpoint(entry["path"])
                warn(f"Stored starts are damaged, so they run again. {error}")
            else:
                self.restored.append(BatchOfStarts(entry["states"], array, columns))
        if count := sum(len(batch.starts) for batch in self.restored):
            log.info("Resuming with %d finished starts.", count)

    def add(self, batch: BatchOfStarts) -> BatchOfStarts:
        """Write a batch now. It counts from the next `save` on."""
        place = self._output.new_place()
        batch = write_batch(batch, place)
        self._unsaved.append((batch, place))
        return batch

    def save(self, runs: list[Run]) -> None:
        while self._unsaved:
            batch, place = self._unsaved[0]
            more = {"iteration": 0, "passes": self.earlier_passes + self._engine.passes}
            more["narrow"] = batch.columns is not None
            states = [each | more for each in batch.starts]
            self._output.commit_checkpoint(self._identity, place, states, adds=True)
            del self._unsaved[0]
        self._saved_at = time.monotonic()
