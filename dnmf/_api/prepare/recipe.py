"""The settings of `prepare`, checked, and what each of them needs to know of V."""

import numpy as np

from dnmf._checks import check_choice, check_frequencies
from dnmf._errors import InputError
from dnmf._types import Json

WEIGHTINGS = ("counts", "tfidf", "log-normalize", "unit-variance")
_VARIABLE_COLUMNS = 2000  # as in cNMF


def check_recipe(
    weighting: str,
    sublinear_tf: bool,
    min_df: float | None,
    max_df: float | None,
    max_features: int | None,
    select: str,
) -> Json:
    """The settings as a result stores them. Limits that are not set are left out."""
    check_choice("weighting", weighting, WEIGHTINGS)
    check_choice("select", select, ("frequent", "variable"))
    if not isinstance(sublinear_tf, bool | np.bool_):
        raise InputError(f"sublinear_tf must be true or false, not {sublinear_tf!r}.")
    if sublinear_tf and weighting not in ("tfidf", "counts"):
        raise InputError(
            f'sublinear_tf does not go with weighting="{weighting}". Leave it out, or use "tfidf".'
        )
    check_frequencies(min_df or 0, max_df or 0, max_features)
    if select == "variable" and max_features is None:
        max_features = _VARIABLE_COLUMNS
    limits = {"min_df": min_df, "max_df": max_df, "max_features": max_features}
    return {
        "weighting": weighting,
        "sublinear_tf": bool(sublinear_tf),
        **{name: np.asarray(limit).item() for name, limit in limits.items() if limit is not None},
        **({"select": select} if max_features else {}),
    }


def drops_columns(recipe: Json) -> bool:
    """Whether the statistics decide which columns stay."""
    return bool(recipe.keys() & {"min_df", "max_df", "max_features"})


def needs_frequencies(recipe: Json) -> bool:
    return recipe["weighting"] == "tfidf" or drops_columns(recipe)


def needs_variances(recipe: Json) -> bool:
    return recipe["weighting"] == "unit-variance" or recipe.get("select") == "variable"
