"""The files in a folder or under a pattern, on a disk or in an object store."""

import os
import re
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlsplit

from dnmf._errors import InputError
from dnmf._ingest.files import File
from dnmf._ingest.table_formats import refuse_stale_files
from dnmf._store.paths import is_system_file, is_url, local_path
from dnmf._store.retries import root_cause
from dnmf._types import Json

_MARKS_OF_A_VERSION = (
    *("ETag", "md5Hash", "etag", "mtime", "last_modified", "blob_id", "created"),
    *("Content-MD5", "Digest", "Last-Modified", "modify", "modificationTime"),  # HTTP, FTP, HDFS
)
_FOLDER_OF_A_MAILDIR = re.compile(r"(?<![^/])\.(?=[^/.][^/]*/(cur|new)/[^/]+$)")  # as .Sent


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
    """Add the files of linked folders. A link to what is listed anyway is not followed."""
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
