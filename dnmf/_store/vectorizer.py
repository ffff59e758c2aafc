"""What turns new text into rows like those of a matrix that `vectorize` wrote."""

import hashlib
from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from dnmf._store.arrays import StoredArray, manifest_of
from dnmf._store.location import Location
from dnmf._types import Array, Json, Names


@dataclass(frozen=True)
class Vectorizer:
    """The settings of `vectorize`, and each term's idf. The terms are the names of the columns."""

    recipe: Json
    idf: NDArray

    @classmethod
    def read(cls, about: Json, idf: Location) -> Self | None:
        """The vectorizer of a matrix's manifest or a result's summary, if it has one."""
        if not about.get("vectorizer") or idf.find() is None:
            return None
        return cls(about["vectorizer"], StoredArray(idf)[:])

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

    @classmethod
    def of(cls, vectorizer: Vectorizer | None, terms: Names) -> Self | None:
        return None if vectorizer is None or terms is None else cls(vectorizer, terms)

    @classmethod
    def read(cls, store: Location) -> Self | None:
        """The vocabulary of a matrix, a result, or the latest result of a series."""
        node = store.find()
        manifest = {} if node is None else manifest_of(node, store) or {}
        if manifest.get("kind") == "series" and manifest["finished"]:
            return cls.read(store / manifest["finished"][-1])
        if summary := manifest.get("result"):
            vectorizer = Vectorizer.read(summary, store / summary["path"] / "idf")
            names = store / summary["path"] / "column"
        else:
            vectorizer = Vectorizer.read(manifest, store / "var/idf")
            names = store / "var/_index"
        return cls(vectorizer, StoredArray(names)[:]) if vectorizer else None
