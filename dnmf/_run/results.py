"""Factors out of the engine, into memory where they fit and into the output; and back."""

import math
import tempfile
import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.machine import memory_budget
from dnmf._engine.memory import usable
from dnmf._factors import SIDES, Side
from dnmf._loop.problem import Problem
from dnmf._loop.state import Gradient, Record, State, records_of
from dnmf._matrix.source import Source
from dnmf._requests import Factor
from dnmf._store import results
from dnmf._store.arrays import StoredArray
from dnmf._store.labels import BothLabels
from dnmf._store.location import Location
from dnmf._store.origin import Origin, lasting_path
from dnmf._store.outputs import Output
from dnmf._store.preparation import Preparation
from dnmf._store.vectorizer import Vectorizer
from dnmf._types import Array, Json, MemoryLimit, Names

_SMALL_BYTES = 32 << 20


class Outcome(NamedTuple):
    """What a Result is made of."""

    summary: Json
    W: Array
    H: Array
    history: tuple[Record, ...]
    row_names: Names
    column_names: Names
    labels: BothLabels
    cosines: NDArray | None = None  # between the components of a consensus's starts
    vectorizer: Vectorizer | None = None
    preparation: Preparation | None = None
    origin: Origin | None = None
    stored_at: str | None = None  # its path, if it was read from one


def summarize(state: State, problem: Problem, reason: str, settings: Json, V: Source) -> Json:
    """The figures of a result, as its manifest holds them."""
    if V.preparation:
        settings = settings | {"prepare": V.preparation.steps[-1].recipe}
    stationarity = None
    if state.gradient is not None:
        now = Gradient(*state.gradient)
        first = Gradient(*state.first_gradient)
        stationarity = {
            "projected_gradient": now.projected_norm,
            "relative_projected_gradient": now.projected_norm / (first.norm or 1),
            "kkt_residual": now.kkt_residual,
        }
    return {
        "relative_error": problem.error_of(state),
        "norm": math.sqrt(problem.survey.squares),
        "objective": state.objective,
        "n_iter": state.iteration,
        "seconds": state.seconds,
        "converged": state.converged,
        "stop_reason": reason,
        "stationarity": stationarity,
        "weights": np.sqrt(state.W.gram.diagonal() * state.H.gram.diagonal()).tolist(),
        "settings": {k: None if v == math.inf else v for k, v in settings.items()},
    }


def describe_ridge(problem: Problem) -> Json:
    """The ridge as a result's `settings` hold it, from which `transform` takes it."""
    scales = problem.ridge_scales
    if scales is None:
        return {"ridge": problem.ridge}
    return {"ridge": problem.ridge, "ridge_scales": scales.tolist()}


def store_result(
    engine: Engine,
    V: Source,
    state: State,
    summary: Json,
    output: Output,
    cosines: NDArray | None = None,
    can_go_on: bool = False,
) -> None:
    """Write a result's arrays to the output, and commit them."""

    def write(group: Location) -> Json:
        W, H = results.create_factors(group, V.shape, state.W.width, engine.dtype)
        engine.export(state.W, W, transposed=False)
        engine.export(state.H, H, transposed=True)
        results.write_history(group / "history", state.history)
        results.write_cosines(group, cosines)
        names = results.write_labels(group, V.row_names, V.column_names, V.labels)
        return {
            **summary,
            **names,
            **results.write_vectorizer(group, V.vectorizer),
            **results.write_preparation(group, V.preparation),
            **(V.origin.write(group, output.location) if V.origin else {}),
        }

    output.commit_result(write, keep_checkpoint=can_go_on)


def deliver(
    engine: Engine,
    V: Source,
    state: State,
    summary: Json,
    output: Output | None,
    cosines: NDArray | None = None,
    *,
    can_go_on: bool,
) -> Outcome:
    """Fetch the factors that fit the client, and store the result if there is an output.

    The checkpoints stay if the same call `can_go_on` from them under higher limits.
    """
    # Before the commit, which deletes the working rows and checkpoints that this may need.
    factors = {
        side: returned_factor(engine, side, X, V.shape)
        for side, X in zip(SIDES, (state.W, state.H), strict=True)
        if not output or engine.fits_client(side)
    }
    if output:
        store_result(engine, V, state, summary, output, cosines, can_go_on)
        for side in set(SIDES) - factors.keys():
            factors[side] = StoredArray(output.location / side).lazy()
    names = V.row_names, V.column_names, V.labels
    return Outcome(
        summary,
        factors["W"],
        factors["H"],
        state.history,
        *names,
        cosines,
        V.vectorizer,
        V.preparation,
        V.origin,
    )


def returned_factor(engine: Engine, side: Side, X: Factor, shape: tuple[int, int]) -> Array:
    """W or H as the user gets it. One that is too large goes to a folder that lasts as long."""
    if engine.fits_client(side):
        array = engine.fetch(X)
        return array if side == "W" else np.ascontiguousarray(array.T)
    folder = tempfile.TemporaryDirectory(prefix="dnmf-")
    factors = results.create_factors(Location(folder.name), shape, X.width, engine.dtype)
    target = factors[side == "H"]
    engine.export(engine.secured(X), target, transposed=side == "H")
    weakref.finalize(target, folder.cleanup)
    return target.lazy()


def read_outcome(location: Location, memory_limit: MemoryLimit, streams_w: bool = False) -> Outcome:
    """Read a stored result, or the latest of a series. Large factors stay in the store.

    So does all but a small W, for a caller that only `streams_w`.
    """
    group, summary = results.locate(location)
    room = usable(memory_budget(memory_limit)) // 2
    W = results.read_factor(group / "W", min(room, _SMALL_BYTES) if streams_w else room)
    H = results.read_factor(group / "H", room)
    history = records_of(results.read_history(group / "history"))
    cosines = StoredArray(group / "cosines")[...] if summary.get("stability") else None
    vectorizer = Vectorizer.read(summary, group / "idf")
    names = results.read_labels(group, summary)
    preparation = Preparation.read(summary, group)
    root = results.root_of(group, summary)
    origin = Origin.read(summary, group, root)
    path = root.full_path and lasting_path(root.full_path)
    return Outcome(summary, W, H, history, *names, cosines, vectorizer, preparation, origin, path)
