"""The nightly job: add the new text to a corpus, fit it as the next run of a series, and publish.

Each step can be retried, so a job that is killed anywhere is simply run again. `vectorize` passes
over the files that it has read, `fit` resumes from its checkpoint or finds its finished result, and
the series remembers which result a run started from.
"""

import hashlib
import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dnmf._api.hierarchy import checked_tree, hierarchy
from dnmf._api.load import open_result, report_on_stored
from dnmf._api.prepare import prepared_if_asked
from dnmf._api.result import Result, factorization_of, result_of
from dnmf._checks import check_integer
from dnmf._errors import InputError, OtherRunError
from dnmf._files.files import File
from dnmf._fitting.tree.editing import edit_in_place
from dnmf._inputs.readers import at_commits
from dnmf._publishing import check_assignments, check_model, check_place
from dnmf._results.edits import Edits
from dnmf._results.series import Series
from dnmf._starts.start import START_NAMES, StartOfFinishedRun
from dnmf._store.corpus import CorpusStore
from dnmf._store.credentials import redact
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.paths import Options
from dnmf._topics.fitted_matrix import MatrixArguments
from dnmf._types import Json
from dnmf._workers.phases import phase
from dnmf._workers.resources import Resources

log = logging.getLogger("dnmf")

_WHERE = ("client", "memory_limit", "storage_options")  # the fit's arguments that all steps share
_NOT_IN_A_NAME = (  # the fit's arguments that do not decide its result
    *(*_WHERE, "progress", "callback", "checkpoint_every"),
    *("inner_solves", "wait_for_workers", "cluster_timeout"),
)
_OWN_NAME = re.compile(r"(\d+)-[0-9a-f]{8}")


@dataclass(frozen=True)
class NightlyJob:
    """One night's work. Only V, the ranks and the output are needed."""

    V: str | list[str]  # with `text`, the corpus that it is added to
    ranks: list[int]  # of each level; a flat fit has one
    output: str  # with `run`, the folder of a series
    init: str | None = None  # a start's name, a result's path, or "latest" in a series
    fit: Json = field(default_factory=dict)  # the other arguments of `fit`
    prepare: Json | None = None  # the arguments of `prepare`, if V goes through it
    text: Any = None  # the new text, as `vectorize` takes it
    vectorize: Json = field(default_factory=dict)  # the arguments with which that is added
    run: str | None = None  # this night's name in the series
    names_its_run: bool = False  # in a series, if there is no `run`
    keep: int | None = None  # how many finished runs of the series stay
    edits: Any = None  # a file's path or its table, which then has all of the result's edits
    report: str | None = None  # the path of the page
    title: str | None = None  # of that page
    dates: Json = field(default_factory=dict)  # how the report reads dates
    model: str | None = None  # the path of the tagger's file
    assignments: str | None = None  # and that of the table of each document's topics

    def __post_init__(self) -> None:
        if self.text is not None and not isinstance(self.V, str):
            raise InputError("With text (--text), the input is one corpus, to which it is added.")
        if (
            self.run is None
            and not self.names_its_run
            and (self.keep is not None or self.init == "latest")
        ):
            raise InputError(
                "--keep and --init latest are for a series of runs. Name this one with --run."
            )
        if self.keep is not None:
            check_integer("keep", self.keep)

    @property
    def storage_options(self) -> Options:
        return self.fit.get("storage_options")

    def shared(self, *names: str) -> Json:
        """Those of these arguments of the fit that were given, for another step to use too."""
        return {name: self.fit[name] for name in names if name in self.fit}

    def read_edits(self) -> Edits | None:
        if isinstance(self.edits, str | os.PathLike):
            return Edits.read(File(os.fspath(self.edits), self.storage_options))
        if not isinstance(self.edits, Mapping | None):
            raise InputError(f"edits must be a file's path or a dict, not {self.edits!r}.")
        return None if self.edits is None else Edits.of(self.edits)

    def path_of(self, run: str) -> str:
        return f"{self.output.rstrip('/')}/{run}"


def run_job(job: NightlyJob) -> Json:
    """Take the job's steps, and give its summary. The factors are let go before the report."""
    edits = job.read_edits()
    _check_products(job)
    if job.text is not None:
        checked_tree(job.V, job.ranks, **job.fit)  # since the text may take hours
        _add_text(job)
    V = prepared_if_asked(job.V, job.prepare, job.storage_options, job.fit)
    if job.run is None and not job.names_its_run:
        summary = _fit(job, V, job.output, job.init)
    else:
        summary = _fit_in_series(job, V, _name_of_run(job) if job.run is None else job.run)
    if edits is not None:
        summary |= _edit(
            job, edits, job.path_of(summary["run"]) if "run" in summary else job.output
        )
    _publish(job)
    return summary


def _check_products(job: NightlyJob) -> None:
    for path in filter(None, (job.model, job.assignments)):
        check_place(path, job.text, job.output)
    if job.model is not None:
        matrices = [] if job.text is not None else [job.V] if isinstance(job.V, str) else job.V
        check_model(job.model, matrices, job.fit.get("missing"), job.storage_options)
    if job.assignments is not None:
        check_assignments(job.assignments, job.storage_options)


def _publish(job: NightlyJob) -> None:
    """A series has one of each product, on its latest run, even if this job repeated an older."""
    where = job.shared(*_WHERE, "progress")
    if job.report is not None:
        report_on_stored(job.output, job.report, job.title, **where, **job.dates)
    if job.model is None and job.assignments is None:
        return
    latest = open_result(job.output, **job.shared("memory_limit", "storage_options"))
    if job.model is not None:
        with phase("model"):
            latest.save_model(job.model, storage_options=job.storage_options)
    if job.assignments is not None:
        metadata = "all" if factorization_of(latest).origin else None
        latest.assignments(metadata=metadata, output=job.assignments, overwrite=True, **where)


def _add_text(job: NightlyJob) -> None:
    from dnmf._api.vectorize import vectorize  # and with it pyarrow

    arguments: Json = job.shared(*_WHERE, "progress") | job.vectorize | {"append": True}
    vectorize(job.text, str(job.V), **arguments)


def _edit(job: NightlyJob, edits: Edits, path: str) -> Json:
    """Give the finished result these edits, and give its summary."""
    options = job.storage_options
    reading = MatrixArguments(None, Resources(**job.shared("client", "memory_limit")), options)
    result = edit_in_place(
        Location.of(path, options), edits, reading, reset=True, is_from_a_file=True
    )
    return summary_of(result_of(result), path, options)


def _name_of_run(job: NightlyJob) -> str:
    """The latest run's name if the corpus and the fit are the same, and else the next name."""
    commit = CorpusStore(Location.of(str(job.V), job.storage_options), id="").latest()
    assert commit
    settings = sorted(item for item in job.fit.items() if item[0] not in _NOT_IN_A_NAME)
    digest = hashlib.sha256(repr([*job.ranks, commit.selection, settings]).encode()).hexdigest()[:8]
    finished = Series(Location.of(job.output, job.storage_options)).finished
    if finished and finished[-1].endswith(digest):
        return finished[-1]
    numbers = [int(found[1]) for name in finished if (found := _OWN_NAME.fullmatch(name))]
    return f"{max(numbers, default=0) + 1:05d}-{digest}"


def _fit(job: NightlyJob, V: object, path: str, init: Any, **changed: Any) -> Json:
    if isinstance(init, str) and init not in START_NAMES:
        if Location.of(init, job.storage_options).find() is None:
            raise InputError(
                f"init must be {', '.join(START_NAMES)} or a result's path, not {init!r}."
            )
        init = open_result(init, **job.shared("memory_limit", "storage_options"))
    result = hierarchy(V, job.ranks, output=path, init=init, **job.fit | changed)
    return summary_of(result, path, job.storage_options)


def summary_of(result: Result, output: str, options: Options) -> Json:
    """What a job's summary says of the result at this path."""
    names = ("relative_error", "objective", "n_iter", "passes", "converged", "stop_reason")
    lost = factorization_of(result).presentation.lost
    retired_edits = [{"id": number, "name": name} for number, name in lost.items()]
    return {
        "output": redact(output, options),
        "shape": list(factorization_of(result).shape),
        "rank": len(result.ids),
        **{name: getattr(result, name) for name in names},
        "ids": result.ids.tolist(),
        "changes": result.changes,
        **({} if result.parents is None else {"parents": result.parents.tolist()}),
        **({"retired_edits": retired_edits} if lost else {}),
    }


def _fit_in_series(job: NightlyJob, V: object, run: str) -> Json:
    series = Series(Location.of(job.output, job.storage_options))
    path = job.path_of(run)
    has_finished = run in series.finished
    if has_finished:
        try:
            summary = _summary_of_finished_run(job, V, path)
            log.info("The run %s has finished already.", run)
            return summary | {"run": run, "pruned": series.finish(run, job.keep)}
        except OtherRunError:
            if not job.fit.get("overwrite"):
                raise
    earlier = series.before(run) if has_finished else series.start(run)
    init = job.init
    if init != "latest":
        earlier = None
    elif earlier:
        log.info("Starting from the run %s.", earlier)
        init = job.path_of(earlier)
    else:
        init = None
    # The name is this run's alone, so if V has changed between attempts the run starts over.
    summary = _fit(job, V, path, init, overwrite=True)
    pruned = series.finish(run, job.keep)
    return summary | {"started_from": earlier, "run": run, "pruned": pruned}


def _summary_of_finished_run(job: NightlyJob, V: object, path: str) -> Json:
    """Raises `OtherRunError` unless this job would have made the run that is stored there."""
    stored = Output(Location.of(path, job.storage_options)).result or {}
    init: Any = job.init
    if init == "latest":
        start = stored.get("settings", {}).get("init", "")
        init = StartOfFinishedRun(start) if start.startswith("result:") else None
    # A corpus may have grown since, also by this very job's second attempt.
    V = at_commits(V, stored.get("commits", {}), job.storage_options)
    return _fit(job, V, path, init, overwrite=False)
