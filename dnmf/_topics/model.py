"""`Result.save_model`: a result without all that new text does not need."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._files.listing import size_of_file
from dnmf._files.writing import new_file
from dnmf._kernels.mostly_zero import Gram
from dnmf._matrix.factors import slabs
from dnmf._matrix.weighted import Change, Normalize, Saturate, Scale, TakeLogarithms
from dnmf._results.record import Factorization
from dnmf._results.views import shown
from dnmf._store.lazy import in_memory
from dnmf._store.paths import Options
from dnmf._store.vectorizer import FINDINGS, KnownVocabulary
from dnmf._tagging.model_file import ModelFile, is_a_model
from dnmf._text.learned import Learned
from dnmf._text.strings import Strings
from dnmf._text.weighting import AS_IN_SCANPY, Weighting
from dnmf._types import Array

_HEAD_BYTES = 64
# Of a topic's largest entry. At 1e-3 one text in 700 gets another leading topic, and half of
# KERNEL's terms are lost.
_NEAR_ZERO = 1e-4


def save_model(result: Factorization, path: Any, overwrite: bool, options: Options) -> None:
    """Write the file, which appears whole. An earlier model there is replaced."""
    there = File(os.fspath(path), options)
    with new_file(there.path, overwrite or is_free_for_a_model(there), options) as file:
        model_of(result).write(file)


def is_free_for_a_model(file: File) -> bool:
    """Whether nothing is there, or an earlier model."""
    if not size_of_file(file):
        return True
    return is_a_model(
        file.ask(lambda system, name: system.cat_file(name, start=0, end=_HEAD_BYTES))
    )


def _vocabulary_for_tagging(result: Factorization) -> KnownVocabulary:
    if (vocabulary := result.vocabulary) is None:
        raise InputError(
            "This result holds no vocabulary, so it cannot tag text. Fit a matrix that vectorize "
            "wrote, or use transform for rows of numbers."
        )
    if missing := result.settings.get("missing"):
        raise InputError(f"A model cannot serve missing={missing!r}. Use transform.")
    return vocabulary


def model_of(result: Factorization) -> ModelFile:
    vocabulary = _vocabulary_for_tagging(result)
    whole = result.ungrouped or result
    topics = shown(result)
    place_of = {number: at for at, number in enumerate(topics.ids.tolist())}
    depth = len(result.presentation.levels)
    paths = whole.presentation.paths(whole.ids.tolist())
    penalty = whole.settings["penalty"]

    changes, columns = _weighting_of(whole, vocabulary)
    gram, sums, peaks = _sums_over(whole.H.T)
    H = _without_near_zeros(whole.H.T, peaks)
    counts = np.zeros(len(vocabulary.terms), np.int64)
    counts[columns] = np.diff(H.indptr)
    # A term that no topic uses only scales its text's row. That matters under a penalty, or if
    # logarithms follow.
    scale_matters = penalty["l1_w"] or penalty["l2_w"] or _bends_scaled_rows(changes)
    kept = np.arange(len(counts)) if scale_matters else np.flatnonzero(counts)
    H = H[np.argsort(columns)]
    terms = Strings.of(in_memory(vocabulary.terms[kept]).tolist())
    factors = [change.factors[kept] for change in changes if isinstance(change, Scale)]
    recipe = vocabulary.vectorizer.recipe
    return ModelFile(
        recipe={name: x for name, x in recipe.items() if name not in FINDINGS},
        changes=[
            {"kind": type(x).__name__} | {k: v for k, v in vars(x).items() if k != "factors"}
            for x in changes
        ],
        loss=whole.settings.get("loss", "frobenius"),
        l1=penalty["l1_w"],
        l2=penalty["l2_w"],
        ids=topics.ids.tolist(),
        names=topics.names,
        parents=None if topics.parents is None else topics.parents.tolist(),
        term_bytes=terms.data[: terms.lengths.sum()],
        term_lengths=_narrow(terms.lengths),
        factors=np.array(factors, np.float32).reshape(len(factors), len(kept)),
        learned=_learned_of(vocabulary),
        entry_counts=_narrow(counts[kept]),
        entry_components=_narrow(H.indices),
        entry_values=H.data.astype(np.float16),
        peaks=peaks,
        gram=gram.astype(np.float32),
        sums=sums,
        topics=np.array([place_of[path[depth]] if path else -1 for path in paths]),
    )


def _weighting_of(
    result: Factorization, vocabulary: KnownVocabulary
) -> tuple[list[Change], NDArray]:
    """The changes from counts to the fitted values, over all terms; and the terms of H's columns.

    A term that `prepare` has left out gets the factor 0 from there on.
    """
    m = len(vocabulary.terms)
    changes = Weighting.of(vocabulary.vectorizer.recipe).changes(vocabulary.vectorizer.idf)
    columns = np.arange(m)

    def over_all_terms(factors: NDArray | float) -> NDArray:
        spread = np.zeros(m)
        spread[columns] = factors
        return spread

    for step in result.preparation.steps if result.preparation else ():
        weighting = Weighting.of(step.recipe)
        if weighting.name == "log-normalize":
            changes.append(AS_IN_SCANPY)
        columns = columns[step.columns]
        changes.append(Scale(over_all_terms(1), axis=1))
        changes += (
            replace(x, factors=over_all_terms(x.factors)) if isinstance(x, Scale) else x
            for x in weighting.changes(step.scales)
        )
    return changes, columns


def _bends_scaled_rows(changes: list[Change]) -> bool:
    first = next((k for k, x in enumerate(changes) if isinstance(x, Normalize)), len(changes))
    return any(isinstance(change, Saturate | TakeLogarithms) for change in changes[first:])


def _sums_over(X: Array) -> tuple[NDArray, NDArray, NDArray]:
    """XᵀX, and the sum and the largest entry of each column."""
    gram = Gram(X.shape[1])
    sums, peaks = np.zeros((2, X.shape[1]))
    for _, slab in slabs(X):
        gram.add(np.ascontiguousarray(slab))
        sums += slab.sum(axis=0, dtype=float)
        peaks = np.maximum(peaks, slab.max(axis=0))
    return gram.total(), sums, peaks


def _without_near_zeros(X: Array, peaks: NDArray) -> sp.csr_array:
    """X's entries as shares of their columns' peaks."""
    parts = []
    for _, slab in slabs(X):
        shares = slab / np.where(peaks > 0, peaks, 1).astype(slab.dtype)
        shares[shares < _NEAR_ZERO] = 0
        parts.append(sp.csr_array(shares))
    return sp.vstack(parts, format="csr")


def _learned_of(vocabulary: KnownVocabulary) -> NDArray:
    if (packed := vocabulary.vectorizer.learned) is None:
        return np.empty(0, np.uint8)
    return Learned.unpacked(packed, {}).for_tagging().packed()


def _narrow(counts: NDArray) -> NDArray:
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))))
