"""One iteration against its parts: products, reading, and workers."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import dask.array as da
import numpy as np
import scipy.sparse as sp
import sparse
import zarr

import dnmf
from benchmarks import datasets
from benchmarks.harness import iteration_time, median_time, table, timed, workers
from benchmarks.speed import peers
from dnmf._matrix.base import BlockLimits
from dnmf._matrix.in_memory import SparseInMemory

RANK = 50


def iteration(V, iterations=6, **options):
    return iteration_time(dnmf.fit(V, RANK, init="random", tol=0, max_iter=iterations, **options))


def products(arguments):
    def rows(name):
        V = datasets.load(name, None, arguments.work)
        matrix = SparseInMemory.of(V)
        spans = list(pairwise(matrix.cut(BlockLimits(8192, 32 << 20, tasks=1), 4)))
        streamed = list(matrix.blocks(spans, V.dtype, 0))
        kept = [block.for_reuse() for block in streamed]
        W, H = peers.random_start(V.shape, RANK, 1)
        Y = np.ascontiguousarray(H.T)
        A, B = np.empty_like(W), np.empty_like(Y)

        def forward(blocks):
            for (first, stop), block in zip(spans, blocks, strict=True):
                block.times(Y, A[first:stop])

        def backward(blocks):
            B.fill(0)
            for (first, stop), block in zip(spans, blocks, strict=True):
                block.add_transposed_times(W[first:stop], B)

        cases = {"VHᵀ": (forward, lambda: V @ Y), "VᵀW": (backward, lambda: V.T @ W)}
        for product, (ours, scipys) in cases.items():
            theirs = median_time(scipys, 11)
            times = [median_time(partial(ours, blocks), 11) for blocks in (kept, streamed)]
            cells = (f"{1000 * each:.0f} ({theirs / each:.1f}×)" for each in times)
            yield f"{name}, {product}", round(1000 * theirs), *cells

    header = ["", "SciPy", "dnmf, blocks kept in memory", "dnmf, streamed blocks"]
    table("Sparse products on one core, in ms", header, [*rows("gcide"), *rows("synthetic")])


def dense_iteration(arguments):
    def rows():
        for shape in ((40_000, 2000), (10_000, 10_000), (400_000, 200)):
            V = np.random.default_rng(0).random(shape, np.float32)
            W, H = peers.random_start(shape, RANK, 1)
            bare = min(
                median_time(lambda V=V, W=W, H=H: (V @ H.T, W.T @ V)),
                median_time(lambda V=V, W=W, H=H: (V @ H.T, V.T @ W)),
            )
            ours = iteration(V, 12)
            yield f"{shape[0]:,} × {shape[1]:,}", ours, bare, ours / bare

    table("Dense V in memory, in seconds", ["", "iteration", "two BLAS products", "ratio"], rows())


def read_rows(X, first, stop):
    if isinstance(X, zarr.Array):
        return X[first:stop]
    ends = X["indptr"][first : stop + 1]
    parts = X["data"][ends[0] : ends[-1]], X["indices"][ends[0] : ends[-1]], ends - ends[0]
    return sp.csr_matrix(parts, (stop - first, X.attrs["shape"][1]))


def streamed_row(name, path, step, limit):
    X = zarr.open(path)["X"]
    shape = X.shape if name == "dense" else tuple(X.attrs["shape"])
    edges = [*range(0, shape[0], step), shape[0]]
    with ThreadPoolExecutor(2) as pool:
        spans = list(pairwise(edges))
        read = median_time(lambda: list(pool.map(lambda s: read_rows(X, *s).shape, spans)), 3)
    compute = iteration(read_rows(X, 0, shape[0]), 5)
    ours = iteration(path, 5, memory_limit=limit)

    W, H = peers.random_start(shape, RANK, 1)
    if name == "dense":
        V = da.from_zarr(X, chunks=(step, -1))
        plain = by_hand = median_time(lambda: peers.dask_step(V, W, H), 2)
    else:
        V = da.map_blocks(
            lambda block_id=None: read_rows(X, *spans[block_id[0]]),
            chunks=(tuple(np.diff(edges)), shape[1]), meta=sp.csr_matrix((0, 0), dtype=np.float32),
        )  # fmt: skip
        by_hand = median_time(lambda: peers.dask_step_by_blocks(V, W, H), 2)
        V = V.map_blocks(sparse.COO.from_scipy_sparse, meta=sparse.zeros((0, 0), np.float32))
        peers.dask_step(V[:step], W[:step], H)  # compiles
        plain = timed(lambda: peers.dask_step(V, W, H))[0]
    label = f"{name}, {shape[0]:,} × {shape[1]:,}"
    theirs = (f"{each:.3g} ({each / ours:.1f}×)" for each in (plain, by_hand))
    return label, ours, read, compute, ours / (read + compute), *theirs


def streamed(arguments):
    dense = datasets.large_dense(250_000, arguments.work)
    rows = [
        streamed_row("dense", dense, 8 * zarr.open(dense)["X"].chunks[0], "700MB"),
        streamed_row("sparse", datasets.large_sparse(1_000_000, arguments.work), 50_000, "1400MB"),
    ]
    header = ["", "iteration", "reading", "computing", "over their sum", "plain dask.array"]
    header += ["tuned by hand"]
    table("V streamed, in seconds", header, rows)


def on_workers(arguments):
    path, times = datasets.large_sparse(1_000_000, arguments.work), {}
    for count in (1, 2):
        with workers(count) as client:
            for placement in ("workers", "client"):
                times[placement, count] = iteration(path, 5, client=client, inner_solves=placement)
    threads = iteration(path, 5)
    rows = [
        (where, times[where, 1], two, f"{times[where, 1] / two:.2f}×", threads, two / threads)
        for where in ("workers", "client")
        for two in [times[where, 2]]
    ]
    header = ["inner solves", "one worker", "two", "faster", "two threads", "two workers over that"]
    table("Seconds for an iteration on 1,000,000 sparse rows", header, rows)
