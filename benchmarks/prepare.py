"""Raw counts through `prepare`: KERNEL, and cells beside the `cnmf` package. Needs Linux."""

import contextlib
import io
import json
import shutil
import subprocess
from itertools import starmap
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import dnmf
from benchmarks import datasets
from benchmarks.consensus import by_cnmf, matched
from benchmarks.harness import begin, table, timed, watched
from benchmarks.network import cluster_on_hosts

STARTS = 30
RANK = 10
CELLS_AT_ONCE = 20_000
CELLS_FOR_CNMF = 100_000  # which take it about ten minutes

# The bytes that the client decodes of V are counted where all its chunks are read.
JOB = f"""
import json, sys, time, warnings, numpy as np, dnmf
from dnmf._store.arrays import StoredArray
warnings.simplefilter("ignore")
path, small, report, options = *sys.argv[1:4], json.loads(sys.argv[4])
def job(path):
    genes = dnmf.prepare(path, weighting="unit-variance", select="variable")
    result = dnmf.consensus(genes, {RANK}, n_init={STARTS}, progress=False, **options)
    result.scores(genes, client=options.get("client"), memory_limit=options.get("memory_limit"))
    return result
job(small)  # loads the kernels
decoded, read = [0], StoredArray.__getitem__
def counted(array, selection):
    values = read(array, selection)
    decoded[0] += values.nbytes * array.location.path.endswith(("X/data", "X/indices"))
    return values
StoredArray.__getitem__ = counted
began = time.perf_counter()
result = job(path)
figures = dict(seconds=time.perf_counter() - began, decoded=decoded[0], passes=result.passes)
json.dump(figures | dict(H=result.H.tolist()), open(report, "w"))
"""


def kernel(arguments):
    counts, stored = (datasets.kernel(arguments.work, kind) for kind in ("counts", "tfidf"))
    calls = {
        "a stored TF-IDF copy": lambda: dnmf.fit(stored, 50),
        "the counts through `prepare`": lambda: dnmf.fit(
            dnmf.prepare(counts, weighting="tfidf"), 50
        ),
    }
    runs = [[timed(call) for call in calls.values()] for _ in range(6)][1:]
    seconds = np.median([[each for each, _ in run] for run in runs], axis=0)
    rows = (
        (name, float(took), f"{took / seconds[0]:.2f}×", f"{1 - result.relative_error**2:.5f}")
        for name, took, (_, result) in zip(calls, seconds, runs[0], strict=True)
    )
    table("KERNEL at r = 50, median of five", ["", "seconds", "ratio", "quality"], rows)


def generated_cells(count, arguments):
    """A cell has a random half of the reads of two of pbmc_facs's cells of one type."""
    path = arguments.work / f"cells-{count}.zarr"
    if path.exists():
        return path
    real = sp.csr_array(sp.load_npz(arguments.data / "counts/pbmc_facs.npz"), dtype=np.int32)
    _, types = np.unique(
        np.load(arguments.data / "counts/pbmc_facs_meta.npz")["subpop"], return_inverse=True
    )
    by_type = np.argsort(types, kind="stable")
    sizes = np.bincount(types)
    rng = np.random.default_rng(0)
    parts = []
    for first in range(0, count, CELLS_AT_ONCE):
        one = rng.integers(len(types), size=min(CELLS_AT_ONCE, count - first))
        other = by_type[(np.cumsum(sizes) - sizes)[types[one]] + rng.integers(sizes[types[one]])]
        cells = real[one] + real[other]
        cells.data = rng.binomial(cells.data, 0.5).astype(np.float32)
        cells.eliminate_zeros()
        parts.append(dnmf.convert(cells, arguments.work / f"parts/{first}.zarr", progress=False))
    dnmf.convert(dnmf.prepare(parts), path, progress=False)
    shutil.rmtree(arguments.work / "parts")
    return path


def job(count, arguments, **options):
    """The command line of the whole job on so many cells."""
    paths = (generated_cells(each, arguments) for each in (count, 30_000))
    report = arguments.work / "report.json"
    return ["-c", JOB, *(path.absolute() for path in (*paths, report)), json.dumps(options)]


def figures(arguments):
    return json.loads((arguments.work / "report.json").read_text())


def cells(arguments):
    def row(count):
        _, peak, _ = watched("-P", *job(count, arguments, memory_limit="2GB"))
        found = figures(arguments)
        V = dnmf.prepare(generated_cells(count, arguments))._raw.matrix.layout
        return f"{count:,}", V.nbytes(4) / 1e9, found["seconds"], found["passes"], round(peak / 1e6)

    header = "cells", "GB", "seconds", "passes of the consensus", "peak RSS, MB"
    table("Counts to a consensus with scores, under 2 GB", header, map(row, (10**6, 10**5)))


def cnmf(arguments):
    count = CELLS_FOR_CNMF
    ours = {}
    for init in ("random", "sample"):
        watched("-P", *job(count, arguments, init=init))
        ours[init] = figures(arguments)
    counts = sp.csr_matrix(datasets.read_sparse(generated_cells(count, arguments)))
    with contextlib.redirect_stdout(io.StringIO()):
        preparing, fitting, _, H, shares = by_cnmf(counts, RANK, arguments.work, STARTS)
    theirs = preparing + fitting

    def row(init, found):
        cosines = np.sort(matched(H, np.array(found["H"]))[shares >= 0.8]).round(3).tolist()
        return init, found["seconds"], theirs, theirs / found["seconds"], cosines

    header = "init", "seconds", "cnmf", "lead", "cosines with its stable programs"
    table(f"The whole job on {count:,} cells", header, starmap(row, ours.items()))


def hosts(arguments):
    with cluster_on_hosts(Path(__file__).parents[1], 2) as (made, scheduler, environment):
        command = job(10**6, arguments, client=scheduler, wait_for_workers=2)
        if made.python("client", *command, **environment | {"stderr": subprocess.STDOUT}).wait():
            raise SystemExit("The job failed.")
    found = figures(arguments)
    header = "seconds", "bytes of V that the client decoded"
    table("A million cells on two worker hosts", header, [(found["seconds"], found["decoded"])])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (kernel, cells, cnmf, hosts)}
    given = begin(__doc__, list(PARTS))
    for name in given.only:
        PARTS[name](given)
