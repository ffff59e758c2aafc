"""The files in a folder or under a pattern, on a disk or in an object store.

Delta Lake, Hudi and Iceberg keep files whose rows are no longer in the table. A table that may have
such files is refused.
"""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._files.formats import suffix
from dnmf._store.crew import side_by_side
from dnmf._store.paths import is_system_file, is_url, local_path
from dnmf._store.retries import root_cause
from dnmf._types import Json

_LEVELS_ABOVE = 2  # what was listed, which may itself be a subfolder of a table
_COMMIT = re.compile(r"[0-9]{20}\.json")

_MARKS_OF_A_VERSION = (
    *("ETag", "md5Hash", "etag", "mtime", "last_modified", "blob_id", "created"),
    *("Content-MD5", "Digest", "Last-Modified", "modify", "modificationTime"),  # HTTP, FTP, HDFS
)
_FOLDER_OF_A_MAILDIR = re.compile(r"(?<![^/])\.(?=[^/.][^/]*/(cur|new)/[^/]+$)")  # as .Sent


def refuse_stale_files(files: dict[str, File], archive: dict[str, File] | None = None) -> None:
    """Raise if any of these files belongs to a table whose log would have to be followed.

    `files` has them by their names below the listed folder. A table's data may lie in any
    subfolder, so each folder on the way is looked at. An `archive` is taken to hold its tables
    whole. A Delta table that has only been appended to passes, since its files are exactly its
    rows.
    """
    tables: dict[str, list[File]] = {}
    for name, file in files.items():
        if suffix(file.path) == "parquet" and "/_delta_log/" not in file.path:
            for path in _folders_above(file.path, name.count("/") + 1 + _LEVELS_ABOVE):
                tables.setdefault(path, []).append(file)
    files_in = _files_in if archive is None else partial(_files_among, archive.values())
    folders = [(replace(parts[0], path=path).uncounted(), parts) for path, parts in tables.items()]
    each = side_by_side if archive is None else map  # an archive has one stream
    list(each(partial(_refuse_a_table, files_in), folders))


def _refuse_a_table(
    files_in: Callable[[File], dict[str, File]], candidate: tuple[File, list[File]]
) -> None:
    """Raise if this folder is a table whose files, those given among them, may be stale."""
    folder, parts = candidate
    log = files_in(folder.child("_delta_log"))
    if log and not _is_append_only(folder, log, parts):
        raise _refusal(folder, "a Delta table", "deltalake.DeltaTable(path).to_pyarrow_table()")
    if files_in(folder.child(".hoodie")):
        raise _refusal(folder, "a Hudi table", "the package hudi")
    above, _, name = folder.path.rpartition("/")
    metadata = files_in(replace(folder, path=f"{above}/metadata")) if name == "data" else {}
    if any(each.endswith(".metadata.json") for each in metadata):
        raise _refusal(folder, "part of an Iceberg table", "the package pyiceberg")


def _folders_above(path: str, levels: int) -> Iterator[str]:
    """A number of the folders above a file, and all further partitions, such as year=2020."""
    is_partition = False
    while levels > 0 or is_partition:
        path = path.rpartition("/")[0]
        if not path or path.endswith(":/"):  # there is none above a root or a bucket
            return
        levels -= 1
        is_partition = "=" in path.rpartition("/")[2]
        if not is_partition:
            yield path


def _files_in(folder: File) -> dict[str, File]:
    try:
        keys = folder.ask(lambda system, path: system.find(path, maxdepth=1))
    except InputError:  # the caller may not be allowed to list what lies above the files
        return {}
    return {name: folder.child(name) for name in sorted(key.rpartition("/")[2] for key in keys)}


def _files_among(files: Iterable[File], folder: File) -> dict[str, File]:
    paths = ((file.path.rpartition("/"), file) for file in files)
    return {name: file for (above, _, name), file in paths if above == folder.path}


def _is_append_only(folder: File, log: dict[str, File], parts: list[File]) -> bool:
    commits = [name for name in log if _COMMIT.fullmatch(name)]
    if commits != [f"{number:020}.json" for number in range(len(commits))]:
        return False  # older commits have been folded into a checkpoint
    added = set()
    for commit in commits:
        for line in log[commit].uncounted().lines():
            try:
                action = json.loads(line) if line.strip() else {}
            except ValueError:
                return False
            settings = action.get("metaData", {}).get("configuration") or {}
            renames_columns = settings.get("delta.columnMapping.mode", "none") != "none"
            addition = action.get("add", {})
            if "remove" in action or renames_columns or addition.get("deletionVector"):
                return False
            added.add(unquote(addition.get("path", "")))
    return all(part.path.removeprefix(folder.path + "/") in added for part in parts)


def _refusal(folder: File, kind: str, reader: str) -> InputError:
    return InputError(
        f"{folder} is {kind}, whose files may hold rows that were deleted or replaced. Read it "
        f"with {reader}, and pass that data, or write it to plain Parquet."
    )


@dataclass(frozen=True)
class Listed:
    """A file that was found in a folder or by a pattern."""

    file: File
    name: str  # below the folder, or below the part of the pattern that has no wildcard
    size: int
    stamp: str = ""  # which changes when the file is written again


def size_of_file(file: File) -> int | None:
    """A file's size, or 0 if its server does not tell.

    None for a folder, or if nothing is there.
    """
    found = listed_file(file)
    return None if found is None else found.size


def listed_file(file: File) -> Listed | None:
    """The file that this path names by itself, if it does."""
    about = file.ask(_about)
    if about.get("type") == "other":
        raise InputError(f"{file} is a pipe or a device. Write its content to a file first.")
    if about.get("type") != "file":
        return None
    return Listed(file, file.path, about["size"] or 0, _stamp(file, about))


def _stamp(file: File, about: Json) -> str:
    """The size, with the hash of the content where a store has one, and else with the time."""
    if about.get("islink"):
        status = os.stat(local_path(file.path))
        about = {"size": status.st_size, "mtime": status.st_mtime}
    marks = (about.get(name) for name in _MARKS_OF_A_VERSION)
    return f"{about['size']}:{next(filter(None, marks), '')}"


def has_version(stamp: str) -> bool:
    """Whether a stamp has more than the size, which says too little of a change."""
    return not stamp.endswith(":")


def is_folder(file: File) -> bool:
    return file.ask(_about).get("type") == "directory"


def _about(system: Any, path: str) -> Json:
    """What fsspec's `info` says of a path, and nothing if it is missing.

    Its `isfile` and `isdir` would answer no to a request that failed.
    """
    try:
        about = system.info(path)
    except (FileNotFoundError, NotADirectoryError) as error:
        cause = root_cause(error)
        if cause is not error and getattr(cause, "status", None) != 404:
            raise
        return {}
    # An object store may mark a folder with an empty object of the same name.
    may_be_marker = about["type"] == "file" and about["size"] == 0 and system.async_impl
    if may_be_marker and "http" not in system.protocol:
        keys = system.find(path + "/")
        return {"type": "directory"} if any(key != path for key in keys) else about
    return about


def list_files(given: File) -> list[Listed]:
    """The files in a folder or under a pattern, by name, without hidden ones and folder markers."""
    system, path = given.system()
    if is_folder(given):
        root = path.rstrip("/")
        found = given.ask(lambda system, path: system.find(root + "/", detail=True))
        if not is_url(given.path):
            found = _through_links(system, found, (os.path.realpath(root),))
    else:
        root = re.split(r"[*?[]", path)[0].rpartition("/")[0]
        found = given.ask(lambda system, path: system.glob(path, detail=True))

    def file_at(key: str) -> File:
        if not is_url(given.path):
            return replace(given, path=key)
        url = system.unstrip_protocol(key)
        if urlsplit(url).netloc != urlsplit(given.path).netloc and "::" not in given.path:
            # FTP, SFTP and Azure take their host from the URL, and list paths without it.
            below_root = path.removeprefix(root).strip("/")
            folder = given.path.rstrip("/").removesuffix(below_root).rstrip("/")
            url = f"{folder}/{key.removeprefix(root).lstrip('/')}"
        return replace(given, path=url)

    folders = {key.rpartition("/")[0] for key in found}
    listed = []
    for key, about in sorted(found.items()):
        name = key.removeprefix(root).lstrip("/")
        is_marker = not name or key.endswith(("/", "_$folder$")) or key in folders
        is_file = about["type"] == "file" or (not is_url(given.path) and system.isfile(key))
        if is_file and not is_marker and not is_hidden(name):
            file = file_at(key)
            listed.append(Listed(file, name, about["size"] or 0, _stamp(file, about)))
    refuse_stale_files({each.name: each.file for each in listed})
    return listed


def is_hidden(name: str) -> bool:
    shown = _FOLDER_OF_A_MAILDIR.sub("", name)
    return any(part.startswith(".") or is_system_file(part) for part in shown.split("/"))


def _through_links(system: Any, found: dict[str, Json], above: tuple[str, ...]) -> dict[str, Json]:
    """Add the files of linked folders. A link to a folder that is listed anyway is not followed."""
    found = dict(found)
    for key in [key for key, about in found.items() if about.get("islink") and os.path.isdir(key)]:
        target = os.path.realpath(key)
        if any(os.path.commonpath([target, each]) in (target, each) for each in above):
            continue
        below = system.find(target + "/", detail=True)
        linked = {key + name.removeprefix(target): about for name, about in below.items()}
        found |= _through_links(system, linked, (*above, target))
    return found


def natural_order(name: str) -> list[str | int]:
    """A key under which part.2 comes before part.10."""
    pieces = re.split(r"([0-9]+)", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]
