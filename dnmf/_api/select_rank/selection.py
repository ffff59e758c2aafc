"""What `select_rank` returns."""

from dataclasses import dataclass
from typing import Any

from dnmf._checks import optional
from dnmf._types import Json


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
        """Each rank, its error and its stability as they are shown, and whether it is the best."""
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


# Where every release looks for it in a pickle.
RankSelection.__module__ = "dnmf._api.select_rank"
