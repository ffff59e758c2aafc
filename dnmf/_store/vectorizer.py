"""What turns new text into rows like those of a matrix that `vectorize` wrote."""

import hashlib
from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from dnmf._store.arrays import StoredArray, write_vector
from dnmf._store.location import Location
from dnmf._store.weightings import WITH_IDF, is_weighted
from dnmf._types import Array, Json

LEARNED = "_learned"  # the array beside the idf
FINDINGS = ("learned", "too_common", "excerpts")  # of a stored recipe, and none decides the matrix


@dataclass(frozen=True)
class Vectorizer:
    """The settings of `vectorize`, and each term's idf. The terms are the names of the columns."""

    recipe: Json  # as it is stored; `_text.recipe` gives it types
    idf: NDArray
    learned: NDArray | None = None  # the phrases and passages, as `_text.learned` packs them

    @classmethod
    def read(cls, about: Json, idf: Location) -> Self | None:
        """The vectorizer of a matrix's manifest or a result's summary, if it has one."""
        if not (recipe := about.get("vectorizer")) or idf.find() is None:
            return None
        if "learned" not in recipe:
            return cls(recipe, StoredArray(idf)[:])
        group, _ = idf.split()
        # Another tool may have written `var` again, without this array.
        if group is None or (group / LEARNED).find() is None:
            return None
        return cls(recipe, StoredArray(idf)[:], read_learned(group))

    @property
    def is_weighted(self) -> bool:
        return is_weighted(self.recipe)

    @property
    def summary_of_learned(self) -> Json:
        """The number of "phrases" and examples of the "boilerplate", where those were asked for."""
        return self.recipe.get("learned", {})

    @property
    def too_common(self) -> list[str] | None:
        """The words that `max_df` has left out. None if an earlier release wrote the matrix."""
        return self.recipe.get("too_common")

    def splits_like(self, other: "Vectorizer") -> bool:
        own, theirs = (
            (x.recipe["analyzer"], x.summary_of_learned.get("digest_of_phrases"))
            for x in (self, other)
        )
        return own == theirs

    @property
    def weighting(self) -> Json:
        """What two matrices must agree on, for their values to be comparable."""
        weighting = {name: self.recipe[name] for name in ("weighting", "sublinear_tf")}
        if self.recipe["weighting"] in WITH_IDF:
            weighting["idf"] = hashlib.sha256(self.idf.tobytes()).hexdigest()[:16]
        return weighting


@dataclass(frozen=True)
class KnownVocabulary:
    """A vectorizer with its terms."""

    vectorizer: Vectorizer
    terms: Array


def write_learned(group: Location, learned: NDArray | None) -> None:
    if learned is not None:
        write_vector(group / LEARNED, learned, "learned_byte")


def read_learned(group: Location) -> NDArray:
    return StoredArray(group / LEARNED)[:]
