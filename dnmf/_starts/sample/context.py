"""What every fit of a sample shares with the call that drew it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from dnmf._engine.resources import Resources
from dnmf._loop.problem import Problem
from dnmf._loop.run import Begin, Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._matrix.base import Matrix
from dnmf._matrix.source import Source
from dnmf._requests import Routine
from dnmf._session.model import Model
from dnmf._session.session import Session, open_session
from dnmf._starts.sample.size import SampleSize
from dnmf._starts.sample.size_of_a_fit import TextSampleSize


@dataclass(frozen=True)
class SampleContext:
    """A sample is fitted by the one loop, in a session of its own on the client's threads."""

    size: SampleSize
    model: Model  # of the call, on all of V
    resources: Resources
    max_time: float | None
    clock: Clock
    check: Callable[[], None]  # raises once the call is interrupted

    def open_session(
        self, matrix: Matrix, model: Model, widest: int
    ) -> AbstractContextManager[Session]:
        """A session on rows in memory, for runs up to the rank `widest`."""
        here = replace(self.resources, is_local=True)
        demand = model.demand([widest])
        if isinstance(self.size, TextSampleSize):  # which is multiplied too seldom to repay that
            demand = replace(demand, turns_blocks=False)
        return open_session(Source(matrix), model, here, [demand], self.check)

    def descend(self, problem: Problem, begin: Begin, tol: float, max_iter: int) -> Routine[State]:
        return Run(problem, self.stop(tol, max_iter), self.clock).descend(begin)

    def stop(self, tol: float, max_iter: int) -> Stop:
        return Stop("progress", tol, max_iter, self.max_time)
