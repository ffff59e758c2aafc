"""Delta Lake, Hudi and Iceberg keep files whose rows are no longer in the table."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from urllib.parse import unquote

from dnmf._errors import InputError
from dnmf._ingest.files import File
from dnmf._ingest.formats import suffix

_LEVELS_ABOVE = 2  # what was listed, which may itself be a subfolder of a table
_COMMIT = re.compile(r"[0-9]{20}\.json")


def refuse_stale_files(files: dict[str, File], archive: dict[str, File] | None = None) -> None:
    """Raise if any of these files belongs to a table whose log would have to be followed.

    `files` are by their names below what was listed. A table's data may lie in any subfolder, so
    each folder on the way is looked at. If the files are in an `archive`, that has all of its own.
    A Delta table that has only been appended to passes, since its files are its rows.
    """
    tables: dict[str, list[File]] = {}
    for name, file in files.items():
        if suffix(file.path) == "parquet" and "/_delta_log/" not in file.path:
            for path in _folders_above(file.path, name.count("/") + 1 + _LEVELS_ABOVE):
                tables.setdefault(path, []).append(file)
    files_in = _files_in if archive is None else partial(_files_among, archive.values())
    for path, parts in tables.items():
        folder = replace(parts[0], path=path).uncounted()
        log = files_in(folder.child("_delta_log"))
        if log and not _is_append_only(folder, log, parts):
            raise _refusal(folder, "a Delta table", "deltalake.DeltaTable(path).to_pyarrow_table()")
        if files_in(folder.child(".hoodie")):
            raise _refusal(folder, "a Hudi table", "the package hudi")
        above, _, name = path.rpartition("/")
        metadata = files_in(replace(folder, path=f"{above}/metadata")) if name == "data" else {}
        if any(each.endswith(".metadata.json") for each in metadata):
            raise _refusal(folder, "part of an Iceberg table", "the package pyiceberg")


def _folders_above(path: str, levels: int) -> Iterator[str]:
    """So many folders above a file, and on to the top of any partitions, such as year=2020."""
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
