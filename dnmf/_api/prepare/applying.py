"""Applying fitted steps: to the matrix that they were fitted to, and to new rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._api.prepare.statistics import holds_counts, normalizing
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._matrix.alignment import LabelledAxis, align, same_names
from dnmf._matrix.chosen_sources import with_columns
from dnmf._matrix.source import Source
from dnmf._matrix.weighted import UNIT_LENGTH, Change, Normalize, Scale, TakeLogarithms, Weighted
from dnmf._store.preparation import Preparation, Step
from dnmf._types import Json

_AS_IN_SCANPY = Normalize(power=1, target=1e4)


def weighted(
    V: Source,
    recipe: Json,
    columns: NDArray,
    scales: NDArray,
    resources: Resources,
    entries: int | None = None,
) -> Source:
    """These columns of V under the recipe's weighting, each with its fitted scale."""
    weighting = recipe["weighting"]
    if weighting == "log-normalize":  # a row's total is over all columns
        change = normalizing(V.matrix, _AS_IN_SCANPY, resources)
        V = replace(V, matrix=Weighted(V.matrix, change))
    V = with_columns(V, columns, entries)

    changes: list[Change] = []
    if weighting == "log-normalize" or recipe["sublinear_tf"]:
        changes.append(TakeLogarithms(recipe["sublinear_tf"]))
    if weighting in ("tfidf", "unit-variance"):
        changes.append(Scale(scales, axis=1))
    if weighting == "tfidf":  # a row's length is over the columns that stay
        changes.append(normalizing(Weighted(V.matrix, *changes), UNIT_LENGTH, resources))
    return replace(V, matrix=Weighted(V.matrix, *changes), frequencies=None) if changes else V


def prepared_like(V: Source, fitted: Preparation, resources: Resources) -> Source:
    """New rows, prepared with the fitted statistics. Weightings that V has had are not repeated."""
    wanted = fitted.weightings
    own = V.preparation.weightings if V.preparation else []
    is_comparable = own == wanted[: len(own)]
    if wanted and not own:
        first = next(step for step in fitted.steps if step.is_weighted)
        is_comparable = not first.took_counts or (not V.weightings and holds_counts(V))
    if not is_comparable:
        warn_of_other_weighting()

    ahead = len(own) if is_comparable else len(wanted)  # weightings to pass over
    for step in fitted.steps:
        positions = _positions_in(V, step)
        is_there = positions >= 0
        if ahead:
            V = with_columns(V, positions[is_there])
            ahead -= step.is_weighted
        else:
            _warn_of_partial_totals(V, step)
            V = weighted(V, step.recipe, positions[is_there], step.scales[is_there], resources)
        if step.is_named or len(step.columns) < step.width:
            V = replace(V, column_names=step.names[is_there])
    return V.as_prepared(fitted)


def warn_of_other_weighting() -> None:
    warn(
        "V has another weighting than the fitted matrix, and is taken as it is. Give it as the "
        "fitted one was before any weighting: a fit of dnmf.prepare applies its own to raw counts."
    )


def _warn_of_partial_totals(V: Source, step: Step) -> None:
    has_only_kept = V.shape[1] <= len(step.columns) < step.width
    if has_only_kept and step.recipe["weighting"] == "log-normalize":
        warn(
            f"V has {V.shape[1]:,} columns, and the fit took each row's total over {step.width:,}. "
            "Give V all of them, or its values will be too large."
        )


def _positions_in(V: Source, step: Step) -> NDArray:
    """Where V has each of the step's columns, or −1."""
    width = V.shape[1]
    kept = len(step.columns)
    is_labelled = V.column_names is not None and (step.is_named or V.preparation is not None)
    if is_labelled:
        # Matching would take the first of two columns with one name, whichever the step kept.
        names: Any = V.column_names
        if width == step.width and same_names(names[step.columns], step.names):
            return step.columns
        positions = align(LabelledAxis("the result", "column", kept, step.names), V.columns())
        return np.arange(kept) if positions is None else positions
    if width == step.width:
        return step.columns
    if width == kept:
        return np.arange(kept)
    raise InputError(
        f"V has {width:,} columns, and the matrix that was prepared had {step.width:,}. Give it "
        "the same columns, or names on both sides to match them by."
    )
