"""A call's settings against those of the corpus that it adds to."""

from dnmf._errors import InputError, warn
from dnmf._ingest.text.writing import Terms
from dnmf._store.corpus import Commit
from dnmf._store.location import Location
from dnmf._types import Json


def compare_settings(base: Commit, terms: Terms, reading: Json, corpus: Location) -> bool:
    """Refuse other words, and warn of other settings. Tells whether the matrix changes by them."""
    # The counts were made with the stored words, and the text is not there to count again.
    given, stored = terms.recipe["analyzer"], base.vectorizer["analyzer"]
    for name in _differing(given, stored):
        raise InputError(
            f"{corpus} was made with {name}={repr(stored.get(name))[:80]}, and this call has "
            f"{repr(given.get(name))[:80]}. Give the same {name}, or begin a new corpus."
        )

    digest = base.vectorizer.get("tokenizer_digest")
    if digest and digest != terms.recipe.get("tokenizer_digest"):
        raise InputError(
            f"{corpus} was made with a tokenizer that splits text otherwise than this call's. "
            "Give the same tokenizer, or begin a new corpus."
        )

    if base.reading and (names := _differing(reading, base.reading)):
        warn(
            f"This call has other {', '.join(names)} than the last one that added to {corpus}. "
            "That holds only for the text that is read from now on."
        )

    given = terms.recipe | {"dtype": terms.dtype.name}
    stored = given | base.vectorizer | {"dtype": base.dtype}  # an older one has no digest
    if changes := [f"{x} from {stored[x]} to {given[x]}" for x in _differing(given, stored)]:
        warn(
            f"This call changes {', '.join(changes)}, for all of {corpus}. To undo that, append "
            "again with the earlier settings."
        )
    return bool(changes)


def _differing(given: Json, stored: Json) -> list[str]:
    return [name for name in given | stored if given.get(name) != stored.get(name)]
