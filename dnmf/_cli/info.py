"""`dnmf info`."""

from dataclasses import replace
from typing import Any

from dnmf._checks import check_integer
from dnmf._cli.inputs import prepared
from dnmf._cli.output import print_as_text
from dnmf._engine.costs import PassCost, useful_workers
from dnmf._engine.memory import Capacity
from dnmf._engine.opening import capacity_with
from dnmf._engine.plan import Plan
from dnmf._errors import InputError
from dnmf._files.formats import is_matrix_file
from dnmf._fitting.fit import forecast
from dnmf._inputs.matrix_files.assembly import Allowed
from dnmf._inputs.readers import open_source
from dnmf._matrix.source import Source
from dnmf._results.record import read_result
from dnmf._session.model import Model, check_model, check_rank
from dnmf._starts.sample.size import SampleSize
from dnmf._starts.start import SAMPLED_STARTS
from dnmf._store.arrays import manifest_at
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._store.vectorizer import KnownVocabulary
from dnmf._workers.resources import Resources, parse_limit, size

Lines = dict[str, Any]
_WORKER_THREADS, _WORKER_MEMORY = 4, "8GiB"  # as in the Kubernetes manifests


def info(
    path: str,
    rank: int | None = None,
    prepare: Lines | None = None,
    loss: str | float = "frobenius",
    missing: str | None = None,
    solver: str | None = None,
    dtype: str | None = None,
    storage_options: Options = None,
    workers: int | None = None,
    worker_threads: int | None = None,
    worker_memory: str | None = None,
    **where: Any,
) -> None:
    resources = Resources(**where)
    capacity = _imagined(resources, workers, worker_threads, worker_memory)
    if capacity and rank is None:
        raise InputError("--workers plans a fit, so it needs --rank.")
    location = Location.of(path, storage_options)
    manifest = {} if is_matrix_file(path) else manifest_at(location)
    if prepare is not None and manifest.get("kind") in ("series", "result"):
        raise InputError(f"--prepare is for a matrix, and {location} is a result. Leave it out.")
    if manifest.get("kind") == "series":
        finished, unfinished = (
            ", ".join(manifest[key]) or "none" for key in ("finished", "started")
        )
        _print({"series": location, "finished": finished, "unfinished": unfinished})
    elif manifest.get("kind") == "result":
        _print(_result(location, manifest))
    else:
        model = check_model(loss=loss, solver=solver, missing=missing)
        given = prepared(path, prepare, storage_options, where)
        with open_source(given, storage_options, resources, Allowed(missing)) as V:
            commits = {"commit": max(V.commits.values())} if V.commits else {}
            _print({"matrix": location, **commits, **_matrix(V)})
            if rank is not None:
                model = replace(model, dtype=V.working_dtype(dtype))
                _print(_plan(V, check_rank(rank, V.shape), model, resources, capacity))


def _imagined(
    resources: Resources, workers: int | None, threads: int | None, memory: str | None
) -> Capacity | None:
    """The capacity of the cluster that the flags describe. It takes the place of a real one."""
    if workers is None:
        if threads is not None or memory is not None:
            raise InputError("--worker-threads and --worker-memory need --workers.")
        return None
    return capacity_with(
        resources,
        check_integer("--workers", workers),
        check_integer("--worker-threads", _WORKER_THREADS if threads is None else threads),
        parse_limit(_WORKER_MEMORY if memory is None else memory, "--worker-memory") or 0,
    )


def _print(lines: Lines) -> None:
    for name, value in lines.items():
        for number, line in enumerate(value if isinstance(value, list) else [value]):
            print_as_text(f"{'' if number else name:<15}{line}")


def _matrix(V: Source) -> Lines:
    layout = V.matrix.layout
    dtype = V.matrix.dtype
    names = {"rows": V.row_names, "columns": V.column_names}
    steps = V.preparation.steps if V.preparation else ()
    recipes = (", ".join(f"{key}={value}" for key, value in x.recipe.items()) for x in steps)
    return {
        "shape": V.description,
        **({"prepared": "; then ".join(recipes)} if steps else {}),
        "dtype": f"{dtype}, {size(layout.nbytes(dtype.itemsize))} decoded",
        "read by": "columns" if layout.transposed else "rows",
        "names": ", ".join(kind for kind, each in names.items() if each is not None) or "none",
        **_learned(V.vocabulary),
    }


def _learned(vocabulary: KnownVocabulary | None) -> Lines:
    """What the text pipeline has found in a sample of the corpus."""
    summary = vocabulary.vectorizer.summary_of_learned if vocabulary else {}
    lines: Lines = {"phrases": f"{summary['phrases']:,}"} if "phrases" in summary else {}
    if "boilerplate" in summary:
        passages = [f"{each['times']:,} times: {each['text']}" for each in summary["boilerplate"]]
        lines["boilerplate"] = passages or "none"
    return lines


def _plan(
    V: Source, r: int, model: Model, resources: Resources, imagined: Capacity | None
) -> Lines:
    layout = V.matrix.layout
    itemsize = model.dtype.itemsize
    start, sample, plan, gram_width = forecast(V, r, model, resources, imagined)
    capacity = plan.capacity
    lines = "rows" if sample.side == "W" else "columns"
    if start in SAMPLED_STARTS:
        start += f", on about {sample.rows:,} of {sample.shape[0]:,} {lines}"
        start += ", on the workers" * sample.is_fitted_on_the_workers(plan)
    processes = max(capacity.workers, 1)
    cache = processes * plan.cache_bytes(-(-layout.shape[0] // processes))
    cached = min(max(cache, 0) / layout.nbytes(itemsize), 1)
    blocks = len(V.matrix.cut(plan.limits, itemsize)) - 1
    workers = f"; {capacity.workers} worker(s) with {size(capacity.worker_budget)} each"
    where = "on the client"
    if plan.demand.is_sliced:
        where = f"in {len(plan.slice_edges) - 1:,} slices on the workers"
    grams = {}
    if gram_width:
        verdict = "in each task" if plan.demand.gram_width else "do not fit, so steps are smaller"
        grams["Gram matrices"] = f"{size(layout.shape[1] * gram_width * itemsize)} {verdict}"
    needs = {"client needs": plan.reader_memory}
    if capacity.workers:
        needs = {"client needs": plan.client_memory, "a worker needs": plan.reader_memory}
    return {
        "memory limit": size(capacity.budget) + (workers if capacity.workers else ""),
        **needs,
        "start": start,
        **({"start needs": plan.demand.start} if plan.demand.start.total else {}),
        "inner solves": plan.inner_solves,
        layout.partitioned: f"{size(layout.shape[0] * r * itemsize)}, {plan.place}",
        layout.broadcast: f"{size(layout.shape[1] * r * itemsize)}, {where}",
        **grams,
        "tasks": f"{plan.tasks} in each process",
        "blocks": f"{blocks:,}, of up to {size(plan.limits.nbytes)}",
        "V": f"{cached:.0%} kept in memory, {1 - cached:.0%} read in each pass",
        **_pass(plan, r, sample),
    }


def _pass(plan: Plan, r: int, sample: SampleSize) -> Lines:
    """What to expect of a pass. The peaks have V's cache and Python itself in them."""
    cost = PassCost(plan, r)
    seconds = {
        "a pass": f"about {cost.seconds:.2g} s"
        if cost.seconds < 10
        else f"about {cost.seconds:,.0f} s"
    }
    if not plan.capacity.workers:
        return seconds
    client = size(cost.client_peak(sample.bytes_on_the_client(plan)))
    worker = size(cost.worker_peak)
    return {
        "peak memory": f"{client} on the client, {worker} on a worker",
        "traffic": f"at most {size(cost.link_bytes)} each way on the busiest link, in a pass",
        **seconds,
        "more workers": f"help up to about {useful_workers(plan, r):,}",
    }


def _result(location: Location, manifest: dict[str, Any]) -> Lines:
    lines: Lines = {"result": location}
    if manifest["result"]:
        result = read_result(location, memory_limit="100MB", leaves_rows=True)
        lines |= {
            "W, H": f"{result.W.shape}, {result.H.shape}",
            **({"fitted from": ", ".join(result.origin.paths)} if result.origin else {}),
            "error": f"{result.relative_error:.6g}",
            "stopped": f"{result.stop_reason}, after {result.n_iter} iterations"
            + (f" and {result.passes} passes" if result.passes else ""),
            "settings": ", ".join(f"{name}={value}" for name, value in result.settings.items()),
            **_learned(result.vocabulary),
        }
    else:
        lines["stopped"] = "unfinished; run the same fit again to resume it"
    if checkpoints := (manifest["run"] or {}).get("checkpoints"):
        lines["checkpoint"] = f"iteration {max(s['iteration'] for s in checkpoints[0]['states'])}"
    return lines
