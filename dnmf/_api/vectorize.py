"""Text in, document-term matrix out: `vectorize`."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._api.result import Result, factorization_of
from dnmf._checks import check_choice, check_frequencies, check_integer
from dnmf._errors import InputError, warn
from dnmf._files.files import File
from dnmf._inputs.stores import read_vocabulary
from dnmf._matrix.source import check_dtype
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._store.vectorizer import KnownVocabulary
from dnmf._text.analyzer import Analyzer
from dnmf._text.choosing import TermLimits
from dnmf._text.growing.appending import append_to
from dnmf._text.pipeline import Pipeline, TextSource
from dnmf._text.reading.options import checked_options
from dnmf._text.recipe import Recipe
from dnmf._text.weighting import Weighting
from dnmf._types import ClientLike, Json, MemoryLimit
from dnmf._workers.resources import Resources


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
    strip_markup: bool = False,
    drop_boilerplate: bool = False,
    phrases: bool = False,
    dtype: DTypeLike = "float32",
    like: str | os.PathLike[str] | Result | None = None,
    append: bool = False,
    format: str | None = None,
    text_column: str | int | Sequence[str | int] | None = None,
    id_column: str | int | None = None,
    metadata: str | Sequence[str | int] | None = None,
    excerpts: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    quoted: bool = True,
    decimal: str | None = None,
    client: ClientLike = None,
    overwrite: bool = False,
    memory_limit: MemoryLimit = None,
    progress: bool | None = None,
    storage_options: Options = None,
) -> str:
    """Write a corpus as a sparse document-term matrix in a Zarr store.

    Parameters
    ----------
    source
        A path, URL or glob; a list of paths; an iterable of texts, of (id, text) pairs or of dicts;
        a pandas or Dask series or frame; or a Dask bag. A list of terms may stand for a text.
    target
        The path or URL of the store to write.
    weighting
        "tfidf", "counts" or "topics". That levels the terms and damps short documents, and gives
        the best topics.
    min_df, max_df, max_features, ngram_range, lowercase, sublinear_tf
        As in scikit-learn's `TfidfVectorizer`.
    stop_words
        A language, such as "german" or "de"; several, as "english,german" or as a list of their
        full names; a list of words; or None.
    token_pattern, tokenizer
        A regular expression, or a function from a text to its terms. By default a term is a
        normalised word of any script, or a pair of characters where a script has no spaces.
    strip_markup
        Whether to decode entities, and to take out tags, URLs and mail addresses.
    drop_boilerplate
        Whether to leave out passages that recur beside other text, such as licences and footers.
        Unless the weighting is "counts", many copies of a document then count for about one.
    phrases
        Whether to take words that belong together, such as "machine learning", as one term.
        Passages and phrases are learned from a sample of the text, and stored.
    like
        A store that `vectorize` wrote, or the result of a fit to one. Its vocabulary, analyzer and
        weighting replace this call's.
    append
        `target` is a corpus that grows. Files that it has read, and that have not changed, are
        passed over. The corpus then equals one `vectorize` of all the text.
    format
        "files" (one document each), "lines", "jsonl", "json", "csv", "parquet", "arrow", "wet",
        "wikiextractor", "html", "eml" or "mbox". By default a file's name or content decides; plain
        text is lines if one file is named, and files otherwise.
    text_column, id_column
        A column's name; a dotted path into nested records; or a position, in a CSV file without a
        header. A list of text columns is joined.
    metadata
        A list of columns to keep beside each document, in AnnData's `obs`; or "all". Of mail, the
        "date", "sender" and "subject" are kept by default.
    excerpts
        How many characters of each document to keep, as `obs["excerpt"]`.
    encoding, delimiter, quoted, decimal
        How the files are written, where they do not show it. `decimal` is the mark of the
        numbers in a CSV file's metadata, "." or ",".
    dtype
        The type of the values: float32 or float64.
    overwrite
        Whether to replace a matrix that dnmf has written to `target`.
    client, memory_limit, progress, storage_options
        As in `fit`.

    Returns
    -------
    str
        `target`, which `fit` takes as V.

    Examples
    --------
    >>> import dnmf
    >>> texts = ["rain and wind", "wind at the coast", "more rain", "a dry day"]
    >>> corpus = dnmf.vectorize(texts, "weather.zarr", min_df=1)
    >>> dnmf.fit(corpus, 2).column_names.tolist()
    ['coast', 'day', 'dry', 'rain', 'wind']
    """
    dtype = check_dtype(dtype)
    for name, is_given in (("like", like is not None), ("overwrite", overwrite)):
        if append and is_given:
            raise InputError(f"append does not go with {name}. Leave one of them out.")
    options = checked_options(format, text_column, id_column, metadata, delimiter, quoted, decimal)
    check_frequencies(min_df, max_df, max_features)
    analyzer = Analyzer.checked(stop_words, ngram_range, lowercase, token_pattern, tokenizer)
    analyzer = analyzer.with_stages(
        strip_markup=strip_markup, drop_boilerplate=drop_boilerplate, phrases=phrases
    )
    limits = TermLimits(*(np.asarray(limit).item() for limit in (min_df, max_df, max_features)))
    check_choice("weighting", weighting, ("tfidf", "counts", "topics"))
    recipe = Recipe(
        analyzer, limits, Weighting.named(weighting, sublinear_tf), analyzer.tokenizer_digest
    )
    known = None
    if like is not None:
        known = _vocabulary_of(like, storage_options)
        _warn_of_overridden(recipe.stored, known.vectorizer.recipe)
        recipe = Recipe.of(known.vectorizer.recipe, tokenizer)
    characters = check_integer("excerpts", excerpts or 0, least=0)
    template = File("", storage_options, encoding)
    location = Location.of(target, storage_options)
    resources = Resources(client, memory_limit=memory_limit)
    text = TextSource.of(source, options, template, characters)
    pipeline = Pipeline(text, recipe, dtype, resources, progress, known)
    if append:
        append_to(location, pipeline)
    else:
        pipeline.write(location, overwrite)
    return os.fspath(target)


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


def _vocabulary_of(like: Any, options: Options) -> KnownVocabulary:
    if isinstance(like, Result):
        known = factorization_of(like).vocabulary
    elif isinstance(like, str | os.PathLike):
        known = read_vocabulary(Location.of(like, options))
    else:
        known = None
    if known is None:
        shown = (
            Location.of(like, options) if isinstance(like, str | os.PathLike) else repr(like)[:80]
        )
        raise InputError(
            f"`like` must be a matrix that vectorize wrote, or the result of a fit to one, and "
            f"{shown} is neither. A result from an older release needs its matrix."
        )
    return known
