"""What `dnmf topics` adds to the terms if it is asked to: coherence, prevalence and documents."""

from dataclasses import replace
from typing import Any

import numpy as np

from dnmf._cli.inputs import how_to_read, metadata_columns, refuse_unless
from dnmf._metadata.date_settings import DateSettings
from dnmf._results.record import Factorization
from dnmf._store.paths import Options
from dnmf._topics.coherence import TERMS
from dnmf._topics.coherence import coherence as coherence_of
from dnmf._topics.documents import Document, DocumentOptions, top_documents
from dnmf._topics.prevalence import Prevalence
from dnmf._topics.prevalence import prevalence as prevalence_of

_GROUPS = 5  # of each topic: those in which its share is highest


def topic_details(
    result: Factorization,
    options: Options,
    by: str,
    coherence: bool = False,
    prevalence: str | None = None,
    freq: str | None = None,
    documents: int | None = None,
    metadata: list[str] | None = None,
    excerpts: bool | None = None,
    distinct: bool | None = None,
    **where: Any,
) -> tuple[dict[str, Any], list[list[str]]]:
    """Figures for each topic's own line, by their names, and the lines that follow it."""
    dates = {name: where.get(name) for name in ("day_first", "time_zone")}
    refuse_unless("--prevalence", prevalence is not None, freq=freq, **dates)
    refuse_unless(
        "--documents",
        documents is not None,
        metadata=metadata,
        excerpts=excerpts,
        distinct=distinct,
    )
    reads_v = coherence or prevalence is not None or documents is not None
    refuse_unless("--coherence, --prevalence or --documents", reads_v, matrix=where.get("matrix"))
    reading = how_to_read(options, **where)

    lines: list[list[str]] = [[] for _ in result.ids]
    if prevalence is not None:
        found = prevalence_of(result, prevalence, freq, reading)
        for topic, own in enumerate(lines):
            own.append(_highest_groups(found, topic))
    if documents is not None:
        wanted = DocumentOptions(metadata_columns(metadata), excerpts, distinct)
        leading = top_documents(
            result, documents, replace(reading, dates=DateSettings()), wanted
        ).lists
        for own, of_topic in zip(lines, leading, strict=True):
            own += map(_described, of_topic)
    figures = {"coherence": coherence_of(result, TERMS, by, reading)} if coherence else {}
    return figures, lines


def _highest_groups(found: Prevalence, topic: int) -> str:
    shares = found.shares[:, topic]
    labels = found.labels
    highest = [at for at in np.argsort(-shares, kind="stable")[:_GROUPS] if shares[at] >= 0]
    groups = ", ".join(f"{labels[at]} {shares[at]:.1%}" for at in highest)
    return f"by {found.column}: {groups}{', …' * (len(labels) > _GROUPS)}"


def _described(document: Document) -> str:
    values = [f"{name}={value}" for name, value in document.metadata.items() if value is not None]
    line = f"{document.name} ({', '.join(values)})" if values else str(document.name)
    return f"{line}: {' '.join(document.excerpt.split())}" if document.excerpt else line
