"""Factors out of the engine: into memory where they fit, and into the output."""

import math
from typing import Any

import numpy as np

from dnmf._api.fetching import take
from dnmf._api.result import Result, assemble
from dnmf._data.opening import Named
from dnmf._engine.engine import Engine
from dnmf._loop.state import Gradient, Problem, State
from dnmf._store import results
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._visits import SIDES


def summarize(state: State, problem: Problem, reason: str, settings: Any) -> dict[str, Any]:
    stationarity = None
    if state.gradient is not None:
        now, first = Gradient(*state.gradient), Gradient(*state.first_gradient)
        stationarity = {
            "projected_gradient": now.projected_norm,
            "relative_projected_gradient": now.projected_norm / (first.norm or 1),
            "kkt_residual": now.kkt_residual,
        }
    return {
        "relative_error": math.sqrt(state.squared_error / problem.V.squares),
        "norm": math.sqrt(problem.V.squares),
        "objective": state.objective,
        "n_iter": state.iteration,
        "seconds": state.seconds,
        "converged": state.converged,
        "stop_reason": reason,
        "stationarity": stationarity,
        "weights": np.sqrt(state.W.gram.diagonal() * state.H.gram.diagonal()).tolist(),
        "settings": {k: None if v == math.inf else v for k, v in settings.items()},
    }


def deliver(
    engine: Engine, V: Named, state: State, summary: dict[str, Any], output: Output | None
) -> Result:
    def write(group: Location) -> dict[str, Any]:
        W, H = results.create_factors(group, V.shape, state.W.width, engine.dtype)
        engine.export(state.W, W, transposed=False)
        engine.export(state.H, H, transposed=True)
        results.write_history(group / "history", state.history)
        return {**summary, "names": results.write_labels(group, V.row_names, V.column_names)}

    # Before the commit, which deletes the working rows and checkpoints that this may need.
    factors = {
        side: take(engine, side, X, V.shape)
        for side, X in zip(SIDES, (state.W, state.H), strict=True)
        if not output or engine.fits_client(side)
    }
    if output:
        output.commit_result(write, keep_checkpoint=not state.converged)
        for side in set(SIDES) - factors.keys():
            factors[side] = StoredArray(output.location / side).lazy()
    return assemble(summary, factors["W"], factors["H"], state.history, V.row_names, V.column_names)
