"""`dnmf info`."""

from functools import partial
from typing import Any

from dnmf._api.result import assemble
from dnmf._engine.cluster.connection import connect
from dnmf._engine.execution import Execution, find_resources
from dnmf._engine.memory_advice import advising_a_limit
from dnmf._engine.plan import make_plan, size
from dnmf._ingest.formats import is_matrix_file
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._matrix.source import Source
from dnmf._run.driver import Driver
from dnmf._run.init import SAMPLED_STARTS, default_start
from dnmf._run.results import read_outcome
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings, check_rank
from dnmf._sources.readers import open_source
from dnmf._store.arrays import manifest_of
from dnmf._store.location import Location
from dnmf._store.paths import Options

Lines = dict[str, Any]


def info(
    path: str,
    rank: int | None = None,
    loss: str | float = "frobenius",
    missing: str | None = None,
    solver: str | None = None,
    dtype: str | None = None,
    storage_options: Options = None,
    **where: Any,
) -> None:
    execution, location = Execution(**where), Location.of(path, storage_options)
    node = None if is_matrix_file(path) else location.find()
    manifest = {} if node is None else manifest_of(node, location) or {}
    if manifest.get("kind") == "series":
        finished, unfinished = (
            ", ".join(manifest[key]) or "none" for key in ("finished", "started")
        )
        _print({"series": location, "finished": finished, "unfinished": unfinished})
    elif manifest.get("kind") == "result":
        _print(_result(location, manifest))
    else:
        settings = Settings.checked(loss=loss, solver=solver, missing=missing)
        with open_source(path, storage_options, execution.memory_limit, Allowed(missing)) as V:
            _print({"matrix": location, **_matrix(V)})
            if rank is not None:
                _print(_plan(V, check_rank(rank, V.shape), settings, dtype, execution))


def _print(lines: Lines) -> None:
    print("\n".join(f"{name:<15}{value}" for name, value in lines.items()))


def shape_of(V: Source) -> str:
    layout = V.matrix.layout
    content = f"sparse, {layout.entries:,} non-zeros" if layout.sparse else "dense"
    return f"{V.shape[0]:,} × {V.shape[1]:,}, {content}"


def _matrix(V: Source) -> Lines:
    layout, dtype = V.matrix.layout, V.matrix.dtype
    names = {"rows": V.row_names, "columns": V.column_names}
    return {
        "shape": shape_of(V),
        "dtype": f"{dtype}, {size(layout.nbytes(dtype.itemsize))} decoded",
        "read by": "columns" if layout.transposed else "rows",
        "names": ", ".join(kind for kind, each in names.items() if each is not None) or "none",
    }


def _plan(
    V: Source, r: int, settings: Settings, requested: str | None, execution: Execution
) -> Lines:
    layout, itemsize = V.matrix.layout, V.working_dtype(requested).itemsize
    dtype = V.working_dtype(requested)
    demand = settings.demand([r], dtype, execution.inner_solves, True)
    sample = SampleSize.of(V.matrix, r, dtype, execution.memory_limit)
    start, lines = default_start(sample, settings), "rows" if sample.side == "W" else "columns"
    if start in SAMPLED_STARTS:
        start += f", on about {sample.rows:,} of {sample.shape[0]:,} {lines}"
    with connect(execution.client, execution.cluster_timeout) as connection:
        resources = find_resources(execution, connection)
    rest_fits = partial(Driver.rest_fits, sample, settings, None, 1)
    with advising_a_limit(layout, demand, resources, rest_fits):
        plan = make_plan(layout, demand, resources)
    processes = max(resources.workers, 1)
    cache = processes * plan.cache_bytes(-(-layout.shape[0] // processes))
    cached = min(max(cache, 0) / layout.nbytes(itemsize), 1)
    blocks = len(V.matrix.cut(plan.limits, itemsize)) - 1
    workers = f"; {resources.workers} worker(s) with {size(resources.worker_budget)} each"
    grams = {}
    if demand.gram_width:
        verdict = "in each task" if plan.demand.gram_width else "do not fit, so steps are smaller"
        grams["Gram matrices"] = f"{size(layout.shape[1] * demand.gram_width * itemsize)} {verdict}"
    return {
        "memory limit": size(resources.budget) + (workers if resources.workers else ""),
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
