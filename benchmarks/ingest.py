"""`convert` at one size and at ten times that. Needs Linux."""

import shutil

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.harness import begin, table, watched


def market_file(entries, work):
    path, rng = work / f"entries-{entries}.mtx", np.random.default_rng(0)
    if not path.exists():
        places = tuple(rng.integers(side, size=entries) for side in (entries // 100, 50_000))
        scipy.io.mmwrite(path, sp.coo_array((rng.random(entries, np.float32), places)))
    return path


def rows(work):
    for entries in (4_000_000, 40_000_000):
        path = market_file(entries, work)
        target = path.with_suffix(".zarr")
        flags = ("--memory-limit", "600MB", "--no-progress")
        seconds, peak, _ = watched("-m", "dnmf", "convert", path, target, *flags)
        shutil.rmtree(target)
        yield "`convert`", round(path.stat().st_size / 1e6), seconds, round(peak / 1e6)


if __name__ == "__main__":
    header = ["", "input, MB", "seconds", "peak RSS, MB"]
    table("Whole commands, under 600 MB", header, rows(begin(__doc__).work))
