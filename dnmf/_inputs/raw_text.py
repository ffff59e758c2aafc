"""Raw text in the place of a matrix, as `Result.transform` takes it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._files.formats import BY_CONTENT, format_by_content, matrix_format
from dnmf._files.listing import is_folder, size_of_file
from dnmf._inputs.matrix_files.tables import is_table
from dnmf._inputs.objects import is_instance
from dnmf._inputs.readers import temporary_store
from dnmf._inputs.stores import read_store
from dnmf._matrix.in_memory import SparseInMemory
from dnmf._matrix.orientation import loaded_if_small
from dnmf._matrix.source import Source
from dnmf._metadata.names import normal
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._store.vectorizer import KnownVocabulary
from dnmf._text.pipeline import Pipeline, TextSource
from dnmf._text.reading.fields import TEXT_NAMES
from dnmf._text.reading.files import read_files
from dnmf._text.reading.finding import ARCHIVES, detect, find_files
from dnmf._text.reading.options import TextOptions, checked_options
from dnmf._text.recipe import Recipe
from dnmf._types import Json
from dnmf._workers.resources import Resources

_ROWS_TO_JUDGE_BY = 100
_FEW_TEXTS = 10_000  # for more, the fixed cost of a store no longer matters


@contextmanager
def as_matrix(
    V: object,
    known: KnownVocabulary | None,
    dtype: np.dtype,
    given: Json,
    resources: Resources,
    options: Options,
    needs_names: bool,
    room: AbstractContextManager[Location | None],
) -> Iterator[object]:
    """Give V itself if it is a matrix, and else the matrix of its text over the known terms.

    `given` has `vectorize`'s arguments on how text is read, which say that it is text.
    A few texts are counted in memory, unless the caller `needs_names` for their rows. The matrix
    of any others is written to the place that `room` gives, or else to a temporary folder.
    """
    given = given | {"as_text": given.get("as_text") or None}
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(V, str | os.PathLike):
        is_text = bool(given) or (known is not None and _holds_text(File(os.fspath(V), options)))
    else:
        is_text = bool(given) or _is_text(V)
    if not is_text:
        yield V
        return
    if known is None:
        raise InputError(
            "This result holds no vocabulary, so it cannot take raw text"
            f"{''.join(f' or {name}' for name in given)}. Give a matrix with its columns, such as "
            "`vectorize(texts, target, like=the fitted matrix)` writes."
        )
    recipe = Recipe.of(known.vectorizer.recipe, given.pop("tokenizer", None))
    template = File("", options, given.pop("encoding", None))
    if given.pop("as_text", False):
        V = _only_texts(V, given)
        text = TextSource(V, None, checked_options(**given), template)
    else:
        text = TextSource.of(V, checked_options(**given), template)
    pipeline = Pipeline(text, recipe, dtype, resources, known=known)
    if not needs_names and text.paths is None and _are_few(V):
        matrix = SparseInMemory.of(pipeline.in_memory())
        yield Source(matrix, column_names=known.terms, vectorizer=known.vectorizer)
        return
    with room as place:
        if place:
            pipeline.write(place)
            yield replace(read_store(place), origin=None)
            return
        with temporary_store(pipeline.write, "The text", "vectorize") as source:
            # Workers on other hosts can be sent a matrix in memory, and could not read this store.
            yield replace(source, matrix=loaded_if_small(source.matrix, dtype, resources))


def _only_texts(V: Any, given: Json) -> Any:
    if "format" in given:
        raise InputError("format is for files, and as_text says that there are none. Drop one.")
    if isinstance(V, os.PathLike) or hasattr(V, "nnz") or getattr(V, "ndim", 1) == 0:
        raise InputError(f"as_text is for strings, not {type(V).__name__}. Leave it out.")
    return [V] if isinstance(V, str) else V


def _are_few(texts: Any) -> bool:
    is_in_memory = isinstance(texts, list | tuple | dict | np.ndarray) or hasattr(texts, "iat")
    return is_in_memory and len(texts) <= _FEW_TEXTS


def without_documents(V: Any) -> tuple[bool, Any]:
    """Whether V is a collection of texts that has none; and V, with its first item put back."""
    if isinstance(V, Iterator) and not hasattr(V, "shape"):
        head = list(islice(V, 1))
        return not head, chain(head, V)
    if isinstance(V, list | tuple | Mapping):
        return not V, V
    is_in_memory = isinstance(V, np.ndarray) or hasattr(V, "iat")
    is_text = is_in_memory and (V.ndim == 1 or (hasattr(V, "columns") and _has_text_column(V)))
    return is_text and not len(V), V


def _has_text_column(frame: Any) -> bool:
    return any(normal(name) in TEXT_NAMES for name in frame.columns)


def _is_text(V: Any) -> bool:
    if isinstance(V, Iterator | Mapping) and not hasattr(V, "shape"):
        return True
    if is_instance(V, "dask.bag", "Bag") or is_instance(V, "datasets", "Dataset"):
        return True
    if hasattr(V, "fillna") and hasattr(V, "columns"):
        kinds = ((normal(name), dtype.kind) for name, dtype in V.dtypes.items())
        return any(name in TEXT_NAMES and kind not in "biuf" for name, kind in kinds)
    if isinstance(V, list | tuple):
        if not V:
            return True
        items = (each[-1] if isinstance(each, list | tuple) and each else each for each in V)
        return any(isinstance(each, str | Mapping | os.PathLike) for each in items)
    return getattr(V, "ndim", 0) == 1 and getattr(V.dtype, "kind", "") in ("O", "U", "T")


def _holds_text(file: File) -> bool:
    """Whether a path names a corpus, and not a store or a matrix file."""
    kind = matrix_format(file.path)
    if kind not in (None, BY_CONTENT, "tabular"):
        return False
    if kind is None and _is_store(file):
        return False
    is_file = size_of_file(file) is not None
    if not is_file and kind is None:
        is_corpus = any(mark in file.path for mark in "*?[") or is_folder(file)
        if not is_corpus and " " in file.path:
            raise InputError(
                f"{str(file)[:80]!r} is no path that exists. Give texts in a list, or pass "
                "as_text=True (--as-text)."
            )
        return is_corpus
    found = detect(file, TextOptions(), is_alone=True) if is_file else None
    if found in ARCHIVES:
        return kind != "tabular" or _has_prose_column(file)
    if found in ("html", "eml", "mbox"):
        return True
    if is_file and format_by_content(file.head()) != "tabular":
        return False
    return (is_file and not is_table(file)) or _has_prose_column(file)


def _is_store(file: File) -> bool:
    if ".zarr" in file.path.lower():
        return True
    try:
        return Location.of(file.path, file.options).find() is not None
    except InputError:
        return False


def _has_prose_column(table: File) -> bool:
    """Whether a table has a text column that is neither a term's counts nor the rows' names."""
    options = TextOptions()
    try:
        texts = (
            next(read_files(find_files([table.path], table, options), options, [])).parse().texts
        )
    except (InputError, StopIteration):
        return False
    cells = texts.strings[:_ROWS_TO_JUDGE_BY].tolist()
    return bool(texts.listed) or any(len(x.split()) > 1 or not x.isascii() for x in cells)
