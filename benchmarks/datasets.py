"""The matrices that the benchmarks run on. Built ones are kept in a work folder."""

import gzip
import re
import tarfile
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.sparse as sp
import zarr

import dnmf

GCIDE = Path("/usr/share/dictd/gcide.dict.dz")  # from Debian's dict-gcide
LINUX = Path("/usr/src/linux-source-6.1.tar.xz")  # from Debian's linux-source-6.1
KERNEL_TERMS = {
    "token_pattern": "[A-Za-z]{3,20}",
    "min_df": 20,
    "max_df": 0.2,
    "max_features": 50_000,
}
PAPER_RANKS = {"classic": 20, "la1": 20, "ohscal": 20, "cbcl": 49, "orl": 30}


def gcide_entries():
    if not GCIDE.exists():
        raise SystemExit("GCIDE is missing: apt-get install dict-gcide")
    return re.split(r"\n\n(?=\S)", gzip.decompress(GCIDE.read_bytes()).decode("latin-1"))


def gcide():
    from sklearn.feature_extraction.text import TfidfVectorizer

    vectorizer = TfidfVectorizer(min_df=3, max_df=0.2, stop_words="english", dtype=np.float32)
    return vectorizer.fit_transform(gcide_entries())


def kernel_documents():
    """40 lines of one file each, in the archive's order, which is by subject."""
    if not LINUX.exists():
        raise SystemExit("The Linux source is missing: apt-get install linux-source-6.1")
    with tarfile.open(LINUX, "r|xz") as archive:
        for member in archive:
            if member.isfile() and b"\0" not in (data := archive.extractfile(member).read()):
                lines = data.decode("latin-1").splitlines()
                yield from ("\n".join(lines[i : i + 40]) for i in range(0, len(lines), 40))


def kernel(work, weighting="tfidf"):
    """The path of KERNEL's store."""
    path = work / f"kernel-{weighting}.zarr"
    if not path.exists():
        dnmf.vectorize(
            kernel_documents(), path, weighting=weighting, progress=False, **KERNEL_TERMS
        )
    return path


def kernel_with_bigrams(work, terms):
    """The path of a store of KERNEL's most frequent words and pairs of words."""
    path = work / f"kernel-bigrams-{terms}.zarr"
    if not path.exists():
        options = KERNEL_TERMS | {"min_df": 3, "max_features": terms, "ngram_range": (1, 2)}
        dnmf.vectorize(kernel_documents(), path, weighting="tfidf", progress=False, **options)
    return path


def read_sparse(path):
    X = zarr.open_group(path, mode="r")["X"]
    return sp.csr_matrix((X["data"][:], X["indices"][:], X["indptr"][:]), X.attrs["shape"])


def topic_corpus(documents=160_000, terms=50_000, topics=80, length=140, seed=0):
    """TF-IDF of documents that mix three Zipf-like topics with a common background."""
    from sklearn.feature_extraction.text import TfidfTransformer

    rng = np.random.default_rng(seed)
    zipf = np.cumsum(1 / (np.arange(terms) + 10.0))
    # Row 0 is the background; a topic moves some of its words far up the ranking.
    spread = rng.lognormal(0, 2.5, (topics + 1, terms))
    spread[0] = 1
    word_at_rank = rng.permutation(terms)[np.argsort((np.arange(terms) + 10) * spread, axis=1)]
    popularity = 1 / (np.arange(topics) + 5.0)
    parts = []
    for first in range(0, documents, 20_000):
        count = min(20_000, documents - first)
        lengths = rng.lognormal(np.log(length) - 0.18, 0.6, count).astype(int) + 1
        mixture = np.zeros((count, 4), int)
        mixture[:, 1:] = 1 + rng.choice(topics, (count, 3), p=popularity / popularity.sum())
        document = np.repeat(np.arange(count), lengths)
        topic = mixture[document, rng.choice(4, document.size, p=[0.3, 0.4, 0.2, 0.1])]
        word = word_at_rank[topic, np.searchsorted(zipf, rng.random(topic.size) * zipf[-1])]
        ones = np.ones(word.size, np.float32)
        parts.append(sp.csr_matrix((ones, (document, word)), shape=(count, terms)))
    return TfidfTransformer().fit_transform(sp.vstack(parts)).astype(np.float32)


def load(name, data, work):
    """A float32 matrix by name. `data` holds text/*.npz and images/*.npz."""
    if name in ("cbcl", "orl"):
        return np.ascontiguousarray(np.load(data / "images" / f"{name}.npz")["V"], np.float32)
    if name in PAPER_RANKS:
        return sp.load_npz(data / "text" / f"{name}.npz").tocsr().astype(np.float32)
    if name == "kernel":
        return read_sparse(kernel(work))
    kept = work / f"{name}.npz"
    if not kept.exists():
        V = {"gcide": gcide, "synthetic": topic_corpus}[name]()
        V.sort_indices()
        work.mkdir(parents=True, exist_ok=True)
        sp.save_npz(kept, V, compressed=False)
    return sp.load_npz(kept)


def stored(name, V, work):
    """V in a Zarr store, as `dnmf convert` writes it."""
    path = work / f"{name}.zarr"
    return path if path.exists() else dnmf.convert(V, path, progress=False)


def large_dense(rows, work, columns=2000):
    """Noisy rank 60, in float32, built a strip at a time."""

    def strip(block_id=None):
        H, rng = np.random.default_rng(0).random((60, columns)), np.random.default_rng(block_id)
        W = rng.random((2000, 60), np.float32) ** 4
        return W @ (H**4).astype(np.float32) + rng.random((2000, columns), np.float32)

    chunks = ((2000,) * (rows // 2000), (columns,))
    V = da.map_blocks(strip, chunks=chunks, meta=np.empty((0, 0), np.float32))
    return stored(f"dense-{rows}x{columns}", V, work)


def large_sparse(rows, work):
    """The synthetic corpus, repeated down to this many rows."""
    V, meta = load("synthetic", None, work), sp.csr_matrix((0, 0), dtype=np.float32)

    def strip(block_id=None):
        first = block_id[0] * 10_000 % V.shape[0]
        return V[first : first + 10_000]

    chunks = ((10_000,) * (rows // 10_000), (V.shape[1],))
    return stored(f"sparse-{rows}", da.map_blocks(strip, chunks=chunks, meta=meta), work)
