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
from dnmf._engine.plan import Demand, usable
from dnmf._engine.resources import memory_budget
from dnmf._errors import InputError
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._loop import starts
from dnmf._loop.closing import is_nearly_exact
from dnmf._loop.state import Problem, State
from dnmf._loop.unobserved import fill_unobserved
from dnmf._matrix.alignment import same_names
from dnmf._matrix.base import Matrix
from dnmf._matrix.chosen_columns import ChosenColumns
from dnmf._matrix.observed import Observed
from dnmf._matrix.source import Source
from dnmf._matrix.stored import EASY_STRIP_ENTRIES
from dnmf._requests import Factor, InMemory, Routine
from dnmf._run import results
from dnmf._run.columns import Components
from dnmf._run.observations import observe
from dnmf._run.posing import opener
from dnmf._run.recovery import surviving
from dnmf._run.settings import Settings
from dnmf._run.survey import survey, warn_of_empty_lines
from dnmf._store.arrays import StoredArray
from dnmf._store.outputs import Output
from dnmf._store.paths import Options
from dnmf._types import Array, Json


@dataclass(frozen=True)
class Fitted:
    """What an earlier fit lends to a transform."""

    components: Components
    settings: Settings
    mean_row: Callable[[], NDArray] | None = None  # of the fitted W
    weighting: Json | None = None  # of the fitted V's terms
    inherits_missing: bool = False  # whether `settings.missing` is the fit's, not the caller's


@dataclass(frozen=True)
class Destination:
    """The store that W is written to, as a result."""

    output: Output
    overwrite: bool


@dataclass(frozen=True)
class Transformed:
    """W for the rows of V. The figures are there if they were asked for."""

    W: Array
    V: Source
    objective: float | None = None
    squared_error: float | None = None


def transform(
    given: object,
    fitted: Fitted,
    execution: Execution,
    options: Options = None,
    entry_weights: Any = None,
    to: Destination | None = None,
    measures_loss: bool = False,
) -> Transformed:
    """The best W for these rows, in H's dtype.

    With `measures_loss`, the figures are those of the loss alone, without any penalty.
    """
    settings = fitted.settings
    dtype = fitted.components.H.dtype
    r = fitted.components.H.shape[0]
    with ExitStack() as stack:
        opened = opener(stack, options, execution)
        V = opened(given, Allowed(settings.missing, settings.allow_negative))
        components, is_known = fitted.components.laid_over(V, dtype)
        _warn_of_other_weighting(V, fitted)
        is_made_dense = (
            fitted.inherits_missing and settings.missing == "absent" and not V.matrix.layout.sparse
        )
        if is_made_dense:
            settings = replace(settings, missing="nan")
        absent = _absent_columns(settings, fitted.components, components, is_known)
        if not settings.has_gram_form:
            V = replace(V, matrix=_loaded_if_small(V.matrix, dtype, execution))
        V, settings = observe(V, settings, entry_weights, opened)

        matrix = V.matrix if settings.beta == 2 else _by_rows(V.matrix, r, execution)
        if not is_known.all():
            matrix = _chosen_columns(matrix, np.flatnonzero(is_known))
        demand = Demand(r, r, dtype, execution.inner_solves, to is not None)
        if not settings.has_gram_form:
            demand = settings.demand([r], dtype, execution.inner_solves, to is not None)
        if to:
            stack.enter_context(to.output.locked())
            to.output.refuse_if_taken(to.overwrite)
        engine = stack.enter_context(open_engine(matrix, demand, execution))
        surveyed = survey(engine, replace(V, matrix=matrix), settings, may_be_zero=True)
        warn_of_empty_lines(surveyed, ("W",))
        if is_made_dense and surveyed.coverage and surveyed.nonzeros < surveyed.coverage.count:
            _warn_of_zeros(surveyed.coverage.count == np.prod(surveyed.shape))
        settings = settings.within(engine.plan)
        problem = settings.problem(surveyed, r, dtype)
        if to:
            to.output.claim()
            engine.scratch = to.output.new_place
            engine.probe(to.output.location)

        def work() -> Transformed:
            H = engine.run(starts.place("H", components[is_known]))
            solving = problem
            if absent and not settings.has_gram_form:
                solving = replace(settings, absent_sums=absent.sums).problem(surveyed, r, dtype)
            W = engine.run(_solve(solving, H, absent, fitted))
            matrix.check_unchanged()
            if to:
                state = engine.run(_measure(problem, W, H))
                return Transformed(_store(engine, V, problem, state, components, settings, to), V)
            rows = results.take(engine, "W", W, V.shape)
            if not measures_loss:
                return Transformed(rows, V)
            state = engine.run(_measure(problem.without_penalties(), W, H))
            return Transformed(rows, V, state.objective, state.squared_error)

        return surviving(engine, [], work)


@dataclass(frozen=True)
class _AbsentColumns:
    """What H has in the fitted columns that V lacks. Those entries of V count as zero."""

    gram: NDArray  # which they add to HHᵀ
    sums: tuple[float, ...]  # of each component there, which under KL cost as an L1 penalty does


def _absent_columns(
    settings: Settings, fitted: Components, matched: NDArray, is_known: NDArray
) -> _AbsentColumns | None:
    """None if V lacks no column that matters, or if `missing` leaves such columns out."""
    if settings.missing or is_known.sum() == fitted.columns.length:
        return None
    whole = np.asarray(fitted.H, np.float64)
    part = matched.astype(np.float64)
    sums = np.maximum(whole.sum(axis=1) - part.sum(axis=0), 0)
    if sums.sum() <= 1e-9 * whole.sum():
        return None
    lacks = f"V lacks fitted columns that hold {100 * sums.sum() / whole.sum():.3g}% of H's weight"
    advice = 'To leave them out of the solve, pass missing="nan" (--missing nan).'
    if settings.beta not in (1, 2):
        raise InputError(f"{lacks}. Under this loss, give it all of them.")
    if settings.weights:
        raise InputError(f"{lacks}, and entry_weights has no weights for them. {advice}")
    warnings.warn(f"{lacks}. They count as zero, as is right for words. {advice}", stacklevel=4)
    return _AbsentColumns(whole @ whole.T - part.T @ part, tuple(sums))


def _has_room_to_copy(matrix: Matrix, execution: Execution) -> bool:
    return 8 * matrix.layout.nbytes(8) <= usable(memory_budget(execution.memory_limit))


def _loaded_if_small(matrix: Matrix, dtype: np.dtype, execution: Execution) -> Matrix:
    """A sparse store of columns can be read by rows only once it is in memory."""
    layout = matrix.layout
    if layout.sparse and layout.transposed and _has_room_to_copy(matrix, execution):
        return matrix.loaded(dtype)
    return matrix


def _by_rows(matrix: Matrix, r: int, execution: Execution) -> Matrix:
    """The matrix read by rows, if that is cheap. A row is then solved while its block is at hand,
    where blocks that lie across it would need a pass for every step.
    """
    layout = matrix.layout
    if not layout.transposed:
        return matrix
    m = layout.user_shape[1]
    is_too_wide = m * max(layout.chunk[1], r) > EASY_STRIP_ENTRIES
    if is_too_wide or (layout.sparse and not _has_room_to_copy(matrix, execution)):
        return matrix
    return matrix.turned() or matrix


def _chosen_columns(matrix: Matrix, numbers: NDArray) -> Matrix:
    if isinstance(matrix, Observed):
        return matrix.chosen_columns(numbers)
    return ChosenColumns(matrix, numbers)


def _solve(
    problem: Problem, H: Factor, absent: _AbsentColumns | None, fitted: Fitted
) -> Routine[Factor]:
    if absent and problem.beta == 2:
        H = replace(H, gram=H.gram + absent.gram)
    W = yield from problem.method.solve(problem, "W", H, "best")
    return (yield from fill_unobserved(problem, "W", W, fitted.mean_row))


def _measure(problem: Problem, W: Factor, H: Factor) -> Routine[State]:
    state = yield from problem.method.measure(problem, W, H)
    if is_nearly_exact(problem, state):
        state = yield from problem.method.measure(problem, W, H, exactly=True)
    return state


def _store(
    engine: Engine,
    V: Source,
    problem: Problem,
    state: State,
    components: NDArray,
    settings: Settings,
    to: Destination,
) -> Array:
    """Write a result that all of dnmf's tools open. Its H has V's columns, also the unknown."""
    H = Factor(InMemory((components,)), state.H.gram)
    state = replace(state, W=engine.secured(state.W), H=H, converged=True)
    described = {"r": problem.r, **settings.describe(), "dtype": engine.dtype.name}
    if problem.ridge:
        described |= results.describe_ridge(problem)
    summary = results.summarize(state, problem, "converged", described, V)
    results.store(engine, V, state, summary | {"passes": engine.passes}, to.output)
    return StoredArray(to.output.location / "W").lazy()


def _warn_of_zeros(has_no_nan: bool) -> None:
    if has_no_nan:
        warnings.warn(
            'The fit had missing="absent", and this V is dense, so its zeros count as observed. '
            "If they are missing, pass a sparse V or put NaN there.",
            stacklevel=4,
        )


def _warn_of_other_weighting(V: Source, fitted: Fitted) -> None:
    if V.weighting is None:
        return
    if fitted.weighting is not None:
        differs = V.weighting != fitted.weighting
    else:  # an earlier release's result, or one of a matrix that `vectorize` did not write
        names = fitted.components.columns.names
        has_other_terms = names is not None and not same_names(V.column_names, names)
        differs = has_other_terms and "idf" in V.weighting
    if differs:
        warnings.warn(
            "V's terms have another weighting or vocabulary than those of the fitted matrix. "
            "Vectorize it with like= (--like), naming the matrix that was fitted.",
            stacklevel=4,
        )
