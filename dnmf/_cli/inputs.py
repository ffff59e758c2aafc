"""What a command reads: a matrix under `--prepare`, a result, or some columns of metadata."""

from typing import Any

from dnmf._errors import InputError
from dnmf._metadata.date_settings import DateSettings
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


def result_to_read(
    path: str,
    options: Options,
    matrix: list[str] | None = None,
    client: str | None = None,
    memory_limit: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
) -> tuple[Any, Any]:
    """A result whose W stays in its store unless it is small, and the `Reading` of its matrix."""
    from dnmf._api.assembly import assemble
    from dnmf._api.topics.fitted_matrix import Reading
    from dnmf._engine.resources import Resources
    from dnmf._run.results import read_outcome
    from dnmf._store.location import Location

    resources = Resources(client, memory_limit=memory_limit)
    reading = Reading(matrix, resources, options, DateSettings(day_first, time_zone))
    return assemble(read_outcome(Location.of(path, options), memory_limit, streams_w=True)), reading


def listed_names(given: list[str]) -> list[str]:
    """The names of a flag that may be repeated, and may hold several with commas."""
    return [name for each in given for name in each.split(",")]


def metadata_columns(given: list[str] | None) -> list[str] | str | None:
    names = given and listed_names(given)
    return "all" if names == ["all"] else names


def refuse_unless(needed: str, is_there: bool, **flags: Any) -> None:
    """Raise if any of these flags is given without what it goes with."""
    for name, value in flags.items():
        if value is not None and not is_there:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} goes with {needed}. Add that, or leave {flag} out.")
