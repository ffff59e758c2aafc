"""What turns new text into rows like those of a matrix that `vectorize` wrote."""

import hashlib
from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._types import Array, Json


def is_weighted(recipe: Json) -> bool:
    """Whether the settings of `vectorize` or `prepare` change the counts."""
    return recipe["weighting"] != "counts" or recipe["sublinear_tf"]


@dataclass(frozen=True)
class Vectorizer:
    """The settings of `vectorize`, and each term's idf. The terms are the names of the columns."""

    recipe: Json  # as it is stored; `_text.recipe` gives it types
    idf: NDArray

    @classmethod
    def read(cls, about: Json, idf: Location) -> Self | None:
        """The vectorizer of a matrix's manifest or a result's summary, if it has one."""
        if not about.get("vectorizer") or idf.find() is None:
            return None
        return cls(about["vectorizer"], StoredArray(idf)[:])

    @property
    def is_weighted(self) -> bool:
        return is_weighted(self.recipe)

    def splits_like(self, other: "Vectorizer") -> bool:
        return bool(self.recipe["analyzer"] == other.recipe["analyzer"])

    @property
    def weighting(self) -> Json:
        """What two matrices must agree on, for their values to be comparable."""
        weighting = {name: self.recipe[name] for name in ("weighting", "sublinear_tf")}
        if self.recipe["weighting"] == "tfidf":
            weighting["idf"] = hashlib.sha256(self.idf.tobytes()).hexdigest()[:16]
        return weighting


@dataclass(frozen=True)
class KnownVocabulary:
    """A vectorizer with its terms."""

    vectorizer: Vectorizer
    terms: Array
