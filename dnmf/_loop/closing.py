"""From a run's last state to the factors and figures that are returned."""

from dataclasses import replace

import numpy as np

from dnmf._loop.measuring import remeasure
from dnmf._loop.state import Problem, State
from dnmf._loop.unobserved import fill_unobserved
from dnmf._requests import Mix, Routine, UpdateRows

# Below this relative error, cancellation leaves the Gram formula too few digits.
_NEARLY_EXACT = 0.1


def arrange(state: State, by_weight: bool, fixed: int) -> Routine[State]:
    """Order the components after the `fixed` ones, and clear what is left of the dead."""
    weights = state.W.gram.diagonal() * state.H.gram.diagonal()
    weights[:fixed] = np.inf
    order = np.argsort(-weights, kind="stable") if by_weight else np.arange(len(weights))
    mix = Mix(np.diag(weights > 0)[:, order].astype(float))
    (W, _), (H, _) = yield [UpdateRows("W", mix, state.W), UpdateRows("H", mix, state.H)]
    return replace(state, W=W, H=H, order=tuple(order))


def settle(problem: Problem, state: State) -> Routine[State]:
    """Replace W by the best one for this H."""
    W = yield from problem.method.solve(problem, "W", state.H)
    return (
        yield from problem.method.last(problem, (yield from remeasure(problem, state, W, state.H)))
    )


def close(problem: Problem, state: State, by_weight: bool) -> Routine[State]:
    had_dead = not (state.W.gram.diagonal() * state.H.gram.diagonal()).all()
    if problem.V.coverage:
        W = yield from fill_unobserved(problem, "W", state.W)
        state = replace(state, W=W, H=(yield from fill_unobserved(problem, "H", state.H)))
    state = yield from arrange(state, by_weight, problem.fixed_count)
    exactly = state.squared_error < _NEARLY_EXACT**2 * problem.V.squares
    if state.gradient is None or had_dead or exactly or state.is_rebuilt or problem.V.coverage:
        state = yield from remeasure(problem, state, state.W, state.H, exactly)
    return state
