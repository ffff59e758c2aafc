"""Finding the vocabulary that a stored matrix or result was made with."""

from dnmf._store.arrays import StoredArray, manifest_at
from dnmf._store.location import Location
from dnmf._store.preparation import PREPARED, Preparation
from dnmf._store.vectorizer import KnownVocabulary, Vectorizer


def read_vocabulary(store: Location) -> KnownVocabulary | None:
    """The vocabulary of a matrix, a result, or the latest result of a series."""
    manifest = manifest_at(store)
    if manifest.get("kind") == "series" and manifest["finished"]:
        return read_vocabulary(store / manifest["finished"][-1])
    if summary := manifest.get("result"):
        group = store / summary["path"]
        preparation = Preparation.read(summary, group)
        vectorizer = Vectorizer.read(summary, group / "idf")
        names = group / "column"
    else:
        preparation = Preparation.read(manifest, store / "var" / PREPARED)
        vectorizer = Vectorizer.read(manifest, store / "var/idf")
        names = store / "var/_index"
    if preparation:
        return preparation.vocabulary
    return KnownVocabulary(vectorizer, StoredArray(names)[:]) if vectorizer else None
