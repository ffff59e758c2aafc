"""The settings of `prepare`, checked, and what each of them needs to know of V."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dnmf._checks import check_choice, check_frequencies
from dnmf._errors import InputError
from dnmf._text.choosing import TermLimits
from dnmf._text.weighting import Weighting
from dnmf._types import Json

WEIGHTINGS = ("counts", "tfidf", "topics", "log-normalize", "unit-variance")
_LIMITS = ("min_df", "max_df", "max_features")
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
    stored = Weighting.named(weighting, sublinear_tf).stored
    check_frequencies(min_df or 0, max_df or 0, max_features)
    if select == "variable" and max_features is None:
        max_features = _VARIABLE_COLUMNS
    limits = dict(zip(_LIMITS, (min_df, max_df, max_features), strict=True))
    return {
        **stored,
        **{name: np.asarray(limit).item() for name, limit in limits.items() if limit is not None},
        **({"select": select} if max_features else {}),
    }


@dataclass(frozen=True)
class Preparing:
    """What a stored recipe of `prepare` says about columns and their values."""

    weighting: Weighting
    limits: TermLimits | None  # None unless the statistics decide which columns stay
    by_variability: bool  # whether `max_features` keeps the most variable columns

    @classmethod
    def of(cls, recipe: Json) -> Self:
        given = {name: recipe[name] for name in recipe.keys() & _LIMITS}
        limits = TermLimits(**given) if given else None
        return cls(Weighting.of(recipe), limits, recipe.get("select") == "variable")

    @property
    def max_features(self) -> int | None:
        return self.limits.max_features if self.limits else None

    @property
    def needs_frequencies(self) -> bool:
        return self.weighting.has_idf or self.limits is not None

    @property
    def needs_variances(self) -> bool:
        return self.weighting.name == "unit-variance" or self.by_variability
