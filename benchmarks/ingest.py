"""`vectorize` and `convert` at one size and at ten times that. Needs Linux."""

import shutil

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks import datasets
from benchmarks.harness import begin, peak_rss, table, watched, workers

PEER = """
import sys, numpy
from sklearn.feature_extraction.text import TfidfVectorizer
vectorizer = TfidfVectorizer(min_df=2, max_df=0.8, stop_words="english", dtype=numpy.float32)
vectorizer.fit_transform(open(sys.argv[1]))
"""


def text_file(nbytes, work):
    """Each line joins eight of GCIDE's entries, drawn at random."""
    path, rng = work / f"text-{nbytes}.txt", np.random.default_rng(0)
    if not path.exists():
        entries = [" ".join(entry.split()) for entry in datasets.gcide_entries()]
        with path.open("w") as file:
            while file.tell() < nbytes:
                picks = rng.integers(len(entries), size=(500, 8)).tolist()
                file.writelines(" ".join(entries[k] for k in line) + "\n" for line in picks)
    return path


def market_file(entries, work):
    path, rng = work / f"entries-{entries}.mtx", np.random.default_rng(0)
    if not path.exists():
        places = tuple(rng.integers(side, size=entries) for side in (entries // 100, 50_000))
        scipy.io.mmwrite(path, sp.coo_array((rng.random(entries, np.float32), places)))
    return path


def row(label, path, seconds, *peaks):
    return label, round(path.stat().st_size / 1e6), seconds, *(round(p / 1e6) or "" for p in peaks)


def command(name, path, limit, *flags):
    target = path.with_suffix(".zarr")
    found = watched(
        "-m", "dnmf", name, path, target, "--memory-limit", limit, "--no-progress", *flags
    )
    shutil.rmtree(target)
    return found


def rows(work):
    for entries in (4_000_000, 40_000_000):
        path = market_file(entries, work)
        yield row("`convert`, limit 600 MB", path, *command("convert", path, "600MB"))
    for nbytes in (200_000_000, 2_000_000_000):
        path = text_file(nbytes, work)
        with workers(2) as client:
            flags = "--client", client.scheduler.address
            seconds, peak, _ = command("vectorize", path, "1GB", *flags)
            on_workers = max(client.run(peak_rss).values())
        yield row("`vectorize`, two workers, limit 1 GB", path, seconds, peak, on_workers)
    yield row("`vectorize`, no cluster, limit 1 GB", path, *command("vectorize", path, "1GB"))
    yield row("`TfidfVectorizer`", path, *watched("-c", PEER, path))


def in_parts(work):
    """The workers read a source that splits."""
    folder, path = work / "parts", text_file(200_000_000, work)
    if not folder.exists():
        folder.mkdir()
        lines = path.read_text().splitlines(keepends=True)
        for k in range(16):
            (folder / f"{k}.txt").write_text("".join(lines[k::16]))
    seconds, peak, _ = command("vectorize", folder, "1GB", "--format", "lines")
    yield row("`vectorize` of 16 files, no cluster", path, seconds, peak)
    with workers(2) as client:
        flags = "--format", "lines", "--client", client.scheduler.address
        seconds, peak, _ = command("vectorize", folder, "1GB", *flags)
        yield row("on two workers", path, seconds, peak, max(client.run(peak_rss).values()))


if __name__ == "__main__":
    parts = {"growth": rows, "parts": in_parts}
    arguments = begin(__doc__, list(parts))
    header = ["", "input, MB", "seconds", "peak RSS, MB", "a worker's"]
    for name in arguments.only:
        table("Whole commands", header, parts[name](arguments.work))
