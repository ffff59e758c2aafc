"""A fit, from its checked arguments to its result."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

from dnmf._engine.memory import Capacity
from dnmf._engine.opening import find_capacity
from dnmf._engine.plan import Plan, advising_a_limit, make_plan
from dnmf._fitting.checkpoints import Checkpoints
from dnmf._fitting.driver import (
    Call,
    Driver,
    run_at_checkpoint_commits,
    warn_if_all_zero,
    warn_of_limit,
)
from dnmf._loop.state import Record, State
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._results.components import (
    inherited_ids,
    with_ids,
    with_ids_of_seeds,
    with_inherited_edits,
)
from dnmf._results.edits import Edits
from dnmf._results.record import Factorization
from dnmf._results.views import at_level
from dnmf._session.inputs import open_inputs
from dnmf._session.model import Model, check_rank, check_stop
from dnmf._session.session import Session, open_session
from dnmf._starts.sample.size import SampleSize, size_for_a_fit
from dnmf._starts.start import (
    SAMPLED_STARTS,
    AsInScikitLearn,
    Start,
    choose_start,
    start_has_room_under,
    svd_start_name,
)
from dnmf._store.outputs import Output
from dnmf._topics.flaws import share_of_single_words
from dnmf._types import Json
from dnmf._workers.connection import connect
from dnmf._workers.phases import phase
from dnmf._workers.progress import Show, progress_of
from dnmf._workers.resources import Resources

log = logging.getLogger("dnmf")

_FEW_TOPICS = 4
_TERMS_FOR_A_TOPIC = 10  # with fewer, no weighting would help
_MOST_ENTRIES_TO_JUDGE = 1 << 25  # of H, which the client may have to read for that


def run_fit(call: Call, fit: Callable[[Call], Factorization] | None = None) -> Factorization:
    """Make a flat fit, or some other `fit`, and tell the user what is wrong with its result."""
    result = run_at_checkpoint_commits(fit or open_and_fit, call)
    warn_if_all_zero(result)
    _tell_of_vain_seeds(result)
    tell_of_lost_edits(result.presentation.lost)
    _tell_of_single_words(result, call.model)
    if not result.converged:
        advice = f"Raise {result.stop_reason} to go on."
        warn_of_limit(result, f"after {result.n_iter} iterations", advice)
    return result


def _tell_of_vain_seeds(result: Factorization) -> None:
    top = at_level(result, 0) if result.presentation.seeds else result
    for number in top.seeded_in_vain:
        name = top.presentation.name_of(number)
        log.warning("V has little or nothing on the seeded topic %d, %r.", number, name)


def tell_of_lost_edits(lost: dict[int, str]) -> None:
    for number, name in lost.items():
        called = f", {name!r}," if name else ""
        log.warning("The edited topic %d%s is not in this result.", number, called)


def _tell_of_single_words(result: Factorization, model: Model) -> None:
    r, m = result.H.shape
    is_judged = result.vocabulary and model.loss.is_least_squares and r > _FEW_TOPICS
    if not is_judged or m < _TERMS_FOR_A_TOPIC * r or r * m > _MOST_ENTRIES_TO_JUDGE:
        return
    if (share := share_of_single_words(result.H)) > 0.5:
        remedy = 'Use dnmf.discover, or weighting="topics" in vectorize or prepare.'
        log.warning(
            "%s of the topics are little more than a single word. %s",
            f"{share:.0%}",
            remedy if result.reading_units is None else "Lower r.",
        )


def open_and_fit(call: Call) -> Factorization:
    with (
        open_inputs(call.inputs, call.model, call.r, call.resources) as (V, model),
        open_for_a_fit(call, V, model) as (session, start),
    ):
        return FitDriver(call, session, start).run()


@contextmanager
def open_for_a_fit(call: Call, V: Source, model: Model) -> Iterator[tuple[Session, Start]]:
    """Choose the call's start, and open a session that has room for it."""
    r, stop, resources = call.r, call.stop, call.resources
    if not isinstance(call.init, AsInScikitLearn) and not model.fixes_all(r):
        check_rank(r, V.shape)
    start = choose_start(call.init, V, r, model, stop, resources)
    has_output = call.output.store is not None
    of_runs = model.demand_of_a_fit(r, call.n_init, stop, resources.inner_solves, has_output)
    start_has_room = partial(start_has_room_under, call.init, V, r, model, stop)
    with open_session(
        V, model, resources, [start.demand(of_runs)], call.signals.check, start_has_room
    ) as session:
        yield session, start


class Forecast(NamedTuple):
    """How a default fit with an output would run."""

    start: str
    sample: SampleSize
    plan: Plan
    gram_width: int  # that the model asks for, whether or not the plan has room for it


def forecast(
    V: Source, r: int, model: Model, resources: Resources, capacity: Capacity | None = None
) -> Forecast:
    """Plan a fit without reading V, for this capacity or else that of the resources.

    Raises as the fit would, if it has no room.
    """
    stop = check_stop(model)
    start = choose_start(None, V, r, model, stop, resources)
    of_runs = model.demand_of_a_fit(r, 1, stop, resources.inner_solves, has_output=True)
    demand = start.demand(of_runs)
    if capacity is None:
        with connect(resources) as connection:
            capacity = find_capacity(resources, connection)
    layout = V.matrix.layout
    with advising_a_limit(
        layout, demand, capacity, partial(start_has_room_under, None, V, r, model, stop)
    ):
        plan = make_plan(layout, demand, capacity)
    sample = size_for_a_fit(V.matrix, r, model, resources.memory_limit)
    return Forecast(start.name, sample, plan, demand.gram_width)


class FitDriver(Driver):
    """Advances all runs together, so that they share their passes, and keeps the best."""

    def __init__(self, call: Call, session: Session, start: Start) -> None:
        super().__init__(replace(call, stop=start.stop(call.stop)), session, start)
        self._given_stop = call.stop
        self._chose_start = call.init is None  # rather than the user
        self._earlier = call.init if isinstance(call.init, Factorization) else None
        self._edits = self._earlier.presentation.edits if self._earlier else Edits()
        self._needs_ridge = session.model.needs_ridge(self.survey)
        self._reported: int | None = None  # the latest iteration

    def _settings(self, start: Start, stop: Stop) -> Json:
        """A start with other edits is another start, or a finished run would ignore them."""
        settings = super()._settings(start, stop)
        if self.output.store and self._edits.ids:
            settings["init"] += ":" + hashlib.sha256(ascii(self._edits).encode()).hexdigest()[:8]
        return settings

    def _open_checkpoints(self, store: Output) -> Checkpoints:
        if self._chose_start:
            self._follow_stored_start(store)
        elif self.start.name == "result":
            self._follow_stored_stop(store)
        identity = self._identity(self.start, self.stop)
        return Checkpoints(store, self.engine, identity, self.output.checkpoint_every)

    def _follow_stored_start(self, store: Output) -> None:
        """Another release, or another memory limit, may have chosen another start for this call."""
        identities = [each.get("identity") for each in (store.run, store.result) if each]
        names = svd_start_name(self.problem.solver), *SAMPLED_STARTS
        for identity, name in product(identities, names):
            start = self.start.renamed(name, self._needs_ridge)
            stop = self._given_stop.after(name)
            if self._identity(start, stop) == identity:
                self.start = start
                self.runs = [replace(run, stop=stop) for run in self.runs]
                return

    def _follow_stored_stop(self, store: Output) -> None:
        """V's size decides the default stop after a result, and did not in earlier releases."""
        identities = [each.get("identity") for each in (store.run, store.result) if each]
        for stop in (self._given_stop, self._given_stop.after("sample")):
            if self._identity(self.start, stop) in identities:
                self.runs = [replace(run, stop=stop) for run in self.runs]

    def _progress_bar(self) -> AbstractContextManager[Show]:
        return progress_of(self.output.progress, "fit", self.stop.max_iter, "iteration")

    def _progress_so_far(self) -> str:
        return f"{self._latest_iteration()} iterations"

    def _latest_iteration(self) -> int:
        return max(run.state.iteration if run.state else 0 for run in self.runs)

    def _fit(self) -> Factorization:
        if self._reported is None:
            self._reported = self._latest_iteration()
        with phase("fit"):
            best = self._best_state()
        self.session.V.matrix.check_unchanged()
        limit = self.stop.limit_reached(best.iteration, best.seconds)
        result = self._described(best, "converged" if best.converged else str(limit))
        return self._deliver(best, result, can_go_on=not best.converged)

    def _best_state(self) -> State:
        """Start the runs, take them to their stop, and close the best one."""
        self._prepare_sample()
        begins = self.start.begins([run.problem for run in self.runs])
        descents = []
        for run, begin in zip(self.runs, begins, strict=True):
            descents.append(run.descend(begin, self._report_once))
        states = self.engine.drive(descents, self._before_pass)
        best = min(states, key=lambda state: state.objective)
        del states
        if self.checkpoints and best.iteration and not best.converged:
            self.checkpoints.save(self.runs)  # for a call with a higher limit to go on from

        best = self.engine.run(self.problem.method.last(self.problem, best))
        # scikit-learn's W is that of `transform`. Under other losses the estimator solves it.
        solves_w_again = self.start.as_in_scikit_learn and self.problem.loss.is_least_squares
        return self._closed(best, solves_w_again and best.iteration > 0)

    def _with_inherited_ids(self, result: Factorization, state: State) -> Factorization:
        if self._earlier is None:
            return result
        H = self.engine.lines(state.H)
        is_least_squares = self.problem.loss.is_least_squares
        earlier_ids, next_id = self._earlier.ids.tolist(), self._earlier.lowest_free_id
        ids = inherited_ids(H, self.start.arrays[0], earlier_ids, next_id, is_least_squares)
        seeded = [seeds.name for seeds in self.session.model.seed_terms]
        return with_ids(result, with_ids_of_seeds(ids, seeded, self._earlier), self._earlier)

    def _described(self, state: State, stop_reason: str) -> Factorization:
        result = super()._described(state, stop_reason)
        return with_inherited_edits(result, self._earlier) if self._earlier else result

    def _prepare_sample(self) -> None:
        """Take the sample if a run has yet to begin, and choose the ridge if one is needed."""
        sample = self.start.sampler
        if sample is None:
            return
        begun = [run.state for run in self.runs if run.state]
        if len(begun) < len(self.runs) and (self.start.needs_sample or self._needs_ridge):
            sample.prepare(self.engine, self.clock, self.show.phase)
        if self._needs_ridge:
            # A run that has begun keeps its own, which another sample might not choose again.
            self._use_ridge((begun[0].ridge or 0.0) if begun else sample.ridge(self.survey))

    def _before_pass(self) -> None:
        self.signals.check()
        if self.start.sampler and all(run.state for run in self.runs):
            self.start.sampler.release()
        if self.checkpoints:
            with self.signals.saving():
                self.checkpoints.save_if_due(self.runs)

    def _report_once(self, record: Record) -> None:
        """Report each iteration's number once, for whichever run reaches it first."""
        if record.iteration > (self._reported or 0):
            self._reported = record.iteration
            self._report(record)
