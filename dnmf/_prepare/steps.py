"""One call of `prepare` as a step: fitting it to V's statistics, and applying it to any rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._matrix.alignment import LabelledAxis, align, same_names
from dnmf._matrix.chosen import with_columns
from dnmf._matrix.source import Source
from dnmf._matrix.weighted import Change, Normalize, Weighted
from dnmf._prepare import statistics
from dnmf._prepare.recipe import Preparing
from dnmf._prepare.statistics import Moments, Statistics, holds_counts, normalizing
from dnmf._store.arrays import as_names
from dnmf._store.frequencies import Frequencies
from dnmf._store.lazy import in_memory
from dnmf._store.preparation import Preparation, Step
from dnmf._store.weightings import is_weighted
from dnmf._text.choosing import TermLimits
from dnmf._text.weighting import AS_IN_SCANPY, Weighting, inverse_frequencies
from dnmf._types import Json
from dnmf._workers.resources import Resources

_COLUMNS_OF_HIGHEST_MEAN = 20
_INNER_QUANTILES = (0.1, 0.9)


def stored_frequencies(V: Source, wanted: Preparing) -> Frequencies | None:
    """The frequencies that V's store keeps, if they are all that this recipe needs."""
    stored = None if wanted.needs_variances or not V.frequencies else V.frequencies()
    lacks_totals = stored and wanted.max_features and np.isnan(stored.totals).any()
    return None if lacks_totals else stored


def needs_a_pass(V: Source, wanted: Preparing) -> bool:
    """Whether some entries of V must be read before the prepared ones are known."""
    has_row_scales = wanted.weighting.has_idf or wanted.weighting.name == "log-normalize"
    if wanted.needs_variances or (has_row_scales and V.matrix.layout.transposed):
        return True
    return wanted.needs_frequencies and stored_frequencies(V, wanted) is None


def fit_step(
    V: Source, recipe: Json, candidates: NDArray | None, resources: Resources
) -> tuple[Step, int | None]:
    """Give the step, and how many non-zeros its columns hold if that has come to be known."""
    n, m = V.shape
    wanted = Preparing.of(recipe)
    frequencies = stored_frequencies(V, wanted)
    gathered = None
    if wanted.needs_variances or (wanted.needs_frequencies and frequencies is None):
        gathered = statistics.gather(V.matrix, resources, wanted.by_variability)
        frequencies = gathered.frequencies
    are_counts = True
    if is_weighted(recipe):
        are_counts = frequencies.are_counts if frequencies else statistics.holds_counts(V)
        if not are_counts or V.weightings:
            _warn_of_scaled_data(wanted.weighting.name)

    columns = np.arange(m) if candidates is None else candidates
    scales = np.ones(m)
    if frequencies:
        columns = _chosen(columns, wanted, n, frequencies, gathered)
    if frequencies and wanted.weighting.has_idf:
        scales = inverse_frequencies(frequencies.nonzeros, n)
    if gathered and wanted.weighting.name == "unit-variance":
        scales = _inverse_deviations(gathered)
    names = as_names(columns) if V.column_names is None else in_memory(V.column_names)[columns]
    step = Step(
        recipe, m, V.column_names is not None, bool(are_counts), columns, scales[columns], names
    )
    return step, int(frequencies.nonzeros[columns].sum()) if frequencies else None


def _warn_of_scaled_data(name: str) -> None:
    setting = "sublinear_tf" if name == "counts" else f'weighting="{name}"'
    warn(
        f"V looks scaled already: its entries are not counts, and {setting} is meant for raw "
        "counts. Give those, such as an AnnData's layer of them, or leave the weighting out."
    )


def _chosen(
    columns: NDArray,
    wanted: Preparing,
    n: int,
    frequencies: Frequencies,
    gathered: Statistics | None,
) -> NDArray:
    limits = wanted.limits or TermLimits()
    columns = columns[limits.allow(frequencies.nonzeros[columns], n)]
    if not len(columns):
        least, most = limits.bounds(n)
        raise InputError(
            f"No column is in at least {least:g} and at most {most:g} of the {n:,} rows, so the "
            "matrix would be empty. Lower min_df, or raise max_df."
        )
    count = limits.max_features or len(columns)
    if count >= len(columns):
        return columns
    if not wanted.by_variability:
        return columns[limits.most_frequent(frequencies.totals[columns])]
    assert gathered
    ranked = np.argsort(-_overdispersion(gathered.per_million, columns), kind="stable")
    return columns[np.sort(ranked[:count])]


def _overdispersion(moments: Moments, columns: NDArray) -> NDArray:
    """Each column's Fano factor over the A² mean + B² that noise would give (Kotliar et al. 2019).

    A column of zeros gets −1.
    """
    means = moments.means[columns]
    is_there = means > 0
    if not is_there.any():
        return np.full(len(columns), -1.0)
    fano = np.divide(moments.variances()[columns], means, np.zeros(len(means)), where=is_there)

    highest = np.argsort(-means, kind="stable")[: min(_COLUMNS_OF_HIGHEST_MEAN, is_there.sum())]
    a_squared = (fano[highest] / means[highest]).min()
    is_inner = is_there.copy()
    for values, known in ((means, means), (fano, fano[is_there])):
        low, high = np.quantile(known, _INNER_QUANTILES)
        is_inner &= (low < values) & (values < high)
    b_squared = np.median(fano[is_inner if is_inner.any() else is_there])
    expected = a_squared * means + b_squared
    return np.where(is_there, fano / np.where(expected > 0, expected, 1), -1)


def _inverse_deviations(gathered: Statistics) -> NDArray:
    """A constant column stays as it is, as in scanpy."""
    deviations = np.sqrt(gathered.raw.variances(ddof=1))
    if gathered.frequencies.fractions:
        # The last bits of such sums depend on their order, and a checkpoint must know its matrix.
        mantissas, exponents = np.frexp(deviations)
        deviations = np.ldexp(mantissas.astype(np.float32).astype(float), exponents)
    return 1 / np.where(deviations > 0, deviations, 1)


def weighted(V: Source, step: Step, resources: Resources, entries: int | None = None) -> Source:
    """The step's columns of V under its weighting. `entries` is their number of non-zeros.

    A column that V lacks has the position −1, and is left out.
    """
    is_there = step.columns >= 0
    weighting = Weighting.of(step.recipe)
    if weighting.name == "log-normalize":  # a row's total is over all columns
        change = normalizing(V.matrix, AS_IN_SCANPY, resources)
        V = replace(V, matrix=Weighted(V.matrix, change))
    V = with_columns(V, step.columns[is_there], entries)
    changes: list[Change] = []
    for change in weighting.changes(step.scales, is_there):
        if isinstance(change, Normalize):
            change = normalizing(Weighted(V.matrix, *changes), change, resources)
        changes.append(change)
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
            V = weighted(V, replace(step, columns=positions), resources)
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
    if has_only_kept and Weighting.of(step.recipe).name == "log-normalize":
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
