"""From the engine's factors to a result: in memory where it fits, and in the output."""

import math
import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dnmf._checks import check_number
from dnmf._engine.engine import Engine
from dnmf._errors import InputError
from dnmf._factors import SIDES, Side
from dnmf._loop.problem import Problem
from dnmf._loop.state import Gradient, Record, State
from dnmf._matrix.source import Source
from dnmf._requests import Factor
from dnmf._results.record import (
    Factorization,
    create_factors,
    with_rows_loaded,
    with_rows_on_first_use,
    write_result,
)
from dnmf._store.arrays import StoredArray
from dnmf._store.lazy import LazyArray, StoredComponents, StoredLines
from dnmf._store.location import Location
from dnmf._store.names import open_names
from dnmf._store.outputs import Output
from dnmf._store.paths import Options
from dnmf._types import Array, Json


@dataclass(frozen=True)
class OutputOptions:
    """The store for the result and its checkpoints, and who is told of progress."""

    store: Output | None = None
    overwrite: bool = False
    checkpoint_every: float = math.inf  # seconds
    progress: bool | None = None
    callback: Callable[[Record], object] | None = None

    def __post_init__(self) -> None:
        check_number("checkpoint_every", self.checkpoint_every, infinite=True)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of one record, not {self.callback!r}.")


def output_at(path: str | os.PathLike[str] | None, storage_options: Options) -> Output | None:
    """The store that the argument `output` names. Raises if something else is there."""
    return None if path is None else Output(Location.of(path, storage_options))


def describe(
    engine: Engine, V: Source, state: State, problem: Problem, stop_reason: str, settings: Json
) -> Factorization:
    """The result that a final state comes to. Its factors are zeros until `deliver` fills them."""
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
    n, m = V.shape
    r = state.W.width
    zero = engine.dtype.type(0)
    return Factorization(
        W=np.broadcast_to(zero, (n, r)),
        H=np.broadcast_to(zero, (r, m)),
        weights=np.sqrt(state.W.gram.diagonal() * state.H.gram.diagonal()).astype(float),
        relative_error=problem.error_of(state),
        objective=state.objective,
        norm=math.sqrt(problem.survey.squares),
        n_iter=state.iteration,
        passes=engine.passes,
        converged=state.converged,
        stop_reason=stop_reason,
        stationarity=stationarity,
        history=list(state.history),
        settings={name: None if value == math.inf else value for name, value in settings.items()},
        row_names=V.row_names,
        column_names=V.column_names,
        labels=V.labels,
        vectorizer=V.vectorizer,
        preparation=V.preparation,
        origin=V.origin,
    )


def describe_ridge(problem: Problem) -> Json:
    """The ridge as a result's `settings` hold it, from which `transform` takes it."""
    scales = problem.ridge_scales
    if scales is None:
        return {"ridge": problem.ridge}
    return {"ridge": problem.ridge, "ridge_scales": scales.tolist()}


def store(
    engine: Engine,
    state: State,
    result: Factorization,
    output: Output,
    of_the_run: Json,
    can_go_on: bool = False,
) -> None:
    """Write the result to the output. Its factors go there from wherever the engine holds them."""

    def write_factors(W: StoredArray, H: StoredArray) -> None:
        engine.export(state.W, W, transposed=False)
        engine.export(state.H, H, transposed=True)

    write_result(result, output, write_factors, {"seconds": state.seconds, **of_the_run}, can_go_on)


def deliver(
    engine: Engine,
    state: State,
    result: Factorization,
    output: Output | None,
    of_the_run: Json,
    can_go_on: bool,
) -> Factorization:
    """Fetch the factors that fit the client, and store the result if there is an output.

    The checkpoints stay if the same call `can_go_on` from them under higher limits.
    """
    left = engine.left_in_the_output if output else frozenset()
    # This comes before the commit, which deletes the working rows that it may need.
    factors = {
        side: returned_factor(engine, side, X, result.shape)
        for side, X in zip(SIDES, (state.W, state.H), strict=True)
        if not output or (engine.fits_client(side) and side not in left)
    }
    if "W" not in left:  # the names too must outlast the stores
        result = with_rows_loaded(result)
    if output is None:
        return replace(result, W=factors["W"], H=factors["H"])
    store(engine, state, result, output, of_the_run, can_go_on)
    group = output.location
    H = factors.get("H")
    if H is None:
        H = StoredComponents.of(StoredArray(group / "H"), engine.fits_client("H"))
    if "W" in factors:
        return with_rows_on_first_use(replace(result, W=factors["W"], H=H))
    W = StoredLines.of(StoredArray(group / "W"), engine.fits_client("W"))
    names, labels = result.row_names, result.labels[0]
    if isinstance(names, LazyArray):
        names = open_names(group / "row")
    if labels and isinstance(labels.values, LazyArray):
        labels = replace(labels, values=open_names(group / "row_values"))
    result = replace(result, W=W, H=H, row_names=names, labels=(labels, result.labels[1]))
    return with_rows_on_first_use(result)


def returned_factor(engine: Engine, side: Side, X: Factor, shape: tuple[int, int]) -> Array:
    """W or H for a result. One that is too large goes to a folder that lasts as long."""
    if engine.fits_client(side):
        return engine.fetch(X, transposed=side == "H")
    folder = tempfile.TemporaryDirectory(prefix="dnmf-")
    factors = create_factors(Location(folder.name), shape, X.width, engine.dtype)
    target = factors[side == "H"]
    engine.export(engine.secured(X), target, transposed=side == "H")
    weakref.finalize(target, folder.cleanup)
    return (StoredLines if side == "W" else StoredComponents).of(target)
