"""New rows in terms of known components: half an iteration."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._api.delivery import take
from dnmf._api.matching import absent_gram, components_for
from dnmf._api.recovery import surviving
from dnmf._api.sources import opened
from dnmf._api.surveying import survey
from dnmf._engine.opening import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._loop import starts
from dnmf._solvers.penalty import Penalty
from dnmf._store.location import Options
from dnmf._visits import Factor, Routine


def transform(
    V: Any, H: Any, column_names: Any, penalty: Penalty, execution: Execution, options: Options
) -> tuple[Any, Any]:
    """W for these rows, in H's dtype, and the rows' names."""
    dtype, r = H.dtype, H.shape[0]
    with opened(V, options, execution.memory_limit) as matrix:
        components = components_for(matrix, H, column_names, dtype)
        absent = None if column_names is None else absent_gram(matrix, H, components)
        demand = Demand(r, r, dtype.itemsize, execution.inner_solves)
        with open_engine(matrix.matrix, dtype, demand, execution) as engine:
            survey(engine, matrix, may_be_zero=True)

            def work() -> Any:
                W = engine.run(_solve(components, absent, penalty))
                return take(engine, "W", W, matrix.shape)

            names = matrix.row_names
            if names is not None and engine.fits_client("W"):
                names = np.asarray(names)  # V's store may be a temporary one
            return surviving(engine, [], None, work), names


def _solve(components: NDArray, absent: NDArray | None, penalty: Penalty) -> Routine[Factor]:
    H = yield from starts.place("H", components)
    if absent is not None:
        H.gram = H.gram + absent
    return (yield from starts.solve("W", H, penalty))
