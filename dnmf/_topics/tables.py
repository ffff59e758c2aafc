"""A result as tables to export: its factors, terms, coherence, prevalence and documents."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._files.exports import ExportTable, free_name
from dnmf._matrix.factors import named_slabs
from dnmf._results.record import Factorization
from dnmf._store.labels import Labels
from dnmf._store.lazy import part_of
from dnmf._topics.coherence import coherence
from dnmf._topics.documents import DocumentOptions, top_documents
from dnmf._topics.fitted_matrix import MatrixArguments
from dnmf._topics.prevalence import prevalence
from dnmf._types import Array, Names


@dataclass(frozen=True)
class FactorTable:
    """A factor as a table with a column for each component. `side` heads the lines' names."""

    X: Array
    names: Names
    labels: Labels | None
    side: str
    ids: NDArray
    span: tuple[int, int | None] = (0, None)  # of the lines that iterating gives

    @property
    def readers(self) -> list[Any]:
        return [self.X, self.names, self.labels and self.labels.values]

    def __len__(self) -> int:
        return len(self.X)

    def rows(self, first: int, stop: int) -> "FactorTable":
        X, names, values = (part_of(each, first, stop) for each in self.readers)
        labels = self.labels and replace(self.labels, values=values)
        return replace(self, X=X, names=names, labels=labels, span=(first, stop))

    def __iter__(self) -> Iterator[ExportTable]:
        for first, rows, names in named_slabs(self.X, self.names, *self.span):
            stop = first + len(rows)
            table = ExportTable({self.side: np.arange(first, stop) if names is None else names})
            table |= {f"component_{k}": own for k, own in zip(self.ids, rows.T, strict=True)}
            if self.labels and "levels" in self.labels.about:
                table.index = partial(self.labels.index, names, len(rows), first)
            yield table


def _of_topics(result: Factorization, counts: Any) -> ExportTable:
    """The first columns of a table that has so many rows for each topic.

    Names and parents are there only if the result has its own, since programs read these tables.
    """
    columns: dict[str, Any] = {"component": result.ids}
    if not result.presentation.is_plain:
        columns["name"] = np.array(result.names, object)
    if result.parents is not None:
        columns["parent"] = result.parents
    return ExportTable({name: np.repeat(own, counts).tolist() for name, own in columns.items()})


def _ranks(lists: list[list[Any]]) -> list[int]:
    return [rank for own in lists for rank in range(1, len(own) + 1)]


def terms_table(result: Factorization, k: int) -> ExportTable:
    ranked = result.scored_terms(k, "weight")
    table = _of_topics(result, list(map(len, ranked)))
    table["rank"] = _ranks(ranked)
    table["term"] = [term for own in ranked for term, _ in own]
    table["weight"] = [weight for own in ranked for _, weight in own]
    if result.changes:
        new = result.changes["new"]
        table["change"] = ["new" if each in new else "kept" for each in table["component"]]
    return table


def coherence_table(result: Factorization, k: int, reading: MatrixArguments) -> ExportTable:
    by = result.best_ranking
    terms = [", ".join(map(str, own)) for own in result.top_terms(k, by)]
    table = _of_topics(result, 1)
    table |= {"coherence": coherence(result, k, by, reading), "terms": terms}
    return table


def prevalence_table(
    result: Factorization, by: str | None, freq: str | None, reading: MatrixArguments
) -> ExportTable:
    if by is None:
        raise InputError("--what prevalence needs a column of metadata. Name it with --by.")
    found = prevalence(result, by, freq, reading)
    shares = {f"component_{k}": own for k, own in zip(result.ids, found.shares.T, strict=True)}
    figures = {"rows": found.rows, **shares}
    return ExportTable({free_name(by, figures): found.cells, **figures})


def documents_table(
    result: Factorization, k: int, reading: MatrixArguments, options: DocumentOptions
) -> ExportTable:
    leading = top_documents(result, k, reading, options)
    r = len(result.ids)
    by_topic = [leading.lists[topic::r] for topic in range(r)]
    lists = [own for of_topic in by_topic for own in of_topic]
    documents = [document for own in lists for document in own]
    table = _of_topics(result, [sum(map(len, of_topic)) for of_topic in by_topic])
    if leading.groups:
        cells = zip(leading.groups.cells * r, lists, strict=True)
        title = free_name(options.by, [*table, "rank", "row", "weight", "excerpt"])
        table[title] = [cell for cell, own in cells for _ in own]
    table["rank"] = _ranks(lists)
    table["row"] = [document.name for document in documents]
    table["weight"] = [document.weight for document in documents]
    if any(document.excerpt is not None for document in documents):
        table["excerpt"] = [document.excerpt for document in documents]
    for name in documents[0].metadata if documents else ():
        table[free_name(name, table)] = [document.metadata[name] for document in documents]
    return table
