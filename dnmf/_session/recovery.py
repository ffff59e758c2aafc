"""The last resorts, for lost rows that have no lineage, and for lost slices that have no twin."""

import logging
from collections.abc import Callable
from dataclasses import replace

from dnmf._engine.engine import Engine
from dnmf._errors import ClusterError, RowsLostError, SlicesLostError
from dnmf._loop.measuring import remeasure
from dnmf._loop.run import Run
from dnmf._requests import Routine, T

log = logging.getLogger("dnmf")
_MOST_SETBACKS = 10  # in a row, without getting further than before


def with_recovery(
    engine: Engine,
    runs: list[Run],
    work: Callable[[], T],
    restore: Callable[[], None] = lambda: None,
) -> T:
    """Call `work` until it ends. Whenever rows are lost, first solve the runs' rows again.

    If slices of the broadcast factor are lost, the runs begin anew, or where `restore` puts them.
    """
    setbacks = 0
    furthest = -1
    must_restore = False
    while setbacks < _MOST_SETBACKS:
        try:
            if must_restore:
                restore()
                must_restore = False
            elif furthest >= 0:
                engine.drive([_rebuild(run, engine) for run in runs])
            return work()
        except (RowsLostError, SlicesLostError) as loss:
            reached = sum(run.state.iteration for run in runs if run.state)
            setbacks = 1 if reached > furthest else setbacks + 1
            furthest = max(furthest, reached)
            if isinstance(loss, RowsLostError):
                log.warning("Rows of %s were lost; solving them again.", engine.partitioned)
                continue
            log.warning("%s The fit goes back to its last checkpoint, or else its start.", loss)
            must_restore = True
            for run in runs:
                run.state = None
    raise ClusterError(
        f"Workers were lost {_MOST_SETBACKS} times without progress. See their logs; if they ran "
        "out of memory, lower memory_limit."
    )


def _rebuild(run: Run, engine: Engine) -> Routine[None]:
    """Solve the partitioned factor again from the broadcast one, which has outlasted the loss."""
    if state := run.state:
        _, kept = run.problem.survey.oriented(state.W, state.H)
        solved = yield from run.problem.method.solve(run.problem, engine.partitioned, kept, "close")
        pair = run.problem.survey.oriented(solved, kept)
        run.state = replace((yield from remeasure(run.problem, state, *pair)), converged=False)
