"""`dnmf export`: one table of a result."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dnmf._api.topics.coherence import coherence
from dnmf._api.topics.documents import top_documents
from dnmf._api.topics.fitted_matrix import Reading
from dnmf._api.topics.prevalence import prevalence
from dnmf._checks import check_choice
from dnmf._cli.inputs import metadata_columns, refuse_unless, result_to_read
from dnmf._cli.tables import Table, factor_tables, new_table
from dnmf._errors import InputError
from dnmf._matrix.leaders import top_terms
from dnmf._store.paths import Options

_TOP = 10


def export(
    result: str,
    what: str = "topics",
    output: str = "-",
    top: int | None = None,
    by: str | None = None,
    freq: str | None = None,
    metadata: list[str] | None = None,
    excerpts: bool | None = None,
    distinct: bool | None = None,
    overwrite: bool = False,
    storage_options: Options = None,
    **where: Any,
) -> None:
    loaded, reading = result_to_read(result, storage_options, **where)
    rows, columns = loaded._labels
    k = _TOP if top is None else top
    tables: dict[str, Callable[[], Iterable[Table]]] = {
        "W": lambda: factor_tables(loaded.W, loaded.row_names, rows, "row", loaded.ids),
        "H": lambda: factor_tables(loaded.H.T, loaded.column_names, columns, "column", loaded.ids),
        "topics": lambda: [_terms(loaded, k)],
        "coherence": lambda: [_coherence(loaded, k, reading)],
        "prevalence": lambda: [_prevalence(loaded, by, freq, reading)],
        "documents": lambda: [_documents(loaded, k, reading, metadata, excerpts, distinct)],
    }
    check_choice("--what", what, tables)
    refuse_unless(
        "--what prevalence", what == "prevalence", by=by, freq=freq, **reading.dates.given
    )
    is_ranked = what in ("topics", "coherence", "documents")
    refuse_unless("--what topics, coherence or documents", is_ranked, top=top)
    refuse_unless(
        "--what documents",
        what == "documents",
        metadata=metadata,
        excerpts=excerpts,
        distinct=distinct,
    )
    reads_v = what in ("coherence", "prevalence", "documents")
    refuse_unless("--what coherence, prevalence or documents", reads_v, matrix=reading.V)
    with new_table(output, overwrite, storage_options) as write:
        write(tables[what]())


def _ranked(result: Any, lists: list[list[Any]]) -> Table:
    """The first two columns of a table that has a row for each item of each component."""
    return Table(
        component=np.repeat(result.ids, list(map(len, lists))).tolist(),
        rank=[rank for own in lists for rank in range(1, len(own) + 1)],
    )


def _terms(result: Any, k: int) -> Table:
    ranked = top_terms(result.H, k, "weight", result.column_names)
    table = _ranked(result, ranked)
    table["term"] = [term for own in ranked for term, _ in own]
    table["weight"] = [weight for own in ranked for _, weight in own]
    if result.changes:
        new = result.changes["new"]
        table["change"] = ["new" if each in new else "kept" for each in table["component"]]
    return table


def _coherence(result: Any, k: int, reading: Reading) -> Table:
    by = result._best_ranking
    terms = [", ".join(map(str, own)) for own in result.top_terms(k, by=by)]
    return Table(component=result.ids, coherence=coherence(result, k, by, reading), terms=terms)


def _prevalence(result: Any, by: str | None, freq: str | None, reading: Reading) -> Table:
    if by is None:
        raise InputError("--what prevalence needs a column of metadata. Name it with --by.")
    found = prevalence(result, by, freq, reading)
    shares = {f"component_{k}": own for k, own in zip(result.ids, found.shares.T, strict=True)}
    figures = {"rows": found.rows, **shares}
    return Table({_free(by, figures): found.cells, **figures})


def _documents(
    result: Any, k: int, reading: Reading, metadata: Any, excerpts: Any, distinct: Any
) -> Table:
    leading = top_documents(result, k, reading, metadata_columns(metadata), excerpts, distinct)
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
