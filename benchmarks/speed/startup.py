"""Fixed costs: a tiny fit, --help, commands, and compiling."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from sklearn.decomposition import NMF

import dnmf
from benchmarks import datasets, large
from benchmarks.harness import median_time, table, timed

WARM_CALL = """
import sys, time, dnmf
dnmf.fit(sys.argv[1], 50)
began = time.perf_counter()
dnmf.fit(sys.argv[1], 50)
print(time.perf_counter() - began)
"""


def python(*arguments, **variables):
    command, env = [sys.executable, "-P", *map(str, arguments)], {**os.environ, **variables}
    return subprocess.run(command, env=env, check=True, capture_output=True).stdout


def small_calls():
    V = np.random.default_rng(0).random((100, 50))
    ours, theirs = (median_time(f, 21) for f in (lambda: dnmf.fit(V, 5), lambda: NMF(5).fit(V)))
    yield "100 × 50 at r=5, warm, against scikit-learn", ours, theirs, ours / theirs
    ours = median_time(lambda: python("-m", "dnmf", "--help"))
    theirs = median_time(lambda: python("-c", "import numpy"))
    yield "`dnmf --help` against `import numpy`", ours, theirs, ours / theirs


def commands(checkout, work):
    """The seconds of a warm call, of the command, of the first one ever, and of `dnmf topics`."""
    os.environ["PYTHONPATH"] = str(checkout)
    path = datasets.kernel(work)
    path = path if checkout == large.HERE else large.written_again(path)
    with tempfile.TemporaryDirectory() as cache:
        run = partial(python, NUMBA_CACHE_DIR=cache)
        fit = partial(run, "-m", "dnmf", "fit", path, "--rank", 50, "--output")
        first, *later = (timed(partial(fit, f"{cache}/{k}.zarr"))[0] for k in range(4))
        warm = np.median([float(run("-c", WARM_CALL, path)) for _ in range(3)])
        topics = median_time(lambda: run("-m", "dnmf", "topics", f"{cache}/0.zarr"), 3)
    return float(warm), float(np.median(later)), first, topics


def run(arguments):
    table("Small calls, in seconds", ["", "dnmf", "against", "ratio"], small_calls())
    checkouts = {"dnmf": large.HERE, "baseline": arguments.baseline}
    rows = (
        (name, *commands(at, arguments.work.absolute())) for name, at in checkouts.items() if at
    )
    header = ["", "warm call", "`dnmf fit`", "the first ever", "`dnmf topics`"]
    table("KERNEL at r = 50, in seconds", header, rows)
