"""Corpora of real text as JSON Lines, and the same in other formats.

KERNEL has no repeats. The others draw passages at random from a smaller source, so their
vocabularies stop growing sooner than those of real corpora of their size.
"""

import gzip
import json
import re
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet

from benchmarks import datasets

FORTUNES = Path("/usr/share/games/fortunes")  # from Debian's fortunes-ru and fortunes-zh
PASSAGES_IN_A_DOCUMENT = 8


def fortunes(*patterns):
    paths = sorted(path for pattern in patterns for path in FORTUNES.glob(pattern))
    if not paths:
        raise SystemExit("Text is missing: apt-get install fortunes-ru fortunes-zh")
    text = "\n%\n".join(path.read_text(errors="replace") for path in paths)
    return re.sub(r"\x1b\[[0-9;]*m", "", text).split("\n%\n")


PASSAGES = {
    "prose": datasets.gcide_entries,
    "russian": lambda: fortunes("ru/*.u8"),
    "chinese": lambda: fortunes("chinese", "tang300", "song100"),
}


def drawn(passages):
    passages = [" ".join(passage.split()) for passage in passages]
    rng = np.random.default_rng(0)
    for _ in count():
        for picks in rng.integers(len(passages), size=(500, PASSAGES_IN_A_DOCUMENT)).tolist():
            yield " ".join(passages[k] for k in picks)


def json_lines(name, nbytes, work):
    """The first `nbytes` of a corpus."""
    path = work / f"{name}-{nbytes}.jsonl"
    if not path.exists():
        texts = datasets.kernel_documents() if name == "kernel" else drawn(PASSAGES[name]())
        size = 0
        with path.open("wb") as file:
            for number, text in enumerate(texts):
                record = json.dumps({"id": f"d{number}", "text": text}, ensure_ascii=False)
                size += file.write(record.encode() + b"\n")
                if size >= nbytes:
                    break
    return path


def as_parquet(source):
    path = source.with_suffix(".parquet")
    if not path.exists():
        options = pyarrow.json.ReadOptions(block_size=1 << 24)
        table = pyarrow.json.read_json(source, read_options=options)
        pyarrow.parquet.write_table(table, path, row_group_size=10_000)
    return path


def compressed(source, suffix):
    path = Path(f"{source}.{suffix}")
    if not path.exists():
        is_gzip = suffix == "gz"
        out = gzip.open(path, "wb", 3) if is_gzip else pa.CompressedOutputStream(path, "zstd")  # noqa: SIM115
        with out, source.open("rb") as file:
            shutil.copyfileobj(file, out, 1 << 20)
    return path
