"""`dnmf info`."""

from dataclasses import replace
from functools import partial
from typing import Any

from dnmf._api.assembly import assemble
from dnmf._cli.inputs import prepared
from dnmf._engine.cluster.connection import connect
from dnmf._engine.memory import size
from dnmf._engine.memory_advice import advising_a_limit
from dnmf._engine.opening import find_capacity
from dnmf._engine.plan import make_plan
from dnmf._engine.resources import Resources
from dnmf._errors import InputError
from dnmf._ingest.formats import is_matrix_file
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._matrix.source import Source
from dnmf._run.results import read_outcome
from dnmf._session.arguments import check_model, check_rank, check_stop
from dnmf._session.model import Model
from dnmf._sources.readers import open_source
from dnmf._starts.choosing import default_start_name, start_fits
from dnmf._starts.sample.size_of_a_fit import size_for_a_fit
from dnmf._starts.start import SAMPLED_STARTS
from dnmf._store.arrays import manifest_at
from dnmf._store.location import Location
from dnmf._store.paths import Options

Lines = dict[str, Any]


def info(
    path: str,
    rank: int | None = None,
    prepare: Lines | None = None,
    loss: str | float = "frobenius",
    missing: str | None = None,
    solver: str | None = None,
    dtype: str | None = None,
    storage_options: Options = None,
    **where: Any,
) -> None:
    resources = Resources(**where)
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
        given = prepared(path, prepare, storage_options)
        with open_source(given, storage_options, resources, Allowed(missing)) as V:
            commits = {"commit": max(V.commits.values())} if V.commits else {}
            _print({"matrix": location, **commits, **_matrix(V)})
            if rank is not None:
                model = replace(model, dtype=V.working_dtype(dtype))
                _print(_plan(V, check_rank(rank, V.shape), model, resources))


def _print(lines: Lines) -> None:
    print("\n".join(f"{name:<15}{value}" for name, value in lines.items()))


def shape_of(V: Source) -> str:
    layout = V.matrix.layout
    about = "about " * layout.is_estimate
    content = f"sparse, {about}{layout.entries:,} non-zeros" if layout.sparse else "dense"
    return f"{V.shape[0]:,} × {V.shape[1]:,}, {content}"


def _matrix(V: Source) -> Lines:
    layout = V.matrix.layout
    dtype = V.matrix.dtype
    names = {"rows": V.row_names, "columns": V.column_names}
    steps = V.preparation.steps if V.preparation else ()
    recipes = (", ".join(f"{key}={value}" for key, value in x.recipe.items()) for x in steps)
    return {
        "shape": shape_of(V),
        **({"prepared": "; then ".join(recipes)} if steps else {}),
        "dtype": f"{dtype}, {size(layout.nbytes(dtype.itemsize))} decoded",
        "read by": "columns" if layout.transposed else "rows",
        "names": ", ".join(kind for kind, each in names.items() if each is not None) or "none",
    }


def _plan(V: Source, r: int, model: Model, resources: Resources) -> Lines:
    layout = V.matrix.layout
    itemsize = model.dtype.itemsize
    stop = check_stop(model)
    demand = model.demand_of_a_fit(r, 1, stop, resources.inner_solves, has_output=True)
    sample = size_for_a_fit(V.matrix, r, model, resources.memory_limit)
    start = default_start_name(sample, model, stop)
    lines = "rows" if sample.side == "W" else "columns"
    if start in SAMPLED_STARTS:
        start += f", on about {sample.rows:,} of {sample.shape[0]:,} {lines}"
    with connect(resources.client, resources.cluster_timeout) as connection:
        capacity = find_capacity(resources, connection)
    rest_fits = partial(start_fits, None, V, r, model, stop)
    with advising_a_limit(layout, demand, capacity, rest_fits):
        plan = make_plan(layout, demand, capacity)
    processes = max(capacity.workers, 1)
    cache = processes * plan.cache_bytes(-(-layout.shape[0] // processes))
    cached = min(max(cache, 0) / layout.nbytes(itemsize), 1)
    blocks = len(V.matrix.cut(plan.limits, itemsize)) - 1
    workers = f"; {capacity.workers} worker(s) with {size(capacity.worker_budget)} each"
    grams = {}
    if demand.gram_width:
        verdict = "in each task" if plan.demand.gram_width else "do not fit, so steps are smaller"
        grams["Gram matrices"] = f"{size(layout.shape[1] * demand.gram_width * itemsize)} {verdict}"
    needs = {"client needs": plan.reader_memory}
    if capacity.workers:
        needs = {"client needs": plan.client_memory, "a worker needs": plan.reader_memory}
    return {
        "memory limit": size(capacity.budget) + (workers if capacity.workers else ""),
        **needs,
        "start": start,
        "inner solves": plan.inner_solves,
        layout.partitioned: f"{size(layout.shape[0] * r * itemsize)}, {plan.place}",
        layout.broadcast: f"{size(layout.shape[1] * r * itemsize)}, on the client",
        **grams,
        "tasks": f"{plan.tasks} in each process",
        "blocks": f"{blocks:,}, of up to {size(plan.limits.nbytes)}",
        "V": f"{cached:.0%} kept in memory, {1 - cached:.0%} read in each pass",
    }


def _result(location: Location, manifest: dict[str, Any]) -> Lines:
    lines: Lines = {"result": location}
    if manifest["result"]:
        result = assemble(read_outcome(location, memory_limit="100MB"))
        lines |= {
            "W, H": f"{result.W.shape}, {result.H.shape}",
            **({"fitted from": ", ".join(result._origin.paths)} if result._origin else {}),
            "error": f"{result.relative_error:.6g}",
            "stopped": f"{result.stop_reason}, after {result.n_iter} iterations"
            + (f" and {result.passes} passes" if result.passes else ""),
            "settings": ", ".join(f"{name}={value}" for name, value in result.settings.items()),
        }
    else:
        lines["stopped"] = "unfinished; run the same fit again to resume it"
    if checkpoints := (manifest["run"] or {}).get("checkpoints"):
        lines["checkpoint"] = f"iteration {max(s['iteration'] for s in checkpoints[0]['states'])}"
    return lines
