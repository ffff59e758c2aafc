"""`Result.transform`: new rows in terms of known components, which is half an iteration."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.memory import Demand
from dnmf._errors import InputError, warn
from dnmf._fitting import delivery
from dnmf._fitting.delivery import OutputOptions, describe, describe_ridge, returned_factor
from dnmf._inputs.matrix_files.assembly import Allowed
from dnmf._kernels.mostly_zero import exact_gram
from dnmf._loop.closing import is_nearly_exact
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._loop.unobserved import fill_unobserved
from dnmf._matrix.alignment import same_names
from dnmf._matrix.base import Matrix
from dnmf._matrix.chosen import chosen_columns
from dnmf._matrix.factors import column_sums_of, slabs
from dnmf._matrix.observed import Observed
from dnmf._matrix.orientation import by_rows_if_cheap, loaded_if_small
from dnmf._matrix.source import Source
from dnmf._prepare.steps import prepared_like, warn_of_other_weighting
from dnmf._requests import Factor, InMemory, Routine
from dnmf._results.components import Components
from dnmf._results.presentation import Level
from dnmf._results.record import Factorization
from dnmf._results.views import rows_at_level
from dnmf._session.inputs import Inputs, opener, with_weights
from dnmf._session.model import Model, check_model, check_stop
from dnmf._session.recovery import with_recovery
from dnmf._session.session import Session, open_session
from dnmf._session.surveying import warn_of_empty_lines
from dnmf._solvers.penalty import Penalty
from dnmf._starts.given import place_factor
from dnmf._store.arrays import StoredArray, create_group
from dnmf._store.bulk import delete_all
from dnmf._store.crew import Crew
from dnmf._store.lazy import for_the_user
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.vectorizer import Vectorizer
from dnmf._types import Array, Json, Names
from dnmf._workers.phases import phase
from dnmf._workers.resources import Resources


@dataclass(frozen=True)
class Transformation:
    """The components and the model under which new rows are solved."""

    components: Components
    model: Model
    result: Factorization | None = None  # None if an estimator holds the components
    inherits_missing: bool = False  # whether `model.missing` is the fit's, not the caller's
    level: Factorization | None = None  # of the tree in `result`, if W is wanted for that

    @classmethod
    def of(
        cls,
        result: Factorization,
        missing: str | None,
        allow_negative: bool | None,
        has_weights: bool,
    ) -> Self:
        """The fit's own model, except where these arguments are not None."""
        level = result if result.ungrouped else None
        result = result.ungrouped or result  # a level's W follows from that of its tree's leaves
        own = result.settings
        model = check_model(
            loss=own.get("loss", "frobenius"),
            missing=own.get("missing") if missing is None else missing,
            allow_negative=own.get("allow_negative") if allow_negative is None else allow_negative,
            has_weights=has_weights,
        )
        model = replace(
            model,
            penalty=Penalty(**own["penalty"]),
            ridge=own.get("ridge", 0.0),
            ridge_scales=np.array(own["ridge_scales"]) if "ridge_scales" in own else None,
        )
        return cls(Components.of_result(result), model, result, missing is None, level)


@dataclass(frozen=True)
class Transformed:
    """W for the rows of V. The objective is there if it was asked for."""

    W: Array
    V: Source
    objective: float | None = None


@contextmanager
def transform_matrix_or_text(
    inputs: Inputs,
    reading: Json,
    fitted: Transformation,
    resources: Resources,
    output: OutputOptions | None = None,
    needs_names: bool = False,
) -> Iterator[Transformed]:
    """Solve a matrix's rows, or those of raw text. The text's names last as long as the context.

    `reading` has `vectorize`'s arguments on how text is read.
    """
    from dnmf._inputs.raw_text import as_matrix  # and with it pyarrow

    result = fitted.result
    assert result
    if fitted.level and output and output.store:
        raise InputError(
            "A level's transform cannot serve output. Transform with the whole tree, and take the "
            "level of what that stores."
        )
    needs_names |= bool(output and output.store) or inputs.entry_weights is not None
    options = inputs.storage_options
    known, dtype = result.vocabulary, result.H.dtype
    room = _room_in(output or OutputOptions(), resources)
    with as_matrix(inputs.V, known, dtype, reading, resources, options, needs_names, room) as V:
        solved = transform_rows(replace(inputs, V=V), fitted, resources, output)
        if fitted.level:
            solved = replace(solved, W=for_the_user(rows_at_level(solved.W, fitted.level)))
        yield solved


@contextmanager
def _room_in(output: OutputOptions, resources: Resources) -> Iterator[Location | None]:
    """A place within the output for the matrix of some text, if there are workers that see it."""
    with Crew(resources) as crew, ExitStack() as stack:
        place = None
        if (store := output.store) and crew.has_cluster:
            stack.enter_context(store.locked())
            store.refuse_if_taken(output.overwrite)
            store.claim()
            if not crew.for_stores([store.location]).share_memory:
                place = store.new_place()
                create_group(place)
                stack.callback(delete_all, place, crew)
        yield place and place / "V"


def transform_rows(
    inputs: Inputs,
    fitted: Transformation,
    resources: Resources,
    output: OutputOptions | None = None,
    measures_loss: bool = False,
) -> Transformed:
    """The best W for the rows of `inputs.V`, in H's dtype.

    With `measures_loss`, the objective is the loss alone, without any penalty.
    """
    output = output or OutputOptions()
    model = replace(fitted.model, dtype=fitted.components.H.dtype)
    r = fitted.components.H.shape[0]
    with ExitStack() as stack:
        opened = stack.enter_context(opener(inputs.storage_options, resources))
        V = opened(inputs.V, Allowed(model.missing, model.allow_negative))
        V = _prepared_as_fitted(V, fitted.result, resources)
        components, is_known = fitted.components.laid_over(V.columns(), model.dtype)
        is_dense = not V.matrix.layout.sparse
        is_made_dense = fitted.inherits_missing and model.missing == "absent" and is_dense
        if is_made_dense:
            model = replace(model, missing="nan")
        absent = _absent_columns(model, fitted.components, components, is_known)
        if not model.has_gram_form:
            V = replace(V, matrix=loaded_if_small(V.matrix, model.dtype, resources))
        V, model = with_weights(V, model, inputs.weights_along_v(), opened)
        matrix = _matrix_to_solve(V.matrix, is_known, r, model, resources)

        store = output.store
        if store and not store.is_claimed:
            stack.enter_context(store.locked())
            store.refuse_if_taken(output.overwrite)
        demand = demand_of_a_solve(r, model, resources, has_output=store is not None)
        session = stack.enter_context(
            open_session(replace(V, matrix=matrix), model, resources, [demand])
        )
        stack.enter_context(phase("transform"))
        engine = session.engine
        survey = session.survey(may_be_zero=True)
        warn_of_empty_lines(survey, ("W",))
        if is_made_dense:
            _warn_of_zeros(survey)
        problem = session.model.problem(survey, r)
        if store:
            session.claim(store)

        known = components if is_known.all() else components[np.flatnonzero(is_known)]

        def work() -> Transformed:
            H = engine.run(place_factor("H", known))
            W = engine.run(_solve(session.model, survey, H, absent))
            mean = partial(_mean_row, fitted.result.W) if fitted.result else None
            W = engine.run(fill_unobserved(problem, "W", W, mean))
            matrix.check_unchanged()
            if store:
                state = engine.run(measured(problem, W, H))
                return Transformed(
                    _store(session, V, problem, state, components, fitted.result, store), V
                )
            rows = for_the_user(returned_factor(engine, "W", W, V.shape))
            if not measures_loss:
                return Transformed(rows, V)
            state = engine.run(measured(problem.without_penalties(), W, H))
            return Transformed(rows, V, state.objective)

        return with_recovery(engine, [], work)


def _mean_row(W: Array) -> NDArray:
    return (column_sums_of(W) / len(W)).astype(W.dtype)


def demand_of_a_solve(r: int, model: Model, resources: Resources, has_output: bool) -> Demand:
    """W is solved once, so on a cluster it is best solved beside V."""
    if model.has_gram_form:  # with no working copies
        demand = Demand(r, r, model.dtype, resources.inner_solves, has_output, skips_zeros=True)
    else:
        demand = model.demand([r], resources.inner_solves, has_output)
    return replace(demand, prefers_workers=True, may_be_sliced=True)


@dataclass(frozen=True)
class _AbsentColumns:
    """What H has in the fitted columns that V lacks. Those entries of V count as zero."""

    gram: NDArray  # which they add to HHᵀ
    sums: tuple[float, ...]  # of each component there, which under KL cost as an L1 penalty does


def _absent_columns(
    model: Model, fitted: Components, matched: Array, is_known: NDArray
) -> _AbsentColumns | None:
    """What H has in the columns that V lacks. None if nothing, or if `missing` leaves it out."""
    if model.missing or is_known.sum() == fitted.columns.length:
        return None
    whole = column_sums_of(fitted.H.T)
    sums = np.maximum(whole - column_sums_of(matched), 0)
    if sums.sum() <= 1e-9 * whole.sum():
        return None
    lacks = f"V lacks fitted columns that hold {100 * sums.sum() / whole.sum():.3g}% of H's weight"
    advice = 'To leave them out of the solve, pass missing="nan" (--missing nan).'
    if not model.loss.sums_over_zeros:
        raise InputError(f"{lacks}. Under this loss, give it all of them.")
    if model.weights:
        raise InputError(f"{lacks}, and entry_weights has no weights for them. {advice}")
    warn(f"{lacks}. They count as zero, as is right for words. {advice}")
    grams = [
        reduce(np.add, (exact_gram(rows) for _, rows in slabs(X))) for X in (fitted.H.T, matched)
    ]
    return _AbsentColumns(grams[0] - grams[1], tuple(sums))


def _matrix_to_solve(
    matrix: Matrix, is_known: NDArray, r: int, model: Model, resources: Resources
) -> Matrix:
    """The matrix with only the columns that the fit knew, and read by rows where that helps."""
    if not model.loss.is_least_squares:
        matrix = by_rows_if_cheap(matrix, r, resources)
    if is_known.all():
        return matrix
    if isinstance(matrix, Observed):
        return matrix.chosen_columns(np.flatnonzero(is_known))
    return chosen_columns(matrix, np.flatnonzero(is_known))


def _solve(model: Model, V: Survey, H: Factor, absent: _AbsentColumns | None) -> Routine[Factor]:
    if absent and model.has_gram_form:
        H = replace(H, gram=H.gram + absent.gram)
    elif absent:
        model = replace(model, absent_sums=absent.sums)
    problem = model.problem(V, H.width)
    return problem.method.solve(problem, "W", H, "best")


def measured(problem: Problem, W: Factor, H: Factor) -> Routine[State]:
    state = yield from problem.method.measure(problem, W, H)
    if is_nearly_exact(problem, state):
        state = yield from problem.method.measure(problem, W, H, exactly=True)
    return state


def _store(
    session: Session,
    V: Source,
    problem: Problem,
    state: State,
    components: Array,
    fitted: Factorization | None,
    output: Output,
) -> Array:
    """Write a result that all of dnmf's tools open. Its H has V's columns, also the unknown."""
    engine = session.engine
    H = Factor(InMemory((components,)), state.H.gram)
    state = replace(state, W=engine.secured(state.W), H=H, converged=True)
    described = session.model.describe(check_stop(session.model))
    settings = {"r": problem.r, **described, "dtype": engine.dtype.name}
    if problem.ridge:
        settings |= describe_ridge(problem)
    result = describe(engine, V, state, problem, "converged", settings)
    if fitted:
        levels = tuple(Level(level.ancestors) for level in fitted.presentation.levels)
        presentation = replace(fitted.presentation, levels=levels)
        result = replace(
            result, own_ids=fitted.own_ids, next_id=fitted.next_id, presentation=presentation
        )
    delivery.store(engine, state, result, output, of_the_run={})
    return StoredArray(output.location / "W").lazy()


def _warn_of_zeros(V: Survey) -> None:
    """Warn if a dense V has zeros and no NaN, since those probably stand for missing entries."""
    if V.coverage and V.nonzeros < V.coverage.count == V.shape[0] * V.shape[1]:
        warn(
            'The fit had missing="absent", and this V is dense, so its zeros count as observed. '
            "If they are missing, pass a sparse V or put NaN there."
        )


def _prepared_as_fitted(V: Source, fitted: Factorization | None, resources: Resources) -> Source:
    """V after what `prepare` did to the fitted matrix. Warns if their values are not comparable."""
    if fitted is None or (preparation := fitted.preparation) is None:
        if V.preparation and V.preparation.weightings:
            warn_of_other_weighting()
        elif fitted:
            _warn_of_other_vectorizer(V, fitted.vectorizer, fitted.column_names)
        return V
    if preparation.vocabulary and not (preparation.weightings and V.weightings):
        _warn_of_other_vectorizer(V, preparation.vocabulary.vectorizer, None)
    # Blocks of whole rows are weighted without a pass for the rows' sums.
    matrix = loaded_if_small(V.matrix, fitted.H.dtype, resources)
    V = replace(V, matrix=by_rows_if_cheap(matrix, len(fitted.weights), resources))
    return prepared_like(V, preparation, resources)


def _warn_of_other_vectorizer(V: Source, fitted: Vectorizer | None, names: Names) -> None:
    if V.vocabulary is None:
        return
    own = V.vocabulary.vectorizer.weighting
    if fitted is not None:
        differs = own != fitted.weighting
    else:  # an earlier release's result, or one of a matrix that `vectorize` did not write
        differs = "idf" in own and names is not None and not same_names(V.column_names, names)
    if differs:
        warn(
            "V's terms have another weighting or vocabulary than those of the fitted matrix. "
            "Vectorize it with like= (--like), naming the matrix that was fitted."
        )
