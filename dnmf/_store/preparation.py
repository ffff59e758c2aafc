"""What `prepare` did to a matrix, as a result or a converted copy keeps it."""

import hashlib
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._store.arrays import StoredArray, write_vector
from dnmf._store.location import Location
from dnmf._store.names import write_names
from dnmf._store.vectorizer import KnownVocabulary, Vectorizer, write_learned
from dnmf._store.weightings import WITH_IDF, is_weighted
from dnmf._types import Json, Names

PREPARED = "_prepared"  # a matrix's group for these arrays, in `var`, which does not list it
ARRAYS = tuple(f"prepared_{name}" for name in ("columns", "scales", "names", "terms", "idf"))


@dataclass(frozen=True)
class Step:
    """One call of `prepare`, with the statistics that it fitted."""

    recipe: Json  # the call's settings
    width: int  # of the matrix that it was given
    is_named: bool  # whether that matrix had column names
    took_counts: bool  # whether its entries were counts. Only a weighting asks.
    columns: NDArray  # the positions, in that matrix, of the columns that stay
    scales: NDArray  # for each kept column: its idf, the inverse of its deviation, or 1
    names: NDArray  # of the kept columns, or else their positions as text

    @property
    def is_weighted(self) -> bool:
        return is_weighted(self.recipe)

    @property
    def weighting(self) -> tuple:
        """What two steps must agree on, for their values to be comparable."""
        name = self.recipe["weighting"]
        has_statistics = name in (*WITH_IDF, "unit-variance")
        digest = hashlib.sha256(np.sort(self.scales).astype(np.float32).tobytes()).digest()
        return name, self.recipe["sublinear_tf"], has_statistics and digest


_FIGURES = ("recipe", "width", "is_named", "took_counts")


@dataclass(frozen=True)
class Preparation:
    """The steps from a raw matrix to a prepared one. There are several if calls were nested."""

    steps: tuple[Step, ...]
    vocabulary: KnownVocabulary | None = None  # of the raw matrix, if `vectorize` wrote it

    @property
    def weightings(self) -> list[tuple]:
        return [step.weighting for step in self.steps if step.is_weighted]

    def write(self, group: Location) -> Json:
        """Write the arrays, with the steps' parts end to end, and give the manifest's entry."""
        columns, scales, names, terms, idf = (group / name for name in ARRAYS)
        steps = self.steps
        write_vector(columns, np.concatenate([step.columns for step in steps]), "kept")
        write_vector(scales, np.concatenate([step.scales for step in steps]), "kept")
        write_names(names, np.concatenate([step.names for step in steps]), "kept")
        about: Json = {"steps": [_figures(step) for step in steps]}
        if vocabulary := self.vocabulary:
            write_names(terms, vocabulary.terms, "term")
            write_vector(idf, vocabulary.vectorizer.idf, "term")
            write_learned(group, vocabulary.vectorizer.learned)
            about["vectorizer"] = vocabulary.vectorizer.recipe
        return {"preparation": about}

    @classmethod
    def read(cls, manifest: Json, group: Location) -> Self | None:
        """The preparation of a matrix's manifest or a result's summary, if it has one."""
        if not (about := manifest.get("preparation")):
            return None
        *of_steps, terms, idf = (group / name for name in ARRAYS)
        columns, scales, names = (StoredArray(place)[:] for place in of_steps)
        spans = pairwise(accumulate((step["kept"] for step in about["steps"]), initial=0))
        steps = (
            Step(
                **{name: step[name] for name in _FIGURES},
                columns=columns[first:stop],
                scales=scales[first:stop],
                names=names[first:stop],
            )
            for step, (first, stop) in zip(about["steps"], spans, strict=True)
        )
        vectorizer = Vectorizer.read(about, idf)
        vocabulary = KnownVocabulary(vectorizer, StoredArray(terms)[:]) if vectorizer else None
        return cls(tuple(steps), vocabulary)


def vocabulary_of(
    preparation: Preparation | None, vectorizer: Vectorizer | None, terms: Names
) -> KnownVocabulary | None:
    """What turns text into the rows of a matrix, or of the raw matrix that it was prepared from."""
    if preparation:
        return preparation.vocabulary
    return None if vectorizer is None or terms is None else KnownVocabulary(vectorizer, terms)


def _figures(step: Step) -> Json:
    return {name: getattr(step, name) for name in _FIGURES} | {"kept": len(step.columns)}
