"""Delta Lake, Hudi and Iceberg keep files whose rows are no longer in the table."""

import json
import re
from dataclasses import replace
from urllib.parse import unquote

from dnmf._errors import InputError
from dnmf._ingest.files import File
from dnmf._ingest.formats import suffix

_COMMIT = re.compile(r"[0-9]{20}\.json")


def refuse_stale_files(files: list[File]) -> None:
    """Raise if these Parquet files belong to a table whose log would have to be followed.

    A Delta table that has only been appended to passes, since its files are its rows.
    """
    tables: dict[str, list[File]] = {}
    for file in files:
        if suffix(file.path) == "parquet" and "/_delta_log/" not in file.path:
            tables.setdefault(_table_folder(file.path), []).append(file)
    for path, parts in tables.items():
        folder = replace(parts[0], path=path).uncounted()
        log = _names_in(folder.child("_delta_log"))
        if log and not _is_append_only(folder, log, parts):
            raise _refusal(folder, "a Delta table", "deltalake.DeltaTable(path).to_pyarrow_table()")
        if _names_in(folder.child(".hoodie")):
            raise _refusal(folder, "a Hudi table", "the package hudi")
        above, _, name = path.rpartition("/")
        metadata = _names_in(replace(folder, path=f"{above}/metadata")) if name == "data" else []
        if any(each.endswith(".metadata.json") for each in metadata):
            raise _refusal(folder, "part of an Iceberg table", "the package pyiceberg")


def _table_folder(path: str) -> str:
    """The folder of a file, above any partitions such as year=2020."""
    folder = path.rpartition("/")[0]
    while "=" in folder.rpartition("/")[2]:
        folder = folder.rpartition("/")[0]
    return folder


def _names_in(folder: File) -> list[str]:
    keys = folder.ask(lambda system, path: system.find(path, maxdepth=1))
    return sorted(key.rpartition("/")[2] for key in keys)


def _is_append_only(folder: File, log: list[str], parts: list[File]) -> bool:
    commits = [name for name in log if _COMMIT.fullmatch(name)]
    if commits != [f"{number:020}.json" for number in range(len(commits))]:
        return False  # older commits have been folded into a checkpoint
    added = set()
    for commit in commits:
        for line in folder.child(f"_delta_log/{commit}").lines():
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
