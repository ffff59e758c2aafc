"""What each command does with its settings."""

import os
import re
import sys
import tempfile
from typing import Any

import numpy as np

import dnmf
from dnmf._api.hierarchy import as_ranks
from dnmf._api.load import open_result, report_on_stored
from dnmf._api.result import factorization_of
from dnmf._checks import optional
from dnmf._cli.arguments import CONVERT, MISSING, NEGATIVE, RAW_TEXT, WRITING, Repeated
from dnmf._cli.configuration import tokenizer_named, vectorize_settings
from dnmf._cli.inputs import (
    listed_names,
    metadata_columns,
    prepare_arguments,
    prepared,
    refuse_unless,
)
from dnmf._errors import InputError, NoTermsError
from dnmf._files.exports import new_table
from dnmf._files.files import File
from dnmf._files.formats import is_matrix_file
from dnmf._files.writing import new_file
from dnmf._fitting.transform import Transformation, transform_matrix_or_text
from dnmf._inputs.readers import read
from dnmf._metadata.date_settings import DateSettings
from dnmf._nightly import NightlyJob, run_job, summary_of
from dnmf._session.inputs import Inputs
from dnmf._store.arrays import manifest_of
from dnmf._store.credentials import redact
from dnmf._store.crew import Crew
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._types import Json
from dnmf._workers.resources import Resources

_READING_FLAGS = {flag.name for flag in CONVERT if flag not in (*WRITING, MISSING, NEGATIVE)}
_POSITIONAL = {"input": "the matrix as its first argument", "text": "its files or folder"}


def require(**settings: Any) -> None:
    for name, value in settings.items():
        if value is None:
            flag = _POSITIONAL.get(name, f"--{name}")
            raise InputError(f"The {name} is missing. Give {flag}.")


def _with_penalty(settings: Json) -> Json:
    if "penalty" not in settings:
        return settings
    try:
        return {**settings, "penalty": dnmf.Penalty(**settings["penalty"])}
    except TypeError:
        raise InputError("A penalty has the weights l1_w, l1_h, l2_w and l2_h only.") from None


def _with_fixed(settings: Json) -> Json:
    """The settings with `--fixed` loaded, if it names a result."""
    path = settings.get("fixed")
    options = settings.get("storage_options")
    if (
        path is None
        or is_matrix_file(path)
        or (node := (at := Location.of(path, options)).find()) is None
    ):
        return settings
    if (manifest_of(node, at) or {}).get("kind") not in ("result", "series"):
        return settings
    return {**settings, "fixed": open_result(path, storage_options=options)}


def _as_paths(text: str | list[str]) -> Any:
    from dnmf._text.reading.finding import Paths  # and with it pyarrow

    return Paths([text] if isinstance(text, str) else text)


def discover(
    text: Any = None,
    rank: Any = None,
    output: Any = None,
    run: str | None = None,
    keep: int | None = None,
    edits: str | None = None,
    assignments: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    **settings: Any,
) -> Json:
    from dnmf._discover import job_for

    require(text=text or None, rank=rank, output=output)
    options = settings.get("storage_options")
    settings = _vectorize_arguments(_with_penalty(settings), options)
    dates = DateSettings(day_first, time_zone).given
    others: Json = {
        "run": run,
        "keep": keep,
        "edits": edits,
        "assignments": assignments,
        "dates": dates,
    }
    job = job_for(_as_paths(text), rank, output, settings, **others)
    return run_job(job) | {"report": redact(str(job.report), options)}


def fit(
    input: Any = None,
    rank: Any = None,
    output: Any = None,
    init: str | None = None,
    prepare: Json | None = None,
    text: str | list[str] | None = None,
    vectorize: Json | None = None,
    run: str | None = None,
    keep: int | None = None,
    edits: str | None = None,
    report: str | None = None,
    model: str | None = None,
    assignments: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    **settings: Any,
) -> Json:
    require(input=input, rank=rank, output=output)
    options = settings.get("storage_options")
    if vectorize is not None and text is None:
        raise InputError("The settings under vectorize need text (--text), which is missing.")
    dates = DateSettings(day_first, time_zone).given
    has_filters = bool(prepare and prepare.get("filters"))
    refuse_unless("--report or filters in --prepare", has_filters or report is not None, **dates)
    job = NightlyJob(
        V=input,
        ranks=as_ranks(rank),
        output=output,
        init=init,
        fit=_with_fixed(_with_penalty(settings)),
        prepare=prepare_arguments(dates | prepare if prepare and has_filters else prepare, options),
        text=None if text is None else _as_paths(text),
        vectorize=_vectorize_arguments(vectorize_settings(vectorize or {}), options),
        run=run,
        keep=keep,
        edits=edits,
        report=report,
        model=model,
        assignments=assignments,
        dates=dates,
    )
    return run_job(job)


def consensus(
    input: str, rank: Any = None, output: Any = None, plot: str | None = None, **settings: Any
) -> Json:
    require(rank=rank, output=output)
    options = settings.get("storage_options")
    if plot:
        check_image(plot)
    V = prepared(input, settings.pop("prepare", None), options, settings)
    result = dnmf.consensus(V, rank, output=output, **_with_fixed(_with_penalty(settings)))
    if plot:
        write_image(result.plot_consensus(), plot, options)
    stability = np.asarray(result.stability).round(4).tolist()
    starts = factorization_of(result).starts
    return summary_of(result, output, options) | {"starts": starts, "stability": stability}


def convert(source: Any, target: str, prepare: Json | None = None, **settings: Any) -> None:
    options = settings.get("storage_options")
    with tempfile.TemporaryDirectory(prefix="dnmf-") as folder:
        how_it_is_read = {name: settings[name] for name in settings.keys() & _READING_FLAGS}
        if how_it_is_read and (prepare is not None or isinstance(source, list)):
            # `prepare` takes no such flags, so it is given plain copies that are made with them.
            settings = {name: settings[name] for name in settings.keys() - _READING_FLAGS}
            shared = {name: settings[name] for name in settings.keys() - {"overwrite"}}
            source = [
                dnmf.convert(path, f"{folder}/{number}.zarr", **how_it_is_read, **shared)
                for number, path in enumerate(source if isinstance(source, list) else [source])
            ]
        dnmf.convert(prepared(source, prepare, options, settings), target, **settings)
    _say_written(target, settings)


def vectorize(source: list[str], target: str, **settings: Any) -> None:
    arguments = _vectorize_arguments(settings, settings.get("storage_options"))
    dnmf.vectorize(_as_paths(source), target, **arguments)
    _say_written(target, settings)


def _vectorize_arguments(settings: Json, options: Options) -> Json:
    words = settings.get("stop_words")
    if isinstance(words, str | Repeated):  # and not a settings file's list
        entries = [words] if isinstance(words, str) else words
        options = settings.get("storage_options", options)
        settings = settings | {"stop_words": _stop_words(entries, options)}
    return _for_reading_text(settings)


def _stop_words(entries: list[str], options: Options) -> Any:
    """The stop words of all these entries, each of which is a file, some languages or "none"."""
    from dnmf._text.stop_words import named_stop_words, words_in

    lists = []
    for entry in (each for each in entries if each != "none"):
        are_languages = re.fullmatch(r"[^\W\d_]+([,+] ?[^\W\d_]+)*", entry)
        if entry == "english" or (are_languages and not os.path.isfile(entry)):
            lists.append(named_stop_words(entry))
        else:
            lists.append([line.strip() for line in File(entry, options).lines() if line.strip()])
    return (lists[0] if len(lists) == 1 else set().union(*map(words_in, lists))) or None


def _for_reading_text(settings: Json) -> Json:
    """The settings with the tokenizer itself, and with lists of columns as `vectorize` has them."""
    settings = dict(settings)
    if name := settings.get("tokenizer"):
        settings["tokenizer"] = tokenizer_named(name)
    if "metadata" in settings:
        given = settings["metadata"]
        settings["metadata"] = metadata_columns([given] if isinstance(given, str) else given)
    return settings


def _say_written(target: str, settings: Json) -> None:
    options = settings.get("storage_options")
    try:
        shape = read(target, options).description
    except NoTermsError:
        shape = "no terms yet"
    verb = "Now in" if settings.get("append") else "Wrote"
    print(f"{verb} {redact(target, options)}: {shape}.")


def select_rank(input: str, ranks: Any = None, plot: str | None = None, **settings: Any) -> None:
    require(ranks=ranks)
    if plot:
        check_image(plot)
    V = prepared(input, settings.pop("prepare", None), settings.get("storage_options"), settings)
    selection = dnmf.select_rank(V, ranks, **_with_penalty(settings))
    print(selection)
    if plot:
        write_image(selection.plot(), plot, settings.get("storage_options"))


def transform(
    result: str,
    input: Any,
    output: str = "-",
    overwrite: bool = False,
    level: int = -1,
    storage_options: Options = None,
    **given: Any,
) -> None:
    from dnmf._topics.tables import FactorTable  # and with it pyarrow

    loaded = open_result(result, storage_options=storage_options).level(level)
    given = _for_reading_text(given)
    V = prepared(input, given.pop("prepare", None), storage_options, given)
    if output.rstrip("/").lower().endswith(".zarr"):
        given |= {"output": output, "overwrite": overwrite, "storage_options": storage_options}
        loaded.transform(V, **given)
        return
    reading = {flag.name: given.pop(flag.name, None) for flag in RAW_TEXT}
    weights = given.pop("entry_weights", None)
    missing, allow_negative = given.pop("missing", None), given.pop("allow_negative", None)
    fitted = Transformation.of(
        factorization_of(loaded), missing, allow_negative, weights is not None
    )
    inputs = Inputs(V, weights, storage_options=storage_options)
    resources = Resources(**given)
    with (
        new_table(output, overwrite, storage_options) as write,
        transform_matrix_or_text(inputs, reading, fitted, resources, needs_names=True) as new,
    ):
        write(FactorTable(new.W, new.V.row_names, new.V.labels[0], "row", loaded.ids), Crew.alone())


def check_image(path: str) -> None:
    optional("matplotlib", "plot").use("agg")
    if not path.endswith((".png", ".svg", ".pdf")):
        raise InputError(f"The plot must end in .png, .svg or .pdf, and {File(path)} does not.")


def write_image(ax: Any, path: str, options: Options) -> None:
    with new_file(path, True, options) as file:
        ax.figure.savefig(file, format=path.rpartition(".")[2])


def report(
    result: str,
    output: str = "report.html",
    title: str | None = None,
    by: list[str] | None = None,
    matrix: list[str] | None = None,
    **settings: Any,
) -> None:
    report_on_stored(result, output, title, V=matrix, by=by and listed_names(by), **settings)
    if output != "-":
        print(f"Wrote {redact(output, settings.get('storage_options'))}.", file=sys.stderr)
