"""The one outer loop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from dnmf._loop import starts
from dnmf._loop.alternating import alternate
from dnmf._loop.direct import step_both
from dnmf._loop.measuring import measure, remeasure
from dnmf._loop.state import Gradient, Problem, Record, State
from dnmf._loop.stopping import Stop
from dnmf._solvers.pg import DirectPG
from dnmf._visits import Routine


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
    observe: Callable[[Record], object] = lambda record: None
    state: State | None = None

    def descend(self, start: Callable[[Problem], Routine[starts.Pair]]) -> Routine[State]:
        """Iterate until the stop. `start` is called only if there is no state to go on from."""
        problem, stop = self.problem, self.stop
        is_converged = partial(stop.met, problem)
        state = self.state = self.state or (yield from self._begin(start))
        while not (state.converged or stop.limit_reached(state.iteration, state.seconds)):
            if isinstance(problem.solver, DirectPG):
                state = yield from step_both(problem, problem.solver, state)
            else:
                watcher = is_converged if stop.needs_gradient else None
                state = yield from alternate(problem, state, watcher)
            if state.converged:
                self.state = state
                break
            error = math.sqrt(state.squared_error / problem.V.squares)
            record = Record(state.iteration + 1, self.clock(), state.objective, error)
            state = replace(state, history=(*state.history, record))
            state = self.state = replace(state, converged=True) if is_converged(state) else state
            self.observe(record)
        return state

    def _begin(self, start: Callable[[Problem], Routine[starts.Pair]]) -> Routine[State]:
        problem = self.problem
        state = yield from measure(problem, *(yield from start(problem)))
        if isinstance(problem.solver, DirectPG) and self.stop.max_iter:
            # Below the objective at (0, 0), descent cannot end in that stationary point.
            H = yield from starts.solve("H", state.W, problem.penalty)
            return (yield from remeasure(problem, state, state.W, H))
        # Lin (2007), equation (21)
        tolerance = max(1e-3, self.stop.tol) * Gradient(*state.first_gradient).norm
        return replace(state, tolerances=(tolerance, tolerance))
