"""Resuming on a corpus as it was when the run began, whatever has been added since."""

import logging
from collections.abc import Callable
from dataclasses import replace

from dnmf._errors import InputError
from dnmf._requests import T
from dnmf._run.options import OutputOptions
from dnmf._session.inputs import Inputs
from dnmf._sources.readers import at_commits
from dnmf._types import Json

log = logging.getLogger("dnmf")

_DECISIVE = ("r", "solver", "seed", "penalty", "loss", "missing")


def on_its_commits(
    call: Callable[[Inputs, OutputOptions], T],
    inputs: Inputs,
    output: OutputOptions,
    settings: Json,
) -> T:
    """Make a call at the commits of the output's checkpoint if it resumes that, else at the latest.

    Whether it does shows only in V's digest, after a pass. `settings` rule out most other calls.
    """
    store = output.store
    run = (store and store.run) or {}
    if store and run.get("commits") and run["checkpoints"]:
        identity = run["identity"]
        has_result = bool(store.result and store.result.get("identity") == identity)
        is_alike = all(identity.get(name) == settings.get(name) for name in _DECISIVE)
        if is_alike and not (has_result and output.overwrite):
            log.info(
                "%s holds a run, which goes on with the corpus as it was then.", store.location
            )
            try:
                earlier = at_commits(inputs.V, run["commits"], inputs.storage_options)
                return call(replace(inputs, V=earlier), replace(output, overwrite=False))
            except InputError:
                if store.is_claimed:
                    raise
            log.info("This call is another one, so it reads the corpus as it is now.")
    return call(inputs, output)
