"""What the stored settings of `vectorize` or `prepare` say of a matrix's values."""

from dnmf._types import Json

WITH_IDF = ("tfidf", "topics")  # of the weightings


def is_weighted(recipe: Json) -> bool:
    """Whether the settings change the counts."""
    return recipe["weighting"] != "counts" or recipe["sublinear_tf"]
