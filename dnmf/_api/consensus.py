"""Components that another seed would give too."""

import inspect
import os
from types import SimpleNamespace
from typing import Any

from dnmf._api.fit import factorize, fit
from dnmf._api.result import Result
from dnmf._checks import check_integer
from dnmf._run.consensus.driver import ConsensusDriver


def consensus(
    V: object,
    r: int,
    *,
    n_init: int = 30,
    init: str | None = None,
    output: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 0.0,
    **options: Any,
) -> Result:
    """Fit many starts, and return the median of the components that recur, with W for all of V.

    The result's `stability` tells, from 0 to 1, how reliably the starts found each component, and
    `plot_consensus` shows them against each other. All of `fit`'s arguments hold, with these
    differences.

    Parameters
    ----------
    n_init
        The number of starts.
    init
        "random" fits each start to all of V. "sample" fits each to a sample of its own, and then
        refines the medians in four iterations on V. By default V's size decides.
    output, checkpoint_every
        Finished starts are kept there, and the same call goes on with the rest.
    max_iter, tol, stop
        Are for each start.
    max_time
        No further batch of starts begins after it.
    callback
        Is given a record of each finished start.
    """
    own = {"init": init, "output": output, "checkpoint_every": checkpoint_every}
    n_init = check_integer("n_init", n_init, least=2)
    given = inspect.signature(fit).bind(V, r, n_init=n_init, **own, **options)
    given.apply_defaults()
    return factorize(SimpleNamespace(**given.arguments), ConsensusDriver)
