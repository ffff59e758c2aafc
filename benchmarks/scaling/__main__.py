"""The whole job on more rows and on more workers, with KERNEL's text. Needs Linux and 30 GB."""

from functools import reduce
from operator import add
from pathlib import Path

import numpy as np

from benchmarks.harness import begin, table
from benchmarks.scaling import stores
from benchmarks.scaling.corpus import shards
from benchmarks.scaling.rig import SLOWED_SHARE, rig

JOB = "vectorize", "fit", "report"
STEPS = "vectorize", "append", "filter", "fit", "report", "transform", "export"
THIS = "this checkout"
SIZES = {THIS: (1_000_000, 10_000_000), "the baseline": (200_000, 2_000_000)}
LONG_SIZES = 90_000, 900_000  # which is nearly all of the text
WARM_UP = 200_000  # rows, which load every kernel
GZIPPED_SHARE = 0.3  # of ten million rows, that is 200 MB
WORKERS = 2, 4, 8, 16


def whole(spent):
    return reduce(add, (spent[step] for step in JOB))


def growth(title, checkout, work, texts, steps):
    """What ten times the rows add. Each size has new processes, for the sake of their peaks."""
    runs, peaks = [], []
    for text in texts:
        with rig(checkout, 2, work) as cluster:
            cluster.job(shards(work, WARM_UP), steps)
            spent = cluster.job(text, steps)
            runs.append(spent | {"text to report": whole(spent)})
            peaks.append(round(cluster.client_peak / 1e6))

    def row(step):
        few, many = (run[step] for run in runs)
        added = many - few
        seconds = (f"{x:.2f}" for x in (added.workers, added.client, added.scheduler))
        megabytes = (f"{each.nbytes / 1e6:,.1f}" for each in (few, many))
        return step, *seconds, f"{added.off_workers / added.cpu:.1%}", *megabytes

    header = "", "added CPU s: workers", "client", "scheduler", "not on workers", "MB: few", "many"
    table(f"{title}: {' to '.join(text.name for text in texts)}", header, map(row, runs[0]))
    print(f"\nThe client's peak RSS: {peaks[0]} and {peaks[1]} MB.", flush=True)


def rows(checkouts, work):
    for name, checkout in checkouts.items():
        growth(name, checkout, work, [shards(work, count) for count in SIZES[name]], STEPS)


def long_documents(checkouts, work):
    for name, checkout in checkouts.items():
        growth(name, checkout, work, [shards(work, count, False) for count in LONG_SIZES], JOB)


def gzip(checkouts, work):
    for name, checkout in checkouts.items():
        texts = [shards(work, count, gzipped_share=GZIPPED_SHARE) for count in SIZES[name]]
        growth(name, checkout, work, texts, JOB)


def workers(checkouts, work):
    """The model shares the workers' CPU time among them, and adds that of the client."""
    text = shards(work, SIZES[THIS][-1])
    runs = {}
    for count in WORKERS:
        with rig(checkouts[THIS], count, work) as cluster:
            cluster.job(shards(work, WARM_UP), JOB)
            runs[count] = cluster.job(text, JOB, is_slowed=True)

    def row(count):
        total, fewest = whole(runs[count]), whole(runs[WORKERS[0]])
        seconds = (round(each.seconds) for each in (*runs[count].values(), total))
        cpu = (f"{x:.1f}" for x in (total.workers, total.client, total.scheduler))
        model = round((fewest.workers / count + fewest.client) / SLOWED_SHARE)
        return count, *seconds, fewest.seconds / total.seconds, *cpu, model

    header = "workers", *JOB, "all, s", "speed-up", "CPU s: workers", "client", "scheduler", "model"
    table("Ten million documents on slowed processes", header, map(row, WORKERS))


def threads(checkouts, work):
    def row(name):
        with rig(checkouts[name], 0, work) as alone:
            alone.job(shards(work, WARM_UP), JOB)
            runs = [alone.job(shards(work, 2_000_000), JOB) for _ in range(3)]
        seconds = [[*(x.seconds for x in run.values()), whole(run).seconds] for run in runs]
        return name, *np.median(seconds, axis=0).tolist()

    table("Two million documents on threads, seconds", ["", *JOB, "all"], map(row, checkouts))


if __name__ == "__main__":
    ALL = rows, long_documents, gzip, workers, threads, stores.slab, stores.nights
    PARTS = {part.__name__: part for part in ALL}
    given = begin(__doc__, list(PARTS))
    CHECKOUTS = {THIS: Path(__file__).parents[2]}
    if given.baseline:
        CHECKOUTS["the baseline"] = given.baseline
    for part in given.only:
        PARTS[part](CHECKOUTS, given.work)
