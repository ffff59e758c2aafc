"""`dnmf export`: one table of a result, or its model."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from dnmf._checks import check_choice
from dnmf._cli.inputs import metadata_columns, refuse_unless, result_to_read
from dnmf._errors import InputError
from dnmf._files.exports import ExportTable, LongTable, new_table
from dnmf._results.views import at_level, shown
from dnmf._store.paths import Options
from dnmf._topics.assignments import assignments_of
from dnmf._topics.documents import DocumentOptions
from dnmf._topics.model import save_model
from dnmf._topics.tables import (
    FactorTable,
    coherence_table,
    documents_table,
    prevalence_table,
    terms_table,
)

_TOP = 10
_TOPICS_OF_A_DOCUMENT = 3
_OF_GROUPS = ("by", "freq", "day_first", "time_zone")
_KINDS = {  # with the flags that each takes
    "W": (),
    "H": (),
    "topics": ("top",),
    "coherence": ("top", "matrix"),
    "prevalence": (*_OF_GROUPS, "matrix"),
    "documents": ("top", *_OF_GROUPS, "metadata", "excerpts", "distinct", "matrix"),
    "assignments": ("top", "metadata", "matrix"),
    "model": (),
}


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
    check_choice("--what", what, _KINDS)
    given = {"top": top, "by": by, "freq": freq, **reading.dates.given, "matrix": reading.V}
    given |= {"metadata": metadata, "excerpts": excerpts, "distinct": distinct}
    for name, value in given.items():
        *others, last = kinds = [kind for kind, flags in _KINDS.items() if name in flags]
        needed = f"--what {', '.join(others)}{' or ' * bool(others)}{last}"
        refuse_unless(needed, what in kinds, **{name: value})
    if what == "model":
        if output == "-":
            raise InputError("--what model needs a file. Name it with --output.")
        save_model(loaded, output, overwrite, storage_options)
        return

    topics = shown(loaded)
    rows, columns = loaded.labels
    k = top if top is not None else _TOPICS_OF_A_DOCUMENT if what == "assignments" else _TOP
    wanted = DocumentOptions(metadata_columns(metadata), excerpts, distinct, by, freq)
    with ExitStack() as stack:
        write = stack.enter_context(new_table(output, overwrite, storage_options))
        reading = stack.enter_context(reading.at_work("export"))
        tables: dict[str, Callable[[], ExportTable | LongTable]] = {
            "W": lambda: FactorTable(loaded.W, loaded.row_names, rows, "row", loaded.ids),
            "H": lambda: FactorTable(
                loaded.H.T, loaded.column_names, columns, "column", loaded.ids
            ),
            "topics": lambda: terms_table(topics, k),
            "coherence": lambda: coherence_table(topics, k, reading),
            "prevalence": lambda: prevalence_table(topics, by, freq, reading),
            "documents": lambda: documents_table(topics, k, reading, wanted),
            "assignments": lambda: stack.enter_context(
                assignments_of(topics, k, wanted.metadata, reading)
            ),
        }
        write(tables[what](), reading.crew)
