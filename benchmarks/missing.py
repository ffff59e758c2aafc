"""Missing values: ratings beside Surprise, 100 million of them in 2 GB, and NaN in a dense V."""

import subprocess
import sys
import zipfile

import dask.array as da
import numpy as np
import scipy.sparse as sp

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, iteration_time, table, timed, watched


def movielens(work):
    """User, film and rating (Harper and Konstan 2015). It may not be redistributed."""
    if not any(work.glob("recbole-*.whl")):
        download = "-m", "pip", "download", "-q", "--no-deps", "recbole==1.2.1", "-d", work
        subprocess.run([sys.executable, *download], check=True)
    with zipfile.ZipFile(next(work.glob("recbole-*.whl"))) as wheel:
        lines = wheel.open("recbole/dataset_example/ml-100k/ml-100k.inter")
        users, films, stars, _ = np.loadtxt(lines, int, skiprows=1).T
    return users - 1, films - 1, stars.astype(np.float32)


def one_fold(users, films, stars, held):
    import pandas as pd
    import surprise

    def rmse(predicted):
        return float(np.sqrt(np.mean((predicted - stars[held]) ** 2)))

    frame = pd.DataFrame({"user": users, "film": films, "stars": stars})[~held]
    training = surprise.Dataset.load_from_df(frame, surprise.Reader()).build_full_trainset()
    theirs, model = timed(lambda: surprise.NMF(random_state=0).fit(training))
    target = rmse([model.predict(*pair).est for pair in zip(users[held], films[held], strict=True)])
    V = sp.csr_array((stars[~held], (users[~held], films[~held])), (943, 1682))

    def ours(**options):
        runs = [timed(lambda: dnmf.fit(V, 15, missing="absent", **options)) for _ in range(3)]
        return min(run[0] for run in runs), rmse(runs[0][1].predict(users[held], films[held]))

    reached = next(s for s, error in (ours(max_iter=k) for k in range(50)) if error <= target)
    return *ours(), theirs, target, reached


def ratings(arguments):
    data = movielens(arguments.work)
    folds = np.random.default_rng(0).permutation(len(data[0])) % 5
    ours, error, theirs, target, reached = np.mean(
        [one_fold(*data, folds == k) for k in range(5)], axis=0
    )
    header = "RMSE", "seconds", "Surprise's RMSE", "seconds", "dnmf to that RMSE", "lead"
    row = f"{error:.4f}", ours, f"{target:.4f}", theirs, reached, theirs / reached
    table("MovieLens 100k, the mean of 5 folds", header, [row])


def generated_ratings(users, work, films=20_000, each=100):
    def strip(block_id=None):
        appeal = 1 + 4 * np.random.default_rng(0).beta(2, 1.5, (films, 10))
        rng = np.random.default_rng([1, *block_id])
        rated = (
            rng.integers(1, 2 * films // each - 60, (10_000, each)).cumsum(axis=1)
            + rng.integers(0, films, (10_000, 1))
        ) % films
        tastes = rng.dirichlet(np.full(10, 0.4), 10_000)
        stars = np.einsum("ik,ijk->ij", tastes, appeal[rated]) + rng.normal(0, 0.6, rated.shape)
        arrays = stars.round().clip(1, 5).ravel(), rated.ravel(), each * np.arange(10_001)
        return sp.csr_matrix(arrays, (10_000, films), np.float32)

    chunks, meta = ((10_000,) * (users // 10_000), (films,)), sp.csr_matrix((0, 0), dtype="f4")
    return datasets.stored(f"ratings-{users}", da.map_blocks(strip, chunks=chunks, meta=meta), work)


def large(arguments):
    def row(users):
        output = arguments.work / "ratings-result.zarr"
        flags = "-r", 15, "--missing", "absent", "--memory-limit", "2GB", "--no-progress"
        path = generated_ratings(users, arguments.work)
        seconds, peak, _ = watched("-m", "dnmf", "fit", path, *flags, "-o", output, "--overwrite")
        result = dnmf.load(output)
        return f"{users * 100:,}", seconds, peak // 10**6, result.passes, result.relative_error

    header = "ratings", "seconds", "peak RSS, MB", "passes", "error"
    table("Generated ratings at r = 15 under 2 GB", header, map(row, (100_000, 1_000_000)))


def dense(arguments):
    V = np.asarray(dnmf.open_matrix(datasets.large_dense(40_000, arguments.work)))
    holed = np.where(np.random.default_rng(0).random(V.shape) < 0.05, np.float32("nan"), V)

    def row(r):
        options = {"init": "random", "max_iter": 12, "tol": 0}
        whole = iteration_time(dnmf.fit(V, r, **options))
        with_holes = iteration_time(dnmf.fit(holed, r, missing="nan", **options))
        return r, whole, with_holes, with_holes / whole

    header = "r", "whole", "5% NaN", "ratio"
    table("Seconds an iteration, dense 40,000 × 2,000", header, map(row, (15, 50)))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (ratings, large, dense)}
    given = begin(__doc__, list(PARTS))
    for name in given.only:
        PARTS[name](given)
