"""Which rank? Held-out error and stability of several ranks, from shared passes over V."""

import logging
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._checks import check_choice, check_integer, optional
from dnmf._display.progress import progress_of
from dnmf._engine.execution import Execution, open_engine
from dnmf._errors import InputError
from dnmf._loop import rank
from dnmf._loop.holdout import GROUPS, group_squares
from dnmf._loop.run import Clock
from dnmf._run.cross_validation import CrossValidation, cases
from dnmf._run.init import resolve_start, svd_start
from dnmf._run.posing import opener, pose
from dnmf._run.sample.memory import sample_fits
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings
from dnmf._run.survey import survey, warn_of_dominant_lines
from dnmf._solvers import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.paths import Options
from dnmf._types import ClientLike, Json, MemoryLimit

log = logging.getLogger("dnmf")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankSelection:
    """`best` is the choice. Unless `clear`, the curve has no clear minimum and `note` says why.

    `errors` are the held-out relative errors of `ranks`, and `spread` their standard errors over
    folds and starts. `stability` is the mean cosine between matched components of different
    starts: 1 if they agree.
    """

    ranks: list[int]
    errors: list[float]
    stability: list[float]
    best: int
    clear: bool
    note: str
    spread: list[float] | None = None

    @property
    def table(self) -> list[Json]:
        """One record for each rank, as `pandas.DataFrame` takes them."""
        rows = zip(self.ranks, self.errors, self.stability, strict=True)
        return [{"rank": r, "held_out_error": e, "stability": s} for r, e, s in rows]

    def to_pandas(self) -> Any:
        return optional("pandas", "tables").DataFrame(self.table).set_index("rank")

    @property
    def _rows(self) -> list[tuple[int, str, str, bool]]:
        """As they are shown."""
        spread = [f" ± {each:.6f}" for each in self.spread or ()] or [""] * len(self.ranks)
        rows = zip(self.ranks, self.errors, spread, self.stability, strict=True)
        return [(r, f"{e:.6f}{chance}", f"{s:.3f}", r == self.best) for r, e, chance, s in rows]

    def __repr__(self) -> str:
        lines = [f"{r:4d}  {e:>19}  {s:>9}{'  <- best' * best}" for r, e, s, best in self._rows]
        return "\n".join([f"rank  {'held-out error':>19}  stability", *lines, self.note])

    def _repr_html_(self) -> str:
        from dnmf._display.pages import rank_table

        return rank_table(self)

    def plot(self, *, ax: Any = None) -> Any:
        """Both curves, with the spread of the errors and the choice marked."""
        from dnmf._display import plots

        return plots.ranks(self, ax)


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
    settings = Settings.checked(
        loss=loss,
        missing=missing,
        entry_weights=entry_weights,
        allow_negative=allow_negative,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        penalty=penalty,
        seed=seed,
    )
    execution = Execution(client, inner_solves, memory_limit, wait_for_workers, cluster_timeout)
    if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
        raise InputError(f"ranks must list some ranks, such as [10, 20, 40], not {ranks!r}.")
    ranks = sorted({check_integer("Each rank", r) for r in ranks})
    n_init = check_integer("n_init", n_init, least=2)
    if check_integer("folds", folds) > GROUPS:
        raise InputError(f"folds must be at most {GROUPS}, not {folds}.")
    if init is not None:
        check_choice("init", init, ("sample", "nndsvd", "nndsvda"))
    fitted = sorted({1, *ranks})

    with ExitStack() as stack:
        opened = opener(stack, storage_options, execution)
        given = {"entry_weights": entry_weights}
        matrix, settings, dtype = pose(V, ranks[-1], settings, given, dtype, opened)
        most = min(matrix.shape) * (GROUPS - 1) // GROUPS if min(matrix.shape) >= GROUPS else 0
        if ranks[-1] > most:
            raise InputError(
                f"With a third of a {matrix.shape[0]} × {matrix.shape[1]} matrix held out, a rank "
                f"can be at most {most}, not {ranks[-1]}. Lower the ranks."
            )
        size = SampleSize.of(matrix.matrix, ranks[-1], dtype, memory_limit)
        is_sampled = init == "sample"
        if init is None:
            is_sampled = size.is_large or (settings.missing == "absent" and settings.ridge is None)
        name = "sample" if is_sampled else init or svd_start(settings.solver)
        start, settings = (
            resolve_start(name, matrix, size, settings, execution),
            settings.after(name),
        )
        widths = [r for r, _ in cases(fitted, folds) for _ in range(n_init)]
        demands = [
            # Only broadcast factors are ever fetched, so no output is needed for the others.
            replace(
                start.demand(settings.demand(widths[: k * n_init], dtype, inner_solves, False)),
                returns_partitioned=False,
                batch_size=k,
            )
            for k in range(len(fitted) * folds, 0, -1)
        ]
        may_sample = init in (None, "sample") or settings.ridge is None
        rest_fits = partial(sample_fits, size, settings) if may_sample else None
        engine = stack.enter_context(
            open_engine(matrix.matrix, demands, execution, rest_fits=rest_fits)
        )
        settings = settings.within(engine.plan)
        whole = survey(engine, matrix, settings, sample=start.sample)
        warn_of_dominant_lines(matrix, whole)
        squares = engine.run(group_squares(settings.seed))
        show = stack.enter_context(progress_of(progress, "select-rank", max_iter, "iteration"))
        if start.sample and (is_sampled or settings.needs_ridge(whole)):
            start.sample.prepare(engine, Clock(), lambda note: show(0, note))
        validation = CrossValidation(engine, whole, squares, settings, start, n_init, show)
        scores, stability = validation.run(fitted, folds)
        matrix.matrix.check_unchanged()
    best, doubt = rank.choose(ranks, scores)
    if doubt:
        warnings.warn(f"The held-out error has no clear minimum: {doubt}", stacklevel=2)
    note = f"No clear minimum: {doubt}" if doubt else f"The held-out error favours rank {best}."
    return RankSelection(
        ranks=ranks,
        errors=np.sqrt(scores.left[-len(ranks) :]).tolist(),
        spread=scores.spread(ranks).tolist(),
        stability=stability[-len(ranks) :].tolist(),
        best=best,
        clear=not doubt,
        note=note,
    )
