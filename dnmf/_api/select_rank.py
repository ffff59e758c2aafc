"""Which rank? Held-out error and stability of several ranks, from shared passes over V."""

import logging
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._api.recovery import surviving
from dnmf._api.settings import Settings
from dnmf._api.sources import opened
from dnmf._api.starting import resolve_start
from dnmf._api.surveying import survey
from dnmf._checks import check_integer, optional
from dnmf._display.progress import progress_of
from dnmf._engine.engine import Engine
from dnmf._engine.opening import Execution, open_engine
from dnmf._errors import InputError
from dnmf._loop import starts
from dnmf._loop.holdout import GROUPS, Fold, group_squares
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State, Survey
from dnmf._solvers import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.paths import Options

log = logging.getLogger("dnmf")
_NEGLIGIBLE = 0.002  # of the held-out share that is explained, or of what is left if that is less
_PLATEAU = 0.1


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
    def table(self) -> list[dict[str, Any]]:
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
    V: Any,
    ranks: Iterable[int],
    *,
    n_init: int = 2,
    folds: int = 2,
    solver: str | Solver = "e-hals",
    seed: int | None = 0,
    max_iter: int = 200,
    tol: float | None = None,
    penalty: Penalty | None = None,
    client: Any = None,
    inner_solves: str = "auto",
    memory_limit: str | int | None = None,
    wait_for_workers: int = 1,
    cluster_timeout: float = 120.0,
    dtype: Any = None,
    progress: bool | None = None,
    storage_options: Options = None,
) -> RankSelection:
    """Compare ranks by bi-cross-validation, and by how well different starts agree.

    Each of up to three `folds` holds out a third of the rows and of the columns. Every rank is
    fitted to the rest from `n_init` starts, and the best of those predicts the held-out corner.
    The other arguments are as in `fit`.
    """
    settings = Settings.checked(
        solver=solver, tol=tol, max_iter=max_iter, penalty=penalty, seed=seed
    )
    execution = Execution(client, inner_solves, memory_limit, wait_for_workers, cluster_timeout)
    if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
        raise InputError(f"ranks must list some ranks, such as [10, 20, 40], not {ranks!r}.")
    ranks = sorted({check_integer("Each rank", r) for r in ranks})
    n_init = check_integer("n_init", n_init, least=2)
    if check_integer("folds", folds) > GROUPS:
        raise InputError(f"folds must be at most {GROUPS}, not {folds}.")
    cases = list(product(ranks, range(folds), range(n_init)))

    with ExitStack() as stack:
        matrix = stack.enter_context(opened(V, storage_options, memory_limit))
        most = min(matrix.shape) * (GROUPS - 1) // GROUPS if min(matrix.shape) >= GROUPS else 0
        if ranks[-1] > most:
            raise InputError(
                f"With a third of a {matrix.shape[0]} × {matrix.shape[1]} matrix held out, a rank "
                f"can be at most {most}, not {ranks[-1]}. Lower the ranks."
            )
        dtype = matrix.working_dtype(dtype)
        # Nothing but the near factors is ever fetched, so no output is needed for the far ones.
        demand = settings.demand([r for r, _, _ in cases], dtype.itemsize, inner_solves, False)
        demand = replace(demand, returns_far=False)
        engine = stack.enter_context(open_engine(matrix.matrix, dtype, demand, execution))
        whole, squares = survey(engine, matrix), engine.run(group_squares(settings.seed))
        corner = squares.diagonal()[:folds].sum()
        first = resolve_start(None, matrix, 1, settings.solver, dtype).routine
        runs = [
            Run(
                settings.problem(_training(whole, squares, group), r, index), settings.stop, Clock()
            )
            for r, group, index in cases
        ]
        if not corner or not all(run.problem.V.squares for run in runs):
            raise InputError("V has too few non-zeros to hold some out. Use more data.")
        show = stack.enter_context(progress_of(progress, "select-rank", max_iter, "iteration"))

        def report() -> None:
            show(max(run.state.iteration if run.state else 0 for run in runs))

        def work() -> tuple[list[float], list[float]]:
            descents = []
            for run, (_, group, index) in zip(runs, cases, strict=True):
                run.state = None  # after a loss, the masked fits start again
                descent = run.descend(starts.random if index else first)
                descents.append(Fold(settings.seed, group).restrict(descent))
            return _score(engine, engine.drive(descents, report), n_init, folds, settings)

        gains, stability = surviving(engine, [], None, work)
        matrix.matrix.check_unchanged()
    errors = np.sqrt(np.maximum(1 - np.array(gains) / corner, 0))
    best, doubt = _choose(ranks, errors)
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


def _training(whole: Survey, squares: NDArray, group: int) -> Survey:
    """The norm is exact. The rest only sizes starts and inner loops, so its share will do."""
    kept, share = np.arange(GROUPS) != group, (1 - 1 / GROUPS) ** 2
    norm = float(squares[kept][:, kept].sum())
    return replace(
        whole, total=share * whole.total, squares=norm, nonzeros=int(share * whole.nonzeros)
    )


def _score(
    engine: Engine, states: list[State], n_init: int, folds: int, settings: Settings
) -> tuple[list[float], list[float]]:
    """For each rank, the gain on all corners, and the mean agreement between starts."""
    rivals = [states[first : first + n_init] for first in range(0, len(states), n_init)]
    winners = [min(each, key=lambda state: state.objective) for each in rivals]
    gains = engine.drive(
        [
            Fold(settings.seed, index % folds).corner_gain(winner, settings.penalty)
            for index, winner in enumerate(winners)
        ]
    )
    near = [[engine.fetch(s.H if engine.far == "W" else s.W) for s in each] for each in rivals]
    agreement = [np.mean([_agreement(*pair) for pair in combinations(each, 2)]) for each in near]
    return (
        np.reshape(gains, (-1, folds)).sum(axis=1).tolist(),
        np.reshape(agreement, (-1, folds)).mean(axis=1).tolist(),
    )


def _agreement(X: NDArray, Y: NDArray) -> float:
    from scipy.optimize import linear_sum_assignment

    norms = np.outer(np.linalg.norm(X, axis=0), np.linalg.norm(Y, axis=0))
    cosines = np.minimum(X.T @ Y / np.where(norms > 0, norms, 1), 1)
    return float(cosines[linear_sum_assignment(cosines, maximize=True)].mean())


def _choose(ranks: list[int], errors: NDArray) -> tuple[int, str]:
    """The lowest rank that is as good as the best, and any reason to doubt it.

    Non-negativity restrains overfitting, so past the true rank the curve often only levels
    off. A rank is then as good as the best if little is left beside what its last component gave.
    """
    left = errors**2
    rounding = _NEGLIGIBLE * min(left.min(), abs(1 - left.min())) + 1e-6
    last_gain = np.concatenate([[0], -np.diff(left) / np.diff(ranks)])
    plateau = np.minimum(_PLATEAU * last_gain, left.min() / 2)
    index = int(np.argmax(left <= left.min() + np.maximum(rounding, plateau)))
    best = ranks[index]
    if len(ranks) == 1:
        return best, "there is only one rank. Give several."
    if left.min() >= 1:
        return best, "no rank predicts the held-out entries better than zeros do."
    if index == len(ranks) - 1:
        return best, f"it is still falling at rank {best}. Try higher ranks."
    if index == 0 and best > 1:
        return best, f"no rank does better than the lowest, {best}. Try lower ranks."
    if best == 1:
        return best, "nothing predicts better than rank 1, so V may have no further structure."
    return best, ""
