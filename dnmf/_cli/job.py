"""`dnmf fit` as a job: add the new text, fit, and write the report. Each step can be retried."""

from typing import Any

from dnmf._cli import commands
from dnmf._cli.configuration import vectorize_settings
from dnmf._cli.inputs import refuse_unless
from dnmf._cli.report import write_report
from dnmf._errors import InputError
from dnmf._metadata.date_settings import DateSettings
from dnmf._types import Json

_WHERE = ("client", "memory_limit", "storage_options")
_SHARED = (*_WHERE, "progress")


def fit(
    text: str | list[str] | None = None,
    vectorize: Json | None = None,
    report: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    **settings: Any,
) -> Json:
    commands.require(**{name: settings.get(name) for name in ("input", "rank", "output")})
    if vectorize is not None and text is None:
        raise InputError("The settings under vectorize need text (--text), which is missing.")
    dates = DateSettings(day_first, time_zone).given
    if has_filters := bool(settings.get("prepare", {}).get("filters")):
        settings["prepare"] = dates | settings["prepare"]
    refuse_unless("--report or filters in --prepare", has_filters or report is not None, **dates)
    if text is not None:
        if not isinstance(settings["input"], str):
            raise InputError("With text (--text), the input is one corpus, to which it is added.")
        shared = {name: settings[name] for name in settings.keys() & _SHARED}
        paths = [text] if isinstance(text, str) else text
        own = vectorize_settings(vectorize or {})
        commands.write_text(paths, settings["input"], **shared | own | {"append": True})
    summary = commands.fit(**settings)
    if report is not None:
        where = {name: settings[name] for name in settings.keys() & _WHERE}
        write_report(settings["output"], report, **where, **dates)
    return summary
