"""New rows in terms of known components: half an iteration."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._errors import InputError
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._loop import starts
from dnmf._loop.state import Problem
from dnmf._loop.unobserved import fill_unobserved
from dnmf._matrix.source import Source
from dnmf._requests import Factor, Routine
from dnmf._run import results
from dnmf._run.columns import absent_gram, components_for, same_names
from dnmf._run.observations import observe
from dnmf._run.posing import opener
from dnmf._run.recovery import surviving
from dnmf._run.settings import Settings
from dnmf._run.survey import survey, warn_of_empty_lines
from dnmf._store.arrays import StoredArray, manifest_of
from dnmf._store.outputs import Output
from dnmf._store.paths import Options
from dnmf._types import Array, Names


@dataclass(frozen=True)
class Fitted:
    H: Array
    settings: Settings
    column_names: Names = None
    mean_row: Callable[[], NDArray] | None = None  # of the fitted W


@dataclass(frozen=True)
class Destination:
    output: Output
    overwrite: bool


def transform(
    V: object,
    fitted: Fitted,
    execution: Execution,
    options: Options = None,
    entry_weights: Any = None,
    to: Destination | None = None,
) -> tuple[Array, Source]:
    """W for these rows, in H's dtype, and their source for its names."""
    settings, dtype, r = fitted.settings, fitted.H.dtype, fitted.H.shape[0]
    with ExitStack() as stack:
        opened = opener(stack, options, execution.memory_limit)
        matrix = opened(V, Allowed(settings.missing, settings.allow_negative))
        components = components_for(matrix, fitted.H, fitted.column_names, dtype)
        _warn_of_own_weighting(matrix, fitted.column_names)
        if settings.missing and not matrix.matrix.layout.sparse:
            settings = replace(settings, missing="nan")
        settings, absent = _with_absent_columns(settings, matrix, fitted, components)
        matrix, settings = observe(matrix, settings, entry_weights, opened)
        demand = Demand(r, r, dtype, execution.inner_solves, to is not None)
        if not settings.has_gram_form:
            demand = settings.demand([r], dtype, execution.inner_solves, to is not None)
        if to:
            stack.enter_context(to.output.locked())
            to.output.refuse_if_taken(to.overwrite)
        engine = stack.enter_context(open_engine(matrix.matrix, demand, execution))
        surveyed = survey(engine, matrix, settings, may_be_zero=True)
        warn_of_empty_lines(surveyed, ("W",))
        problem = settings.within(engine.plan).problem(surveyed, r, dtype)
        if to:
            to.output.claim()
            engine.scratch = to.output.new_place
            engine.probe(to.output.location)

        def work() -> Array:
            W, H = engine.run(_solve(problem, components, absent, fitted))
            matrix.matrix.check_unchanged()
            if to:
                return _stored(engine, matrix, problem, (W, H), settings, to.output)
            return results.take(engine, "W", W, matrix.shape)

        return surviving(engine, [], work), matrix


def _stored(
    engine: Engine,
    V: Source,
    problem: Problem,
    pair: starts.Pair,
    settings: Settings,
    output: Output,
) -> Array:
    """As a result, which all of dnmf's tools open."""
    state = engine.run(problem.method.measure(problem, *pair))
    state = replace(state, W=engine.secured(state.W), H=engine.secured(state.H), converged=True)
    described = {"r": problem.r, **settings.describe(), "dtype": engine.dtype.name}
    described |= {"ridge": problem.ridge} if problem.ridge else {}
    summary = results.summarize(state, problem, "converged", described)
    results.store(engine, V, state, summary | {"passes": engine.passes}, output)
    return StoredArray(output.location / "W").lazy()


def _with_absent_columns(
    settings: Settings, V: Source, fitted: Fitted, matched: NDArray
) -> tuple[Settings, NDArray | None]:
    """Unless `missing` leaves them out, fitted columns that V lacks count as zeros."""
    if settings.missing or fitted.column_names is None or V.column_names is None:
        return settings, None
    whole = np.asarray(fitted.H.sum(axis=1, dtype=float))
    absent = np.maximum(whole - matched.sum(axis=0, dtype=float), 0)
    if absent.sum() <= 1e-9 * whole.sum():
        return settings, None
    lacks = (
        f"V lacks fitted columns that hold {100 * absent.sum() / whole.sum():.3g}% of H's weight"
    )
    advice = 'To leave them out of the solve, pass missing="nan" (--missing nan).'
    if settings.beta not in (1, 2):
        raise InputError(f"{lacks}. Under this loss, give it all of them.")
    if settings.weights:
        raise InputError(f"{lacks}, and entry_weights has no weights for them. {advice}")
    warnings.warn(f"{lacks}. They count as zero, as is right for words. {advice}", stacklevel=5)
    if settings.beta == 2:
        return settings, absent_gram(fitted.H, matched)
    # Under KL, a column of zeros costs each component its entry there, as an L1 penalty does.
    return replace(settings, absent_sums=tuple(absent)), None


def _warn_of_own_weighting(V: Source, column_names: Names) -> None:
    if column_names is None or V.anndata is None or (node := V.anndata.find()) is None:
        return
    recipe = (manifest_of(node, V.anndata) or {}).get("vectorizer") or {}
    if recipe.get("weighting") == "tfidf" and not same_names(V.column_names, column_names):
        warnings.warn(
            "V's TF-IDF weights come from another vocabulary than the result's. "
            "Vectorize it with like= (--like), naming the matrix that was fitted.",
            stacklevel=5,
        )


def _solve(
    problem: Problem, components: NDArray, absent: NDArray | None, fitted: Fitted
) -> Routine[tuple[Factor, Factor]]:
    H = yield from starts.place("H", components)
    if absent is not None:
        H.gram = H.gram + absent
    W = yield from problem.method.solve(problem, "W", H)
    return (yield from fill_unobserved(problem, "W", W, fitted.mean_row)), H
