"""What all benchmarks share: arguments, clocks, independent errors, workers and tables."""

import argparse
import os
import platform
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp


def begin(description, parts=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="folder with text/*.npz and images/*.npz")
    parser.add_argument("--work", type=Path, default=Path(".work"), help="for built matrices")
    parser.add_argument("--plots", type=Path, default=Path("docs/images"))
    parser.add_argument("--baseline", type=Path, help="another checkout of dnmf, to compare with")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for folder in (arguments.work, arguments.plots):
        folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    libraries = ("numpy", "scipy", "numba", "zarr", "dask", "scikit-learn")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB; Python {platform.python_version()}; "
        + ", ".join(f"{name} {version(name)}" for name in libraries)
    )
    return arguments


def timed(work):
    began = time.perf_counter()
    value = work()
    return time.perf_counter() - began, value


def median_time(work, repeats=5):
    work()
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def iteration_time(result):
    return float(np.median(np.diff([record.seconds for record in result.history])))


def quality(V, W, H):
    """The explained share, 1 − error², in float64 and without any of dnmf's code."""
    W, H = np.asarray(W, np.float64), np.asarray(H, np.float64)
    squares = np.square(V.data if sp.issparse(V) else V, dtype=np.float64).sum()
    return float((2 * np.vdot(V @ H.T, W) - np.vdot(W.T @ W, H @ H.T)) / squares)


@contextmanager
def workers(count, threads=1, processes=True):
    from distributed import Client, LocalCluster

    before = dict(os.environ)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    try:
        with (
            LocalCluster(
                n_workers=count,
                threads_per_worker=threads,
                processes=processes,
                protocol="tcp",
                memory_limit="auto" if processes else None,  # or each would count all the others
                **loopback,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
    finally:  # the nannies leave their one-thread settings behind, which would hobble a peer
        os.environ.clear()
        os.environ.update(before)


def watched(*arguments):
    """Run Python. Gives the seconds, and the peak RSS of it and of its largest child."""
    began, peaks = time.perf_counter(), {}
    process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            for each in (process, *process.children(recursive=True)):
                peaks[each.pid] = max(peaks.get(each.pid, 0), peak_rss(each.pid))
        except (psutil.Error, OSError):
            pass  # it has just ended
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - began, peaks.pop(process.pid), max(peaks.values(), default=0)


def peak_rss(pid="self"):
    """Linux's own high-water mark, which misses no spike between samples."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return max((1024 * int(line.split()[1]) for line in lines if "VmHWM" in line), default=0)


def table(title, header, rows):
    """Markdown, printed as the rows come."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
