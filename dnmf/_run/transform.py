"""New rows in terms of known components: half an iteration."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.execution import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._errors import InputError
from dnmf._loop import starts
from dnmf._loop.state import Problem
from dnmf._matrix.source import Source
from dnmf._requests import Factor, Routine
from dnmf._run.columns import absent_gram, components_for, same_names
from dnmf._run.recovery import surviving
from dnmf._run.results import take
from dnmf._run.settings import Settings
from dnmf._run.survey import survey
from dnmf._sources.readers import open_source
from dnmf._store.arrays import manifest_of
from dnmf._store.paths import Options
from dnmf._types import Array, Names


def transform(
    V: object,
    H: Array,
    column_names: Names,
    settings: Settings,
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
        if absent is not None and settings.beta != 2:
            settings, absent = _with_absent_mass(settings, H, components), None
        demand = Demand(r, r, dtype, execution.inner_solves)
        if settings.beta != 2:
            demand = settings.demand([r], dtype, execution.inner_solves, False)
        with open_engine(matrix.matrix, demand, execution) as engine:
            surveyed = survey(engine, matrix, may_be_zero=True, beta=settings.beta)
            problem = settings.problem(surveyed, r, dtype)

            def work() -> Array:
                W = engine.run(_solve(problem, components, absent))
                matrix.matrix.check_unchanged()
                return take(engine, "W", W, matrix.shape)

            return surviving(engine, [], work), matrix.row_names


def _with_absent_mass(settings: Settings, H: Array, matched: NDArray) -> Settings:
    """Under KL, a column of zeros costs each component its entry there, as an L1 penalty does."""
    absent = np.maximum(
        np.asarray(H.sum(axis=1, dtype=float)) - matched.sum(axis=0, dtype=float), 0
    )
    if absent.sum() <= 1e-6 * matched.sum(dtype=float):
        return settings
    if settings.beta != 1:
        raise InputError(
            "V lacks some of the fitted columns. Under this loss, give it all of them."
        )
    return replace(settings, absent_sums=tuple(absent))


def _has_own_weighting(V: Source, column_names: Names) -> bool:
    if V.anndata is None or (node := V.anndata.find()) is None:
        return False
    recipe = (manifest_of(node, V.anndata) or {}).get("vectorizer") or {}
    return recipe.get("weighting") == "tfidf" and not same_names(V.column_names, column_names)


def _solve(problem: Problem, components: NDArray, absent: NDArray | None) -> Routine[Factor]:
    H = yield from starts.place("H", components)
    if absent is not None:
        H.gram = H.gram + absent
    return (yield from problem.method.solve(problem, "W", H))
