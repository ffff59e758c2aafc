"""The last resort, for lost rows that their lineage cannot rebuild: solve all rows again."""

import logging
from collections.abc import Callable
from dataclasses import replace

from dnmf._engine.engine import Engine
from dnmf._errors import ClusterError, RowsLostError
from dnmf._loop.measuring import remeasure
from dnmf._loop.run import Run
from dnmf._requests import Routine, T

log = logging.getLogger("dnmf")
_MOST_SETBACKS = 10  # in a row, without getting further than before


def with_recovery(engine: Engine, runs: list[Run], work: Callable[[], T]) -> T:
    """Call `work` until it ends. Whenever rows are lost, first solve the runs' rows again."""
    setbacks = 0
    furthest = -1
    while setbacks < _MOST_SETBACKS:
        try:
            if furthest >= 0:
                engine.drive([_rebuild(run, engine) for run in runs])
            return work()
        except RowsLostError:
            reached = sum(run.state.iteration for run in runs if run.state)
            setbacks = 1 if reached > furthest else setbacks + 1
            furthest = max(furthest, reached)
            log.warning("Rows of %s were lost; solving them again.", engine.partitioned)
    raise ClusterError(
        f"Workers were lost {_MOST_SETBACKS} times without progress. See their logs; if they ran "
        "out of memory, lower memory_limit."
    )


def _rebuild(run: Run, engine: Engine) -> Routine[None]:
    """Solve the partitioned factor again from the broadcast one, which is safe on the client."""
    if state := run.state:
        _, kept = run.problem.survey.oriented(state.W, state.H)
        solved = yield from run.problem.method.solve(run.problem, engine.partitioned, kept, "close")
        pair = run.problem.survey.oriented(solved, kept)
        run.state = replace((yield from remeasure(run.problem, state, *pair)), converged=False)
