"""The stage that weighs counts. `vectorize`, a corpus that grows and `prepare` all use this one."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.weighted import UNIT_LENGTH, Change, Normalize, Saturate, Scale, TakeLogarithms
from dnmf._store.weightings import WITH_IDF, is_weighted
from dnmf._text.levelling import Levelling
from dnmf._types import Json

if TYPE_CHECKING:  # a tagger imports this module, and must not import Zarr
    from dnmf._store.frequencies import Frequencies

AS_IN_SCANPY = Normalize(power=1, target=1e4)  # before "log-normalize", over all columns


@dataclass(frozen=True)
class Weighting:
    """How counts become a matrix's values."""

    name: str = "counts"
    sublinear_tf: bool = False
    levelling: Levelling | None = None

    @classmethod
    def named(cls, name: str, sublinear_tf: bool) -> Self:
        """The weighting that the arguments of `vectorize` or `prepare` ask for."""
        if sublinear_tf and name not in ("tfidf", "counts"):
            raise InputError(
                f'sublinear_tf does not go with weighting="{name}". Leave it out, or use "tfidf".'
            )
        return cls(name, bool(sublinear_tf), Levelling() if name == "topics" else None)

    @classmethod
    def of(cls, recipe: Json) -> Self:
        """The weighting in the stored settings of `vectorize` or `prepare`."""
        return cls(recipe["weighting"], recipe["sublinear_tf"], Levelling.of(recipe))

    @property
    def stored(self) -> Json:
        stored: Json = {"weighting": self.name, "sublinear_tf": self.sublinear_tf}
        return stored | ({"levelling": asdict(self.levelling)} if self.levelling else {})

    @property
    def has_idf(self) -> bool:
        """Whether it needs the terms' idf. Its rows are then normalized too."""
        return self.name in WITH_IDF

    def changes(self, scales: NDArray, kept: NDArray | slice = slice(None)) -> list[Change]:
        """What is done to the values of the chosen columns, in turn.

        `scales` has a number for each of those columns: its idf, if the weighting has one. The
        matrix may have only the `kept` ones.
        """
        if levelling := self.levelling:
            by_term = Scale(levelling.scales(scales)[kept], axis=1)
            damping = levelling.damping * levelling.mean_squares(scales)
            by_row = replace(UNIT_LENGTH, damping=damping, steepness=levelling.steepness)
            return [Saturate(levelling.saturation), by_term, by_row]
        changes: list[Change] = []
        if self.sublinear_tf or self.name == "log-normalize":
            changes.append(TakeLogarithms(self.sublinear_tf))
        if self.name in ("tfidf", "unit-variance"):
            changes.append(Scale(scales[kept], axis=1))
        if self.name == "tfidf":
            changes.append(UNIT_LENGTH)
        return changes


def inverse_frequencies(documents: NDArray, n: int) -> NDArray:
    """The smoothed idf of terms that are in so many of n documents."""
    return np.log((1 + n) / (1 + documents)) + 1


def weighted_frequencies(of_counts: "Frequencies", recipe: Json) -> "Frequencies":
    """The frequencies after a stored recipe's weighting. Sums of weighted values are not known."""
    if not is_weighted(recipe):
        return of_counts
    documents = of_counts.nonzeros
    return replace(
        of_counts, totals=np.full(len(documents), np.nan), fractions=int(documents.sum())
    )
