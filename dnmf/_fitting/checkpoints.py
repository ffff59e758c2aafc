"""Saving runs as checkpoints, restoring them, and telling whether an output is this call's."""

import logging
import time
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import DamagedStoreError, OtherRunError, warn
from dnmf._factors import SIDES, Side
from dnmf._loop.problem import Problem
from dnmf._loop.run import Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._requests import Copy, Factor, Routine, UpdateRows, Whole
from dnmf._results.record import read_history, write_history
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array, create_group
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.rows import RowsOfArray, StoredRows
from dnmf._types import Json

log = logging.getLogger("dnmf")

# The fields of `State` that a checkpoint's manifest holds, and their keys there.
_SCALARS = {
    "momentum": "beta",
    "momentum_cap": "beta_cap",
    "converged": "converged",
    "first_gradient": "first_gradient",
    "first_objective": "first_objective",
    "gradient": "gradient",
    "h_gradient": "h_gradient",
    "objective": "objective",
    "skips_momentum": "plain",
    "ridge": "ridge",
    "squared_error": "squared_error",
    "step_size": "step_size",
    "tolerances": "tolerances",
}


class Checkpoints:
    """Saves a call's runs to its output, and restores them.

    `identity` is all that decides a run's iterates: V's digest and the settings. The limits and the
    place where the call runs are not part of it.
    """

    def __init__(self, output: Output, engine: Engine, identity: Json, every: float) -> None:
        self._output = output
        self._engine = engine
        self._identity = identity
        self._every = every
        self._saved_at = time.monotonic()
        self._saved: list[tuple[int, bool]] = []
        self._entries: list[Json] = []
        self.earlier_passes = 0  # of the calls that this one resumes

    def has_finished(self, stop: Stop, overwrite: bool) -> bool:
        """Whether the stored result answers this call. Raises if the output is another call's."""
        result = self._output.result
        run = self._output.run
        identity = self._identity
        ours = result if result and result.get("identity") == identity else None
        entries = run["checkpoints"] if run and run["identity"] == identity else []
        done = [ours["n_iter"]] if ours else []
        done += [state["iteration"] for entry in entries[:1] for state in entry["states"]]
        if ours and ours["n_iter"] <= stop.max_iter:
            limit = stop.limit_reached(ours["n_iter"], ours["seconds"])
            if ours["converged"] or limit:
                return True
        rival = run if run and run["checkpoints"] and not entries else None
        if done and max(done) <= stop.max_iter and not rival:
            self._entries = entries
            self.earlier_passes = entries[0]["states"][0].get("passes", 0) if entries else 0
        elif (result or (run and run["checkpoints"])) and not overwrite:
            stored = (rival or result or run or {}).get("identity") or {}
            changed = [name for name in identity | stored if stored.get(name) != identity.get(name)]
            reason = (
                f"a different {', '.join(changed)}" if changed else "more than max_iter iterations"
            )
            reason = reason if stored else "other settings"
            raise OtherRunError(
                f"{self._output.location} holds a run with {reason}. "
                "Choose another output, or pass overwrite=True (--overwrite) to replace it."
            )
        return False

    def restore(self, runs: list[Run]) -> None:
        """Put the runs back to the newest whole checkpoint, or else to their start."""
        for run in runs:
            run.state = None
        self._saved = []
        while self._entries:
            entry = self._entries[0]
            place = self._output.location / entry["path"]
            try:
                routines = [
                    _load(place / str(index), each, runs[0].problem, self._engine)
                    for index, each in enumerate(entry["states"])
                ]
                states = self._engine.drive(routines)
            except DamagedStoreError as error:
                self._entries = self._entries[1:]
                self._output.drop_checkpoint(entry["path"])
                fallback = "the one before" if self._entries else "the start"
                message = f"A checkpoint is damaged, so the fit goes back to {fallback}. {error}"
                warn(message)
                continue
            for run, state in zip(runs, states, strict=True):
                run.state = state
            self._saved = _marks(states)
            log.info("Resuming from iteration %d.", max(state.iteration for state in states))
            return

    @property
    def newest(self) -> Location:
        """The place of the newest checkpoint. What is put there lasts as long as that does."""
        return self._output.location / self._entries[0]["path"]

    def save_if_due(self, runs: list[Run]) -> None:
        if time.monotonic() - self._saved_at >= self._every:
            self.save(runs)

    def save(self, runs: list[Run]) -> None:
        states = [run.state for run in runs if run.state]
        if len(states) < len(runs) or _marks(states) == self._saved:
            return
        place = self._output.new_place()
        create_group(place)
        entries = [self._save(state, place / str(index)) for index, state in enumerate(states)]
        self._output.commit_checkpoint(self._identity, place, entries)
        self._entries = (self._output.run or {})["checkpoints"]
        self._saved = _marks(states)
        self._saved_at = time.monotonic()
        log.info("Checkpoint at iteration %d.", max(state.iteration for state in states))

    def _save(self, state: State, place: Location) -> Json:
        create_group(place)
        self._engine.save(state.W, place / "W")
        self._engine.save(state.H, place / "H")
        grams = np.stack([state.W.gram, state.H.gram])
        create_array(place / "grams", grams.shape, grams.shape, float)[...] = grams
        write_history(place / "history", state.history)
        if state.is_rebuilt:  # what was summed over the lost rows must be summed again
            state = replace(state, gradient=None)
        entry = {"iteration": state.iteration, "scalars": _scalars_of(state)}
        entry["passes"] = self.earlier_passes + self._engine.passes
        # Computed again, the product would cost a pass and might round otherwise.
        X = getattr(state, self._engine.partitioned)
        if X.product is not None and not state.is_rebuilt:
            self._save_product(X.product, X.margins, place / "product")
            entry["product"] = self._engine.partitioned
        return entry

    def _save_product(self, product: Whole, margins: NDArray | None, place: Location) -> None:
        """Write a product, with its margins as further rows."""
        m, width = product.shape
        rows = m if margins is None else m + len(margins)
        chunks = min(CHUNK_BYTES // (width * product.dtype.itemsize), rows), width
        array = create_array(place, (rows, width), chunks, product.dtype)
        self._engine.export(product, array)
        if margins is not None:
            array[m:] = margins


def _marks(states: list[State]) -> list[tuple[int, bool]]:
    """What tells these states from earlier states of the same runs."""
    return [(state.iteration, state.converged) for state in states]


def _load(place: Location, entry: Json, problem: Problem, engine: Engine) -> Routine[State]:
    partitioned = problem.survey.partitioned

    def request(side: Side) -> UpdateRows:
        stored = StoredRows(StoredArray(place / side))
        _, layers, _, width = stored.array.shape
        return UpdateRows(side, Copy((layers, width)), stored)

    replies = yield [request(side) for side in SIDES]
    grams = StoredArray(place / "grams")[...]
    factors: list[Factor] = [reply.factor for reply in replies]
    for factor, gram in zip(factors, grams, strict=True):
        factor.gram = gram  # as it was summed then, to the last bit
    if entry.get("product") == partitioned:
        X = factors[partitioned == "H"]
        array = StoredArray(place / "product")
        X.product = engine.product_from(Copy((1, array.shape[1])), RowsOfArray(array))
        if array.shape[0] > (m := X.product.shape[0]):
            X.margins = array[m : array.shape[0], :]
    history = read_history(place / "history")
    stored = entry["scalars"]
    scalars = {name: stored[key] for name, key in _SCALARS.items() if key in stored}
    scalars["tolerances"] = tuple(scalars["tolerances"])
    if not problem.has_gram_form:
        scalars["steps_since_restart"] = int(scalars.pop("step_size"))
    return State(factors[0], factors[1], **scalars, history=history)


def _scalars_of(state: State) -> Json:
    stored = {key: getattr(state, name) for name, key in _SCALARS.items()}
    if state.steps_since_restart is not None:  # a method has this or a step size, under one key
        stored["step_size"] = state.steps_since_restart
    for key in ("first_objective", "ridge"):  # which format 1 lacks
        if stored[key] is None:
            del stored[key]
    return stored
