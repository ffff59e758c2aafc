"""The one outer loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from dnmf._loop.problem import Pair, Problem
from dnmf._loop.state import Record, State
from dnmf._loop.stopping import Stop
from dnmf._requests import Routine

# Gives two factors, or a state if it has measured them on its way.
Begin = Callable[[Problem], Routine[Pair] | Routine[State]]


class Clock:
    """Seconds of work, including those of the attempts before a resume."""

    def __init__(self) -> None:
        self._zero = time.perf_counter()

    def add(self, seconds: float) -> None:
        self._zero -= seconds

    def __call__(self) -> float:
        return time.perf_counter() - self._zero


@dataclass
class Run:
    """One descent from one start. `state` is whole at all times, so it can always be saved."""

    problem: Problem
    stop: Stop
    clock: Clock
    state: State | None = None

    def descend(
        self, start: Begin, report: Callable[[Record], object] = lambda record: None
    ) -> Routine[State]:
        """Iterate until the stop. `start` is called only if there is no state to go on from."""
        problem = self.problem
        stop = self.stop
        state = self.state = self.state or (yield from self._begin(start))
        while not (state.converged or stop.limit_reached(state.iteration, state.seconds)):
            state = yield from problem.method.iterate(problem, state, stop)
            if state.converged and state.W is self.state.W:  # the old state, which has its record
                self.state = state
                break
            error = problem.error_of(state)
            record = Record(state.iteration + 1, self.clock(), state.objective, error)
            state = replace(state, history=(*state.history, record))
            if stop.met(problem.scale, state):
                state = replace(state, converged=True)
            self.state = state
            report(record)
        return state

    def _begin(self, start: Begin) -> Routine[State]:
        """Make the start, measure it unless that is done, and prepare it for the method."""
        problem = self.problem
        begun = yield from start(problem)
        if isinstance(begun, State):
            state = begun
        else:
            state = yield from problem.method.measure(problem, *begun)
        state = replace(state, ridge=problem.ridge or None)
        if self.stop.asks_what_is_left:
            state = replace(state, first_objective=state.objective)
        return (yield from problem.method.prepare(problem, state, self.stop))
