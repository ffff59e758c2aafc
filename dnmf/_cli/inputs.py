"""What a command reads: a matrix under `--prepare`, a result, or some columns of metadata."""

from typing import TYPE_CHECKING, Any

from dnmf._errors import InputError
from dnmf._metadata.date_settings import DateSettings
from dnmf._results.record import Factorization, read_result
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._types import Json

if TYPE_CHECKING:
    from dnmf._topics.fitted_matrix import MatrixArguments


def prepared(paths: Any, settings: Json | None, options: Options, where: Json) -> Any:
    """The path itself if there is nothing to prepare, and else the lazy matrix."""
    from dnmf._api.prepare import prepared_if_asked

    return prepared_if_asked(paths, prepare_arguments(settings, options), options, where)


def prepare_arguments(settings: Json | None, options: Options) -> Json | None:
    """The arguments of `prepare`, with the names of rows and columns read from their files."""
    if settings is None:
        return None
    paths = {key: settings.get(key) for key in ("rows", "columns")}
    return settings | {key: _names_in(x, options) for key, x in paths.items() if isinstance(x, str)}


def _names_in(path: str, options: Options) -> list[str]:
    from dnmf._files.files import File

    return [name for line in File(path, options).lines() if (name := line.strip())]


def result_to_read(
    path: str, options: Options, **where: Any
) -> tuple[Factorization, "MatrixArguments"]:
    """A result whose W stays in its store, and how to read its matrix."""
    reading = how_to_read(options, **where)
    limit = reading.resources.memory_limit
    return read_result(Location.of(path, options), limit, leaves_rows=True), reading


def how_to_read(
    options: Options,
    matrix: list[str] | None = None,
    client: str | None = None,
    memory_limit: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    progress: bool | None = None,
) -> "MatrixArguments":
    from dnmf._topics.fitted_matrix import MatrixArguments
    from dnmf._workers.resources import Resources

    resources = Resources(client, memory_limit=memory_limit)
    dates = DateSettings(day_first, time_zone)
    return MatrixArguments(matrix, resources, options, dates, progress)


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
