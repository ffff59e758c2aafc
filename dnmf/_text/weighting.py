"""The stage that weighs counts. `vectorize`, a corpus that grows and `prepare` all use this one."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._factors import Csr
from dnmf._kernels.preparing import scale_rows
from dnmf._matrix.block_base import Place
from dnmf._matrix.weighted import UNIT_LENGTH, Change, Normalize, Saturate, Scale, TakeLogarithms
from dnmf._store.frequencies import Frequencies
from dnmf._store.vectorizer import WITH_IDF, is_weighted
from dnmf._types import Json


@dataclass(frozen=True)
class Levelling:
    """The constants of `weighting="topics"`, which docs/text.md explains. A store records them.

    A component that is a single term gains all of that column's squares. So every common term's
    column gets about the same squares, and none is worth more than a subject.
    """

    saturation: float = 1.0  # under a logarithm, the terms that fill tables still win topics
    floor: float = 1e-5  # a share of V's entries; rarer terms would give topics to small cliques
    damping: float = 0.8  # in the squares of a mean document whose terms occur once each

    def scales(self, idf: NDArray) -> NDArray:
        shares = _shares_of_documents(idf)
        return 1 / np.sqrt(shares + self.floor * shares.sum())

    def normalize(self, idf: NDArray) -> Normalize:
        """Brings long rows to unit length. A row of few terms stays short, and so wins no topic."""
        mean_squares = float(_shares_of_documents(idf) @ self.scales(idf) ** 2)
        return replace(UNIT_LENGTH, damping=self.damping * mean_squares)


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
        levelling = Levelling(**recipe["levelling"]) if "levelling" in recipe else None
        return cls(recipe["weighting"], recipe["sublinear_tf"], levelling)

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
            return [Saturate(levelling.saturation), by_term, levelling.normalize(scales)]
        changes: list[Change] = []
        if self.sublinear_tf or self.name == "log-normalize":
            changes.append(TakeLogarithms(self.sublinear_tf))
        if self.name in ("tfidf", "unit-variance"):
            changes.append(Scale(scales[kept], axis=1))
        if self.name == "tfidf":
            changes.append(UNIT_LENGTH)
        return changes

    def reading_units(self, idf: NDArray) -> NDArray | None:
        """What takes H to TF-IDF's units, if it is levelled. Rare terms would lead it otherwise."""
        return idf / self.levelling.scales(idf) if self.levelling else None


@dataclass(frozen=True)
class DiscountCopies:
    """Makes some changes, and then scales down the rows that have copies.

    The columns from `first` on are families of copies, and the changes see zeros there. A row gets
    the least of the `scales` of its families.
    """

    changes: tuple[Change, ...]
    first: int
    scales: NDArray

    @classmethod
    def after(cls, changes: list[Change], first: int, scales: NDArray) -> Self:
        """`changes` are for the columns before the first family's."""
        widened = (
            replace(x, factors=np.pad(x.factors, (0, len(scales)))) if isinstance(x, Scale) else x
            for x in changes
        )
        return cls(tuple(widened), first, scales)

    def __call__(self, csr: Csr, place: Place, out: NDArray) -> None:
        indptr, indices, data = csr
        entries = np.flatnonzero(indices >= self.first)
        of_rows = np.ones(len(indptr) - 1)
        rows = indptr.searchsorted(entries, "right") - 1
        np.minimum.at(of_rows, rows, self.scales[indices[entries] - self.first])
        out[:] = data
        out[entries] = 0
        for change in self.changes:
            change((indptr, indices, out), place, out)
        scale_rows(indptr, out, of_rows, out)


def _shares_of_documents(idf: NDArray) -> NDArray:
    return np.exp(1 - idf)


def inverse_frequencies(documents: NDArray, n: int) -> NDArray:
    """The smoothed idf of terms that are in so many of n documents."""
    return np.log((1 + n) / (1 + documents)) + 1


def weighted_frequencies(of_counts: Frequencies, recipe: Json) -> Frequencies:
    """The frequencies after a stored recipe's weighting. Sums of weighted values are not known."""
    if not is_weighted(recipe):
        return of_counts
    documents = of_counts.nonzeros
    return Frequencies(documents, np.full(len(documents), np.nan), int(documents.sum()))
