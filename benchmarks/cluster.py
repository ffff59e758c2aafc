"""Fits on clusters: across a network, and with a slow or frozen worker."""

import json
import os
import signal
import subprocess
import threading
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table, workers
from benchmarks.network import cluster_on_hosts

FIT = """
import json, sys, time, warnings, dnmf
from distributed import Client
warnings.simplefilter("ignore")
client = Client(sys.argv[1], timeout=60)
options = {"client": client, "wait_for_workers": 2, "progress": False, "inner_solves": sys.argv[2]}
began = time.perf_counter()
result = dnmf.fit(sys.argv[3], 50, **options)
print(json.dumps([time.perf_counter() - began, 1 - result.relative_error**2]))
"""


def on_hosts(checkout, placements, arguments):
    """For each placement: seconds, quality, and the bytes that reached the scheduler."""
    with cluster_on_hosts(checkout, 2) as (made, scheduler, environment):

        def fit(placement, path):
            before = made.carried("scheduler")
            command = "-c", FIT, scheduler, placement, path.absolute()
            out, _ = made.python(
                "client", *command, stdout=subprocess.PIPE, **environment
            ).communicate()
            return *json.loads(out), made.carried("scheduler") - before

        fit("auto", Path(datasets.large_sparse(10_000, arguments.work)))  # loads the kernels
        return [fit(placement, datasets.kernel(arguments.work)) for placement in placements]


def network(arguments):
    labels = ["defaults", 'inner_solves="workers"']
    found = on_hosts(Path(__file__).parents[1], ["auto", "workers"], arguments)
    if arguments.baseline:
        labels, found = (
            [*labels, "the baseline's defaults"],
            found + on_hosts(arguments.baseline, ["auto"], arguments),
        )
    rows = [
        (label, s, f"{q:.5f}", f"{b / 1e6:,.1f}")
        for label, (s, q, b) in zip(labels, found, strict=True)
    ]
    table(
        "KERNEL on two worker hosts, 1 Gbit/s",
        ["", "seconds", "quality", "MB to the scheduler"],
        rows,
    )


def faults(arguments):
    path = datasets.stored(
        "synthetic", datasets.load("synthetic", None, arguments.work), arguments.work
    )

    def pauses(placement, disturb):
        def start(record):
            if record.iteration == 4:
                thread.start()

        with workers(2) as client:
            done, (pid, _) = threading.Event(), client.run(os.getpid).values()
            thread = threading.Thread(target=disturb, args=(pid, done))
            options = {"client": client, "inner_solves": placement, "callback": start}
            result = dnmf.fit(path, 50, init="random", tol=0, max_iter=20, **options)
            done.set()
            thread.join()
        return [b.seconds - a.seconds for a, b in pairwise(result.history)]

    def limp(pid, done):
        while not done.wait(0.005):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.045)
            os.kill(pid, signal.SIGCONT)

    def freeze(pid, done):
        os.kill(pid, signal.SIGSTOP)
        done.wait()
        os.kill(pid, signal.SIGCONT)

    def row(placement):
        slow, frozen = pauses(placement, limp), pauses(placement, freeze)
        calm = float(np.median(slow[:3] + frozen[:3]))
        return placement, calm, f"{np.median(slow[-7:]) / calm:.1f}×", max(frozen)

    header = [
        "inner solves",
        "a calm iteration, s",
        "one at a tenth of its speed",
        "longest pause, one frozen, s",
    ]
    table("Two workers on the synthetic corpus", header, map(row, ("workers", "client")))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (network, faults)}
    arguments = begin(__doc__, list(parts))
    for name in arguments.only:
        parts[name](arguments)
