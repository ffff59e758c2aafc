"""From the generations of a tree to its result: W is solved against all leaves at once.

So a row may have topics under several parents, and `transform` gives a fitted row its own W.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._fitting.delivery import OutputOptions, deliver, describe
from dnmf._fitting.transform import demand_of_a_solve, measured
from dnmf._fitting.tree.growth import Generation
from dnmf._loop.closing import is_nearly_exact
from dnmf._loop.measuring import evaluate
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._loop.updates import Solve, Subproblem, Sweep
from dnmf._matrix.factors import SparseLines
from dnmf._matrix.orientation import by_rows_if_cheap
from dnmf._matrix.source import Source
from dnmf._requests import Factor, Mix, Routine, UpdateRows
from dnmf._results.presentation import Level
from dnmf._results.record import Factorization
from dnmf._results.views import groups_of, mixing
from dnmf._session.model import Model
from dnmf._session.recovery import with_recovery
from dnmf._session.session import open_session
from dnmf._starts.given import place_factor
from dnmf._types import Json
from dnmf._workers.maps import Check
from dnmf._workers.phases import phase
from dnmf._workers.resources import Resources

# Of W. With 2,000 leaves, pivoting takes ten times as long as sweeps, and explains 0.5% more.
_MOST_ENTRIES_TO_PIVOT = 1 << 25
_OF_THE_FACTORS = "W", "H", "weights", "relative_error", "objective", "stationarity"


@dataclass(frozen=True)
class Delivery:
    """Solves W for some leaves, measures every level, and gives the result."""

    V: Source
    survey: Survey
    model: Model
    resources: Resources
    output: OutputOptions
    check: Check
    of_the_run: Json

    def of(self, leaves: Generation, result: Factorization) -> Factorization:
        """`result` has all but the factors and their figures. Its levels have their ancestors."""
        r = len(leaves.ids)
        model = replace(Model.plain(self.model.loss, self.model.dtype), seed=self.model.seed)
        V = self.V
        if not model.has_gram_form:
            V = replace(V, matrix=by_rows_if_cheap(V.matrix, r, self.resources))
        store = self.output.store
        demand = demand_of_a_solve(r, model, self.resources, has_output=store is not None)
        with open_session(V, model, self.resources, [demand], self.check) as session:
            if store:
                session.claim(store)
            engine = session.engine
            problem = session.model.problem(replace(self.survey, partitioned=engine.partitioned), r)
            work: Callable = partial(self._solve_and_deliver, engine, problem, leaves, result)
            return with_recovery(engine, [], work)

    def _solve_and_deliver(
        self, engine: Engine, problem: Problem, leaves: Generation, result: Factorization
    ) -> Factorization:
        with phase("solve W"):
            H = engine.run(place_factor("H", leaves.H.T.tocsr().astype(engine.dtype)))
            state = engine.run(_solved(problem, H))
            state = replace(state, W=engine.secured(state.W))
            figures = describe(engine, self.V, state, problem, "", {})
            result = replace(result, **{name: getattr(figures, name) for name in _OF_THE_FACTORS})
            presentation = result.presentation
            measuring = partial(_measured_level, problem, state.W, leaves, result)
            levels = engine.drive(list(map(measuring, presentation.levels)))
        self.V.matrix.check_unchanged()
        result = replace(
            result,
            presentation=replace(presentation, levels=tuple(levels)),
            passes=(result.passes or 0) + engine.passes,
        )
        state = replace(state, history=tuple(result.history))
        with phase("write"):
            return deliver(
                engine, state, result, self.output.store, self.of_the_run, not result.converged
            )


def _solved(problem: Problem, H: Factor) -> Routine[State]:
    """The best W with its error, in one pass where the sums of the solve tell that."""
    if not problem.has_gram_form:
        W = yield from problem.method.solve(problem, "W", H, "best")
        return replace((yield from measured(problem, W, H)), gradient=None)
    is_small = problem.survey.rows("W") * problem.r <= _MOST_ENTRIES_TO_PIVOT
    update = (Solve if is_small else Sweep)(Subproblem.of("W", H, problem))
    ((W, sums),) = yield [UpdateRows("W", update, other=H)]
    state = State(W, H, *evaluate(problem, W, H, sums, sums), [], None)
    if is_nearly_exact(problem, state):
        state = yield from problem.method.measure(problem, W, H, exactly=True)
    return replace(state, gradient=None)


def _measured_level(
    problem: Problem, W: Factor, leaves: Generation, result: Factorization, level: Level
) -> Routine[Level]:
    groups = groups_of(level.ancestors)
    to_level, H = mixing(SparseLines(leaves.H.T).T, result.weights, groups, result.settings)
    ((W, _),) = yield [UpdateRows("W", Mix(to_level.toarray().astype(float)), W)]
    placed = yield from place_factor("H", np.ascontiguousarray(np.asarray(H).T))
    problem = replace(problem, r=len(groups))
    state = yield from measured(problem, W, placed)
    return replace(
        level,
        weights=np.sqrt(W.gram.diagonal() * placed.gram.diagonal()).tolist(),
        relative_error=problem.error_of(state),
        objective=state.objective,
    )


def ancestors_of(generations: list[Generation]) -> list[list[int]]:
    """For each generation but the last, the id of each of the last one's topics there."""
    found = [generations[-1].ids]
    for generation in generations[:0:-1]:
        parents = dict(zip(generation.ids, generation.parents or (), strict=True))
        found.insert(0, [parents[number] for number in found[0]])
    return found[:-1]


def parts_of(split: Generation) -> dict[int, list[int]]:
    """The ids of the parts of each topic that has several."""
    places = groups_of(split.parents or ())
    return {source: [split.ids[k] for k in own] for source, own in places.items() if own[1:]}
