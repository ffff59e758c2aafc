"""A consensus, from its checked arguments to its result.

The starts are fitted, their components are grouped, and the medians are fitted to all of V.
"""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import MemoryLimitError
from dnmf._factors import Side
from dnmf._fitting.consensus.agreement import Agreement, FinishedStarts
from dnmf._fitting.consensus.batches import (
    BatchCheckpoints,
    BatchOfStarts,
    InMemoryStarts,
    batched,
    fit_batch,
    write_batch,
)
from dnmf._fitting.consensus.planning import (
    batch_demands,
    choose_consensus_start,
    cosine_bytes,
    room_for_starts,
    starts_have_room_under,
    with_pool,
)
from dnmf._fitting.driver import (
    Call,
    Driver,
    run_at_checkpoint_commits,
    warn_if_all_zero,
    warn_of_limit,
)
from dnmf._loop.closing import with_best_w
from dnmf._loop.problem import Accuracy
from dnmf._loop.run import Begin, Run
from dnmf._loop.state import Record, State
from dnmf._loop.stopping import Stop
from dnmf._results.components import cosines_between, match
from dnmf._results.record import Factorization
from dnmf._seeds import Seed
from dnmf._session.inputs import open_inputs
from dnmf._session.model import check_rank
from dnmf._session.session import open_session
from dnmf._starts.given import from_components
from dnmf._starts.sample.drawing import Sample
from dnmf._starts.sample.first_pass import from_sample
from dnmf._starts.sample.fitting import SampleContext, smoothed
from dnmf._starts.sample.plain_fitting import PlainSampleFit
from dnmf._starts.sample.start import fit_for
from dnmf._starts.start import Start
from dnmf._store.outputs import Output
from dnmf._types import Json
from dnmf._workers.maps import Threads
from dnmf._workers.phases import phase
from dnmf._workers.progress import Show, progress_of
from dnmf._workers.resources import memory_budget, size, thread_count

_ITERATIONS_ON_V = 4  # after samples, whose medians lack the rare columns
_STARTS_IN_A_TASK = 6  # on all of a small V, whose stacked factors should stay in the cache


def run_consensus(call: Call) -> Factorization:
    result = run_at_checkpoint_commits(_open_and_fit, call)
    warn_if_all_zero(result)
    if result.stop_reason == "max_iter":
        advice = "Raise max_iter to fit them again; with the same output, pass overwrite=True too."
        warn_of_limit(result, "in most starts", advice)
    elif result.stop_reason == "max_time":
        warn_of_limit(result, f"after {result.starts} starts", "Raise max_time to go on.")
    return result


def _open_and_fit(call: Call) -> Factorization:
    r, resources = call.r, call.resources
    with open_inputs(call.inputs, call.model, r, resources) as (V, model):
        if not model.fixes_all(r):
            check_rank(r, V.shape)
        start = choose_consensus_start(call.init, V, r, model, call.stop, resources)
        demands = batch_demands(model, r, resources.inner_solves, call.output.store is not None)
        start_has_room = partial(starts_have_room_under, V, r, call.n_init, model)
        with open_session(
            V, model, resources, with_pool(demands, start), call.signals.check, start_has_room
        ) as session:
            return ConsensusDriver(call, session, start).run()


class ConsensusDriver(Driver):
    """Takes a consensus to its result. `runs` only hold the starts' problems; batches fit them."""

    checkpoints: BatchCheckpoints | None
    _agreement: Agreement | None = None

    def _settings(self, start: Start, stop: Stop) -> Json:
        return super()._settings(start, stop) | {"consensus": True, "max_iter": stop.max_iter}

    def _open_checkpoints(self, store: Output) -> BatchCheckpoints:
        identity = self._identity(self.start, self.stop)
        return BatchCheckpoints(store, self.engine, identity, self.output.checkpoint_every)

    def _progress_bar(self) -> AbstractContextManager[Show]:
        return progress_of(self.output.progress, "consensus", len(self.runs), "start")

    def _progress_so_far(self) -> str:
        return f"{len(self._finished.figures)} starts"

    @cached_property
    def _finished(self) -> FinishedStarts:
        restored = self.checkpoints.restored if self.checkpoints else []
        return FinishedStarts(self.problem.r - self.problem.fixed_count, list(restored))

    @cached_property
    def _room(self) -> int:
        return room_for_starts(memory_budget(self.session.resources.memory_limit))

    def _fit(self) -> Factorization:
        if self._agreement is None:  # after a lost worker, only the fit to V is repeated
            with phase("starts"):
                self._agreement = self._fit_and_compare_starts()
        agreement = self._agreement
        with phase("fit"):
            state = self._closed(self._fitted_to_v(agreement))
        self.session.V.matrix.check_unchanged()

        stop_reason = "converged"
        if len(agreement.figures) < len(self.runs):
            stop_reason = "max_time"
        elif 2 * sum(start["converged"] for start in agreement.figures) < len(agreement.figures):
            stop_reason = "max_iter"
        error = self.problem.error_of(state)
        last = Record(state.iteration + 1, self.clock(), state.objective, error)
        state = replace(state, history=(*state.history, last))

        groups = self._group_of_each_component(state, agreement)
        shown = np.arange(len(agreement.cosines)).reshape(len(groups), -1)[groups].ravel()
        result = replace(
            self._described(state, stop_reason),
            converged=stop_reason == "converged",
            stability=np.append(np.ones(self.problem.fixed_count), agreement.stability[groups]),
            starts=len(agreement.figures),
            cosines=agreement.cosines[np.ix_(shown, shown)],
        )
        return self._deliver(state, result, can_go_on=stop_reason == "max_time")

    def _fit_and_compare_starts(self) -> Agreement:
        """Fit the starts that are left, and compare all."""
        sample = self.start.sampler
        needed = cosine_bytes(len(self.runs), sample.size.start_rank if sample else self.problem.r)
        if needed > self._room:
            raise MemoryLimitError(
                f"Comparing the starts takes {size(needed)}, and memory_limit leaves "
                f"{size(self._room)} for it.",
                "or lower n_init",
            )
        side = self._fit_starts()
        agreement = self._finished.compare(side, self.engine.dtype, self._room, self.signals.check)
        self._finished.drop_components()
        return agreement

    def _fit_starts(self) -> Side:
        """Fit the starts that no checkpoint holds, and tell which factor they decide."""
        in_memory = self._in_memory_starts()
        done = {start["start"] for start in self._finished.figures}
        left = [number for number in range(len(self.runs)) if number not in done]
        with closing(self._batches(left, in_memory)) as batches:
            for batch in batches:
                self._keep(batch)
                self.signals.check()
                max_time = self.stop.max_time
                is_late = max_time is not None and self.clock() >= max_time
                if is_late and len(self._finished.figures) > 1:
                    break
        if self.checkpoints:
            self.checkpoints.save([])
        return in_memory.side if in_memory else "H"

    def _in_memory_starts(self) -> InMemoryStarts | None:
        """Take the pool of rows, and choose the ridge. None if the starts need V itself."""
        sample = self.start.sampler
        if sample is None:
            return None
        model = self.session.model
        pool = sample.take(self.engine)
        context = sample.context(self.engine, self.clock)
        if model.needs_ridge(self.survey):
            self._use_ridge(self._ridge(pool, context))
        is_sampled = self.start.begins_from_sample
        is_all_of_v = not pool.threshold and not model.weights
        if not is_sampled and not is_all_of_v:
            return None

        r = self.problem.r
        columns = None
        if is_sampled:
            r, columns = self._rank_and_columns(pool, context)
        if columns is not None:
            pool = replace(pool, lines=pool.lines[:, columns])
        model = replace(model, ridge=self.problem.ridge)
        return InMemoryStarts(pool, sample.size, model, self.stop, is_sampled, r, columns)

    def _ridge(self, pool: Sample, context: SampleContext) -> float:
        if self._finished.batches:  # another sample might not choose theirs again
            return self._finished.figures[0]["ridge"]
        size = context.size
        fit = fit_for(pool.within(min(size.wanted_cost, size.budget_cost)), context)
        return fit.ridge(self.survey, size.r)

    def _rank_and_columns(self, pool: Sample, context: SampleContext) -> tuple[int, NDArray | None]:
        """The rank and the columns of sampled starts.

        As in `fit`, starts on text leave out its rare columns, and have spare components.
        """
        model = self.session.model
        size = replace(context.size, multiple=1)
        if self._finished.batches:  # another memory limit would choose others
            return self._finished.rank_with_spares or size.r, self._finished.batches[0].columns
        if not (size.is_like_text and model.has_gram_form and model.fixed is None):
            return size.r, None
        fit = PlainSampleFit(pool.within(size.budget_cost), replace(context, size=size))
        kept = fit.informative_columns(size.start_rank, Seed(model.seed))
        return size.start_rank, np.flatnonzero(kept)

    def _batches(
        self, numbers: list[int], in_memory: InMemoryStarts | None
    ) -> Generator[BatchOfStarts, None, None]:
        """Fit the starts with these numbers, and give each batch as it ends."""
        if in_memory is None:
            for part in batched(self.engine.plan.demand.batch_size, numbers):
                problems = [self.runs[number].problem for number in part]
                yield fit_batch(self.engine, problems, self.stop, self.problem.r)
        else:
            parts = batched(1 if in_memory.is_sampled else _STARTS_IN_A_TASK, numbers)
            yield from self._side_by_side(in_memory, parts)

    def _side_by_side(
        self, starts: InMemoryStarts, parts: list[list[int]]
    ) -> Iterator[BatchOfStarts]:
        """Give each part a core of its own. Small fits gain more so than by sharing every pass."""
        if connection := self.engine.connection:
            # Each worker is sent the pool once, and then only the numbers of starts.
            from dnmf._workers.cluster import Cluster

            with connection.asking_for(len(parts)):
                yield from Cluster(connection, starts.at_once).map(starts, parts, name="starts")
            return
        cores = self.session.resources.threads or thread_count()
        at_once = max(min(starts.at_once, cores, len(parts)), 1)
        with Threads(at_once, self.signals.check) as threads:
            fit = partial(starts, threads=cores // at_once, check=threads.check_for_parts())
            yield from threads.map(fit, parts)

    def _keep(self, batch: BatchOfStarts) -> None:
        """Keep a batch in the output if there is one, and in memory if all starts fit there."""
        component_bytes = batch.components[...].nbytes / len(batch.starts)
        all_fit = component_bytes * len(self.runs) <= self._room
        if self.checkpoints:
            with self.signals.saving():
                written = self.checkpoints.add(batch)
                self.checkpoints.save_if_due([])
            batch = batch if all_fit else written
        elif not all_fit:
            batch = write_batch(batch, self.engine.scratch())
        before = len(self._finished.figures)
        self._finished.batches.append(batch)
        for count, start in enumerate(batch.starts, before + 1):
            self._report(Record(count, self.clock(), start["objective"], start["relative_error"]))

    def _fitted_to_v(self, agreement: Agreement) -> State:
        """Solve the other factor for the medians. Medians of samples are refined on V first."""
        problem = self.problem
        sample = self.start.sampler
        is_sampled = self.start.begins_from_sample
        known = agreement.medians_with_spares.astype(self.engine.dtype)
        if sample and agreement.columns is not None:
            narrow = known
            known = np.zeros((sample.size.shape[1], narrow.shape[1]), narrow.dtype)
            known[agreement.columns] = narrow
        if is_sampled and problem.solver.is_multiplicative:
            known = smoothed(known)
        if problem.fixed is not None:
            known = np.hstack([problem.fixed, known])

        begin: Begin
        if sample and agreement.columns is not None:
            begin = partial(from_sample, reviser=sample, known=known)
        else:
            accuracy: Accuracy = "rough" if is_sampled else "best"
            begin = partial(
                from_components, components=known, accuracy=accuracy, side=agreement.side
            )
        stop = Stop("progress", tol=0, max_iter=_ITERATIONS_ON_V if is_sampled else 0)
        state = self.engine.run(Run(problem, stop, self.clock).descend(begin))
        state = self.engine.run(problem.method.last(problem, state))
        return self.engine.run(with_best_w(problem, state)) if is_sampled else state

    def _group_of_each_component(self, state: State, agreement: Agreement) -> NDArray:
        """The group from which each free component stems. Where some were merged, cosines tell."""
        fixed = self.problem.fixed_count
        if agreement.columns is None:
            return np.array(state.order[fixed:]) - fixed
        components = self.engine.fetch(getattr(state, agreement.side))[agreement.columns]
        return match(cosines_between(components, agreement.medians))
