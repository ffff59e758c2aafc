"""From raw text to a matrix and to topics, against scikit-learn, Polars and DuckDB. Needs Linux."""

import os
import shutil
import tempfile

import anndata
from sklearn.decomposition import NMF

import dnmf
from benchmarks.datasets import KERNEL_TERMS
from benchmarks.harness import begin, quality, table, timed, watched, workers
from benchmarks.text import corpora, peers
from dnmf._files.files import File
from dnmf._text.words import words

GB = 10**9
CORPORA = {"prose": {}, "kernel": KERNEL_TERMS}
SIZES = {"prose": GB, "kernel": 2 * GB}  # which is all of KERNEL
PEER_ITERATIONS = {"prose": 50, "kernel": 200}  # its default of 200 would take long on prose
HEADER = ["", "MB", "dnmf, s", "other, s", "ratio"]


def vectorized(path, **settings):
    """The seconds of a whole call, and its store."""
    settings = {"min_df": 5, "progress": False, **settings}
    target = path.parent / "text.zarr"
    shutil.rmtree(target, ignore_errors=True)
    return timed(lambda: dnmf.vectorize(path, target, **settings))


def row(label, path, ours, theirs):
    return label, round(path.stat().st_size / 1e6), ours, theirs, theirs / ours


def compared(label, path, peer_settings=None, **settings):
    """A row against `TfidfVectorizer`, with both matrices."""
    ours, store = vectorized(path, **settings)
    theirs, V = timed(lambda: peers.scikit_learn(path, **settings, **peer_settings or {}))
    entries = len(anndata.read_zarr(store).X.data)
    print(f"<!-- {label}: {entries:,} entries, and scikit-learn has {V.nnz:,} -->")
    return row(f"{label}, against `TfidfVectorizer`", path, ours, theirs), store, V


def matrix(work, with_fit=False):
    for name, settings in CORPORA.items():
        path = corpora.json_lines(name, SIZES[name], work)
        counted, store, V = compared(name, path, **settings)
        ours, theirs = counted[2:4]
        yield counted
        if with_fit:
            our_fit, their_fit, share = fits(store, V, PEER_ITERATIONS[name])
            label = f"{name} to 50 topics, at {share:.1%} of `NMF`'s quality"
            yield row(label, path, ours + our_fit, theirs + their_fit)
        seconds = vectorized(corpora.as_parquet(path), **settings)[0]
        yield row("as Parquet, against `TfidfVectorizer` above", path, seconds, theirs)


def fits(store, V, peer_iterations):
    """The seconds of dnmf's fit and of scikit-learn's, and the ratio of their qualities."""
    dnmf.fit(store, 50, progress=False, max_iter=1)  # compiles
    ours, result = timed(lambda: dnmf.fit(store, 50, progress=False))
    model = NMF(50, random_state=0, max_iter=peer_iterations)
    theirs, W = timed(lambda: model.fit_transform(V))
    print(f"<!-- fits: {ours:.1f} s, and {theirs:.0f} s for {model.n_iter_} iterations -->")
    return ours, theirs, (1 - result.relative_error**2) / quality(V, W, model.components_)


def whole_job(work):
    """The rows of `matrix`, and each with its fit. That takes half an hour."""
    return matrix(work, with_fit=True)


def queries(work):
    path = corpora.json_lines("prose", GB, work)
    ours = vectorized(path)[0]
    yield row("prose, against Polars", path, ours, timed(lambda: peers.polars(path))[0])
    yield row("prose, against DuckDB", path, ours, timed(lambda: peers.duckdb(path))[0])


def bigrams(work):
    yield compared("bigrams", corpora.json_lines("prose", GB, work), ngram_range=(1, 2))[0]


def scripts(work):
    yield compared("Russian", corpora.json_lines("russian", GB, work))[0]
    pairs = {"tokenizer": words, "token_pattern": None}  # its own pattern finds whole clauses
    yield compared("Chinese", corpora.json_lines("chinese", GB // 10, work), pairs)[0]


def compression(work):
    path = corpora.json_lines("prose", GB, work)
    plain = vectorized(path)[0]
    for suffix in ("zst", "gz"):
        packed = corpora.compressed(path, suffix)
        bare = timed(lambda packed=packed: sum(map(len, File(str(packed)).pieces())))[0]
        label = f"{suffix}, against the slower of the plain file and bare decompression"
        yield row(label, path, vectorized(packed)[0], max(plain, bare))


def cluster(work):
    path = corpora.json_lines("prose", GB, work)
    seconds = []
    for count in (2, 1):
        with workers(count) as client:
            vectorized(corpora.json_lines("prose", GB // 100, work), client=client)
            seconds.append(vectorized(path, client=client)[0])
    yield row("two one-thread workers, against one", path, *seconds)


def growth(work):
    seconds = []
    for nbytes in (GB // 10, GB):
        path = corpora.json_lines("kernel", nbytes, work)
        flags = (
            "--ngram-range",
            "1,2",
            "--min-df",
            "20",
            "--memory-limit",
            "1GB",
            "--overwrite",
            "--no-progress",
        )
        took, peak, _ = watched("-m", "dnmf", "vectorize", path, work / "text.zarr", *flags)
        print(f"<!-- {nbytes:,} bytes: a peak of {peak / 1e6:.0f} MB -->")
        seconds.append(took)
    yield row("a tenth of KERNEL with bigrams under 1 GB, against all", path, *seconds)


def first_call(work):
    path = corpora.json_lines("prose", GB // 1000, work)
    command = ("-m", "dnmf", "vectorize", path, work / "text.zarr", "--overwrite", "--no-progress")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        first = watched(*command)[0]
        second = watched(*command)[0]
        del os.environ["NUMBA_CACHE_DIR"]
    yield row("a later command, against the first ever", path, second, first)


if __name__ == "__main__":
    parts = (matrix, bigrams, scripts, compression, cluster, growth, first_call, queries, whole_job)
    by_name = {part.__name__: part for part in parts}
    arguments = begin(__doc__, list(by_name))
    vectorized(corpora.json_lines("prose", GB // 100, arguments.work), ngram_range=(1, 2))
    rows = (each for name in arguments.only for each in by_name[name](arguments.work))
    table("Whole calls", HEADER, rows)
