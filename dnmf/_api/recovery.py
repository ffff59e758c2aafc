"""Drive runs to their end, through the loss of workers."""

import logging
from collections.abc import Callable
from dataclasses import replace

from dnmf._api.checkpoints import Checkpoints
from dnmf._engine.engine import Engine
from dnmf._errors import ClusterError, RowsLostError
from dnmf._loop import starts
from dnmf._loop.measuring import remeasure
from dnmf._loop.run import Run
from dnmf._visits import Routine, T

log = logging.getLogger("dnmf")
_MOST_SETBACKS = 10  # in a row, without getting further than before


def surviving(
    engine: Engine, runs: list[Run], checkpoints: Checkpoints | None, work: Callable[[], T]
) -> T:
    """Call `work` until it ends. When rows are lost, first put the runs back on their feet."""
    setbacks, furthest = 0, -1
    while setbacks < _MOST_SETBACKS:
        try:
            if furthest >= 0 and checkpoints:
                checkpoints.restore(runs)
            elif furthest >= 0:
                engine.drive([_rebuild(run, engine) for run in runs])
            return work()
        except RowsLostError:
            reached = sum(run.state.iteration for run in runs if run.state)
            setbacks = 1 if reached > furthest else setbacks + 1
            furthest = max(furthest, reached)
            source = "the last checkpoint" if checkpoints else "the other factor"
            log.warning("Rows of %s were lost; recovering them from %s.", engine.far, source)
    raise ClusterError(
        f"Workers were lost {_MOST_SETBACKS} times without progress. See their logs; if they ran "
        "out of memory, lower memory_limit, and otherwise checkpoint_every."
    )


def _rebuild(run: Run, engine: Engine) -> Routine[None]:
    """The near factor is safe on the client, and half an iteration gives the far one."""
    if state := run.state:
        near = state.H if engine.far == "W" else state.W
        far = yield from starts.solve(engine.far, near, run.problem.penalty)
        pair = (far, near) if engine.far == "W" else (near, far)
        run.state = replace((yield from remeasure(run.problem, state, *pair)), converged=False)
