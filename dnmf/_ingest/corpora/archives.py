"""The files in a zip or tar archive, which is read as a folder is."""

import os
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from dnmf._ingest.files import File
from dnmf._ingest.listing import Listed, is_hidden
from dnmf._ingest.table_formats import refuse_stale_files

_MARK_AT = 257  # in the header of a tar's entry
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}


@contextmanager
def open_archive(file: File, kind: str) -> Iterator[list[Listed]]:
    """Give the archive's files, by name. They can be read as long as this context lasts.

    A compressed tar archive is first decompressed to a temporary file.
    """
    with file.seekable(is_archive=True) as stream:
        with file.reporting():
            entries = _of_zip(file, stream) if kind == "zip" else _of_tar(file, stream)
        if _OFFICE_MEMBERS & entries.keys():
            raise file.error(
                None, "an office file or a workbook. Save it as CSV, or extract its text first."
            )
        files = {
            name: replace(file.child(name), opener=opener)
            for name, (_, opener) in sorted(entries.items())
        }
        shown = {
            name: x for name, x in files.items() if not is_hidden(name) and "__MACOSX" not in name
        }
        refuse_stale_files(shown, archive=files)
        yield [Listed(member, name, entries[name][0]) for name, member in shown.items()]


def _of_zip(file: File, stream: Any) -> dict[str, tuple[int, Callable[[], Any]]]:
    archive = file.as_zip(stream)
    return {
        entry.filename.removeprefix("./"): (entry.file_size, partial(archive.open, entry))
        for entry in archive.infolist()
        if not entry.is_dir()
    }


def _of_tar(file: File, stream: Any) -> dict[str, tuple[int, Callable[[], Any]]]:
    entries: dict[str, tuple[int, Callable[[], Any]]] = {}
    try:
        while True:
            archive = tarfile.TarFile(fileobj=stream)
            entries |= {
                entry.name.removeprefix("./"): (entry.size, partial(archive.extractfile, entry))
                for entry in archive
                if entry.isfile() or entry.islnk()
            }
            if not _seek_next_archive(stream, archive.offset):
                return entries
    except tarfile.TarError as error:
        problem = f"the archive is truncated or damaged ({error}). Copy it again."
        raise file.error(None, problem) from None


def _seek_next_archive(stream: Any, end: int) -> bool:
    """Check the end of a tar archive, and tell whether another was appended to it, as by `cat`.

    Python takes a header that is cut or damaged for the end, which is truly a block of zeros.
    """
    stream.seek(end)
    if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise tarfile.ReadError(f"no header and no end at byte {end:,}")
    while block := stream.read(tarfile.BLOCKSIZE):
        if block.startswith(b"ustar", _MARK_AT):
            stream.seek(-len(block), os.SEEK_CUR)
            return True
    return False
