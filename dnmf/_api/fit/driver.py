"""A fit, from its checked arguments to its result."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from dnmf._api.assembly import assemble
from dnmf._api.outcome_warnings import warn_if_all_zero, warn_of_limit
from dnmf._api.result import Result
from dnmf._display.progress import Show, progress_of
from dnmf._engine.resources import Resources
from dnmf._loop.run import Clock
from dnmf._loop.state import Record, State
from dnmf._loop.stopping import Stop
from dnmf._run.checkpoints import Checkpoints
from dnmf._run.commits import on_its_commits
from dnmf._run.driver import Driver
from dnmf._run.ids import EarlierComponents
from dnmf._run.options import OutputOptions
from dnmf._run.results import Outcome, deliver
from dnmf._run.signals import Interruption
from dnmf._session.arguments import check_rank
from dnmf._session.components import HasComponents
from dnmf._session.inputs import Inputs, open_inputs
from dnmf._session.model import Model
from dnmf._session.session import Session, open_session
from dnmf._starts.choosing import AsInScikitLearn, choose_start, start_fits, svd_start_name
from dnmf._starts.start import SAMPLED_STARTS, Start
from dnmf._store.outputs import Output
from dnmf._types import Json


def run_fit(
    *,
    inputs: Inputs,
    r: int,
    n_init: int,
    init: Any,
    model: Model,
    stop: Stop,
    resources: Resources,
    output: OutputOptions,
) -> Result:
    clock = Clock()
    signals = Interruption()
    given_model = model

    def call(inputs: Inputs, output: OutputOptions) -> Result:
        with open_inputs(inputs, given_model, r, resources) as (V, model):
            if not isinstance(init, AsInScikitLearn) and not model.fixes_all(r):
                check_rank(r, V.shape)
            start = choose_start(init, V, r, model, stop, resources)
            of_runs = model.demand_of_a_fit(
                r, n_init, stop, resources.inner_solves, output.store is not None
            )
            rest_fits = partial(start_fits, init, V, r, model, stop)
            with open_session(
                V, model, resources, [start.demand(of_runs)], signals.check, rest_fits
            ) as session:
                driver = FitDriver(session, r, n_init, start, stop, output, clock, signals, init)
                return driver.run(assemble)

    result = on_its_commits(call, inputs, output, {"r": r, **model.describe(stop)})
    warn_if_all_zero(result)
    if not result.converged:
        advice = f"Raise {result.stop_reason} to go on."
        warn_of_limit(result, f"after {result.n_iter} iterations", advice)
    return result


class FitDriver(Driver):
    """Advances all runs together, so that they share their passes, and keeps the best."""

    def __init__(
        self,
        session: Session,
        r: int,
        n_init: int,
        start: Start,
        stop: Stop,
        output: OutputOptions,
        clock: Clock,
        signals: Interruption,
        init: Any,
    ) -> None:
        super().__init__(session, r, n_init, start, start.stop(stop), output, clock, signals)
        self._given_stop = stop
        self._chose_start = init is None  # rather than the user
        self._earlier = None
        if isinstance(init, HasComponents):
            self._earlier = EarlierComponents.of(init, start.arrays[0])
        self._needs_ridge = session.model.needs_ridge(self.survey)
        self._reported: int | None = None  # the latest iteration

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

    def _fit(self) -> Outcome:
        if self._reported is None:
            self._reported = self._latest_iteration()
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
        best = self._closed(best, solves_w_again and best.iteration > 0)
        V = self.V
        V.matrix.check_unchanged()
        limit = self.stop.limit_reached(best.iteration, best.seconds)
        summary = self._summary(best, "converged" if best.converged else str(limit))
        return deliver(
            self.engine, V, best, summary, self.output.store, can_go_on=not best.converged
        )

    def _inherited_ids(self, state: State) -> Json:
        if self._earlier is None:
            return {}
        return self._earlier.passed_on(
            self.engine.fetch(state.H), self.problem.loss.is_least_squares
        )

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
