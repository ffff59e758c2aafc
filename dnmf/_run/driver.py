"""One call's runs, from their starts or checkpoints to a result."""

import logging
import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._display.progress import FitProgress
from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution
from dnmf._engine.plan import Demand, usable
from dnmf._errors import ClusterError, InputError, Interrupted, OtherRunError
from dnmf._loop.closing import close, settle
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import Problem, Record, State
from dnmf._loop.stopping import Stop
from dnmf._matrix.alignment import same_names
from dnmf._matrix.source import Source
from dnmf._requests import T
from dnmf._run import results
from dnmf._run.checkpoints import Checkpoints
from dnmf._run.init import (
    NAMED_STARTS,
    SAMPLED_STARTS,
    Start,
    default_start,
    resolve_start,
    svd_start,
)
from dnmf._run.recovery import surviving
from dnmf._run.results import Outcome
from dnmf._run.sample.memory import sample_fits
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings
from dnmf._run.signals import Interruption
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._types import Json

log = logging.getLogger("dnmf")


@dataclass(frozen=True)
class Call:
    """What is to be computed."""

    problems: list[Problem]  # one for each start
    settings: Settings
    start: Start
    chose_start: bool  # rather than the user
    is_consensus: bool = False

    @property
    def stop(self) -> Stop:
        return self._settings.stop

    @property
    def _settings(self) -> Settings:
        return self.settings if self.is_consensus else self.settings.after(self.start.name)

    @property
    def needs_ridge(self) -> bool:
        return self.settings.needs_ridge(self.problems[0].V)

    def describe(self, dtype: np.dtype, is_stored: bool) -> Json:
        return {
            "r": self.problems[0].r,
            **self._settings.describe(),
            "init": self.start.digest() if is_stored else self.start.name,
            "n_init": len(self.problems),
            "dtype": dtype.name,
            **({"consensus": True, "max_iter": self.stop.max_iter} if self.is_consensus else {}),
        }

    def identity(self, dtype: np.dtype) -> Json:
        V = self.problems[0].V
        return {"V": f"{V.shape[0]}x{V.shape[1]}:{V.digest:016x}", **self.describe(dtype, True)}

    def as_stored(self, output: Output, dtype: np.dtype) -> "Call":
        """Another release, or another memory limit, may have chosen another start for it."""
        stored = [each.get("identity") for each in (output.run, output.result) if each]
        names = (svd_start(self.settings.solver), *SAMPLED_STARTS) if self.chose_start else ()
        for identity, name in product(stored, names):
            routine = NAMED_STARTS.get(name, self.start.routine)
            start = Start(name, routine, aside=self.start.sample if self.needs_ridge else None)
            if (call := replace(self, start=start)).identity(dtype) == identity:
                return call
        return self


class Driver:
    output: Output | None = None
    checkpoints: Checkpoints | None = None
    checkpoint_kind = Checkpoints
    show: FitProgress
    cosines: NDArray | None = None
    choose_start = staticmethod(resolve_start)

    @staticmethod
    def demands(settings: Settings, start: Start, ranks: list[int], *given: Any) -> list[Demand]:
        return [start.demand(settings.demand(ranks, *given))]

    @staticmethod
    def rest_fits(size: SampleSize, settings: Settings, init: Any, n_init: int, limit: int) -> bool:
        """Whether the work beside the passes over V has room under this memory limit."""
        if init is None:
            init = default_start(replace(size, memory=usable(limit)), settings)
        is_sampled = isinstance(init, str) and init in SAMPLED_STARTS
        return not (is_sampled or settings.ridge is None) or sample_fits(size, settings, limit)

    def __init__(
        self,
        engine: Engine,
        V: Source,
        call: Call,
        clock: Clock,
        signals: Interruption,
        execution: Execution,
    ) -> None:
        self.engine, self.V, self.call, self.clock, self.signals = engine, V, call, clock, signals
        self.execution = execution
        self.extras: Json = {}  # for the result's summary
        self.runs = [Run(problem, call.stop, clock) for problem in call.problems]

    def attach(
        self, output: Output, stack: ExitStack, overwrite: bool, every: float
    ) -> Outcome | None:
        """Take the output over, or return this call's result if it is there already."""
        stack.enter_context(output.locked())
        self.output = output
        self.call = self.call.as_stored(output, self.engine.dtype)
        self.runs = [replace(run, stop=self.call.stop) for run in self.runs]
        self.checkpoints = self.checkpoint_kind(
            output, self.engine, self.call.identity(self.engine.dtype), every
        )
        if self.checkpoints.has_finished(self.runs[0].stop, overwrite):
            try:
                return self._stored_result(output.location)
            except InputError as error:
                if not overwrite:
                    advice = "To fit again and replace it, pass overwrite=True (--overwrite)."
                    raise OtherRunError(f"{error} {advice}") from None
        output.claim()
        self.engine.scratch = output.new_place
        self.engine.probe(output.location)
        restore = partial(self.checkpoints.restore, self.runs)
        surviving(self.engine, [], restore)
        self.clock.add(max(run.state.seconds if run.state else 0 for run in self.runs))
        return None

    def _stored_result(self, location: Location) -> Outcome:
        result = results.read_outcome(location, self.execution.memory_limit)
        for names in ("row_names", "column_names"):
            if getattr(result, names) is None:  # an earlier release may not have found them
                result = result._replace(**{names: getattr(self.V, names)})
            elif not same_names(getattr(result, names), getattr(self.V, names)):
                raise InputError(f"{location} holds this fit with other {names.replace('_', ' ')}.")
        log.info("%s holds the finished result of this call.", location)
        return result._replace(labels=self.V.labels) if any(self.V.labels) else result

    def report_to(self, show: FitProgress, callback: Callable[[Record], object] | None) -> None:
        """Each iteration number once, from whichever start reaches it first."""
        self.show = show
        latest = max(run.state.iteration if run.state else 0 for run in self.runs)

        def observe(record: Record) -> None:
            nonlocal latest
            if record.iteration > latest:
                latest = record.iteration
                for listener in filter(None, (show.iteration, callback)):
                    listener(record)

        for run in self.runs:
            run.observe = observe

    def finish(self, assemble: Callable[[Outcome], T]) -> T:
        try:
            result = assemble(surviving(self.engine, self.runs, self._attempt))
        except KeyboardInterrupt as interrupt:
            raise self._preserve(getattr(interrupt, "signal", signal.SIGINT), assemble) from None
        except Exception:
            self._try_to_save()
            raise
        if self.signals.received:  # too late for the fit, but the caller is meant to stop too
            message = "Interrupted as the fit finished. Its result is sys.last_value.result."
            raise _ending(self.signals.received, message, result)
        return result

    def _attempt(self) -> Outcome:
        checkpoints, runs, sample = self.checkpoints, self.runs, self.call.start.sample
        is_used = self.call.needs_ridge or self.call.start.name in SAMPLED_STARTS
        if sample and is_used and not all(run.state for run in runs):
            sample.prepare(self.engine, self.clock, self.show.phase)
        if sample and self.call.needs_ridge:
            # A run that has begun keeps its own, which another sample might not choose again.
            begun = [run.state.ridge or 0.0 for run in runs if run.state]
            self._take_ridge(begun[0] if begun else sample.ridge(self.call.problems[0].V))

        def before_pass() -> None:
            self.signals.check()
            if sample and all(run.state for run in runs):
                sample.release()
            if checkpoints:
                with self.signals.saving():
                    checkpoints.save_if_due(runs)

        starts = self.call.start.routines(self.call.problems)
        descents = [run.descend(start) for run, start in zip(runs, starts, strict=True)]
        best = min(self.engine.drive(descents, before_pass), key=lambda state: state.objective)
        if checkpoints and best.iteration and not best.converged:  # for a higher limit to go on
            checkpoints.save(runs)
        best = self._closed(self.engine.run(runs[0].problem.method.last(runs[0].problem, best)))
        limit = runs[0].stop.limit_reached(best.iteration, best.seconds)
        self.V.matrix.check_unchanged()
        reason = "converged" if best.converged else str(limit)
        return self._deliver(best, reason, self.output)

    def _take_ridge(self, ridge: float) -> None:
        log.info("The ridge is %g for each observed entry, as held-out ones favour.", ridge)
        self.call = replace(
            self.call, problems=[replace(p, ridge=ridge) for p in self.call.problems]
        )
        for run, problem in zip(self.runs, self.call.problems, strict=True):
            run.problem = problem

    def _closed(self, state: State) -> State:
        """The error must be that of the returned rows, so a loss meanwhile repeats this."""
        engine, problem, start = self.engine, self.call.problems[0], self.call.start
        while True:
            rebuilds, closed = engine.rebuilds, state
            if start.as_in_scikit_learn and state.iteration and problem.beta == 2:
                closed = engine.run(settle(problem, state))
            closed = engine.run(close(problem, closed, not start.keeps_order))
            closed = replace(closed, W=engine.secured(closed.W), H=engine.secured(closed.H))
            if engine.rebuilds == rebuilds:
                return closed

    def _deliver(self, state: State, reason: str, output: Output | None) -> Outcome:
        stop = self.runs[0].stop
        settings = {
            **self.call.describe(self.engine.dtype, self.output is not None),
            "max_iter": stop.max_iter,
            "max_time": stop.max_time,
        }
        if "ridge" in settings:
            settings |= results.describe_ridge(self.call.problems[0])
        summary = (
            results.summarize(state, self.runs[0].problem, reason, settings, self.V) | self.extras
        )
        earlier = self.checkpoints.earlier_passes if self.checkpoints else 0
        summary["passes"] = earlier + self.engine.passes
        if output:
            summary["identity"] = self.call.identity(self.engine.dtype)
        return results.deliver(self.engine, self.V, state, summary, output, self.cosines)

    def _try_to_save(self) -> bool:
        if self.checkpoints is None:
            return False
        try:
            with self.signals.saving():
                self.checkpoints.save(self.runs)
        except (OSError, InputError) as error:
            log.warning("No new checkpoint could be written: %s", error)
            return False
        return True

    def _progress(self) -> str:
        return f"{max(run.state.iteration if run.state else 0 for run in self.runs)} iterations"

    def _preserve(self, number: int, assemble: Callable[[Outcome], object]) -> BaseException:
        """Keep an interrupted fit's progress, and say where it is."""
        states = [run.state for run in self.runs if run.state]
        message, result = f"Interrupted after {self._progress()}.", None
        if self.output:
            self._try_to_save()
            message += f" The same call resumes from the last checkpoint in {self.output.location}."
        elif states:
            try:
                with self.signals.saving():
                    best = min(states, key=lambda state: state.objective)
                    problem = self.call.problems[0]
                    best = self.engine.run(problem.method.last(problem, best))
                    by_weight = not self.call.start.keeps_order
                    best = self.engine.run(close(problem, best, by_weight, with_gradient=False))
                    best = replace(best, gradient=None)
                    result = assemble(self._deliver(best, "interrupted", None))
                message += " The progress is in this exception's `result`: sys.last_value.result."
            except ClusterError as error:
                message += f" The progress could not be fetched: {error}"
        return _ending(number, message, result)


def _ending(number: int, message: str, result: object) -> BaseException:
    if number == signal.SIGTERM:
        log.warning("%s", message)
        return SystemExit(128 + number)
    return Interrupted(message, number, result)
