"""What `fit` and `consensus` share: taking over the output, surviving interrupts, delivering."""

import logging
import signal
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from dnmf._errors import (
    ClusterError,
    ConvergenceWarning,
    InputError,
    Interrupted,
    OtherRunError,
    warn,
)
from dnmf._fitting.checkpoints import Checkpoints
from dnmf._fitting.delivery import OutputOptions, deliver, describe, describe_ridge
from dnmf._inputs.readers import at_commits
from dnmf._loop.closing import close, with_best_w
from dnmf._loop.problem import Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import Record, State
from dnmf._loop.stopping import Stop
from dnmf._matrix.alignment import same_names
from dnmf._matrix.source import Source
from dnmf._results.components import with_known_ids
from dnmf._results.presentation import Presentation
from dnmf._results.record import (
    Factorization,
    read_result,
    with_rows_loaded,
    with_rows_on_first_use,
)
from dnmf._session.inputs import Inputs
from dnmf._session.model import Model
from dnmf._session.recovery import with_recovery
from dnmf._session.session import Session
from dnmf._session.surveying import warn_of_dominant_lines, warn_of_empty_lines
from dnmf._starts.start import Start
from dnmf._store.labels import Labels, loaded_axis
from dnmf._store.lazy import for_the_user
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._types import Json
from dnmf._workers.phases import phase
from dnmf._workers.progress import FitProgress, Show
from dnmf._workers.resources import Resources
from dnmf._workers.signals import Interruption

log = logging.getLogger("dnmf")

_DECISIVE = ("r", "solver", "seed", "penalty", "loss", "missing", "seed_terms")


@dataclass(frozen=True)
class Call:
    """The checked arguments of `fit`, `hierarchy` or `consensus`. Its clock is running."""

    inputs: Inputs
    r: int
    n_init: int
    init: Any
    model: Model
    stop: Stop
    resources: Resources
    output: OutputOptions
    upper_ranks: tuple[int, ...] = ()  # of a tree, from the top
    clock: Clock = field(default_factory=Clock)
    signals: Interruption = field(default_factory=Interruption)


class Driver(ABC):
    """Takes one call from an open session to its result. A subclass does the fitting itself."""

    show: FitProgress  # from `run` on

    def __init__(self, call: Call, session: Session, start: Start) -> None:
        """Survey V, which is the first pass over it, and set up a run for each start."""
        self.session = session
        self.engine = session.engine
        self.start = start
        self.output = call.output
        self.clock = call.clock
        self.signals = call.signals
        self.checkpoints: Checkpoints | None = None
        needs_digest = call.output.store is not None or session.V.origin is not None
        with phase("survey"):
            survey = partial(session.survey, digest=needs_digest, sampler=start.sampler)
            self.survey = with_recovery(self.engine, [], survey)
        warn_of_empty_lines(self.survey)
        warn_of_dominant_lines(session.V, self.survey)
        problems = [session.model.problem(self.survey, call.r, k) for k in range(call.n_init)]
        self.runs = [Run(problem, call.stop, call.clock) for problem in problems]

    @abstractmethod
    def _open_checkpoints(self, store: Output) -> Checkpoints:
        """The checkpoints of this call in its output."""

    @abstractmethod
    def _progress_bar(self) -> AbstractContextManager[Show]: ...

    @abstractmethod
    def _progress_so_far(self) -> str:
        """Words such as "3 iterations", for the message after an interrupt."""

    @abstractmethod
    def _fit(self) -> Factorization:
        """Go on from wherever the runs are. It is called again if a worker's rows are lost."""

    @property
    def problem(self) -> Problem:
        """The first run's problem. The others differ only in their seed."""
        return self.runs[0].problem

    @property
    def stop(self) -> Stop:
        return self.runs[0].stop

    @property
    def V(self) -> Source:
        """The fitted matrix, with the digest by which its result will know it again.

        A digest that has weights in it could not be made again from V alone.
        """
        V = self.session.V
        if V.origin is None or self.session.model.weights:
            return V
        return replace(V, origin=replace(V.origin, digest=self.survey.digest))

    def run(self) -> Factorization:
        """Fit, or resume, or find the finished result in the output."""
        store = self.output.store
        with ExitStack() as stack:
            if store:
                stack.enter_context(store.locked())
                if finished := self._take_over(store):
                    return finished
            followed = "relative_error" if self.problem.loss.is_least_squares else "objective"
            self.show = FitProgress(stack.enter_context(self._progress_bar()), followed)
            with self.signals.deferred(terminate=store is not None):
                return self._fit_keeping_progress()

    def _settings(self, start: Start, stop: Stop) -> Json:
        """The settings that decide the iterates."""
        return {
            "r": self.problem.r,
            **self.session.model.describe(stop),
            "init": start.digest if self.output.store else start.name,
            "n_init": len(self.runs),
            "dtype": self.engine.dtype.name,
        }

    def _identity(self, start: Start, stop: Stop) -> Json:
        """What a stored run must agree on to be this call's."""
        n, m = self.survey.shape
        return {"V": f"{n}x{m}:{self.survey.digest:016x}", **self._settings(start, stop)}

    def _take_over(self, store: Output) -> Factorization | None:
        """Claim the output and restore its checkpoint, or give this call's finished result."""
        self.checkpoints = self._open_checkpoints(store)
        if self.checkpoints.has_finished(self.stop, self.output.overwrite):
            try:
                return self._stored_result(store.location)
            except InputError as error:
                if not self.output.overwrite:
                    advice = "To fit again and replace it, pass overwrite=True (--overwrite)."
                    raise OtherRunError(f"{error} {advice}") from None
        store.commits = self.session.V.commits
        self.session.claim(store)
        with_recovery(self.engine, [], self._restore)
        self.clock.add(max(run.state.seconds if run.state else 0 for run in self.runs))
        return None

    def _restore(self) -> None:
        if self.checkpoints:
            self.checkpoints.restore(self.runs)

    def _stored_result(self, location: Location) -> Factorization:
        V = self.V
        result = read_result(location, self.session.resources.memory_limit, leaves_rows=True)
        result = replace(result, origin=V.origin or result.origin)
        for names in ("row_names", "column_names"):
            if getattr(result, names) is None:  # an earlier release may not have found them
                result = replace(result, **{names: for_the_user(getattr(V, names))})
            elif not same_names(getattr(result, names), getattr(V, names), self.session.crew):
                raise InputError(f"{location} holds this fit with other {names.replace('_', ' ')}.")
        log.info("%s holds the finished result of this call.", location)
        if any(V.labels) and list(map(_about, V.labels)) != list(map(_about, result.labels)):
            result = replace(result, labels=(loaded_axis(None, V.labels[0])[1], V.labels[1]))
        is_left = self.engine.connection is not None and self.engine.plan.home != "client"
        return with_rows_on_first_use(result) if is_left else with_rows_loaded(result)

    def _report(self, record: Record) -> None:
        self.show.iteration(record)
        if self.output.callback:
            self.output.callback(record)

    def _use_ridge(self, ridge: float) -> None:
        log.info("The ridge is %g for each observed entry, as held-out ones favour.", ridge)
        for run in self.runs:
            run.problem = replace(run.problem, ridge=ridge)

    def _closed(self, state: State, solves_w_again: bool = False) -> State:
        """The final factors with their figures, where no worker can take them away."""
        engine = self.engine
        while True:
            rebuilds = engine.rebuilds
            closed = engine.run(with_best_w(self.problem, state)) if solves_w_again else state
            closed = engine.run(close(self.problem, closed, not self.start.keeps_order))
            closed = replace(closed, W=engine.secured(closed.W), H=engine.secured(closed.H))
            # Rows that were solved again meanwhile are not those that were measured.
            if engine.rebuilds == rebuilds:
                return closed

    def _described(self, state: State, stop_reason: str) -> Factorization:
        """The result that this state comes to, still without its factors."""
        settings = self._settings(self.start, self.stop)
        settings |= {"max_iter": self.stop.max_iter, "max_time": self.stop.max_time}
        if settings["init"] == "race" and not self.start.is_raced:
            settings["init"] = "sample"
        if "ridge" in settings:
            settings |= describe_ridge(self.problem)
        result = describe(self.engine, self.V, state, self.problem, stop_reason, settings)
        if self.checkpoints:
            result = replace(result, passes=self.checkpoints.earlier_passes + self.engine.passes)
        result = self._with_inherited_ids(result, state)
        model = self.session.model
        result = with_known_ids(result, *model.fixed_ids) if model.fixed_ids else result
        seeds = dict(zip(result.ids.tolist(), model.seed_terms, strict=False))
        return replace(result, presentation=Presentation(seeds=seeds))

    def _with_inherited_ids(self, result: Factorization, state: State) -> Factorization:
        """The result with the ids that its components have from the start."""
        return result

    def _deliver(self, state: State, result: Factorization, can_go_on: bool) -> Factorization:
        """Give the result its factors, and commit it to the output if there is one."""
        store = self.output.store
        with phase("write") if store else nullcontext():
            return deliver(self.engine, state, result, store, self._of_the_run(), can_go_on)

    def _of_the_run(self) -> Json:
        """What a later call will know the stored result by."""
        of_the_run: Json = {}
        if self.output.store:
            of_the_run["identity"] = self._identity(self.start, self.stop)
        if commits := self.session.V.commits:
            of_the_run["commits"] = commits
        return of_the_run

    def _fit_keeping_progress(self) -> Factorization:
        try:
            result = with_recovery(self.engine, self.runs, self._fit, self._restore)
        except KeyboardInterrupt as interrupt:
            number = getattr(interrupt, "signal", signal.SIGINT)
            raise self._keep_progress(number) from None
        except Exception:
            self._try_to_save()
            raise
        if self.signals.received:  # too late for the fit, but the caller is meant to stop too
            message = "Interrupted as the fit finished. Its result is sys.last_value.result."
            raise _exception_for(self.signals.received, message, result)
        return result

    def _try_to_save(self) -> None:
        if self.checkpoints is None:
            return
        try:
            with self.signals.saving():
                self.checkpoints.save(self.runs)
        except (OSError, InputError) as error:
            log.warning("No new checkpoint could be written: %s", error)

    def _keep_progress(self, number: int) -> BaseException:
        """Keep an interrupted call's progress, and give the exception that says where it is."""
        states = [run.state for run in self.runs if run.state]
        message = f"Interrupted after {self._progress_so_far()}."
        result = None
        if store := self.output.store:
            self._try_to_save()
            message += f" The same call resumes from the last checkpoint in {store.location}."
        elif states:
            try:
                with self.signals.saving():
                    result = self._interrupted_result(states)
                message += " The progress is in this exception's `result`: sys.last_value.result."
            except ClusterError as error:
                message += f" The progress could not be fetched: {error}"
        return _exception_for(number, message, result)

    def _interrupted_result(self, states: list[State]) -> Factorization:
        problem = self.problem
        best = min(states, key=lambda state: state.objective)
        best = self.engine.run(problem.method.last(problem, best))
        by_weight = not self.start.keeps_order
        best = self.engine.run(close(problem, best, by_weight, with_gradient=False))
        best = replace(best, gradient=None)
        return self._deliver(best, self._described(best, "interrupted"), can_go_on=True)


def _about(labels: Labels | None) -> Json | None:
    return labels and labels.about  # type: ignore[return-value]


def _exception_for(number: int, message: str, result: Factorization | None) -> BaseException:
    """The exception with which a call ends after this signal."""
    if number == signal.SIGTERM:
        log.warning("%s", message)
        return SystemExit(128 + number)
    return Interrupted(message, number, result)


def run_at_checkpoint_commits(run: Callable[[Call], Factorization], call: Call) -> Factorization:
    """Run the call on a corpus as it was at the output's checkpoint, or else as it is now.

    Only V's digest tells whether the checkpoint is this call's, and that takes a pass. So the call
    is tried on the earlier corpus first, if its settings match. If it is refused there before it
    has claimed the output, it is run again on the latest corpus.
    """
    inputs, output = call.inputs, call.output
    store = output.store
    stored = (store and store.run) or {}
    if store and stored.get("commits") and stored["checkpoints"]:
        identity = stored["identity"]
        settings = {"r": call.r, **call.model.describe(call.stop)}
        has_result = bool(store.result and store.result.get("identity") == identity)
        is_alike = all(identity.get(name) == settings.get(name) for name in _DECISIVE)
        if is_alike and not (has_result and output.overwrite):
            log.info(
                "%s holds a run, which goes on with the corpus as it was then.", store.location
            )
            try:
                earlier = at_commits(inputs.V, stored["commits"], inputs.storage_options)
                inputs, output = replace(inputs, V=earlier), replace(output, overwrite=False)
                return run(replace(call, inputs=inputs, output=output))
            except InputError:
                if store.is_claimed:
                    raise
            log.info("That run is a different fit, so this call reads the corpus as it is now.")
    return run(call)


def warn_if_all_zero(result: Factorization) -> None:
    if result.n_iter and not result.weights.any():
        warn("Every component is zero. Lower the penalty, or change init.")


def warn_of_limit(result: Factorization, when: str, advice: str) -> None:
    warn(
        f"The fit stopped at {result.stop_reason} {when}, before its stopping rule was met. "
        + advice,
        ConvergenceWarning,
    )
