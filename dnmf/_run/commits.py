"""Resuming on a corpus as it was when the run began, whatever has been added since."""

import logging
from dataclasses import replace

from dnmf._loop.stopping import Stop
from dnmf._run.options import OutputOptions
from dnmf._session.inputs import Inputs
from dnmf._session.model import Model
from dnmf._sources.readers import at_commits

log = logging.getLogger("dnmf")


def as_it_began(inputs: Inputs, r: int, model: Model, stop: Stop, output: OutputOptions) -> Inputs:
    """The inputs at the commits of the output's checkpoint, if this call seems to resume it."""
    store = output.store
    if store is None or not store.run or not (commits := store.run.get("commits")):
        return inputs
    identity = store.run["identity"]
    has_result = bool(store.result and store.result.get("identity") == identity)
    settings = {"r": r, **model.describe(stop)}
    decisive = ("r", "solver", "seed", "penalty", "loss", "missing")
    is_alike = all(identity.get(name) == settings.get(name) for name in decisive)
    if not is_alike or (has_result and output.overwrite):
        return inputs
    log.info("The run in %s goes on with the corpus as it was when it began.", store.location)
    return replace(inputs, V=at_commits(inputs.V, commits, inputs.storage_options))
