"""Fits of matrices far beyond their memory limit. Needs Linux, and 20 GB in the work folder."""

import shutil
import sys

import zarr

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, iteration_time, peak_rss, table, watched, workers

LIMIT = "1GB"


def measure(path, output, *flags, limit=LIMIT):
    """The `dnmf` command in a process of its own, from its start to a stored result."""
    shutil.rmtree(output, ignore_errors=True)
    settings = ["--rank", 50, "--max-iter", 4, "--tol", 0, "--memory-limit", limit, "--no-progress"]
    _, peak, _ = watched("-m", "dnmf", "fit", path, "--output", output, *settings, *flags)
    seconds = iteration_time(dnmf.load(output, memory_limit=LIMIT))
    shutil.rmtree(output)
    return seconds, round(peak / 1e6)


def describe(path):
    V = dnmf.open_matrix(path)
    X = zarr.open(path)["X"]
    arrays = [X] if isinstance(X, zarr.Array) else X.array_values()
    return f"{V.shape[0]:,} × {V.shape[1]:,}", sum(each.nbytes for each in arrays) / 1e9


def embedded(arguments):
    """Under the same limit a tenth of the rows keeps W in memory, and some of V. So it is also
    run under one that leaves it the whole matrix's plan.
    """
    output = arguments.work / "result.zarr"

    def rows(build, n, tight):
        whole, tenth = build(n, arguments.work), build(n // 10, arguments.work)
        seconds, peak = measure(whole, output)
        yield *describe(whole), LIMIT, peak, seconds, ""
        for limit in (LIMIT, tight):
            less, peak = measure(tenth, output, limit=limit)
            yield *describe(tenth), limit, peak, less, f"{seconds / less:.1f}×"

    header = ["V", "GB decoded", "limit", "peak RSS, MB", "seconds an iteration", "the whole, over"]
    table("Dense, on threads", header, rows(datasets.large_dense, 1_000_000, "150MB"))
    table("Sparse, on threads", header, rows(datasets.large_sparse, 5_200_000, "750MB"))


def large_w(arguments):
    def rows():
        with workers(2) as client:
            for n in (1_000_000, 10_000_000):
                path = datasets.large_dense(n, arguments.work, columns=64)
                flags = "--client", client.scheduler.address, "--inner-solves", "workers"
                flags += "--init", "random"
                _, peak = measure(path, arguments.work / "result.zarr", *flags)
                on_workers = round(max(client.run(peak_rss).values()) / 1e6)
                yield describe(path)[0], n * 50 * 4 / 1e9, peak, on_workers

    header = ["V", "W, GB", "client's peak RSS, MB", "a worker's"]
    table(f"Two worker processes, r=50, memory_limit={LIMIT}", header, rows())


if __name__ == "__main__":
    if sys.platform != "linux":
        raise SystemExit("Peak memory is read from /proc, so this needs Linux.")
    parts = {part.__name__: part for part in (embedded, large_w)}
    arguments = begin(__doc__, list(parts))
    for name in arguments.only:
        parts[name](arguments)
