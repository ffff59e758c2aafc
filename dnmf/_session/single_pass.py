"""One pass that only sums over V, for work that fits nothing."""

import numpy as np

from dnmf._engine.demand import Demand
from dnmf._engine.opening import open_engine
from dnmf._engine.resources import Resources
from dnmf._factors import Sums
from dnmf._matrix.base import Matrix
from dnmf._requests import MapBlocks


def sum_over_blocks(V: Matrix, request: MapBlocks, resources: Resources) -> Sums:
    """Serve one request in float64, on threads or a cluster. No block is kept."""
    demand = Demand(
        width=max(request.step.total_width, 1),
        held=0,
        dtype=np.dtype(np.float64),
        returns_partitioned=False,
        turns_blocks=False,
        reads_once=True,
    )
    with open_engine(V, [demand], resources) as engine:
        sums = engine.ask(request).sums
    V.check_unchanged()
    return sums
