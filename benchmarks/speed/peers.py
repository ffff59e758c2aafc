"""The peers, with their defaults. Each reports its factors after every pass over V."""

import subprocess
import tempfile
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import NMF, MiniBatchNMF, _nmf

from benchmarks.harness import quality


class OutOfTime(Exception):
    pass


class Trace:
    """Quality against time. The clock stands still while the quality is computed."""

    def __init__(self, V, budget):
        self.V, self.budget, self.points = V, budget, []
        self.zero = time.perf_counter()

    def note(self, factors, last=False):
        """`factors` is called only if a point is due: at least 5% later than the one before."""
        now = time.perf_counter() - self.zero
        if last or now > self.budget or not self.points or now > 1.05 * self.points[-1][0]:
            self.points.append((now, quality(self.V, *factors())))
            self.zero = time.perf_counter() - now
        if now > self.budget and not last:
            raise OutOfTime


def traced(peer, V, r, budget=np.inf):
    trace = Trace(V, budget)
    with suppress(OutOfTime):
        factors = peer(V, r, trace)
        trace.note(lambda: factors, last=True)
    return trace.points


def _after(name, listener):
    """scikit-learn has no callback, so listen in on one of its functions."""
    original = getattr(_nmf, name)

    def heard(*args, **options):
        value = original(*args, **options)
        listener(value, *args)
        return value

    return patch.object(_nmf, name, heard)


def after_cd_iterations(listener):
    halves = cycle("WH")

    def listen(violation, X, updated, other, *rest):
        if next(halves) == "H":  # which is solved transposed
            listener(other, updated.T)

    return _after("_update_coordinate_descent", listen)


def coordinate_descent(V, r, trace):
    with after_cd_iterations(lambda *factors: trace.note(lambda: factors)):
        model = NMF(r, random_state=0)
        return model.fit_transform(V), model.components_


def multiplicative(V, r, trace):
    with _after("_multiplicative_update_h", lambda H, X, W, *rest: trace.note(lambda: (W, H))):
        model = NMF(r, solver="mu", random_state=0)
        return model.fit_transform(V), model.components_


def best_w(V, H):
    """The online methods keep no W, so they are given a nearly exact one, free of charge."""
    H = np.asarray(H, np.float32)
    W, order = np.zeros((V.shape[0], len(H)), np.float32), np.arange(len(H))
    A, G = np.ascontiguousarray(V @ H.T), H @ H.T
    for _ in range(6):
        _nmf._update_cdnmf_fast(W, G, A, order)
    return W, H


def mini_batch(V, r, trace):
    model, seen = MiniBatchNMF(r, random_state=0), [0]

    def listen(H, batch, *rest):
        seen[0] += batch.shape[0]
        if seen[0] >= V.shape[0] / 2:
            seen[0] = 0
            trace.note(lambda: best_w(V, H))

    with _after("_multiplicative_update_h", listen):
        return model.fit_transform(V), model.components_


def gensim_nmf(V, r, trace):
    from gensim.models.nmf import Nmf

    model = Nmf(num_topics=r, id2word=dict.fromkeys(range(V.shape[1]), ""), random_state=0)
    while True:  # its default is one pass; more can only help it
        model.update(sp.csc_matrix(V.T))
        trace.note(lambda: best_w(V, model.get_topics()))


def dask_step(V, W, H):
    """Multiplicative updates, with the two products left to `dask.array`."""
    W = W * (V @ H.T).compute() / (W @ (H @ H.T) + 1e-12)
    rows = da.from_array(W, (V.chunks[0], -1), name=False)
    return W, H * (rows.T @ V).compute() / (W.T @ W @ H + 1e-12)


def dask_step_by_blocks(V, W, H):
    """The same for SciPy blocks, which `@` cannot take. `sparse` blocks can, far more slowly."""
    A = V.map_blocks(
        _times, dask.delayed(H.T.copy(), pure=False), chunks=(V.chunks[0], len(H)), meta=W[:0]
    )
    W = W * A.compute() / (W @ (H @ H.T) + 1e-12)
    rows = da.from_array(W, (V.chunks[0], -1), name=False)
    chunks = ((1,) * V.numblocks[0], V.shape[1], len(H))
    parts = da.map_blocks(_transposed_times, V, rows, new_axis=2, chunks=chunks, meta=W[None, :0])
    return W, H * parts.sum(axis=0).compute().T / (W.T @ W @ H + 1e-12)


def _times(block, Y):
    return block @ Y


def _transposed_times(block, X):
    return (block.T @ X)[None]


def random_start(shape, r, mean):
    rng, scale = np.random.default_rng(0), np.float32(2 * np.sqrt(mean / r))
    return tuple(scale * rng.random(each, np.float32) for each in ((shape[0], r), (r, shape[1])))


def dask_updates(V, r, trace):
    blocks = da.from_array(V, (25_000, -1), asarray=False, name=False).persist()
    factors = random_start(V.shape, r, V.mean())
    while True:
        factors = dask_step_by_blocks(blocks, *factors)
        trace.note(lambda factors=factors: factors)


RCPPML = """
library(Matrix); folder <- commandArgs(TRUE)[1]; size <- as.integer(commandArgs(TRUE)[2:5])
part <- function(name, kind, count) readBin(file.path(folder, name), kind, count)
A <- new("dgCMatrix", i = part("i", "integer", size[3]), p = part("p", "integer", size[1] + 1),
         x = part("x", "double", size[3]), Dim = size[2:1])
seconds <- system.time(model <- RcppML::nmf(A, size[4], seed = 1, verbose = FALSE))[[3]]
writeBin(c(seconds, model$h * model$d, model$w), file.path(folder, "result"))
"""


def rcppml(V, r):
    """Seconds and quality with its defaults, in R (Debian's r-cran-rcppml). It is given Vᵀ."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array, dtype in zip("ipx", (V.indices, V.indptr, V.data), "iid", strict=True):
            array.astype(dtype).tofile(Path(folder, name))
        Path(folder, "fit.R").write_text(RCPPML)
        sizes = map(str, (*V.shape, V.nnz, r))
        subprocess.run(["Rscript", Path(folder, "fit.R"), folder, *sizes], check=True)
        seconds, W, H = np.split(np.fromfile(Path(folder, "result")), [1, 1 + V.shape[0] * r])
    return float(seconds[0]), quality(V, W.reshape(-1, r), H.reshape(r, -1))


OTHERS = {
    "scikit-learn mu": multiplicative,
    "MiniBatchNMF": mini_batch,
    "gensim Nmf": gensim_nmf,
    "dask.array mu": dask_updates,
}
