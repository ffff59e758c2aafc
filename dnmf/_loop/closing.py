"""From a run's last state to the factors and figures that are returned."""

from dataclasses import replace

import numpy as np

from dnmf._loop.measuring import remeasure
from dnmf._loop.problem import Problem
from dnmf._loop.state import State
from dnmf._loop.unobserved import fill_unobserved
from dnmf._requests import Mix, Routine, UpdateRows

# Below this relative error, cancellation leaves the Gram formula too few digits.
_NEARLY_EXACT = 0.1


def arrange(state: State, by_weight: bool, fixed: int) -> Routine[State]:
    """Order the components after the `fixed` ones, and clear those with a zero factor."""
    weights = state.W.gram.diagonal() * state.H.gram.diagonal()
    weights[:fixed] = np.inf
    order = np.argsort(-weights, kind="stable") if by_weight else np.arange(len(weights))
    mix = Mix(np.diag(weights > 0)[:, order].astype(float))
    (W, _), (H, _) = yield [UpdateRows("W", mix, state.W), UpdateRows("H", mix, state.H)]
    return replace(state, W=W, H=H, order=tuple(order))


def with_best_w(problem: Problem, state: State) -> Routine[State]:
    """Replace W by the best one for this H."""
    W = yield from problem.method.solve(problem, "W", state.H, "best")
    state = yield from remeasure(problem, state, W, state.H)
    return (yield from problem.method.last(problem, state))


def is_nearly_exact(problem: Problem, state: State) -> bool:
    """Whether the error must be summed entry by entry."""
    return state.squared_error < _NEARLY_EXACT**2 * problem.survey.squares


def close(
    problem: Problem, state: State, by_weight: bool, with_gradient: bool = True
) -> Routine[State]:
    """Give the factors as the user gets them, with their own figures."""
    had_dead = not (state.W.gram.diagonal() * state.H.gram.diagonal()).all()
    if problem.survey.coverage:
        W = yield from fill_unobserved(problem, "W", state.W)
        state = replace(state, W=W, H=(yield from fill_unobserved(problem, "H", state.H)))
    exactly = is_nearly_exact(problem, state)
    lacks_figures = exactly or (with_gradient and state.gradient is None)
    figures_outlast_arranging = problem.has_gram_form and not had_dead and not state.is_rebuilt
    if figures_outlast_arranging:
        # A lean plan has no room for sums or products beside the old factors and the arranged ones.
        if lacks_figures:
            state = yield from remeasure(problem, state, state.W, state.H, exactly)
        state.W.product = state.H.product = None
    state = yield from arrange(state, by_weight, problem.fixed_count)
    if not figures_outlast_arranging or state.is_rebuilt:
        state = yield from remeasure(problem, state, state.W, state.H, exactly)
    return state
