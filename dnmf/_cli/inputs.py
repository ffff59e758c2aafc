"""The matrix that a command reads: one path, or several stacked, under `--prepare`."""

from typing import Any

from dnmf._store.paths import Options
from dnmf._types import Json


def prepared(paths: Any, settings: Json | None, options: Options) -> Any:
    """The path itself if there is nothing to prepare, and else the lazy matrix."""
    if settings is None and not isinstance(paths, list):
        return paths
    from dnmf._api.prepare import prepare

    settings = dict(settings or {})
    for key in ("rows", "columns"):
        if isinstance(path := settings.get(key), str):
            settings[key] = _names_in(path, options)
    return prepare(paths, **settings, storage_options=options)


def _names_in(path: str, options: Options) -> list[str]:
    from dnmf._ingest.files import File

    return [name for line in File(path, options).lines() if (name := line.strip())]
