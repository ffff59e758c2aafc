"""Consensus beside cNMF, its agreement across seeds on KERNEL, and how often select_rank errs."""

import contextlib
import io
import shutil

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table, timed

STARTS = 100


def matched(H, other):
    """For each row of H, the cosine with its partner."""
    H, other = (X / np.linalg.norm(X, axis=1, keepdims=True) for X in (H, other))
    cosines = H @ other.T
    return cosines[linear_sum_assignment(cosines, maximize=True)]


def by_cnmf(counts, r, work, starts=STARTS):
    """Its seconds to prepare and to fit, its matrix, its components, and how often each came."""
    import anndata
    import cnmf
    import joblib
    import pandas as pd

    shutil.rmtree(work / "cnmf", ignore_errors=True)
    anndata.AnnData(counts).write_h5ad(path := work / "counts.h5ad")
    model = cnmf.cNMF(output_dir=str(work), name="cnmf")
    preparing, _ = timed(lambda: model.prepare(str(path), components=[r], n_iter=starts, seed=0))

    def run():  # on all cores, as its manual advises
        cores = joblib.cpu_count()
        joblib.Parallel(cores)(joblib.delayed(factorize)(model, k, cores) for k in range(cores))
        model.combine()
        model.consensus(r, density_threshold=0.5, show_clustering=False)

    seconds, _ = timed(run)
    H = pd.read_csv(model.paths["consensus_spectra__txt"] % (r, "0_5"), sep="\t", index_col=0)
    H, found = H.to_numpy(), np.load(model.paths["merged_spectra"] % r, allow_pickle=True)["data"]
    shares = np.mean([matched(H, each) > 0.95 for each in found.reshape(starts, r, -1)], axis=0)
    return preparing, seconds, anndata.read_h5ad(model.paths["normalized_counts"]).X, H, shares


def factorize(model, worker, workers):
    with contextlib.redirect_stdout(io.StringIO()):
        model.factorize(worker_i=worker, total_workers=workers)


def cnmf(arguments):
    counts = sp.load_npz(arguments.data / "counts/pbmc_facs.npz").astype(np.float32)

    def row(r):
        with contextlib.redirect_stdout(io.StringIO()):
            _, theirs, V, H, shares = by_cnmf(counts, r, arguments.work)
        dnmf.consensus(V, r, n_init=10)  # compiles
        ours, result = timed(lambda: dnmf.consensus(V, r, n_init=STARTS))
        cosines = matched(H, result.H)[shares >= 0.8]
        return r, ours, theirs, theirs / ours, len(cosines), f"{cosines.min():.4f}"

    header = "r", "seconds", "cnmf", "lead", "its stable components", "least cosine"
    table(
        f"{STARTS} starts on the matrix that cnmf prepares from pbmc_facs",
        header,
        map(row, (6, 10)),
    )


def seeds(arguments):
    path = datasets.kernel(arguments.work)

    def row(function):
        (seconds, first), (_, second) = (
            timed(lambda seed=seed: function(path, 50, seed=seed)) for seed in (0, 1)
        )
        quality = f"{1 - first.relative_error**2:.5f}"
        return function.__name__, seconds, first.passes, quality, matched(first.H, second.H).mean()

    dnmf.fit(path, 50, max_iter=1)
    header = "", "seconds", "passes", "explained", "mean matched cosine"
    table("Two seeds on KERNEL at r = 50", header, map(row, (dnmf.fit, dnmf.consensus)))


def noise(rng):
    shape = rng.integers(30, 300), rng.integers(20, 120)
    margins = np.outer(*(rng.lognormal(0, 0.5, size) for size in shape))
    kinds = (
        rng.poisson(0.3, shape),
        rng.random(shape),
        rng.poisson(2 * margins),
        rng.gamma(1, margins),
    )
    return kinds[rng.integers(4)].astype(float), None


def planted(rng):
    (n, m), r = (rng.integers(100, 300), rng.integers(60, 120)), int(rng.integers(2, 8))
    V = rng.gamma(0.5, 1, (n, r)) @ rng.gamma(0.5, 1, (r, m))
    if rng.random() < 0.5:
        return rng.poisson(3 * V).astype(float), r
    return np.maximum(V + rng.normal(0, 0.3 * V.std(), V.shape), 0), r


def ranks(arguments):
    def row(make):
        cases = [make(np.random.default_rng(seed)) for seed in range(100)]
        choices = [(dnmf.select_rank(V, range(2, 10)), r) for V, r in cases]
        right = [each for each, r in choices if each.best == r]
        clear = sum(each.clear for each, _ in choices)
        return make.__name__, clear, len(right), sum(each.clear for each in right)

    header = "matrices", "clear", "right", "both"
    table("select_rank over ranks 2 to 9, on 100 matrices", header, map(row, (noise, planted)))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (cnmf, seeds, ranks)}
    given = begin(__doc__, list(PARTS))
    for name in given.only:
        PARTS[name](given)
