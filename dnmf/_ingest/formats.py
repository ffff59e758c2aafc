"""Which format a path has, going by its name."""

import re

from dnmf._store.paths import is_url, local_path

MATRIX_FORMATS = ("mtx", "10x", "h5", "uci", "svmlight", "npy", "npz", "table", "triples")
TEXT_FORMATS = ("files", "lines", "jsonl", "csv", "parquet")

_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
_MATRIX_SUFFIXES = {
    "mtx": "mtx",
    "mm": "mtx",
    "h5": "h5",
    "h5ad": "h5",
    "hdf5": "h5",
    "npy": "npy",
    "npz": "npz",
    "svm": "svmlight",
    "svmlight": "svmlight",
    "libsvm": "svmlight",
    "csv": "tabular",
    "tsv": "tabular",
    "tab": "tabular",
    "parquet": "tabular",
    "pq": "tabular",
}
_TEXT_SUFFIXES = {
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "jsonl",
    "csv": "csv",
    "tsv": "csv",
    "tab": "csv",
    "parquet": "parquet",
    "pq": "parquet",
}


def _name(path: str) -> str:
    name = (path.partition("?")[0] if is_url(path) else path).rstrip("/").rpartition("/")[2]
    return _COMPRESSED.sub("", name.lower())


def suffix(path: str) -> str:
    return _name(path).rpartition(".")[2] if "." in _name(path) else ""


def matrix_format(path: str) -> str | None:
    """None for what may be a Zarr store. "tabular" is a table or triples."""
    if not is_url(path) and local_path(path).is_dir():
        is_10x = any(local_path(path).glob("*matrix.mtx*"))
        return "10x" if is_10x else "tabular" if suffix(path) in ("parquet", "pq") else None
    return "uci" if _name(path).startswith("docword") else _MATRIX_SUFFIXES.get(suffix(path))


def is_matrix_file(path: str) -> bool:
    return matrix_format(path) is not None


def text_format(path: str) -> str | None:
    return _TEXT_SUFFIXES.get(suffix(path))
