"""The files in a zip or tar archive, which is read as a folder is."""

import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from dnmf._ingest.files import File
from dnmf._ingest.listing import Listed, is_hidden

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
        yield [
            Listed(replace(file.child(name), opener=opener), name, size)
            for name, (size, opener) in sorted(entries.items())
            if not is_hidden(name) and "__MACOSX" not in name
        ]


def _of_zip(file: File, stream: Any) -> dict[str, tuple[int, Callable[[], Any]]]:
    archive = zipfile.ZipFile(stream)
    if any(entry.flag_bits & 1 for entry in archive.infolist()):
        raise file.error(None, "the archive is encrypted. Unpack it first.")
    return {
        entry.filename.removeprefix("./"): (entry.file_size, partial(archive.open, entry))
        for entry in archive.infolist()
        if not entry.is_dir()
    }


def _of_tar(file: File, stream: Any) -> dict[str, tuple[int, Callable[[], Any]]]:
    try:
        archive = tarfile.TarFile(fileobj=stream)
        return {
            entry.name.removeprefix("./"): (entry.size, partial(archive.extractfile, entry))
            for entry in archive
            if entry.isfile() or entry.islnk()
        }
    except tarfile.TarError as error:
        problem = f"the archive is truncated or damaged ({error}). Copy it again."
        raise file.error(None, problem) from None
