"""From many starts to one result."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._display.progress import FitProgress
from dnmf._engine.execution import Execution
from dnmf._engine.plan import Demand, size, usable
from dnmf._engine.resources import memory_budget, parallel_blas
from dnmf._errors import InputError, MemoryLimitError
from dnmf._loop import first_pass, starts
from dnmf._loop.closing import settle
from dnmf._loop.consensus import Groups
from dnmf._loop.rank import cosines_between, match
from dnmf._loop.run import Begin
from dnmf._loop.sampling import Sample
from dnmf._loop.state import Record, State
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._requests import Side
from dnmf._run.consensus import batches
from dnmf._run.consensus.batches import Batch, InMemoryStarts
from dnmf._run.consensus.checkpoints import FinishedStarts, stored
from dnmf._run.driver import Driver
from dnmf._run.init import Start
from dnmf._run.results import Outcome
from dnmf._run.sample.fitting import SampleFit, smoothed
from dnmf._run.sample.memory import sample_fits
from dnmf._run.sample.observed import ObservedFit
from dnmf._run.sample.size import SampleSize
from dnmf._run.sample.start import SampleStart
from dnmf._run.settings import Settings
from dnmf._types import Json

log = logging.getLogger("dnmf")

_SAMPLES_IN_THE_POOL = 8
_FULL_ITERATIONS = 4  # after samples, whose medians lack the rare columns
_ROOMS = 6  # in the memory limit: one is for the starts' components, and one for their cosines
_IN_A_TASK = 6  # starts on all of a small V, whose stacked factors should stay in the cache
_SLAB_BYTES = 32 << 20


def _cosine_bytes(starts: int, rank: int) -> int:
    return 8 * (starts * rank) ** 2


class ConsensusDriver(Driver):
    checkpoint_kind = FinishedStarts
    checkpoints: FinishedStarts | None = None

    @staticmethod
    def choose_start(
        init: Any, V: Source, size: SampleSize, settings: Settings, execution: Execution
    ) -> Start:
        if not (init is None or (isinstance(init, str) and init in ("sample", "random"))):
            raise InputError('The starts of a consensus must differ: init is "sample" or "random".')
        if settings.fixes_all(size.r):
            raise InputError("fixed leaves no component for a consensus. Raise r, or use fit.")
        obstacle = "fixed on a wide V" if settings.fixed is not None and size.side == "H" else ""
        if init == "sample" and obstacle:
            raise InputError(f'init="sample" cannot serve {obstacle}. Use "random".')
        pool = partial(SampleStart, settings=settings, execution=execution)
        if init == "sample" or (init is None and size.is_large and not obstacle):
            return Start("sample", pool(replace(size, multiple=_SAMPLES_IN_THE_POOL)))
        whole = replace(size, multiple=np.inf)
        if whole.budget >= whole.total and not settings.weights:
            return replace(batches.RANDOM, aside=pool(whole))
        return replace(batches.RANDOM, aside=pool(size) if settings.ridge is None else None)

    @staticmethod
    def demands(settings: Settings, start: Start, ranks: list[int], *given: Any) -> list[Demand]:
        each = batches.demands(settings, ranks[0], *given)
        if not start.sample:
            return each
        held = start.sample.size.nbytes + 2 * start.sample.size.memory // _ROOMS
        each = each[-1:] if start.name == "sample" else each
        return [replace(start.demand(demand), start_bytes=held) for demand in each]

    @staticmethod
    def rest_fits(size: SampleSize, settings: Settings, init: Any, n_init: int, limit: int) -> bool:
        rank = replace(size, memory=0).start_rank  # the most that it can be
        return _cosine_bytes(n_init, rank) <= usable(limit) // _ROOMS and sample_fits(
            size, settings, limit
        )

    def report_to(self, show: FitProgress, callback: Callable[[Record], object] | None) -> None:
        self.show, self._callback = show, callback
        self._batches: list[Batch] = list(self.checkpoints.restored if self.checkpoints else ())

    @property
    def _starts(self) -> list[Json]:
        return [each for batch in self._batches for each in batch.starts]

    @property
    def _free(self) -> int:
        return self.call.problems[0].r - self.call.problems[0].fixed_count

    @property
    def _spared_rank(self) -> int:
        """A start's rank if it has spare components, and else 0."""
        batch = self._batches[0]
        return batch.components.shape[0] // len(batch.starts) - self._free

    @cached_property
    def _room(self) -> int:
        return usable(memory_budget(self.execution.memory_limit)) // _ROOMS

    def _progress(self) -> str:
        return f"{len(self._starts)} starts"

    def _attempt(self) -> Outcome:
        side, begun, medians, stability, cosines = self._consensus
        state = self._closed(self._solved(begun, side))
        self.V.matrix.check_unchanged()
        fixed, groups = self.call.problems[0].fixed_count, self._groups_of(state, medians, side)
        self.extras = {
            "stability": [1.0] * fixed + stability[groups].tolist(),
            "starts": len(self._starts),
        }
        shown = np.arange(len(cosines)).reshape(self._free, -1)[groups].ravel()
        self.cosines = cosines[np.ix_(shown, shown)]
        reason = "converged"
        if len(self._starts) < len(self.call.problems):
            reason = "max_time"
        elif 2 * sum(each["converged"] for each in self._starts) < len(self._starts):
            reason = "max_iter"
        record = Record(1, self.clock(), state.objective, self.runs[0].problem.error_of(state))
        history = (*state.history, replace(record, iteration=state.iteration + 1))
        state = replace(state, history=history, converged=reason != "max_time")
        self.extras["converged"] = reason == "converged"
        return self._deliver(state, reason, self.output)

    def _groups_of(self, state: State, medians: NDArray, side: Side) -> NDArray:
        """From which each free component stems. Where some were merged, cosines tell."""
        problem, columns = self.call.problems[0], self._batches[0].columns
        if columns is None:
            return np.array(state.order[problem.fixed_count :]) - problem.fixed_count
        return match(cosines_between(self.engine.fetch(getattr(state, side))[columns], medians))

    @cached_property
    def _consensus(self) -> tuple[Side, NDArray, NDArray, NDArray, NDArray]:
        """The side, its medians with and without spare components, and the latter's stability and
        cosines. Only this much is kept, so that V's blocks can have the starts' memory.
        """
        problems, sample = self.call.problems, self.call.start.sample
        rank = sample.size.start_rank if sample else problems[0].r
        if (needed := _cosine_bytes(len(problems), rank)) > self._room:
            raise MemoryLimitError(
                f"Comparing the starts takes {size(needed)}, and memory_limit leaves "
                f"{size(self._room)} for it.",
                "or lower n_init",
            )
        side = self._fit_starts()
        rank = self._spared_rank
        begun = self._grouped(slice(rank), rank)[1] if rank else None
        groups, medians = self._grouped(slice(rank, None), self._free)
        self._batches = [
            replace(batch, components=np.empty((batch.components.shape[0], 0)))
            for batch in self._batches
        ]
        return (
            side,
            medians if begun is None else begun,
            medians,
            groups.stability(),
            groups.shown(),
        )

    def _grouped(self, rows: slice, rank: int) -> tuple[Groups, NDArray]:
        slabs = partial(self._slabs, rows)
        with parallel_blas():
            groups = Groups.of(slabs, rank)
        return groups, groups.medians(slabs)

    def _fit_starts(self) -> Side:
        """Fit those that are left, and tell which factor they decide."""
        in_memory, done = self._in_memory_starts(), {each["start"] for each in self._starts}
        left = [number for number in range(len(self.call.problems)) if number not in done]
        with closing(self._fitted(left, in_memory)) as fitted:
            for batch in fitted:
                self._keep(batch)
                self.signals.check()
                if self.call.stop.limit_reached(-1, self.clock()) and len(self._starts) > 1:
                    break
        if self.checkpoints:
            self.checkpoints.save([])
        self._batches.sort(key=lambda batch: batch.starts[0]["start"])
        return in_memory.side if in_memory else "H"

    def _in_memory_starts(self) -> InMemoryStarts | None:
        if not (sample := self.call.start.sample):
            return None
        pool, settings = sample.take(self.engine), self.call.settings
        if self.call.needs_ridge:
            own = pool.within(min(sample.size.wanted, sample.size.budget))
            fit = ObservedFit(
                own, sample.size, settings, self.execution, self.clock, self.engine.check
            )
            known = [each["ridge"] for each in self._starts]
            self._take_ridge(
                known[0] if known else fit.ridge(self.call.problems[0].V, sample.size.r)
            )
        is_sampled = self.call.start.name == "sample"
        if not is_sampled and (pool.threshold or settings.weights):
            return None
        settings = replace(settings, ridge=self.call.problems[0].ridge)
        r, columns = self._rank_and_columns(pool, sample.size) if is_sampled else (None, None)
        if columns is not None:
            pool = replace(pool, lines=pool.lines[:, columns])
        return InMemoryStarts(pool, sample.size, settings, is_sampled, r or sample.size.r, columns)

    def _rank_and_columns(self, pool: Sample, size: SampleSize) -> tuple[int, NDArray | None]:
        """As in `fit`, starts on text leave out its rare columns, and have spare components."""
        settings = self.call.settings
        if self._batches:  # another memory limit would choose others
            return self._spared_rank or size.r, self._batches[0].columns
        if not (size.is_like_text and settings.has_gram_form and settings.fixed is None):
            return size.r, None
        size = replace(size, multiple=1)
        own = pool.within(size.budget)
        fit = SampleFit(own, size, settings, self.execution, self.clock, self.engine.check)
        kept = fit.telling_columns(size.start_rank, (settings.seed, 0))
        return size.start_rank, np.flatnonzero(kept)

    def _fitted(self, numbers: list[int], in_memory: InMemoryStarts | None) -> Any:
        def cut(size: int) -> list[list[int]]:
            return [numbers[first : first + size] for first in range(0, len(numbers), size)]

        if in_memory is None:
            for part in cut(self.engine.plan.demand.batch_size):
                problems = [self.call.problems[number] for number in part]
                yield batches.fit_batch(self.engine, problems, self.call.stop, problems[0].r)
        else:
            size = 1 if in_memory.is_sampled else _IN_A_TASK
            yield from self.engine.map(in_memory, cut(size), in_memory.at_once)

    def _keep(self, batch: Batch) -> None:
        """In memory if all starts fit there, and in the output if there is one."""
        nbytes = batch.components[...].nbytes / len(batch.starts)
        fits = nbytes * len(self.call.problems) <= self._room
        if self.checkpoints:
            with self.signals.saving():
                written = self.checkpoints.add(batch)
                self.checkpoints.save_if_due([])
            batch = batch if fits else written
        elif not fits:
            batch = stored(batch, self.engine.scratch())
        before = len(self._starts)
        self._batches.append(batch)
        for count, each in enumerate(batch.starts, before + 1):
            record = Record(count, self.clock(), each["objective"], each["relative_error"])
            for listener in filter(None, (self.show.iteration, self._callback)):
                listener(record)

    def _slabs(self, rows: slice) -> Iterator[NDArray]:
        column_bytes = len(self._starts) * self._free * self.engine.dtype.itemsize
        step = max(min(_SLAB_BYTES, self._room // 4) // column_bytes, 64)
        for first in range(0, self._batches[0].components.shape[1], step):
            self.signals.check()
            yield np.vstack([each.components[rows, first : first + step] for each in self._batches])

    def _solved(self, medians: NDArray, side: Side) -> State:
        run, is_sampled = self.runs[0], self.call.start.name == "sample"
        problem = run.problem
        sample, columns = self.call.start.sample, self._batches[0].columns
        known = medians.astype(self.engine.dtype)
        if sample and columns is not None:
            known = np.zeros((sample.size.shape[1], medians.shape[1]), self.engine.dtype)
            known[columns] = medians
        if is_sampled and problem.solver.is_multiplicative:
            known = smoothed(known)
        known = known if problem.fixed is None else np.hstack([problem.fixed, known])
        begin: Begin = partial(
            starts.from_components,
            components=known,
            accuracy="rough" if is_sampled else "best",
            side=side,
        )
        if sample and columns is not None:
            begin = partial(first_pass.from_sample, guide=sample, known=known)
        full = replace(run, stop=Stop("progress", 0, _FULL_ITERATIONS * is_sampled), state=None)
        state = self.engine.run(full.descend(begin))
        state = self.engine.run(problem.method.last(problem, state))
        return self.engine.run(settle(problem, state)) if is_sampled else state
