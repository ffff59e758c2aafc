"""What `select_rank` returns."""

from dataclasses import dataclass
from typing import Any

from dnmf._checks import optional
from dnmf._types import Json

_WIDTHS = (4, 19, 9, 9)  # of the printed columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankSelection:
    """`best` is the choice. Unless `clear`, the curve has no clear minimum and `note` says why.

    `errors` are the held-out relative errors of `ranks`, and `spread` their standard errors over
    folds and starts. `stability` is the mean cosine between matched components of different
    starts: 1 if they agree. `coherence` is the components' mean NPMI, if V is sparse and has column
    names.
    """

    ranks: list[int]
    errors: list[float]
    stability: list[float]
    best: int
    clear: bool
    note: str
    spread: list[float] | None = None
    coherence: list[float] | None = None

    @property
    def table(self) -> list[Json]:
        """One record for each rank, as `pandas.DataFrame` takes them."""
        rows = zip(self.ranks, self.errors, self.stability, strict=True)
        table = [{"rank": r, "held_out_error": e, "stability": s} for r, e, s in rows]
        for record, coherence in zip(table, self.coherence or (), strict=False):
            record["coherence"] = coherence
        return table

    def to_pandas(self) -> Any:
        return optional("pandas", "tables").DataFrame(self.table).set_index("rank")

    @property
    def _cells(self) -> list[list[str]]:
        """The table as it is shown, with its header."""
        spread = [f" ± {each:.6f}" for each in self.spread or ()] or [""] * len(self.ranks)
        columns = {
            "rank": list(map(str, self.ranks)),
            "held-out error": [f"{e:.6f}{s}" for e, s in zip(self.errors, spread, strict=True)],
            "stability": [f"{each:.3f}" for each in self.stability],
        }
        if self.coherence:
            columns["coherence"] = [f"{each:.3f}" for each in self.coherence]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def __repr__(self) -> str:
        lines = ["  ".join(map(str.rjust, cells, _WIDTHS)) for cells in self._cells]
        lines[1 + self.ranks.index(self.best)] += "  <- best"
        return "\n".join([*lines, self.note])

    def _repr_html_(self) -> str:
        from dnmf._display.pages import rank_table

        return rank_table(self)

    def plot(self, *, ax: Any = None) -> Any:
        """The curves, with the spread of the errors and the choice marked."""
        from dnmf._display import plots

        return plots.ranks(self, ax)


# Where every release looks for it in a pickle.
RankSelection.__module__ = "dnmf._api.select_rank"
