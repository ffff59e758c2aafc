"""`dnmf export`: one table of a result."""

from collections.abc import Callable
from typing import Any

from dnmf._checks import check_choice
from dnmf._cli.inputs import metadata_columns, refuse_unless, result_to_read
from dnmf._files.exports import ExportTable, LongTable, new_table
from dnmf._results.views import at_level, shown
from dnmf._store.paths import Options
from dnmf._topics.tables import (
    FactorTable,
    coherence_table,
    documents_table,
    prevalence_table,
    terms_table,
)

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
    level: int = -1,
    overwrite: bool = False,
    storage_options: Options = None,
    **where: Any,
) -> None:
    loaded, reading = result_to_read(result, storage_options, **where)
    loaded = at_level(loaded, level)
    topics = shown(loaded)
    rows, columns = loaded.labels
    k = _TOP if top is None else top
    tables: dict[str, Callable[[], ExportTable | LongTable]] = {
        "W": lambda: FactorTable(loaded.W, loaded.row_names, rows, "row", loaded.ids),
        "H": lambda: FactorTable(loaded.H.T, loaded.column_names, columns, "column", loaded.ids),
        "topics": lambda: terms_table(topics, k),
        "coherence": lambda: coherence_table(topics, k, reading),
        "prevalence": lambda: prevalence_table(topics, by, freq, reading),
        "documents": lambda: documents_table(
            topics, k, reading, metadata_columns(metadata), excerpts, distinct
        ),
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
    with (
        new_table(output, overwrite, storage_options) as write,
        reading.at_work("export") as reading,
    ):
        write(tables[what](), reading.crew)
