"""From a source of text to a finished store: count, choose the terms, weigh and write."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._display.progress import progress_of, running_total
from dnmf._engine.cluster.connection import connect
from dnmf._engine.machine import memory_budget
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._ingest.corpora import finding
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.corpora.options import TextOptions
from dnmf._ingest.files import File
from dnmf._ingest.strings import Strings
from dnmf._ingest.text.corpus import Corpus
from dnmf._ingest.text.counting import Counter
from dnmf._ingest.text.frequencies import inverse_frequencies, weighted_frequencies
from dnmf._ingest.text.rows import RowWriter
from dnmf._ingest.text.weighting import Weighting
from dnmf._store.drafts import new_matrix
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter
from dnmf._store.vectorizer import KnownVocabulary
from dnmf._types import Json

_MANY_EMPTY = 0.2


@dataclass(frozen=True)
class Reading:
    """A source of text, and how it is written."""

    source: Any
    options: TextOptions
    template: File  # with the encoding and the storage options of its files


@dataclass(frozen=True)
class Terms:
    """How the terms are chosen and weighted."""

    recipe: Json
    dtype: np.dtype
    known: KnownVocabulary | None = None


@dataclass(frozen=True)
class Target:
    """The store to write."""

    location: Location
    overwrite: bool = False
    progress: bool | None = False


def write_matrix(
    reading: Reading, counter: Counter, terms: Terms, target: Target, resources: Resources
) -> None:
    paths, source = finding.as_paths(reading.source)
    members = finding.find_files(paths, reading.template, reading.options) if paths else None
    reading = replace(reading, source=source)
    with (
        new_matrix(target.location, target.overwrite) as writer,
        counted(reading, members, counter, writer, resources, target.progress) as (corpus, obs),
    ):
        n = obs.count
        if not n:
            raise InputError("The source has no documents. Check the path and the format.")
        weighting = _weighting(corpus, terms, n, writer)
        corpus.write(weighting, writer)
        for names in weighting.terms.lists():
            writer.names["var"].extend(names)
        writer.add_column("idf", weighting.idf)
        writer.finish((n, len(weighting.terms)), vectorizer=terms.recipe)
    warn_of_empty_rows(writer.empty_rows, n)


@contextmanager
def counted(
    reading: Reading,
    members: list[Member] | None,
    counter: Counter,
    writer: MatrixWriter,
    resources: Resources,
    progress: bool | None,
    may_lack_fields: bool = False,
) -> Iterator[tuple[Corpus, RowWriter]]:
    """Count these files, or else the source's objects. The writer gets their ids and metadata."""
    options = reading.options
    size = sum(member.size for member in members or ()) or None
    with (
        progress_of(progress, "vectorize", size, "B" if members else "document") as show,
        connect(resources.client, resources.cluster_timeout) as connection,
    ):
        budget = memory_budget(resources.memory_limit)
        with closing(Corpus(counter, budget, connection, running_total(show))) as corpus:
            obs = RowWriter(
                writer, reading.source if members is None else None, options, may_lack_fields
            )
            if members is None:
                found = corpus.count_objects(reading.source, options)
            else:
                found = corpus.count_files(members, options)
            for rows in found:
                obs.add(rows)
            obs.check_fields()
            yield corpus, obs


def warn_of_empty_rows(count: int, n: int) -> None:
    if n and count >= _MANY_EMPTY * n:
        warn(
            f"{count:,} of {n:,} documents have no terms, so their rows are empty. "
            "Check min_df, max_df, stop_words and how the text is split into words."
        )


def _weighting(corpus: Corpus, terms: Terms, n: int, writer: MatrixWriter) -> Weighting:
    """Choose the terms, and tell the writer how often they occur."""
    recipe = terms.recipe
    if terms.known:
        chosen = Strings.of(np.asarray(terms.known.terms).tolist())
        return Weighting(recipe, chosen, terms.known.vectorizer.idf, terms.dtype)
    limits = (recipe[name] for name in ("min_df", "max_df", "max_features"))
    chosen, frequencies = corpus.vocabulary.choose(n, *limits)
    writer.set_frequencies(weighted_frequencies(frequencies, recipe))
    return Weighting(recipe, chosen, inverse_frequencies(frequencies.nonzeros, n), terms.dtype)
