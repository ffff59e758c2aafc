"""New rows in terms of known components: half an iteration."""

import warnings

from numpy.typing import NDArray

from dnmf._engine.execution import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._loop import starts
from dnmf._matrix.source import Source
from dnmf._requests import Factor, Routine
from dnmf._run.columns import absent_gram, components_for, same_names
from dnmf._run.recovery import surviving
from dnmf._run.results import take
from dnmf._run.survey import survey
from dnmf._solvers.penalty import Penalty
from dnmf._sources.readers import open_source
from dnmf._store.arrays import manifest_of
from dnmf._store.paths import Options
from dnmf._types import Array, Names


def transform(
    V: object,
    H: Array,
    column_names: Names,
    penalty: Penalty,
    execution: Execution,
    options: Options,
) -> tuple[Array, Names]:
    """W for these rows, in H's dtype, and the rows' names."""
    dtype, r = H.dtype, H.shape[0]
    with open_source(V, options, execution.memory_limit) as matrix:
        components = components_for(matrix, H, column_names, dtype)
        if column_names is not None and _has_own_weighting(matrix, column_names):
            warnings.warn(
                "V's TF-IDF weights come from another vocabulary than the result's. "
                "Vectorize it with like= (--like), naming the matrix that was fitted.",
                stacklevel=4,
            )
        absent = None if column_names is None else absent_gram(matrix, H, components)
        demand = Demand(r, r, dtype, execution.inner_solves)
        with open_engine(matrix.matrix, demand, execution) as engine:
            survey(engine, matrix, may_be_zero=True)

            def work() -> Array:
                W = engine.run(_solve(components, absent, penalty))
                matrix.matrix.check_unchanged()
                return take(engine, "W", W, matrix.shape)

            return surviving(engine, [], work), matrix.row_names


def _has_own_weighting(V: Source, column_names: Names) -> bool:
    if V.anndata is None or (node := V.anndata.find()) is None:
        return False
    recipe = (manifest_of(node, V.anndata) or {}).get("vectorizer") or {}
    return recipe.get("weighting") == "tfidf" and not same_names(V.column_names, column_names)


def _solve(components: NDArray, absent: NDArray | None, penalty: Penalty) -> Routine[Factor]:
    H = yield from starts.place("H", components)
    if absent is not None:
        H.gram = H.gram + absent
    return (yield from starts.solve("W", H, penalty))
