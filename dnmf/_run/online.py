"""One batch of rows, through the engine and into the running sums."""

import numpy as np
import scipy.sparse as sp

from dnmf._engine.execution import Execution, open_engine
from dnmf._loop.online import Online
from dnmf._loop.sampling import Lines
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.source import Source
from dnmf._run.settings import Settings
from dnmf._run.survey import survey


def absorb(
    online: Online, batch: Lines, kept: float, settings: Settings, execution: Execution
) -> tuple[Online, float]:
    dtype, r = online.H.dtype, online.H.shape[1]
    if sp.issparse(batch):
        batch = sp.csr_array(batch)
    # By rows however wide the batch is, so that the sums for H are the ones that are reduced.
    matrix = SparseInMemory.of(batch) if sp.issparse(batch) else DenseInMemory(batch, False)
    squares = np.asarray((batch * batch).sum(axis=0, dtype=float))
    demand = settings.demand([r], dtype, execution.inner_solves, False)
    with open_engine(matrix, demand, execution) as engine:
        surveyed = survey(engine, Source(matrix), settings, may_be_zero=True)
        if not surveyed.nonzeros:
            return online, 0.0
        return engine.run(online.absorb(settings.problem(surveyed, r, dtype), squares, kept))
