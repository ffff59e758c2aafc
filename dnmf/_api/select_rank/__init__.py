"""`select_rank`: the held-out error and the stability of several ranks.

`cross_validation.py` has the course of a call, `folds.py` holds entries out, `terms.py` measures
coherence, and `choice.py` decides.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._api.select_rank.choice import choose_rank
from dnmf._api.select_rank.cross_validation import Trials, cross_validate
from dnmf._api.select_rank.folds import GROUPS
from dnmf._api.select_rank.selection import RankSelection
from dnmf._checks import check_choice, check_integer
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._session.arguments import check_model, check_stop
from dnmf._session.inputs import Inputs
from dnmf._solvers.base import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.paths import Options
from dnmf._types import ClientLike, MemoryLimit


def select_rank(
    V: object,
    ranks: Iterable[int],
    *,
    init: str | None = None,
    n_init: int = 2,
    folds: int = 2,
    loss: str | float = "frobenius",
    missing: str | None = None,
    entry_weights: Any = None,
    allow_negative: bool = False,
    solver: str | Solver | None = None,
    seed: int | None = 0,
    max_iter: int = 200,
    tol: float | None = None,
    penalty: Penalty | None = None,
    client: ClientLike = None,
    inner_solves: str = "auto",
    memory_limit: MemoryLimit = None,
    wait_for_workers: int = 1,
    cluster_timeout: float = 120.0,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    storage_options: Options = None,
) -> RankSelection:
    """Compare ranks by bi-cross-validation, and by how well different starts agree.

    Each of up to three `folds` holds out a third of the rows and of the columns. Every rank is
    fitted to the rest from `n_init` starts, and the best of those predicts the held-out corner.
    The choice is `clear` if its gains over rank 1 and over the next lower rank are more than twice
    their standard errors over folds and starts. Fits run in batches that fit the memory plan.
    `init` is "sample" or "nndsvd"; by default V's size decides. The rest is as in `fit`. With
    `missing` or `entry_weights`, only observed entries are predicted, and each rank has the ridge
    that `fit` would choose for it.
    """
    model = check_model(
        loss=loss,
        solver=solver,
        penalty=penalty,
        seed=seed,
        missing=missing,
        allow_negative=allow_negative,
        has_weights=entry_weights is not None,
    )
    stop = check_stop(model, tol=tol, max_iter=max_iter)
    resources = Resources(client, inner_solves, memory_limit, wait_for_workers, cluster_timeout)
    if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
        raise InputError(f"ranks must list some ranks, such as [10, 20, 40], not {ranks!r}.")
    ranks = sorted({check_integer("Each rank", r) for r in ranks})
    n_init = check_integer("n_init", n_init, least=2)
    if check_integer("folds", folds) > GROUPS:
        raise InputError(f"folds must be at most {GROUPS}, not {folds}.")
    if init is not None:
        check_choice("init", init, ("sample", "nndsvd", "nndsvda"))

    scores, stability, coherence = cross_validate(
        inputs=Inputs(V, entry_weights, dtype=dtype, storage_options=storage_options),
        trials=Trials(sorted({1, *ranks}), folds, n_init),
        init=init,
        model=model,
        stop=stop,
        resources=resources,
        progress=progress,
    )
    best, doubt = choose_rank(ranks, scores)
    if doubt:
        warn(f"The held-out error has no clear minimum: {doubt}")
    note = f"No clear minimum: {doubt}" if doubt else f"The held-out error favours rank {best}."
    return RankSelection(
        ranks=ranks,
        errors=np.sqrt(scores.left[-len(ranks) :]).tolist(),
        spread=scores.spread(ranks).tolist(),
        stability=stability[-len(ranks) :].tolist(),
        coherence=None if coherence is None else coherence[-len(ranks) :].tolist(),
        best=best,
        clear=not doubt,
        note=note,
    )
