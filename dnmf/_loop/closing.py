"""From a run's last state to the factors and figures that are returned."""

from dataclasses import replace

import numpy as np

from dnmf._loop.measuring import remeasure
from dnmf._loop.state import Problem, State
from dnmf._requests import Mix, Routine, UpdateRows

# Below this relative error, cancellation leaves the Gram formula too few digits.
_NEARLY_EXACT = 0.1


def arrange(state: State, by_weight: bool) -> Routine[State]:
    """Order the components, and clear what is left of the dead ones."""
    weights = state.W.gram.diagonal() * state.H.gram.diagonal()
    order = np.argsort(-weights, kind="stable") if by_weight else np.arange(len(weights))
    mix = Mix(np.diag(weights > 0)[:, order].astype(float))
    (W, _), (H, _) = yield [UpdateRows("W", mix, state.W), UpdateRows("H", mix, state.H)]
    return replace(state, W=W, H=H)


def settle(problem: Problem, state: State) -> Routine[State]:
    """Replace W by the best one for this H."""
    W = yield from problem.method.solve(problem, "W", state.H)
    return (
        yield from problem.method.last(problem, (yield from remeasure(problem, state, W, state.H)))
    )


def close(problem: Problem, state: State, by_weight: bool) -> Routine[State]:
    had_dead = not (state.W.gram.diagonal() * state.H.gram.diagonal()).all()
    state = yield from arrange(state, by_weight)
    exactly = state.squared_error < _NEARLY_EXACT**2 * problem.V.squares
    if state.gradient is None or had_dead or exactly or state.is_rebuilt:
        state = yield from remeasure(problem, state, state.W, state.H, exactly)
    return state
