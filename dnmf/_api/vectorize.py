"""Text in, document-term matrix out: `vectorize`."""

import os
import re
import tempfile
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._display.progress import counter, progress_of
from dnmf._engine.cluster.connection import connect
from dnmf._engine.execution import Execution
from dnmf._engine.plan import usable
from dnmf._engine.resources import memory_budget, thread_count
from dnmf._errors import InputError
from dnmf._ingest.files import File
from dnmf._ingest.formats import TEXT_FORMATS
from dnmf._ingest.text import counting, documents
from dnmf._ingest.text.counting import Counts
from dnmf._ingest.text.spool import Spool
from dnmf._ingest.text.vocabulary import Vocabulary
from dnmf._matrix.source import check_dtype
from dnmf._store.arrays import StoredArray, manifest_of
from dnmf._store.drafts import new_matrix
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter
from dnmf._store.paths import Options
from dnmf._types import ClientLike, Json, MemoryLimit

_BYTES_FOR_A_PROCESS = 300_000_000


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
    token_pattern: str = r"(?u)\b\w\w+\b",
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
        A path, URL or glob; a list of `Path`s; an iterable of texts or of (id, text) pairs; a
        pandas or Dask series; or a Dask bag.
    weighting
        "tfidf" or "counts".
    min_df, max_df, max_features, stop_words, ngram_range, lowercase, token_pattern, sublinear_tf
        As in scikit-learn's `TfidfVectorizer`.
    like
        A store that `vectorize` wrote. Its vocabulary, analyzer and weighting replace the above.
    format
        "files" (one document each), "lines", "jsonl", "csv" or "parquet". By default the suffix
        decides; plain text is lines if one file is named, and files otherwise.
    text_column, id_column, encoding, delimiter, quoted
        How the files are written, where they do not show it.
    """
    budget, dtype = memory_budget(memory_limit), check_dtype(dtype)
    if format is not None:
        check_choice("format", format, TEXT_FORMATS)
    if like is None:
        _check_frequencies(min_df, max_df, max_features)
        recipe = {
            "weighting": check_choice("weighting", weighting, ("tfidf", "counts")),
            "sublinear_tf": bool(sublinear_tf),
            "analyzer": _analyzer_settings(stop_words, ngram_range, lowercase, token_pattern),
        }
    else:
        recipe, terms, idf = _stored_recipe(Location.of(like, storage_options))

    paths = documents.as_paths(source)
    members = documents.find_files(paths, File("", storage_options, encoding)) if paths else []
    with ExitStack() as stack:
        writer = stack.enter_context(new_matrix(Location.of(target, storage_options), overwrite))
        size = sum(member.size for member in members) or None
        show = stack.enter_context(
            progress_of(progress, "vectorize", size, "B" if paths else "document")
        )
        advance = counter(show)
        batches: Iterable[Any]
        if paths:
            members = [replace(each, file=replace(each.file, on_read=advance)) for each in members]
            options = documents.TextOptions(format, text_column, id_column, delimiter, quoted)
            batches = counting.batched(documents.read_files(members, options))
        elif hasattr(source, "to_delayed"):
            batches = source.to_delayed()
        else:
            batches = counting.batched(documents.from_objects(source))

        spool = Spool(stack.enter_context(tempfile.TemporaryFile(prefix="dnmf-")))
        vocabulary = stack.enter_context(closing(Vocabulary(usable(budget), spool.end_run)))
        n = 0
        for counts in stack.enter_context(
            closing(_count(batches, recipe["analyzer"], client, budget))
        ):
            _name_rows(writer, counts.ids, n)
            spool.add(counts.matrix, vocabulary.add(counts))
            n += len(counts.ids)
            if not paths:
                advance(len(counts.ids))
        if not n:
            raise InputError("The source has no documents. Check the path and the format.")
        vocabulary.spill()
        if like is None:
            terms, frequencies = vocabulary.choose(n, min_df, max_df, max_features)
            idf = np.log((1 + n) / (1 + frequencies)) + 1

        for rows in spool.over(terms):
            writer.add_sparse(_weigh(rows, recipe, idf, dtype))
        writer.names["var"].extend(terms)
        writer.add_column("idf", idf)
        writer.finish((n, len(terms)), vectorizer=recipe)
    return os.fspath(target)


def _check_frequencies(min_df: float, max_df: float, max_features: int | None) -> None:
    for name, value in (("min_df", min_df), ("max_df", max_df)):
        if check_number(name, value) > 1 and not isinstance(value, Integral):
            raise InputError(f"{name} is a count (an integer) or a share up to 1.0, not {value}.")
    if max_features is not None:
        check_integer("max_features", max_features)


def _analyzer_settings(stop_words: Any, ngrams: Any, lowercase: bool, pattern: str) -> Json:
    try:
        low, high = (check_integer("ngram_range", each) for each in ngrams)
        if low > high:
            raise ValueError(f"ngram_range={ngrams} descends")
        listed = stop_words if isinstance(stop_words, str | None) else sorted(map(str, stop_words))
        settings = {
            "stop_words": listed,
            "ngram_range": [low, high],
            "lowercase": bool(lowercase),
            "token_pattern": pattern,
        }
        counting.analyzer(settings)("")
    except (ValueError, TypeError, re.error) as error:
        raise InputError(f"Check stop_words, ngram_range and token_pattern: {error}.") from None
    return settings


def _stored_recipe(store: Location) -> tuple[Json, Any, NDArray]:
    node = store.find()
    recipe = ({} if node is None else manifest_of(node, store) or {}).get("vectorizer")
    if not recipe:
        raise InputError(f"`like` must be a matrix that vectorize wrote, and {store} is not one.")
    return recipe, StoredArray(store / "var/_index")[:], StoredArray(store / "var/idf")[:]


def _count(
    batches: Iterable[Any], settings: Any, client: ClientLike, budget: int
) -> Generator[Counts, None, None]:
    timeout = Execution().cluster_timeout
    with connect(client, timeout) as connection:
        if connection is None:
            processes = min(thread_count(), budget // _BYTES_FOR_A_PROCESS)
            yield from counting.count_here(batches, settings, processes)
        else:
            yield from counting.count_on_cluster(batches, settings, connection)


def _name_rows(writer: MatrixWriter, ids: list[str | None], first: int) -> None:
    """A document without an id is called by its number, if any other has one."""
    names = writer.names["obs"]
    if names.length or any(label is not None for label in ids):
        labels = [str(k) if label is None else label for k, label in enumerate(ids, first)]
        labels = [*map(str, range(names.length, first)), *labels]
        names.extend([label.encode(errors="backslashreplace").decode() for label in labels])


def _weigh(rows: Any, recipe: Json, idf: NDArray, dtype: np.dtype) -> Any:
    if recipe["sublinear_tf"]:
        rows.data = 1 + np.log(rows.data)
    if recipe["weighting"] == "tfidf":
        rows.data *= idf[rows.indices]
        rows.data /= np.repeat(np.sqrt(rows.power(2).sum(axis=1)), np.diff(rows.indptr))
    return rows.astype(dtype)
