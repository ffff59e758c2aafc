"""From held-out errors and rival starts to a choice of rank."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._results.components import cosines_between, match

_NEGLIGIBLE = 0.002  # of the held-out share that is explained, or of what is left if that is less
_EXACT = 1e-6  # a share that is left below this is rounding
_PLATEAU = 0.1
_STANDARD_ERRORS = 2  # by which a gain must exceed zero


def agreement(X: NDArray, Y: NDArray) -> float:
    """The mean cosine between matched components."""
    cosines = cosines_between(X, Y)
    return float(cosines[np.arange(len(cosines)), match(cosines)].mean())


@dataclass(frozen=True)
class HeldOut:
    """The losses on the held-out corners. Rank 1 is always there: it is what V's margins tell."""

    ranks: list[int]
    losses: NDArray  # ranks × folds × starts, the start that fitted best first
    unexplained: NDArray  # for each fold, the loss without a model

    @property
    def left(self) -> NDArray:
        """For each rank, the share of the held-out loss that its best starts leave unexplained."""
        return np.maximum(self.losses[:, :, 0].sum(axis=1) / (self.unexplained.sum() or 1), 0)

    @property
    def _shares(self) -> NDArray:
        scales = np.where(self.unexplained > 0, self.unexplained, self.unexplained.max() or 1)
        return np.maximum(self.losses / scales[:, None], 0)

    def spread(self, shown: list[int]) -> NDArray:
        """The standard error of each shown rank's relative error.

        What a fold adds to all ranks alike is taken out first.
        """
        errors = np.sqrt(self._shares[[self.ranks.index(r) for r in shown]])
        level = np.median(errors[:, :, :1], axis=0) if len(shown) > 1 else 0
        return np.array([_standard_error(each - level) for each in errors])

    def is_better(self, rank: int, other: int) -> bool:
        """Whether one rank beats another by more than folds and seeds give by chance.

        The gains are relative, since relative gains differ less from fold to fold.
        """
        own = self.ranks.index(rank)
        rival = self.ranks.index(other)
        new = self._shares[own]
        old = self._shares[rival]
        gains = (old - new) / (np.maximum(old, new) + _EXACT)
        stands_out = gains[:, 0].mean() > _STANDARD_ERRORS * _standard_error(gains)
        return bool(stands_out and self.left[rival] - self.left[own] > _rounding(self.left[own]))


def _standard_error(values: NDArray) -> float:
    """The standard error of the mean of a folds × starts table.

    Starts share their fold's corner, so they do not count as more folds.
    """
    across_folds = values[:, 0].var(ddof=1) / len(values) if len(values) > 1 else 0
    return float(np.sqrt(across_folds + values.var(axis=1, ddof=1).mean() / values.size))


def _rounding(left: float) -> float:
    """The least difference from this unexplained share that is worth a component."""
    return _NEGLIGIBLE * min(left, abs(1 - left)) + _EXACT


def _lowest_as_good_as_the_best(ranks: list[int], left: NDArray) -> int:
    """The lowest rank beyond which little is left to gain.

    Non-negativity restrains overfitting, so past the true rank the curve often only levels off. A
    rank is then as good as the best if little is left beside what its last component gave.
    """
    last_gain = np.concatenate([[0], -np.diff(left) / np.diff(ranks)])
    plateau = np.minimum(_PLATEAU * last_gain, left.min() / 2)
    return ranks[np.argmax(left <= left.min() + np.maximum(_rounding(left.min()), plateau))]


def choose_rank(asked: list[int], scores: HeldOut) -> tuple[int, str]:
    """One of the ranks that were asked for, and any reason to doubt it."""
    ranks = scores.ranks if asked[0] <= 2 else asked
    left = scores.left[-len(ranks) :]
    best = max(_lowest_as_good_as_the_best(ranks, left), asked[0])
    if best == 1 or not scores.is_better(best, 1):
        unless = ", unless at lower ranks" if asked[0] > 2 else ""
        unless = ", unless at higher ranks" if asked == [1] else unless
        return best, (
            "nothing predicts better than rank 1 by more than chance, so V shows no structure "
            f"beyond its margins, the sums of its rows and columns{unless}."
        )
    if len(asked) == 1:
        return best, "there is only one rank. Give several."
    if left.min() >= 1:
        return best, "no rank predicts the held-out entries better than zeros do."
    if best == ranks[0]:
        return best, f"no rank does better than the lowest, {best}. Try lower ranks."
    lower = ranks[ranks.index(best) - 1]
    if not scores.is_better(best, lower):
        return best, (
            f"rank {best} gains no more over rank {lower} than folds and seeds give by chance. "
            "More folds or a higher n_init may tell them apart."
        )
    if best == ranks[-1]:
        return best, f"it is still falling at rank {best}. Try higher ranks."
    if len(scores.unexplained) == 1:
        return best, "one fold cannot tell a gain from chance. Use more folds."
    return best, ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankComparison:
    """The figures of each rank, and the choice. `RankSelection` explains them to users."""

    ranks: list[int]
    errors: list[float]
    stability: list[float]
    best: int
    clear: bool
    note: str
    spread: list[float] | None = None
    coherence: list[float] | None = None
    sound: list[float] | None = None


def table_cells(compared: RankComparison) -> list[list[str]]:
    """The comparison as it is shown, with its header."""
    spread = [f" ± {each:.6f}" for each in compared.spread or ()] or [""] * len(compared.ranks)
    columns = {
        "rank": list(map(str, compared.ranks)),
        "held-out error": [f"{e:.6f}{s}" for e, s in zip(compared.errors, spread, strict=True)],
        "stability": [f"{each:.3f}" for each in compared.stability],
    }
    if compared.coherence:
        columns["coherence"] = [f"{each:.3f}" for each in compared.coherence]
    if compared.sound:
        columns["sound topics"] = [f"{each:.1f}" for each in compared.sound]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
