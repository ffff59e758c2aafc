"""The main entry: check the arguments, and wire a fit together."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from numpy.typing import DTypeLike

from dnmf._api.result import Result, assemble
from dnmf._checks import check_integer, check_number
from dnmf._display.progress import fit_progress
from dnmf._engine.execution import Execution, open_engine
from dnmf._errors import ConvergenceWarning, InputError
from dnmf._loop.run import Clock
from dnmf._loop.state import Record
from dnmf._run.driver import Call, Driver
from dnmf._run.init import AsInScikitLearn, resolve_start
from dnmf._run.posing import opener, pose
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings, check_rank
from dnmf._run.signals import Interruption
from dnmf._run.survey import survey, warn_of_empty_lines
from dnmf._solvers import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.paths import Options
from dnmf._types import ClientLike, MemoryLimit


def fit(
    V: object,
    r: int,
    *,
    loss: str | float = "frobenius",
    missing: str | None = None,
    entry_weights: Any = None,
    fixed: Any = None,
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
    allow_negative
        V may have negative entries, such as noise around zero.
    solver
        A name such as "e-hals", "a-mu" or "bpp", or settings such as `dnmf.HALS(alpha=1)`.
        By default "e-hals", and "e-mu" under another loss.
    init, seed, n_init
        "sample", "race", "nndsvd", "nndsvda", "random", a pair (W, H) or an earlier result. By
        default V's size decides. With `n_init`, further random starts share the passes over V,
        and the best is kept.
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
    """
    clock = Clock()
    limits = {"stop": stop, "tol": tol, "max_iter": max_iter, "max_time": max_time}
    model = {"missing": missing, "entry_weights": entry_weights, "fixed": fixed, "loss": loss}
    model |= {"allow_negative": allow_negative, "penalty": penalty, "balance": balance}
    settings = Settings.checked(solver=solver, seed=seed, **model, **limits)
    execution = Execution(client, inner_solves, memory_limit, wait_for_workers, cluster_timeout)
    r = check_integer("r", r)
    n_init = check_integer("n_init", n_init)
    check_number("checkpoint_every", checkpoint_every, infinite=True)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one record, not {callback!r}.")
    store = None if output is None else Output(Location.of(output, storage_options))

    with ExitStack() as stack:
        opened = opener(stack, storage_options, memory_limit)
        matrix, settings, dtype = pose(V, r, settings, model, dtype, opened)
        if not isinstance(init, AsInScikitLearn) and not settings.fixes_all(r):
            check_rank(r, matrix.shape)
        size = SampleSize.of(matrix.matrix.layout, r, dtype, memory_limit)
        start = resolve_start(init, matrix, size, settings, execution)
        demand = start.demand(settings.demand([r] * n_init, dtype, inner_solves, store is not None))
        signals = Interruption()
        engine = stack.enter_context(open_engine(matrix.matrix, demand, execution, signals.check))
        settings = settings.within(engine.plan)
        surveyed = survey(engine, matrix, settings, digest=store is not None, sample=start.sample)
        warn_of_empty_lines(surveyed)
        problems = [settings.problem(surveyed, r, dtype, index) for index in range(n_init)]
        job = Driver(engine, matrix, Call(problems, settings, start, init is None), clock, signals)
        if stored := store and job.attach(store, stack, overwrite, checkpoint_every, memory_limit):
            result = assemble(stored)
        else:
            field = "relative_error" if settings.beta == 2 else "objective"
            show = stack.enter_context(fit_progress(progress, settings.stop.max_iter, field))
            job.report_to(show, callback)
            with signals.deferred(terminate=store is not None):
                result = job.finish(assemble)
    if result.n_iter and not result.weights.any():
        warnings.warn("Every component is zero. Lower the penalty, or change init.", stacklevel=2)
    if not result.converged:
        warnings.warn(
            f"The fit stopped at {result.stop_reason} after {result.n_iter} iterations, before its "
            f"stopping rule was met. Raise {result.stop_reason} to go on.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
