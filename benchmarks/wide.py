"""Wide models on many workers, with KERNEL's text. Needs Linux and 24 GB; `links` needs root."""

import itertools
import os
import random
import re
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import datasets
from benchmarks.harness import begin, table
from benchmarks.network import cluster_on_hosts
from benchmarks.scaling.rig import SLOWED_SHARE, StepFailed, rig

THIS = "this checkout"
HERE = Path(__file__).parents[1]
FAULTS_IN_A_START, FAULTS_IN_ITERATIONS = 11, 39
SIGNALS = {"kill": signal.SIGKILL, "restart": signal.SIGTERM, "pause": signal.SIGSTOP}
PAUSE_SECONDS = 1
# Of the iterations for each fault, the first two are timed. A new worker joins during the others.
TIMED, CYCLE = 2, 6
ITERATIONS, IDLE_SECONDS = 9, 10
STEPS = {"init": "random", "tol": 0}  # for fits of a set number of iterations

COPY = """
import sys, dnmf, scipy.sparse as sp, zarr
X = zarr.open_group(sys.argv[1], mode="r")["X"]
V = sp.csr_array((X["data"][:], X["indices"][:], X["indptr"][:]), X.attrs["shape"])
dnmf.convert(V, sys.argv[2], progress=False)
"""
# Prints a line after each iteration, and waits for one.
IN_STEPS = """
import sys, dnmf
from distributed import Client
client = Client(sys.argv[1], timeout=120)
def wait(record):
    print(flush=True)
    sys.stdin.readline()
options = {"client": client, "wait_for_workers": int(sys.argv[2]), "inner_solves": "workers"}
dnmf.fit(sys.argv[3], 200, progress=False, tol=0, max_iter=3, callback=wait, **options)
"""


def readable(path, checkout):
    """The store, or a copy in the format of the baseline. That copy has no names to carry."""
    if checkout == HERE:
        return path
    copy = path.with_name(f"baseline-{path.name}").absolute()
    if not copy.exists():
        command = [sys.executable, "-P", "-c", COPY, path.absolute(), copy]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
    return copy


def quarter(work):
    V = datasets.read_sparse(datasets.kernel(work))[::4]
    return Path(datasets.stored("kernel-quarter", V, work))


def warm_up(cluster, checkout, work):
    """Load the kernels on every worker, with a small fit that takes the same course."""
    path = work / "wide-warm-up.zarr"
    if not path.exists():
        datasets.stored(path.stem, datasets.read_sparse(datasets.kernel(work))[::40], work)
    cluster.fit(readable(path, checkout), r=100, init="sample", max_iter=2)


def expected(path, r, workers, limit):
    """The seconds of a pass, and the client's and a worker's peak, as `dnmf info` gives them."""
    flags = f"-r {r} --workers {workers} --worker-threads 1 --worker-memory {limit}".split()
    command = [sys.executable, "-m", "dnmf", "info", path, *flags, "--inner-solves", "workers"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    peaks = re.search(r"peak memory +(.*) on the client, (.*) on a worker", text).groups()
    return float(re.search(r"a pass +about (\S+) s", text)[1]), *peaks


def pass_seconds(told):
    return float(np.median(np.diff(told["ends"])))


def measured(checkouts, work, path, workers, limit):
    def row(name):
        checkout = checkouts[name]
        with rig(checkout, workers, work, limit=limit) as cluster:
            warm_up(cluster, checkout, work)
            try:
                spent, told = cluster.fit(readable(path, checkout), r=300)
            except StepFailed:
                return name, "refused", *[""] * 8
            cpu = (f"{x:.1f}" for x in (spent.workers, spent.client, spent.scheduler))
            peaks = (f"{x / 1e9:.2f}" for x in (cluster.client_peak, cluster.worker_peak))
            share = f"{spent.off_workers / spent.cpu:.1%}"
            return (
                name,
                spent.seconds,
                told["passes"],
                *cpu,
                share,
                f"{told['quality']:.5f}",
                *peaks,
            )

    header = ["", "seconds", "passes", "CPU s: workers", "client", "scheduler"]
    header += ["not on workers", "quality", "peak GB: client", "a worker"]
    table(f"{path.stem} at r = 300 on {workers} workers of {limit}", header, map(row, checkouts))
    print(
        "\n`dnmf info` expects peaks of {1} and {2}.".format(*expected(path, 300, workers, limit))
    )


def share(checkouts, work):
    measured(checkouts, work, datasets.kernel_with_bigrams(work, 300_000), 2, "10GB")


def memory(checkouts, work):
    measured(checkouts, work, datasets.kernel_with_bigrams(work, 1_000_000), 4, "4.5GB")


def workers(checkouts, work):
    def rows(checkout):
        on_two = None
        for count in (2, 16):
            with rig(checkout, count, work) as cluster:
                warm_up(cluster, checkout, work)
                path = readable(datasets.kernel(work), checkout)
                spent, told = cluster.fit(path, is_slowed=True, r=200)
            on_two = on_two or spent.seconds
            cpu = (f"{x:.1f}" for x in (spent.workers, spent.client, spent.scheduler))
            yield count, spent.seconds, on_two / spent.seconds, *cpu, f"{told['quality']:.5f}"

    header = "workers", "seconds", "speed-up", "CPU s: workers", "client", "scheduler", "quality"
    for name, checkout in checkouts.items():
        table(f"{name}: KERNEL at r = 200 on slowed processes", header, rows(checkout))


def info(checkouts, work):
    """More than two workers are slowed, and their seconds are given as those of whole cores."""
    plain = datasets.kernel(work)
    fits = [(plain, 50, 2), (plain, 200, 2), (plain, 200, 16)]
    fits.append((datasets.kernel_with_bigrams(work, 1_000_000), 300, 2))
    fits += [(quarter(work), 400, 2), (datasets.kernel_with_bigrams(work, 300_000), 100, 4)]

    def row(path, r, count):
        with rig(HERE, count, work, limit="10GB") as cluster:
            warm_up(cluster, HERE, work)
            _, told = cluster.fit(path, is_slowed=count > 2, r=r, tol=0, max_iter=3)
            peaks = [f"{x / 1e9:.2f} GB" for x in (cluster.client_peak, cluster.worker_peak)]
        seconds = pass_seconds(told) * (SLOWED_SHARE if count > 2 else 1)
        pairs = zip([seconds, *peaks], expected(path, r, count, "10GB"), strict=True)
        return path.stem, r, count, *(figure for pair in pairs for figure in pair)

    header = ["V", "r", "workers"]
    header += [
        x for name in ("s a pass", "the client's peak", "a worker's") for x in (name, "info")
    ]
    table("What `dnmf info` expects", header, (row(*each) for each in fits))


def links(checkouts, work):
    dense_h = 4 * 200 * datasets.read_sparse(datasets.kernel(work)).shape[1]

    def busiest(checkout, count):
        path = readable(datasets.kernel(work), checkout).absolute()
        with cluster_on_hosts(checkout, count) as (made, scheduler, environment):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            client = made.python(
                "client", "-c", IN_STEPS, scheduler, count, path, **pipes, **environment
            )
            carried = []
            while len(carried) < 3 and client.stdout.readline():
                carried.append(
                    [made.carried(at, way) for at in made.addresses for way in ("rx", "tx")]
                )
                print(file=client.stdin, flush=True)
        return float(np.diff(carried, axis=0).max() / dense_h)

    counts = 4, 8, 16
    rows = ((name, *(busiest(each, count) for count in counts)) for name, each in checkouts.items())
    title = "KERNEL at r = 200: dense copies of H over the busiest link, each way, in a pass"
    table(title, ["", *(f"{count} hosts" for count in counts)], rows)


def overhead(checkouts, work):
    """V has so few entries that little more than the calls is left.

    The workers share one process, so a pass takes long. What their heartbeats cost in that time is
    measured on the idle cluster, and given apart.
    """
    counts = 16, 128
    shapes = {"whole": (2100, 8), "in slices": (110_000, 30)}
    paths = {}
    for kind, (m, _) in shapes.items():
        V = sp.random_array((1 << 18, m), density=4 / m, format="csr", dtype="f4", rng=0)
        paths[kind] = Path(datasets.stored(f"overhead-{m}", V, work))

    def milliseconds(checkout, count, kinds):
        with rig(checkout, count, work, in_one_process=True) as cluster:
            for kind in kinds:
                path = readable(paths[kind], checkout)
                options = {"r": shapes[kind][1], "checkpoint_every": 1e9, **STEPS}
                cluster.fit(path, max_iter=1, **options)
                idle = cluster.idle(IDLE_SECONDS)
                each = cluster.iterations(path, max_iter=ITERATIONS, **options)
                beats = idle.off_workers / idle.seconds * each.seconds
                parts = each.off_workers - beats, beats
                yield " + ".join(f"{1000 * seconds / count:.2f}" for seconds in parts)

    def rows():
        for name, checkout in checkouts.items():
            kinds = list(shapes) if name == THIS else ["whole"]
            columns = [list(milliseconds(checkout, count, kinds)) for count in counts]
            yield from zip([name] * len(kinds), kinds, *columns, strict=True)

    title = "CPU ms of the client and the scheduler, for each worker and pass: its own + idling"
    table(title, ["", "H", *(f"{count} workers" for count in counts)], rows())


class Fault:
    """Strikes one of four workers after a random part of so many seconds."""

    def __init__(self, cluster, kind, seconds, draws):
        self.kind = kind
        self._cluster = cluster
        self._index = draws.randrange(4)
        self._timer = threading.Timer(draws.uniform(0, seconds), self._strike)
        self._timer.start()

    def _strike(self):
        self._cluster.signal_worker(self._index, SIGNALS[self.kind])
        if self.kind == "pause":
            time.sleep(PAUSE_SECONDS)
            self._cluster.signal_worker(self._index, signal.SIGCONT)

    def mend(self):
        self._timer.join()
        if self.kind != "pause":
            self._cluster.replace_worker(self._index)


def faults_in_starts(cluster, fit, draws):
    """Each fault's kind, and the seconds that it adds to a fit of one iteration."""
    calm = np.median([fit(max_iter=1)[0].seconds for _ in range(3)])
    for kind in itertools.islice(itertools.cycle(SIGNALS), FAULTS_IN_A_START):
        fault = Fault(cluster, kind, 0.7 * calm, draws)
        yield kind, fit(max_iter=1)[0].seconds - calm
        fault.mend()
        time.sleep(5)
        fit(max_iter=1, r=20)  # in which the new worker loads its kernels


def faults_in_iterations(cluster, fit, draws, seconds):
    """Each fault's kind and the seconds that it adds to one long fit, and what that fit tells."""
    struck = []
    iterations = itertools.count(1)
    kinds = itertools.cycle(SIGNALS)

    def disturb():
        cycles, place = divmod(next(iterations), CYCLE)
        if cycles and place == 0:
            struck.append(Fault(cluster, next(kinds), seconds, draws))
        elif cycles and place == TIMED:
            struck[-1].mend()

    _, told = fit(max_iter=CYCLE * FAULTS_IN_ITERATIONS + TIMED, after_an_iteration=disturb)
    ends = np.array(told["ends"])
    timed = ends[CYCLE - 1 + TIMED :: CYCLE] - ends[CYCLE - 1 :: CYCLE]
    calm = np.median(np.diff(ends)[CYCLE - 2 :: CYCLE])  # the iteration before each fault
    pairs = zip(struck, timed, strict=True)
    return [(fault.kind, own - TIMED * calm) for fault, own in pairs], told


def faults(checkouts, work):
    """Each fault is timed by itself. A pause lasts a second."""
    draws = random.Random(0)
    with rig(HERE, 4, work) as cluster:
        warm_up(cluster, HERE, work)
        fit = partial(cluster.fit, quarter(work), r=200, init="sample", tol=0)
        _, calm = fit(max_iter=30)
        seconds = pass_seconds(calm)
        costs = {"the start": list(faults_in_starts(cluster, fit, draws))}
        costs["iterations"], told = faults_in_iterations(cluster, fit, draws, seconds)

    def row(when, kind):
        passes = [added / seconds for own, added in costs[when] if own == kind]
        return when, kind, len(passes), float(np.median(passes)), float(max(passes))

    title = f"A quarter of KERNEL on 4 workers: what a fault costs, in passes of {seconds:.2f} s"
    rows = (row(when, kind) for when in costs for kind in SIGNALS)
    table(title, ["in", "fault", "count", "median", "most"], rows)
    print(f"\nQuality: {told['quality']:.5f}, and {calm['quality']:.5f} in a calm, shorter fit.")


if __name__ == "__main__":
    PARTS = {
        part.__name__: part for part in (share, memory, workers, links, overhead, faults, info)
    }
    given = begin(__doc__, list(PARTS))
    CHECKOUTS = {THIS: HERE}
    if given.baseline:
        CHECKOUTS["the baseline"] = given.baseline
    for part in given.only:
        PARTS[part](CHECKOUTS, given.work)
