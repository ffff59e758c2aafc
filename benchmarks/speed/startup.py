"""Fixed costs: a tiny fit, --help, and compiling."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from sklearn.decomposition import NMF

import dnmf
from benchmarks import datasets
from benchmarks.harness import median_time, table

FIRST_CALL = """
import sys, time, dnmf
fit, began = dnmf.fit, time.perf_counter()
fit(sys.argv[1], 50, max_iter=1)
print(time.perf_counter() - began)
"""


def python(*arguments, **variables):
    command, env = [sys.executable, *map(str, arguments)], {**os.environ, **variables}
    return subprocess.run(command, env=env, check=True, capture_output=True).stdout


def rows(work):
    V = np.random.default_rng(0).random((100, 50))
    ours, theirs = (median_time(f, 21) for f in (lambda: dnmf.fit(V, 5), lambda: NMF(5).fit(V)))
    yield "100 × 50 at r=5, warm, against scikit-learn", ours, theirs, ours / theirs
    ours = median_time(lambda: python("-m", "dnmf", "--help"))
    theirs = median_time(lambda: python("-c", "import numpy"))
    yield "`dnmf --help` against `import numpy`", ours, theirs, ours / theirs
    path = datasets.stored("gcide", datasets.load("gcide", None, work), work)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (float(python("-c", FIRST_CALL, path, NUMBA_CACHE_DIR=cache)) for _ in "12")
    yield "first-ever call (GCIDE, one iteration) against a new process's", cold, warm, cold / warm


def run(arguments):
    table("Fixed costs, in seconds", ["", "dnmf", "against", "ratio"], rows(arguments.work))
