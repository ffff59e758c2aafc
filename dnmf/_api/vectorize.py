"""Text in, document-term matrix out: `vectorize`."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._display.progress import progress_of, running_total
from dnmf._engine.cluster.connection import connect
from dnmf._engine.machine import memory_budget
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._ingest.files import File
from dnmf._ingest.formats import TEXT_FORMATS
from dnmf._ingest.text import documents, finding
from dnmf._ingest.text.analyzer import Analyzer
from dnmf._ingest.text.corpus import Counter
from dnmf._ingest.text.ids import RowNames
from dnmf._ingest.text.weighting import Weighting
from dnmf._matrix.source import check_dtype
from dnmf._store.arrays import StoredArray, manifest_of
from dnmf._store.drafts import new_matrix
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._types import ClientLike, Json, MemoryLimit

_MANY_EMPTY = 0.2


def vectorize(
    source: Any,
    target: str | os.PathLike[str],
    *,
    weighting: str = "tfidf",
    min_df: float = 2,
    max_df: float = 0.8,
    max_features: int | None = None,
    stop_words: str | Iterable[str] | None = "english",
    ngram_range: tuple[int, int] = (1, 1),
    lowercase: bool = True,
    token_pattern: str | None = None,
    tokenizer: Callable[[str], Iterable[str]] | None = None,
    sublinear_tf: bool = False,
    dtype: DTypeLike = "float32",
    like: str | os.PathLike[str] | None = None,
    format: str | None = None,
    text_column: str | None = None,
    id_column: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    quoted: bool = True,
    client: ClientLike = None,
    overwrite: bool = False,
    memory_limit: MemoryLimit = None,
    progress: bool | None = None,
    storage_options: Options = None,
) -> str:
    """Write a corpus as a sparse document-term matrix in a Zarr store. Returns `target`.

    Parameters
    ----------
    source
        A path, URL or glob; a list of paths; an iterable of texts or of (id, text) pairs; a
        pandas or Dask series; or a Dask bag. A list of terms may stand for a text.
    weighting
        "tfidf" or "counts".
    min_df, max_df, max_features, ngram_range, lowercase, sublinear_tf
        As in scikit-learn's `TfidfVectorizer`.
    stop_words
        A language, such as "german" or "de"; a list of words; or None.
    token_pattern, tokenizer
        A regular expression, or a function from a text to its terms. By default a term is a
        normalised word of any script, or a pair of characters where a script has no spaces.
    like
        A store that `vectorize` wrote. Its vocabulary, analyzer and weighting replace the above.
    format
        "files" (one document each), "lines", "jsonl", "csv" or "parquet". By default the suffix
        decides; plain text is lines if one file is named, and files otherwise.
    text_column, id_column, encoding, delimiter, quoted
        How the files are written, where they do not show it.
    """
    budget = memory_budget(memory_limit)
    dtype = check_dtype(dtype)
    if format is not None:
        check_choice("format", format, TEXT_FORMATS)
    _check_frequencies(min_df, max_df, max_features)
    analyzer = Analyzer.checked(stop_words, ngram_range, lowercase, token_pattern, tokenizer)
    limits = {"min_df": min_df, "max_df": max_df, "max_features": max_features}
    recipe: Json = {
        "weighting": check_choice("weighting", weighting, ("tfidf", "counts")),
        "sublinear_tf": bool(sublinear_tf),
        "analyzer": analyzer.settings,
        **{name: np.asarray(limit).item() for name, limit in limits.items()},
    }
    if like is not None:
        given = recipe
        recipe, terms, idf = _stored_recipe(Location.of(like, storage_options))
        _warn_of_overridden(given, recipe)
        analyzer = Analyzer(recipe["analyzer"], tokenizer)

    paths, source = finding.as_paths(source)
    members = finding.find_files(paths, File("", storage_options, encoding)) if paths else []
    with ExitStack() as stack:
        writer = stack.enter_context(new_matrix(Location.of(target, storage_options), overwrite))
        size = sum(member.size for member in members) or None
        show = stack.enter_context(
            progress_of(progress, "vectorize", size, "B" if paths else "document")
        )
        connection = stack.enter_context(connect(client, Resources().cluster_timeout))
        options = documents.TextOptions(format, text_column, id_column, delimiter, quoted)
        counter = Counter(analyzer, budget, connection, running_total(show))
        stack.callback(counter.close)
        rows = RowNames(writer, None if paths else source)
        for ids in counter.of_files(members, options) if paths else counter.of_objects(source):
            rows.add(ids)
        if not (n := rows.count):
            raise InputError("The source has no documents. Check the path and the format.")
        if like is None:
            terms, frequencies = counter.vocabulary.choose(n, min_df, max_df, max_features)
            idf = np.log((1 + n) / (1 + frequencies)) + 1

        counter.write(Weighting(recipe, terms, idf, dtype), writer)
        writer.names["var"].extend(terms)
        writer.add_column("idf", idf)
        writer.finish((n, len(terms)), vectorizer=recipe)
    if writer.empty_rows >= _MANY_EMPTY * n:
        warn(
            f"{writer.empty_rows:,} of {n:,} documents have no terms, so their rows are empty. "
            "Check min_df, max_df, stop_words and how the text is split into words."
        )
    return os.fspath(target)


def _check_frequencies(min_df: float, max_df: float, max_features: int | None) -> None:
    for name, value in (("min_df", min_df), ("max_df", max_df)):
        if check_number(name, value) > 1 and not isinstance(value, Integral):
            raise InputError(f"{name} is a count (an integer) or a share up to 1.0, not {value}.")
    if max_features is not None:
        check_integer("max_features", max_features)


def _warn_of_overridden(given: Json, stored: Json) -> None:
    given, stored = ({**each, **each["analyzer"]} for each in (given, stored))
    defaults = (vectorize.__kwdefaults__ or {}) | {"ngram_range": [1, 1]}
    names = [
        name
        for name in defaults.keys() & given.keys()
        if given[name] not in (defaults[name], stored.get(name))
        and not (name == "tokenizer" and name in stored)
    ]
    if names:
        message = f"`like` overrides {', '.join(sorted(names))} with its store's own. Leave it out."
        warn(message)


def _stored_recipe(store: Location) -> tuple[Json, Any, NDArray]:
    node = store.find()
    recipe = ({} if node is None else manifest_of(node, store) or {}).get("vectorizer")
    if not recipe:
        raise InputError(f"`like` must be a matrix that vectorize wrote, and {store} is not one.")
    return recipe, StoredArray(store / "var/_index")[:], StoredArray(store / "var/idf")[:]
