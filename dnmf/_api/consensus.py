"""`consensus`: its arguments, checked and grouped. `_fitting/consensus` does the rest."""

import os
from collections.abc import Callable
from typing import Any

from numpy.typing import DTypeLike

from dnmf._api.result import Result, public_result, unwrap_result
from dnmf._checks import check_integer
from dnmf._fitting.consensus.driver import run_consensus
from dnmf._fitting.delivery import OutputOptions, output_at
from dnmf._fitting.driver import Call
from dnmf._loop.state import Record
from dnmf._session.inputs import Inputs
from dnmf._session.model import check_model, check_stop
from dnmf._solvers.base import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.paths import Options
from dnmf._types import ClientLike, MemoryLimit
from dnmf._workers.resources import Resources


def consensus(
    V: object,
    r: int,
    *,
    loss: str | float = "frobenius",
    missing: str | None = None,
    entry_weights: Any = None,
    fixed: Any = None,
    allow_negative: bool = False,
    solver: str | Solver | None = None,
    init: str | None = None,
    seed: int | None = 0,
    n_init: int = 30,
    max_iter: int = 500,
    max_time: float | None = None,
    tol: float | None = None,
    stop: str | None = None,
    penalty: Penalty | None = None,
    balance: float | None = None,
    client: ClientLike = None,
    inner_solves: str = "auto",
    memory_limit: MemoryLimit = None,
    wait_for_workers: int = 1,
    cluster_timeout: float = 120.0,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: float = 0.0,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    callback: Callable[[Record], object] | None = None,
    storage_options: Options = None,
) -> Result:
    """Fit many starts, and return the median of the components that recur, with W for all of V.

    The result's `stability` tells, from 0 to 1, how reliably the starts found each component, and
    `plot_consensus` shows them against each other. All of `fit`'s arguments hold, with these
    differences.

    Parameters
    ----------
    V, r
        The matrix, and the number of components.
    n_init
        The number of starts.
    init
        "random" fits each start to all of V. "sample" fits each to a sample of its own, and then
        refines the medians in four iterations on V. By default V's size decides.
    output, checkpoint_every
        Finished starts are kept in the output, and the same call goes on with the rest.
    max_iter, tol, stop
        The limit and the stopping rule of each start.
    max_time
        After so many seconds no further start begins, and the starts under way are given up.
    dtype
        The type of the result. Starts on a sparse V may run in float32 unless `tol` is below 1e-5.
    callback
        A function that is given a record of each finished start.
    loss, missing, entry_weights, fixed, allow_negative, solver, seed, penalty, balance
        The model, as in `fit`.
    client, inner_solves, memory_limit, wait_for_workers, cluster_timeout
        Where the call runs, as in `fit`.
    overwrite, progress, storage_options
        As in `fit`.

    Returns
    -------
    Result
        With a `stability` for each component.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> V = np.kron(np.eye(3), np.ones((20, 5)))  # three blocks
    >>> dnmf.consensus(V, 3, n_init=6).stability.round(1)
    array([1., 1., 1.])
    """
    model = check_model(
        loss=loss,
        solver=solver,
        penalty=penalty,
        balance=balance,
        seed=seed,
        missing=missing,
        allow_negative=allow_negative,
        has_weights=entry_weights is not None,
        has_fixed=fixed is not None,
    )
    call = Call(
        inputs=Inputs(V, entry_weights, unwrap_result(fixed), dtype, storage_options),
        r=check_integer("r", r),
        n_init=check_integer("n_init", n_init, least=2),
        init=init,
        model=model,
        stop=check_stop(model, stop=stop, tol=tol, max_iter=max_iter, max_time=max_time),
        resources=Resources(client, inner_solves, memory_limit, wait_for_workers, cluster_timeout),
        output=OutputOptions(
            output_at(output, storage_options), overwrite, checkpoint_every, progress, callback
        ),
    )
    return public_result(lambda: run_consensus(call))
