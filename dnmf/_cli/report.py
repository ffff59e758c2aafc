"""`dnmf report`."""

import sys
from typing import Any

from dnmf._cli.inputs import listed_names, result_to_read
from dnmf._store.credentials import redact
from dnmf._store.paths import Options


def report(result: str, output: str = "report.html", **settings: Any) -> None:
    write_report(result, output, **settings)
    if output != "-":
        print(f"Wrote {redact(output, settings.get('storage_options'))}.", file=sys.stderr)


def write_report(
    result: str,
    output: str,
    title: str | None = None,
    by: list[str] | None = None,
    matrix: list[str] | None = None,
    client: str | None = None,
    memory_limit: str | None = None,
    storage_options: Options = None,
    **shown: Any,
) -> None:
    loaded, _ = result_to_read(result, storage_options)
    loaded.report(
        output,
        V=matrix,
        title=title or redact(result, storage_options).rstrip("/").rpartition("/")[2],
        by=by and listed_names(by),
        client=client,
        memory_limit=memory_limit,
        storage_options=storage_options,
        **shown,
    )
