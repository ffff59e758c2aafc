"""Default fits of large matrices, each in a process of its own. Needs Linux."""

import json
import os
import shutil
from pathlib import Path

from benchmarks import datasets
from benchmarks.harness import begin, table, watched

HERE = Path(__file__).parents[1]

# Reads are counted as openings of V's chunk files, which Python's audit hook sees.
FIT = """
import json, sys, time, warnings, dnmf
warnings.simplefilter("ignore")
path, report, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
r = options.pop("r", 50)
loss = options.get("loss", "frobenius")
dnmf.fit(sys.argv[4], min(r, 100), max_iter=1, loss=loss)  # loads the kernels
opened = [0]
def note(event, arguments):
    if event == "open" and str(arguments[0]).startswith(path) and "/c/" in str(arguments[0]):
        opened[0] += "/indptr/" not in str(arguments[0]) and "/X/" in str(arguments[0])
sys.addaudithook(note)
began = time.perf_counter()
result = dnmf.fit(path, r, progress=False, **options)
seconds = time.perf_counter() - began
figures = {"seconds": seconds, "opened": opened[0], "quality": 1 - result.relative_error**2}
json.dump(figures | {"passes": result.passes, "objective": result.objective}, open(report, "w"))
"""
COPY = """
import sys, anndata.io, dask.array, dnmf, zarr
X = zarr.open(sys.argv[1], mode="r")["X"]
V = anndata.io.read_elem(X) if isinstance(X, zarr.Group) else dask.array.from_zarr(X)
dnmf.convert(V, sys.argv[2], progress=False)
"""


def written_again(path):
    """A copy by the checkout on PYTHONPATH, which may not read this one's format."""
    copy = Path(path).with_suffix(".baseline.zarr")
    if not copy.exists():
        watched("-P", "-c", COPY, path, copy)
    return copy


def fit(checkout, path, work, **options):
    """Seconds, reads of V, quality and peak RSS in MB."""
    figures = run(checkout, path, work, **options)
    return [figures[name] for name in ("seconds", "reads", "quality", "peak")]


def run(checkout, path, work, **options):
    report, output = work / "report.json", work / "result.zarr"
    shutil.rmtree(output, ignore_errors=True)
    options |= {"output": str(output)} if options.pop("stores", False) else {}
    warm_up = (
        datasets.large_dense(2000, work)
        if "dense" in str(path)
        else datasets.large_sparse(10_000, work)
    )
    os.environ["PYTHONPATH"] = str(checkout)
    if checkout != HERE:
        path, warm_up = written_again(path), written_again(warm_up)
    _, peak, _ = watched("-P", "-c", FIT, path, report, json.dumps(options), warm_up)
    figures = json.loads(report.read_text())
    chunks = [p for p in Path(path, "X").rglob("*") if p.is_file() and p.name != "zarr.json"]
    reads = figures["opened"] / sum("indptr" not in p.parts for p in chunks)
    return figures | {"reads": reads, "peak": round(peak / 1e6)}


def compared(label, path, arguments, **options):
    new = fit(HERE, path, arguments.work, **options)
    row = label, new[0], new[1], f"{new[2]:.5f}", new[3]
    if arguments.baseline:
        old = fit(arguments.baseline, path, arguments.work, **options)
        row += old[0], old[1], f"{old[0] / new[0]:.1f}×", f"{new[2] / old[2]:.2%}"
    return row


def show(title, arguments, rows):
    header = ["", "seconds", "reads of V", "quality", "peak RSS, MB"]
    header += ["baseline's seconds", "its reads", "faster", "of its quality"] * bool(
        arguments.baseline
    )
    table(title, header, rows)


def corpora(arguments):
    work = arguments.work.absolute()
    paths = {"KERNEL": datasets.kernel(work), "133M": datasets.large_sparse(1_000_000, work)}
    limits = {"KERNEL": "720MB", "133M": "900MB"}
    rows = (
        compared(f"{name}, {limit or 'in memory'}", path, arguments, memory_limit=limit)
        for name, path in paths.items()
        for limit in (None, limits[name])
    )
    show("Default fits at r=50", arguments, rows)


def dense(arguments):
    path = datasets.large_dense(1_000_000, arguments.work.absolute())
    show("Under 1 GB", arguments, [compared("dense, 8 GB", path, arguments, memory_limit="1GB")])


def growth(arguments):
    def rows():
        for build, n in ((datasets.large_dense, 1_000_000), (datasets.large_sparse, 5_200_000)):
            paths = (build(rows, arguments.work.absolute()) for rows in (n // 10, n))
            tenth, whole = (
                fit(HERE, p, arguments.work, memory_limit="1GB", stores=True) for p in paths
            )
            yield (
                build.__name__[6:],
                f"{n:,}",
                whole[0],
                whole[3],
                tenth[0],
                tenth[3],
                f"{whole[0] / tenth[0]:.1f}×",
            )

    header = ["", "rows", "seconds", "peak RSS, MB", "a tenth's seconds", "its peak", "ratio"]
    table("Ten times the rows, under 1 GB", header, rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (corpora, dense, growth)}
    arguments = begin(__doc__, list(parts))
    for name in arguments.only:
        parts[name](arguments)
