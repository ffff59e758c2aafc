"""What each command does with its settings."""

import logging
import os
import pkgutil
import re
import tempfile
from typing import Any

import numpy as np

import dnmf
from dnmf._api.transform import transform_rows
from dnmf._checks import check_integer
from dnmf._cli import describing, images, tables
from dnmf._cli.arguments import CONVERT, MISSING, NEGATIVE, RAW_TEXT, WRITING, Repeated
from dnmf._cli.inputs import metadata_columns, prepared
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, NoTermsError, OtherRunError
from dnmf._ingest.formats import is_matrix_file
from dnmf._session.inputs import Inputs
from dnmf._sources.readers import at_commits, read
from dnmf._starts.choosing import StartOfFinishedRun
from dnmf._starts.start import START_NAMES
from dnmf._store.arrays import manifest_of
from dnmf._store.credentials import redact
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.paths import Options
from dnmf._store.series import Series
from dnmf._types import Json

log = logging.getLogger("dnmf")
info = describing.info
_READING_FLAGS = {flag.name for flag in CONVERT if flag not in (*WRITING, MISSING, NEGATIVE)}


def require(**settings: Any) -> None:
    for name, value in settings.items():
        if value is None:
            flag = "the matrix as its first argument" if name == "input" else f"--{name}"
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
    return {**settings, "fixed": dnmf.load(path, storage_options=options)}


def fit(
    input: Any = None,
    rank: Any = None,
    output: Any = None,
    run: str | None = None,
    keep: int | None = None,
    init: Any = None,
    **settings: Any,
) -> Json:
    require(input=input, rank=rank, output=output)
    options = settings.get("storage_options")
    input = prepared(input, settings.pop("prepare", None), options)
    if run is None and (keep is not None or init == "latest"):
        raise InputError(
            "--keep and --init latest are for a series of runs. Name this one with --run."
        )
    if run is not None:
        return _fit_in_series(input, rank, output, run, keep, init, settings)
    start: Any = init
    if isinstance(init, str) and init not in START_NAMES:
        if Location.of(init, options).find() is None:
            raise InputError(
                f"init must be {', '.join(START_NAMES)} or a result's path, not {init!r}."
            )
        start = dnmf.load(init, storage_options=options, memory_limit=settings.get("memory_limit"))
    result = dnmf.fit(
        input, rank, output=output, init=start, **_with_fixed(_with_penalty(settings))
    )
    return _summary(result, output, options)


def _fit_in_series(
    input: str, rank: int, output: str, run: str, keep: int | None, init: str | None, settings: Any
) -> Json:
    options = settings.get("storage_options")
    keep = None if keep is None else check_integer("keep", keep)
    series = Series(Location.of(output, options))
    path = f"{output.rstrip('/')}/{run}"
    is_finished = run in series.finished
    if is_finished:
        try:
            summary = _finished_run(input, rank, path, init, settings)
            log.info("The run %s has finished already.", run)
            return {**summary, "run": run, "pruned": series.finish(run, keep)}
        except OtherRunError:
            if not settings.get("overwrite"):
                raise
    earlier = series.before(run) if is_finished else series.start(run)
    earlier, init = (earlier, None) if init == "latest" else (None, init)
    if earlier:
        log.info("Starting from the run %s.", earlier)
        init = f"{output.rstrip('/')}/{earlier}"
    # The name is this run's alone, so if V changed between attempts it starts over.
    summary = fit(input, rank, path, init=init, **{**settings, "overwrite": True})
    return {**summary, "started_from": earlier, "run": run, "pruned": series.finish(run, keep)}


def _finished_run(input: str, rank: int, path: str, init: Any, settings: Json) -> Json:
    """The summary of a finished run. Raises unless this call would have made that run."""
    stored = Output(Location.of(path, settings.get("storage_options"))).result or {}
    if init == "latest":
        start = stored.get("settings", {}).get("init", "")
        init = StartOfFinishedRun(start) if start.startswith("result:") else None
    # A corpus may have grown since, also by this very job's second attempt.
    V = at_commits(input, stored.get("commits", {}), settings.get("storage_options"))
    return fit(V, rank, path, init=init, **{**settings, "overwrite": False})


def consensus(
    input: str, rank: Any = None, output: Any = None, plot: str | None = None, **settings: Any
) -> Json:
    require(rank=rank, output=output)
    options = settings.get("storage_options")
    if plot:
        images.check_image(plot)
    V = prepared(input, settings.pop("prepare", None), options)
    result = dnmf.consensus(V, rank, output=output, **_with_fixed(_with_penalty(settings)))
    if plot:
        images.write_image(result.plot_consensus(), plot, options)
    stability = np.asarray(result.stability).round(4).tolist()
    return _summary(result, output, options) | {"starts": result._starts, "stability": stability}


def _summary(result: Any, output: str, options: Options) -> Json:
    names = ("relative_error", "objective", "n_iter", "passes", "converged", "stop_reason")
    return {
        "output": redact(output, options),
        "shape": [result.W.shape[0], result.H.shape[1]],
        "rank": result.H.shape[0],
        **{name: getattr(result, name) for name in names},
        "ids": result.ids.tolist(),
        "changes": result.changes,
    }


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
        dnmf.convert(prepared(source, prepare, options), target, **settings)
    _say_written(target, settings)


def vectorize(source: list[str], target: str, **settings: Any) -> None:
    write_text(source, target, **settings)
    _say_written(target, settings)


def write_text(source: list[str], target: str, **settings: Any) -> None:
    from dnmf._ingest.corpora.finding import Paths

    words = settings.get("stop_words")
    if isinstance(words, str | Repeated):  # and not a settings file's list
        entries = [words] if isinstance(words, str) else words
        settings["stop_words"] = _stop_words(entries, settings.get("storage_options"))
    dnmf.vectorize(Paths(source), target, **_for_reading_text(settings))


def _stop_words(entries: list[str], options: Options) -> Any:
    """The stop words of all these entries, each of which is a file, some languages or "none"."""
    from dnmf._ingest.files import File
    from dnmf._ingest.text.analyzer import named_stop_words, words_in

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
        try:
            settings["tokenizer"] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"--tokenizer must be an installed module:function: {error}."
            ) from None
    if "metadata" in settings:
        settings["metadata"] = metadata_columns(settings["metadata"])
    return settings


def _say_written(target: str, settings: Json) -> None:
    options = settings.get("storage_options")
    try:
        shape = describing.shape_of(read(target, options))
    except NoTermsError:
        shape = "no terms yet"
    verb = "Now in" if settings.get("append") else "Wrote"
    print(f"{verb} {redact(target, options)}: {shape}.")


def select_rank(input: str, ranks: Any = None, plot: str | None = None, **settings: Any) -> None:
    require(ranks=ranks)
    if plot:
        images.check_image(plot)
    V = prepared(input, settings.pop("prepare", None), settings.get("storage_options"))
    selection = dnmf.select_rank(V, ranks, **_with_penalty(settings))
    print(selection)
    if plot:
        images.write_image(selection.plot(), plot, settings.get("storage_options"))


def transform(
    result: str,
    input: Any,
    output: str = "-",
    overwrite: bool = False,
    storage_options: Options = None,
    **given: Any,
) -> None:
    loaded = dnmf.load(result, storage_options=storage_options)
    given = _for_reading_text(given)
    input = prepared(input, given.pop("prepare", None), storage_options)
    if output.rstrip("/").lower().endswith(".zarr"):
        given |= {"output": output, "overwrite": overwrite, "storage_options": storage_options}
        loaded.transform(input, **given)
        return
    reading = {flag.name: given.pop(flag.name, None) for flag in RAW_TEXT}
    weights = given.pop("entry_weights", None)
    fitted = loaded._fitted(
        given.pop("missing", None), weights is not None, given.pop("allow_negative", None)
    )
    resources = Resources(**given)
    with (
        tables.new_table(output, overwrite, storage_options) as write,
        loaded._as_matrix(input, reading, resources, storage_options) as V,
    ):
        new = transform_rows(Inputs(V, weights, storage_options=storage_options), fitted, resources)
        write(tables.factor_tables(new.W, new.V.row_names, new.V.labels[0], "row", loaded.ids))
