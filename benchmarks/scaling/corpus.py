"""KERNEL's text as shards of JSON Lines, with an id, a date and a category for each document."""

import gzip
import json
import tarfile
from datetime import date, timedelta
from itertools import count, islice

from benchmarks.datasets import LINUX

SHARDS = 64
SHORT = 250  # characters
LINES_OF_A_LONG_DOCUMENT = 40
_DAYS = [str(date(2016, 1, 1) + timedelta(days)) for days in range(3650)]
_ONE_IN = 7  # files are taken in turn, so that a small corpus also has all subjects


def _files(work):
    """Each text file's folder and content. The archive is slow to decompress, so a copy is kept."""
    kept = work / "kernel-files.jsonl"
    if not kept.exists():
        if not LINUX.exists():
            raise SystemExit("The Linux source is missing: apt-get install linux-source-6.1")
        draft = kept.with_suffix(".partial")
        with tarfile.open(LINUX, "r|xz") as archive, draft.open("w") as out:
            for member in archive:
                if member.isfile() and b"\0" not in (data := archive.extractfile(member).read()):
                    folder = member.name.split("/")[1]
                    print(json.dumps([folder, data.decode("latin-1")]), file=out)
        draft.rename(kept)
    for first in range(_ONE_IN):
        with kept.open() as lines:
            yield from map(json.loads, islice(lines, first, None, _ONE_IN))


def _short_documents(work):
    """The text has five million. Beyond those it is cut again, at other places."""
    for shift in count(0, SHORT // 3):
        for folder, text in _files(work):
            for first in range(shift, len(text) - SHORT, SHORT):
                yield folder, text[first : first + SHORT]


def _long_documents(work):
    for folder, text in _files(work):
        lines = text.splitlines()
        for first in range(0, len(lines), LINES_OF_A_LONG_DOCUMENT):
            yield folder, "\n".join(lines[first : first + LINES_OF_A_LONG_DOCUMENT])


def shards(work, rows, is_short=True, gzipped_share=0.0):
    """The folder of a corpus. That share of its rows is in a single gzip file."""
    name = f"{'short' if is_short else 'long'}-{rows}" + f"-gzip-{gzipped_share}" * bool(
        gzipped_share
    )
    folder = work / name
    if folder.exists():
        return folder
    draft = work / f"{name}.partial"
    draft.mkdir(exist_ok=True)
    documents = (_short_documents if is_short else _long_documents)(work)
    records = (
        json.dumps(
            {"id": f"doc-{k:09d}", "date": _DAYS[k * len(_DAYS) // rows], "category": c, "text": t}
        )
        + "\n"
        for k, (c, t) in enumerate(islice(documents, rows))
    )
    gzipped = round(gzipped_share * rows)
    for number in range(SHARDS):
        with (draft / f"part-{number:03d}.jsonl").open("w") as file:
            file.writelines(islice(records, -(-(rows - gzipped) // SHARDS)))
        if gzipped and number == SHARDS // 2:
            with gzip.open(draft / f"part-{number:03d}b.jsonl.gz", "wt", compresslevel=1) as file:
                file.writelines(islice(records, gzipped))
    return draft.rename(folder)
