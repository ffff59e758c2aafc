"""`select_rank`, and the comparison of ranks that it returns. `_fitting/rank` does the work."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike

from dnmf._checks import check_choice, check_integer, optional
from dnmf._errors import InputError
from dnmf._fitting.rank.choice import RankComparison, table_cells
from dnmf._fitting.rank.cross_validation import compare_ranks
from dnmf._fitting.rank.folds import GROUPS
from dnmf._session.inputs import Inputs
from dnmf._session.model import check_model, check_stop
from dnmf._solvers.base import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._store.paths import Options
from dnmf._types import ClientLike, Json, MemoryLimit
from dnmf._workers.resources import Resources

_WIDTHS = (4, 19, 9, 9, 12)  # of the printed columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankSelection(RankComparison):
    """The ranks that `select_rank` has compared, and its choice.

    Attributes
    ----------
    best, clear, note
        The chosen rank; whether the curve has a clear minimum; and a sentence that says why.
    ranks, errors, spread
        Each rank's held-out relative error, and its standard error over folds and starts.
    stability
        The mean cosine between the matched components of different starts: 1 if they agree.
    coherence
        The components' mean NPMI, if V is sparse and has column names. Boilerplate counts as 0.
    sound
        Of text under least squares: how many distinct topics are neither one word nor boilerplate.
        It is the mean over the folds.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> noise = np.random.default_rng(0).random((90, 45)) / 10
    >>> selection = dnmf.select_rank(np.kron(np.eye(3), np.ones((30, 15))) + noise, [2, 3, 6])
    >>> selection.best, selection.clear
    (3, True)
    """

    @property
    def table(self) -> list[Json]:
        """One record for each rank, as `pandas.DataFrame` takes them."""
        rows = zip(self.ranks, self.errors, self.stability, strict=True)
        table = [{"rank": r, "held_out_error": e, "stability": s} for r, e, s in rows]
        for record, coherence in zip(table, self.coherence or (), strict=False):
            record["coherence"] = coherence
        for record, count in zip(table, self.sound or (), strict=False):
            record["sound_topics"] = count
        return table

    def to_pandas(self) -> Any:
        """The `table` as a frame, indexed by rank.

        Examples
        --------
        >>> selection.to_pandas().index.tolist()
        [2, 3, 6]
        """
        return optional("pandas", "tables").DataFrame(self.table).set_index("rank")

    def __repr__(self) -> str:
        lines = ["  ".join(map(str.rjust, cells, _WIDTHS)) for cells in table_cells(self)]
        lines[1 + self.ranks.index(self.best)] += "  <- best"
        return "\n".join([*lines, self.note])

    def _repr_html_(self) -> str:
        from dnmf._report.pages import rank_table

        return rank_table(self)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the curves, with the spread of the errors and the choice marked.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on. By default a new figure is made.

        Examples
        --------
        >>> selection.plot().get_title()
        'best: 3'
        """
        from dnmf._report import plots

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

    Each fold holds out a third of the rows and a third of the columns. Every rank is fitted to the
    rest, and its best start predicts the held-out corner. The choice is `clear` if its gains over
    rank 1 and over the next lower rank are more than twice their standard errors. The fits run in
    batches that fit the memory plan.

    Parameters
    ----------
    V
        Anything that `fit` takes.
    ranks
        The ranks to compare, such as [10, 20, 40].
    init
        "sample" or "nndsvd". By default V's size decides.
    n_init, folds
        The number of starts for each rank and fold, at least 2; and of folds, at most 3.
    missing, entry_weights
        As in `fit`. Only observed entries are then predicted, and each rank has the ridge that
        `fit` would choose for it.
    loss, allow_negative, solver, seed, max_iter, tol, penalty, dtype
        The model and the stop of each fit, as in `fit`.
    client, inner_solves, memory_limit, wait_for_workers, cluster_timeout
        Where the call runs, as in `fit`.
    progress, storage_options
        As in `fit`.

    Returns
    -------
    RankSelection
        The `best` rank, and each rank's held-out error and stability.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> noise = np.random.default_rng(0).random((90, 45)) / 10
    >>> V = np.kron(np.eye(3), np.ones((30, 15))) + noise  # three blocks
    >>> dnmf.select_rank(V, [2, 3, 6]).best
    3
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

    comparison = compare_ranks(
        inputs=Inputs(V, entry_weights, dtype=dtype, storage_options=storage_options),
        ranks=ranks,
        folds=folds,
        n_init=n_init,
        init=init,
        model=model,
        stop=stop,
        resources=resources,
        progress=progress,
    )
    return RankSelection(**vars(comparison))
