"""Which format a file has, going by its name or its first bytes."""

import codecs
import re
from pathlib import Path

from dnmf._store.paths import is_url, local_path

MATRIX_FORMATS = ("mtx", "10x", "h5", "mat", "uci", "svmlight", "npy", "npz", "table", "triples")
TEXT_FORMATS = (
    "files",
    "lines",
    "jsonl",
    "json",
    "csv",
    "parquet",
    "arrow",
    "wet",
    "wikiextractor",
    "html",
    "eml",
    "mbox",
)
ONE_DOCUMENT_EACH = ("files", "html", "eml")

BY_CONTENT = "by content"

_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|zip|tgz)$")
_MATRIX_SUFFIXES = {
    "mtx": "mtx",
    "mm": "mtx",
    **dict.fromkeys(["h5", "h5ad", "hdf5", "hdf", "he5", "hspy", "nxs", "nc", "nc4"], "h5"),
    "mat": "mat",
    "txt": BY_CONTENT,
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
_MARKS = [
    (b"%%MatrixMarket", "mtx"),
    (b"%MatrixMarket", "mtx"),
    (b"\x89HDF", "h5"),
    (b"MATLAB ", "mat"),
    (b"\x93NUMPY", "npy"),
]
_SVMLIGHT = re.compile(rb"(#.*\n)*[-+\d.,]+ +(qid:\d+ +)?\d+:[\d.eE+-]+ +\d+:")
_TEXT_SUFFIXES = {
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "json",
    "arrow": "arrow",
    "feather": "arrow",
    "wet": "wet",
    "csv": "csv",
    "tsv": "csv",
    "tab": "csv",
    "parquet": "parquet",
    "pq": "parquet",
}
_MARKED_UP_SUFFIXES = {
    **dict.fromkeys(["html", "htm", "xhtml", "shtml"], "html"),
    **dict.fromkeys(["eml", "mht", "mhtml"], "eml"),
    **dict.fromkeys(["mbox", "mbx"], "mbox"),
}


def plain_name(path: str) -> str:
    """A file's own name, in lower case and without the suffix of its compression."""
    name = (path.partition("?")[0] if is_url(path) else path).rstrip("/").rpartition("/")[2]
    return _COMPRESSED.sub("", name.lower())


def is_named_compressed(path: str) -> bool:
    return bool(_COMPRESSED.search(path.lower()))


def suffix(path: str) -> str:
    return plain_name(path).rpartition(".")[2] if "." in plain_name(path) else ""


def matrix_format(path: str) -> str | None:
    """The format by a path's name, or None for what may be a Zarr store.

    "tabular" is a table or triples.
    """
    if not is_url(path) and local_path(path).is_dir():
        return _folder_format(local_path(path))
    if plain_name(path).startswith("docword"):
        return "uci"
    is_file = not is_url(path) and local_path(path).is_file() and not path.lower().endswith(".zip")
    return _MATRIX_SUFFIXES.get(suffix(path), BY_CONTENT if is_file else None)


def _folder_format(folder: Path) -> str | None:
    if any(folder.glob("*matrix*.mtx*")):
        return "10x"
    if suffix(str(folder)) in ("parquet", "pq"):
        return "tabular"
    if any((folder / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        return None
    has_parts = any(folder.glob("*.parquet")) or any(folder.glob("*=*/**/*.parquet"))
    return "tabular" if has_parts else None


def format_by_content(head: bytes) -> str:
    for mark, kind in _MARKS:
        if head.lstrip(codecs.BOM_UTF8 + b" \r\n").lower().startswith(mark.lower()):
            return kind
    return "svmlight" if _SVMLIGHT.match(head) else "tabular"


def is_matrix_file(path: str) -> bool:
    return matrix_format(path) is not None


def text_format(path: str) -> str | None:
    return _TEXT_SUFFIXES.get(suffix(path))


def marked_up_format(path: str) -> str | None:
    """The format of a page or of mail, by its name."""
    return _MARKED_UP_SUFFIXES.get(suffix(path))
