"""A result as tables to export: its factors, terms, coherence, prevalence and documents."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._files.writing import ExportTable
from dnmf._matrix.factors import named_slabs
from dnmf._matrix.leaders import top_terms
from dnmf._results.record import Factorization
from dnmf._store.labels import Labels
from dnmf._topics.coherence import coherence
from dnmf._topics.documents import top_documents
from dnmf._topics.fitted_matrix import MatrixArguments
from dnmf._topics.prevalence import prevalence
from dnmf._types import Array, Names


def factor_tables(
    X: Array, names: Names, labels: Labels | None, side: str, ids: NDArray
) -> Iterator[ExportTable]:
    """A factor as tables of some rows each, with a column for each component."""
    for first, rows, own in named_slabs(X, names):
        stop = first + len(rows)
        table = ExportTable({side: np.arange(first, stop) if own is None else own})
        table |= {f"component_{k}": column for k, column in zip(ids, rows.T, strict=True)}
        if labels and "levels" in labels.about:
            table.index = partial(labels.index, own, len(rows), first)
        yield table


def _ranked(result: Factorization, lists: list[list[Any]]) -> ExportTable:
    """The first two columns of a table that has a row for each item of each component."""
    return ExportTable(
        component=np.repeat(result.ids, list(map(len, lists))).tolist(),
        rank=[rank for own in lists for rank in range(1, len(own) + 1)],
    )


def terms_table(result: Factorization, k: int) -> ExportTable:
    ranked = top_terms(result.H, k, "weight", result.column_names)
    table = _ranked(result, ranked)
    table["term"] = [term for own in ranked for term, _ in own]
    table["weight"] = [weight for own in ranked for _, weight in own]
    if result.changes:
        new = result.changes["new"]
        table["change"] = ["new" if each in new else "kept" for each in table["component"]]
    return table


def coherence_table(result: Factorization, k: int, reading: MatrixArguments) -> ExportTable:
    by = result.best_ranking
    terms = [", ".join(map(str, own)) for own in result.top_terms(k, by)]
    return ExportTable(
        component=result.ids, coherence=coherence(result, k, by, reading), terms=terms
    )


def prevalence_table(
    result: Factorization, by: str | None, freq: str | None, reading: MatrixArguments
) -> ExportTable:
    if by is None:
        raise InputError("--what prevalence needs a column of metadata. Name it with --by.")
    found = prevalence(result, by, freq, reading)
    shares = {f"component_{k}": own for k, own in zip(result.ids, found.shares.T, strict=True)}
    figures = {"rows": found.rows, **shares}
    return ExportTable({_free(by, figures): found.cells, **figures})


def documents_table(
    result: Factorization,
    k: int,
    reading: MatrixArguments,
    metadata: Any,
    excerpts: Any,
    distinct: Any,
) -> ExportTable:
    leading = top_documents(result, k, reading, metadata, excerpts, distinct)
    documents = [document for own in leading for document in own]
    table = _ranked(result, leading)
    table["row"] = [document.name for document in documents]
    table["weight"] = [document.weight for document in documents]
    if any(document.excerpt is not None for document in documents):
        table["excerpt"] = [document.excerpt for document in documents]
    for name in documents[0].metadata if documents else ():
        table[_free(name, table)] = [document.metadata[name] for document in documents]
    return table


def _free(name: str, taken: Any) -> str:
    """The name of a user's column, with underscores after it if the table has one like it."""
    while name in taken:
        name += "_"
    return name
