"""One pass that only sums over V, for work that fits nothing."""

from collections.abc import Sequence

import numpy as np

from dnmf._engine.demand import Demand
from dnmf._engine.opening import open_engine
from dnmf._engine.resources import Resources
from dnmf._factors import Sums
from dnmf._matrix.base import Matrix
from dnmf._requests import MapBlocks


def sum_over_blocks(V: Matrix, request: MapBlocks, resources: Resources) -> Sums:
    """Serve one request in float64."""
    return in_one_pass(V, [request], resources, np.dtype(np.float64))[0]


def in_one_pass(
    V: Matrix, requests: Sequence[MapBlocks], resources: Resources, dtype: np.dtype
) -> list[Sums]:
    """Serve these requests together, on threads or a cluster. No block is kept."""
    demand = Demand(
        width=max(sum(request.step.total_width for request in requests), 1),
        held=0,
        dtype=dtype,
        returns_partitioned=False,
        turns_blocks=False,
        reads_once=True,
    )
    with open_engine(V, [demand], resources) as engine:
        replies = engine.ask_all(requests)
    V.check_unchanged()
    return [reply.sums for reply in replies]
