"""`fit`: its arguments, checked and grouped. `_fitting/fit.py` does the rest."""

import os
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

from numpy.typing import DTypeLike

from dnmf._api.result import Result, public_result, unwrap_result
from dnmf._checks import check_integer
from dnmf._fitting.delivery import OutputOptions, output_at
from dnmf._fitting.driver import Call
from dnmf._fitting.tree.driver import refuse_for_families, run_fit_or_tree
from dnmf._loop.state import Record
from dnmf._session.inputs import Inputs
from dnmf._session.model import check_model, check_stop
from dnmf._solvers.base import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.paths import Options
from dnmf._types import ClientLike, MemoryLimit
from dnmf._workers.resources import Resources


def fit(
    V: object,
    r: int,
    *,
    loss: str | float = "frobenius",
    missing: str | None = None,
    entry_weights: Any = None,
    fixed: Any = None,
    seed_terms: Mapping[str, Iterable[str]] | None = None,
    allow_negative: bool = False,
    solver: str | Solver | None = None,
    init: Any = None,
    seed: int | None = 0,
    n_init: int = 1,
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
    checkpoint_every: float = 120.0,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    callback: Callable[[Record], object] | None = None,
    storage_options: Options = None,
) -> Result:
    """Factorize a non-negative V (n × m) as W (n × r) times H (r × m).

    Parameters
    ----------
    V
        A path or URL of a Zarr store or a matrix file; a Zarr or Dask array; or a NumPy, SciPy,
        `sparse`, pandas, xarray or AnnData object.
    r
        The number of components.
    loss
        "frobenius", "kl" for counts, "is" for spectrograms, or any number β.
    missing
        "nan" leaves out NaN, masked cells, fill values and empty cells. "absent" leaves out what a
        sparse V does not store. If most entries are missing and there is no `penalty`, a ridge is
        chosen on held-out ones.
    entry_weights
        How much each entry counts, such as 1 / σ²: a matrix like V, or n × 1, or 1 × m.
    fixed
        k × m known components, which are the first k rows of H. Columns are matched by name.
    seed_terms
        Topics that are named in advance, such as `{"privacy": ["tracking", "consent"]}`. They are
        the first of the r, and learn their other terms from the rows that hold the seeds.
    allow_negative
        V may have negative entries, such as noise around zero.
    solver
        A name such as "e-hals", "a-mu" or "bpp", or settings such as `dnmf.HALS(alpha=1)`.
        By default "e-hals", and "e-mu" under another loss.
    init, seed, n_init
        "sample", "race", "nndsvd", "nndsvda", "random", a pair (W, H) or an earlier result. By
        default V's size decides. "sample" begins from a fit to some rows of V. "race" tries
        several starts on such rows, and begins from the best. With `n_init`, further random
        starts share the passes over V, and the best is kept. `seed=None` means 0.
        A start from a result keeps its components and their `ids`, but replaces the weakest by any
        new one that is clearly worth more. Its rank may differ from r. Its edits are inherited, and
        a topic that it has split is split again.
    max_iter, max_time
        Limits, in iterations and seconds. Stopping at one warns.
    tol, stop
        The stopping rule: "progress", "projected-gradient", "residual" or "kkt". `tol=0` runs
        to a limit. With neither, a fit from a sample ends when about 0.1% is left to gain.
    penalty, balance
        A `dnmf.Penalty`; and the ratio ‖w‖ / ‖h‖ to restore after each iteration.
    client, wait_for_workers, cluster_timeout
        A `distributed.Client` or an address; else the current client; else threads. The fit
        waits up to `cluster_timeout` seconds for the scheduler and for that many workers.
    inner_solves
        "client", "workers", or "auto": the client unless W would not fit there.
    memory_limit
        The budget of each process, such as "4GB".
    output, overwrite, checkpoint_every
        A Zarr store for the result and, every so many seconds, checkpoints. The same call
        resumes from them. Another call is refused there unless `overwrite` is set.
    dtype
        float64 input stays float64, and all else runs in float32, unless this says otherwise.
    progress, callback
        Whether to show progress; and a function that is given each iteration's record.
    storage_options
        For fsspec, where V or `output` is a URL.

    Returns
    -------
    Result
        W, H and the figures of the fit.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> rng = np.random.default_rng(0)
    >>> V = rng.random((100, 3)) @ rng.random((3, 40))
    >>> result = dnmf.fit(V, 3)
    >>> result.W.shape, result.H.shape
    ((100, 3), (3, 40))
    >>> result.relative_error < 0.01
    True
    """
    call = checked_call(**locals())
    return public_result(lambda: run_fit_or_tree(call))


def checked_call(V: object, r: int, upper_ranks: tuple[int, ...] = (), **arguments: Any) -> Call:
    """Check and group the arguments of `fit`, without reading V. The others get its defaults."""
    given = SimpleNamespace(**(fit.__kwdefaults__ or {}) | arguments)
    model = check_model(
        loss=given.loss,
        solver=given.solver,
        penalty=given.penalty,
        balance=given.balance,
        seed=given.seed,
        missing=given.missing,
        allow_negative=given.allow_negative,
        has_weights=given.entry_weights is not None,
        has_fixed=given.fixed is not None,
        seed_terms=given.seed_terms,
    )
    options = given.storage_options
    call = Call(
        inputs=Inputs(V, given.entry_weights, unwrap_result(given.fixed), given.dtype, options),
        r=check_integer("r", r),
        n_init=check_integer("n_init", given.n_init),
        init=unwrap_result(given.init),
        model=model,
        stop=check_stop(
            model, stop=given.stop, tol=given.tol, max_iter=given.max_iter, max_time=given.max_time
        ),
        resources=Resources(
            given.client,
            given.inner_solves,
            given.memory_limit,
            given.wait_for_workers,
            given.cluster_timeout,
        ),
        output=OutputOptions(
            output_at(given.output, options),
            given.overwrite,
            given.checkpoint_every,
            given.progress,
            given.callback,
        ),
        upper_ranks=upper_ranks,
    )
    refuse_for_families(call)
    return call
