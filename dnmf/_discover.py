"""`discover`: the nightly job, with the settings that give the best topics."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

from dnmf._api.fit import fit
from dnmf._api.hierarchy import as_ranks
from dnmf._api.load import load
from dnmf._api.result import Result
from dnmf._api.vectorize import vectorize
from dnmf._checks import unknown_setting
from dnmf._errors import InputError
from dnmf._metadata.date_settings import DateSettings
from dnmf._nightly import NightlyJob, run_job
from dnmf._report.report import title_for
from dnmf._tagging.model_file import IN_A_FOLDER
from dnmf._text.reading.finding import MayRepeat
from dnmf._text.reading.options import IF_ANY
from dnmf._types import Json

_FOR_THE_TEXT: Json = {
    "weighting": "topics",
    "strip_markup": True,
    "drop_boilerplate": True,
    "phrases": True,
    "max_features": 100_000,  # rarer terms are too light to move a topic, and would slow the fit
    "metadata": IF_ANY,
    "excerpts": 300,
}
_FOR_THE_FIT: Json = {"inner_solves": "workers"}
# `discover` decides these itself, or they make no sense for a corpus that grows.
_NOT_TAKEN = {"source", "target", "like", "append", "V", "r", "output", "init", "overwrite"}
_NOT_TAKEN |= {"missing", "entry_weights", "fixed", "allow_negative"}


def discover(
    text: Any,
    r: int | Sequence[int],
    *,
    output: str | os.PathLike[str],
    run: str | None = None,
    keep: int | None = None,
    edits: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    assignments: str | os.PathLike[str] | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    **settings: Any,
) -> Result:
    """Find r topics in some text, and write the report on them.

    The same call on a later night adds the new text, starts from the last topics and keeps their
    ids. A call that was interrupted goes on where it stopped.

    Parameters
    ----------
    text
        Any source of `vectorize`. Files that were read before are passed over. So are the first
        documents of a list or frame, if an earlier call was given just those. All documents of an
        iterator or a Dask collection are added.
    r
        The number of topics; or for a tree the number at each level, such as (12, 200).
    output
        A folder or URL. It gets the corpus as `corpus.zarr`, the results as `runs`, the page as
        `report.html`, and the file for `load_model` as `model.dnmf`.
    run, keep
        This run's name, which by default is numbered; and how many runs stay, by default all.
    edits
        A TOML file or a dict with `names`, `merge`, `hide` and `split`, as in `Result.edit`. These
        are then all of the result's edits. Without it, those of the last run are inherited.
    assignments
        A file or folder/ that gets `Result.assignments` with all metadata, anew on each night.
    day_first, time_zone
        How the report reads dates, as in `Result.prevalence`.
    **settings
        Arguments of `vectorize` and of `fit`, such as `text_column`, `seed_terms`, `seed`, `client`
        or `memory_limit`. These have other defaults here: `weighting="topics"`, `strip_markup`,
        `drop_boilerplate` and `phrases` on, `max_features=100_000`, `excerpts=300`, all columns as
        `metadata`, and `inner_solves="workers"`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import dnmf
    >>> texts = ["rain and wind", "wind, then rain", "a team won the match", "a match for a team"]
    >>> topics = dnmf.discover(texts, 2, output="news")
    >>> sorted(map(sorted, topics.top_terms(2)))
    [['match', 'team'], ['rain', 'wind']]
    """
    dates = DateSettings(day_first, time_zone).given
    if not isinstance(assignments, str | os.PathLike | None):
        raise InputError(f"assignments must be the path of a file or folder, not {assignments!r}.")
    table = None if assignments is None else os.fspath(assignments)
    job = job_for(
        text, r, output, settings, run=run, keep=keep, edits=edits, assignments=table, dates=dates
    )
    return load(job.path_of(run_job(job)["run"]), **job.shared("memory_limit", "storage_options"))


def job_for(text: Any, r: Any, output: Any, settings: Json, **others: Any) -> NightlyJob:
    """The job, whose `settings` go to `vectorize` and `fit` by their names."""
    of_vectorize, of_fit = (
        inspect.signature(function).parameters.keys() - _NOT_TAKEN for function in (vectorize, fit)
    )
    for name in sorted(settings.keys() - of_vectorize - of_fit):
        if name in _NOT_TAKEN:
            raise InputError(f"discover does not take {name}. Call vectorize and fit for that.")
        raise unknown_setting(name, of_vectorize | of_fit, repr(name), "See help(dnmf.discover).")
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise InputError(f"output must be the path or URL of a folder, not {output!r}.")
    folder = os.fspath(output).rstrip("/")
    return NightlyJob(
        V=f"{folder}/corpus.zarr",
        ranks=as_ranks(r),
        output=f"{folder}/runs",
        init="latest",
        fit=_FOR_THE_FIT | {name: settings[name] for name in settings.keys() & of_fit},
        text=MayRepeat(text),
        vectorize=_FOR_THE_TEXT | {name: settings[name] for name in settings.keys() & of_vectorize},
        names_its_run=True,
        report=f"{folder}/report.html",
        model=f"{folder}/{IN_A_FOLDER}",
        title=title_for(folder, settings.get("storage_options")),
        **others,
    )
