"""The main entry: check the arguments, and wire a fit together."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from typing import Any

from numpy.typing import DTypeLike

from dnmf._api.result import Result, assemble
from dnmf._checks import check_integer, check_number
from dnmf._display.progress import FitProgress, progress_of
from dnmf._engine.execution import Execution, open_engine
from dnmf._errors import ConvergenceWarning, InputError
from dnmf._loop.run import Clock
from dnmf._loop.state import Record
from dnmf._run.driver import Call, Driver
from dnmf._run.init import AsInScikitLearn
from dnmf._run.posing import opener, pose
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings, check_rank
from dnmf._run.signals import Interruption
from dnmf._run.survey import survey, warn_of_dominant_lines, warn_of_empty_lines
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
    return factorize(SimpleNamespace(**locals()), Driver)


def factorize(given: SimpleNamespace, driver: type[Driver]) -> Result:
    """With all of `fit`'s arguments."""
    clock, settings = Clock(), Settings.checked(**vars(given))
    execution = Execution(
        *(given.client, given.inner_solves, given.memory_limit),
        *(given.wait_for_workers, given.cluster_timeout),
    )
    r, n_init = check_integer("r", given.r), check_integer("n_init", given.n_init)
    check_number("checkpoint_every", given.checkpoint_every, infinite=True)
    if given.callback is not None and not callable(given.callback):
        raise InputError(f"callback must be a function of one record, not {given.callback!r}.")
    options, has_output = given.storage_options, given.output is not None
    store = Output(Location.of(given.output, options)) if has_output else None
    is_consensus = driver is not Driver

    with ExitStack() as stack:
        opened = opener(stack, options, execution)
        V, settings, dtype = pose(given.V, r, settings, vars(given), given.dtype, opened)
        if not isinstance(given.init, AsInScikitLearn) and not settings.fixes_all(r):
            check_rank(r, V.shape)
        size = SampleSize.of(V.matrix, r, dtype, given.memory_limit)
        start = driver.choose_start(given.init, V, size, settings, execution)
        demands = driver.demands(
            settings, start, [r] * n_init, dtype, given.inner_solves, has_output
        )
        signals = Interruption()
        rest_fits = partial(driver.rest_fits, size, settings, given.init, n_init)
        engine = stack.enter_context(
            open_engine(V.matrix, demands, execution, signals.check, rest_fits)
        )
        settings = settings.within(engine.plan)
        surveyed = survey(engine, V, settings, digest=has_output, sample=start.sample)
        warn_of_empty_lines(surveyed)
        warn_of_dominant_lines(V, surveyed)
        problems = [settings.problem(surveyed, r, dtype, index) for index in range(n_init)]
        call = Call(
            problems, settings, start, given.init is None and not is_consensus, is_consensus
        )
        job = driver(engine, V, call, clock, signals, execution)
        if stored := store and job.attach(store, stack, given.overwrite, given.checkpoint_every):
            result = assemble(stored)
        else:
            field = "relative_error" if settings.beta == 2 else "objective"
            steps = (
                ("consensus", n_init, "start")
                if is_consensus
                else ("fit", given.max_iter, "iteration")
            )
            show = FitProgress(stack.enter_context(progress_of(given.progress, *steps)), field)
            job.report_to(show, given.callback)
            with signals.deferred(terminate=has_output):
                result = job.finish(assemble)
    _warn_of_outcome(result)
    return result


def _warn_of_outcome(result: Result) -> None:
    if result.n_iter and not result.weights.any():
        warnings.warn("Every component is zero. Lower the penalty, or change init.", stacklevel=4)
    if result.converged:
        return
    limit, reached = result.stop_reason, f"after {result.n_iter} iterations"
    advice = f"Raise {limit} to go on."
    if result.stability is not None and limit == "max_iter":
        reached = "in most starts"
        advice = "Raise max_iter to fit them again; with the same output, pass overwrite=True too."
    elif result.stability is not None:
        reached = f"after {result._starts} starts"
    warnings.warn(
        f"The fit stopped at {limit} {reached}, before its stopping rule was met. {advice}",
        ConvergenceWarning,
        stacklevel=4,
    )
