"""From a recipe and V's statistics to the columns that stay, and the scale of each."""

import numpy as np
from numpy.typing import NDArray

from dnmf._api.prepare import statistics
from dnmf._api.prepare.recipe import needs_frequencies, needs_variances
from dnmf._api.prepare.statistics import Moments, Statistics
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._ingest.text.frequencies import inverse_frequencies, least_and_most, most_frequent
from dnmf._matrix.factors import in_memory
from dnmf._matrix.source import Source
from dnmf._store.arrays import as_names
from dnmf._store.frequencies import Frequencies
from dnmf._store.preparation import Step
from dnmf._store.vectorizer import is_weighted
from dnmf._types import Json

_COLUMNS_OF_HIGHEST_MEAN = 20
_INNER_QUANTILES = (0.1, 0.9)


def stored_frequencies(V: Source, recipe: Json) -> Frequencies | None:
    """The frequencies that V's store keeps, if they are all that this recipe needs."""
    stored = None if needs_variances(recipe) or not V.frequencies else V.frequencies()
    lacks_totals = stored and "max_features" in recipe and np.isnan(stored.totals).any()
    return None if lacks_totals else stored


def needs_a_pass(V: Source, recipe: Json) -> bool:
    """Whether some entries of V must be read before the prepared ones are known."""
    has_row_scales = recipe["weighting"] in ("tfidf", "log-normalize")
    if needs_variances(recipe) or (has_row_scales and V.matrix.layout.transposed):
        return True
    return needs_frequencies(recipe) and stored_frequencies(V, recipe) is None


def fit_step(
    V: Source, recipe: Json, candidates: NDArray | None, resources: Resources
) -> tuple[Step, int | None]:
    """Give the step, and how many non-zeros its columns hold if that has come to be known."""
    n, m = V.shape
    frequencies = stored_frequencies(V, recipe)
    gathered = None
    if needs_variances(recipe) or (needs_frequencies(recipe) and frequencies is None):
        gathered = statistics.gather(V.matrix, resources, recipe.get("select") == "variable")
        frequencies = gathered.frequencies
    are_counts = True
    if is_weighted(recipe):
        are_counts = frequencies.are_counts if frequencies else statistics.holds_counts(V)
        if not are_counts or V.weightings:
            _warn_of_scaled_data(recipe)

    columns = np.arange(m) if candidates is None else candidates
    scales = np.ones(m)
    if frequencies:
        columns = _chosen(columns, recipe, n, frequencies, gathered)
    if frequencies and recipe["weighting"] == "tfidf":
        scales = inverse_frequencies(frequencies.nonzeros, n)
    if gathered and recipe["weighting"] == "unit-variance":
        scales = _inverse_deviations(gathered)
    names = as_names(columns) if V.column_names is None else in_memory(V.column_names)[columns]
    step = Step(
        recipe, m, V.column_names is not None, bool(are_counts), columns, scales[columns], names
    )
    return step, int(frequencies.nonzeros[columns].sum()) if frequencies else None


def _warn_of_scaled_data(recipe: Json) -> None:
    name = recipe["weighting"]
    setting = "sublinear_tf" if name == "counts" else f'weighting="{name}"'
    warn(
        f"V looks scaled already: its entries are not counts, and {setting} is meant for raw "
        "counts. Give those, such as an AnnData's layer of them, or leave the weighting out."
    )


def _chosen(
    columns: NDArray, recipe: Json, n: int, frequencies: Frequencies, gathered: Statistics | None
) -> NDArray:
    least, most = least_and_most(recipe.get("min_df", 0), recipe.get("max_df", 1.0), n)
    nonzeros = frequencies.nonzeros[columns]
    columns = columns[(least <= nonzeros) & (nonzeros <= most)]
    if not len(columns):
        raise InputError(
            f"No column is in at least {least:g} and at most {most:g} of the {n:,} rows, so the "
            "matrix would be empty. Lower min_df, or raise max_df."
        )
    count = recipe.get("max_features", len(columns))
    if count >= len(columns):
        return columns
    if recipe["select"] == "frequent":
        return columns[most_frequent(frequencies.totals[columns], count)]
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
