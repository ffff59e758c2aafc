"""Which rank? Held-out error and stability of several ranks, from shared passes over V."""

import logging
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._checks import check_choice, check_integer, optional
from dnmf._display.progress import progress_of
from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._errors import InputError
from dnmf._loop import rank, starts
from dnmf._loop.holdout import GROUPS, Fold, group_squares, training_survey
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import Survey
from dnmf._run.init import resolve_start, svd_start
from dnmf._run.recovery import surviving
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings
from dnmf._run.survey import survey
from dnmf._solvers import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._sources.readers import open_source
from dnmf._store.paths import Options
from dnmf._types import ClientLike, Json, MemoryLimit

log = logging.getLogger("dnmf")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankSelection:
    """`best` is the choice. Unless `clear`, the curve has no clear minimum and `note` says why.

    `errors` are the held-out relative errors of `ranks`. `stability` is the mean cosine between
    matched components of different starts: 1 if they agree.
    """

    ranks: list[int]
    errors: list[float]
    stability: list[float]
    best: int
    clear: bool
    note: str

    @property
    def table(self) -> list[Json]:
        """One record for each rank, as `pandas.DataFrame` takes them."""
        rows = zip(self.ranks, self.errors, self.stability, strict=True)
        return [{"rank": r, "held_out_error": e, "stability": s} for r, e, s in rows]

    def to_pandas(self) -> Any:
        return optional("pandas", "tables").DataFrame(self.table).set_index("rank")

    def __repr__(self) -> str:
        lines = [
            f"{r:4d}  {error:14.6f}  {stability:9.3f}{'  <- best' if r == self.best else ''}"
            for r, error, stability in zip(self.ranks, self.errors, self.stability, strict=True)
        ]
        return "\n".join(["rank  held-out error  stability", *lines, self.note])

    def _repr_html_(self) -> str:
        from dnmf._display.pages import rank_table

        return rank_table(self)

    def plot(self, *, ax: Any = None) -> Any:
        """Both curves, with the choice marked."""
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
    `init` is "sample" or "nndsvd"; by default V's size decides. The rest is as in `fit`.
    """
    settings = Settings.checked(
        loss=loss, solver=solver, tol=tol, max_iter=max_iter, penalty=penalty, seed=seed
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
    cases = list(product(ranks, range(folds), range(n_init)))

    with ExitStack() as stack:
        matrix = stack.enter_context(open_source(V, storage_options, memory_limit))
        most = min(matrix.shape) * (GROUPS - 1) // GROUPS if min(matrix.shape) >= GROUPS else 0
        if ranks[-1] > most:
            raise InputError(
                f"With a third of a {matrix.shape[0]} × {matrix.shape[1]} matrix held out, a rank "
                f"can be at most {most}, not {ranks[-1]}. Lower the ranks."
            )
        dtype = matrix.working_dtype(dtype)
        # Nothing but the broadcast factors is ever fetched, so no output is needed for the others.
        demand = settings.demand([r for r, _, _ in cases], dtype, inner_solves, False)
        size = SampleSize.of(matrix.matrix.layout, ranks[-1], dtype, memory_limit)
        is_sampled = size.is_large if init is None else init == "sample"
        name = "sample" if is_sampled else init or svd_start(settings.solver)
        start, settings = (
            resolve_start(name, matrix, size, settings, execution),
            settings.after(name),
        )
        demand = replace(start.demand(demand), returns_partitioned=False)
        engine = stack.enter_context(open_engine(matrix.matrix, demand, execution))
        whole, squares = (
            survey(engine, matrix, settings, sample=start.sample),
            engine.run(group_squares(settings.seed)),
        )
        corner = squares.diagonal()[:folds].sum()
        runs = [
            Run(
                settings.problem(training_survey(whole, squares, group), r, dtype, index),
                settings.stop,
                Clock(),
            )
            for r, group, index in cases
        ]
        if not corner or not all(run.problem.V.squares for run in runs):
            raise InputError("V has too few non-zeros to hold some out. Use more data.")
        show = stack.enter_context(progress_of(progress, "select-rank", max_iter, "iteration"))

        if start.sample:
            start.sample.prepare(engine, Clock(), lambda note: show(0, note))

        def report() -> None:
            show(max(run.state.iteration if run.state else 0 for run in runs))

        def work() -> tuple[list[float], list[float]]:
            descents = []
            for run, (_, group, index) in zip(runs, cases, strict=True):
                run.state = None  # after a loss, the masked fits start again
                fold, begin = Fold(settings.seed, group), starts.random if index else start.routine
                descent = run.descend(start.sample.fold_start(fold) if start.sample else begin)
                descents.append(fold.restrict(descent))
            for run, state in zip(runs, engine.drive(descents, report), strict=True):
                run.state = state
            return _score(engine, runs, n_init, folds, whole)

        losses, stability = surviving(engine, [], work)
        matrix.matrix.check_unchanged()
    errors = np.sqrt(np.maximum(1 + np.array(losses) / corner if settings.beta == 2 else losses, 0))
    best, doubt = rank.choose(ranks, errors)
    if doubt:
        warnings.warn(f"The held-out error has no clear minimum: {doubt}", stacklevel=2)
    note = f"No clear minimum: {doubt}" if doubt else f"The held-out error favours rank {best}."
    return RankSelection(
        ranks=ranks,
        errors=errors.tolist(),
        stability=stability,
        best=best,
        clear=not doubt,
        note=note,
    )


def _score(
    engine: Engine, runs: list[Run], n_init: int, folds: int, V: Survey
) -> tuple[list[float], list[float]]:
    """For each rank, the loss on all corners, and the mean agreement between starts."""
    ended = [(run.problem, run.state) for run in runs if run.state]
    rivals = [ended[first : first + n_init] for first in range(0, len(ended), n_init)]
    winners = [min(each, key=lambda pair: pair[1].objective) for each in rivals]
    problem, mean = runs[0].problem, V.total / V.shape[0] / V.shape[1]
    parts = [Fold(problem.seed[0], group) for group in range(folds)]
    corners = [parts[k % folds].corner_loss(*winner) for k, winner in enumerate(winners)]
    losses = np.reshape(engine.drive(corners), (-1, folds)).sum(axis=1)
    if problem.beta != 2:
        losses /= sum(engine.drive([fold.constant_loss(problem, mean) for fold in parts])) or 1
    broadcast = [[V.oriented(state.W, state.H)[1].whole for _, state in each] for each in rivals]
    agreement = [
        np.mean([rank.agreement(*pair) for pair in combinations(each, 2)]) for each in broadcast
    ]
    return losses.tolist(), np.reshape(agreement, (-1, folds)).mean(axis=1).tolist()
