"""The checks of where a nightly job publishes its model and its table. They come before any work.

The job replaces both on each night, so it must be sure that what it replaces is its own.
"""

import os
from fnmatch import fnmatch
from typing import Any

from dnmf._errors import InputError
from dnmf._files import parquet
from dnmf._files.exports import check_table_path
from dnmf._files.files import File
from dnmf._files.formats import is_matrix_file
from dnmf._files.listing import is_folder, is_hidden, list_files, size_of_file
from dnmf._inputs.readers import read
from dnmf._store.origin import lasting_path
from dnmf._store.paths import Options, is_url, local_path


def check_place(path: str, text: Any, output: str) -> None:
    """Refuse a path that would be read as text, or whose folder is not going to exist."""
    own = lasting_path(path)
    for source in _paths_of(text):
        pattern = lasting_path(source).rstrip("/")
        is_inside = own.startswith(f"{pattern}/") and not is_hidden(own[len(pattern) + 1 :])
        is_as_deep = own.count("/") == pattern.count("/") or "**" in pattern
        if is_inside or (is_as_deep and fnmatch(own, pattern)):
            raise InputError(
                f"{File(path)} lies among the text, so it would be read as documents. Choose a "
                "path outside it."
            )
    is_a_file = not path.endswith("/") and bool(os.path.splitext(path)[1])
    if is_a_file and not is_url(path):
        folder = local_path(path).parent
        if not folder.is_dir() and not f"{lasting_path(output)}/".startswith(f"{folder}/"):
            raise InputError(f"The folder of {File(path)} does not exist. Create it.")


def check_model(path: str, matrices: list[str], missing: str | None, options: Options) -> None:
    """`matrices` are the job's input, unless it makes that from text."""
    from dnmf._topics.model import is_free_for_a_model

    if missing:
        raise InputError(f"A model (--model) cannot serve missing={missing!r}. Drop one.")
    if any(is_matrix_file(V) or read(V, options).vocabulary is None for V in matrices):
        raise InputError("A model (--model) needs a matrix that vectorize wrote. Leave it out.")
    if not is_free_for_a_model(File(path, options)):
        raise InputError(f"{File(path)} exists, and is no model. Move it, or choose another path.")


def check_assignments(path: str, options: Options) -> None:
    from dnmf._topics.assignments import COLUMNS

    check_table_path(path, options)
    file = File(path, options)
    files = [each.file for each in list_files(file)] if is_folder(file) else [file]
    for earlier in [each for each in files if size_of_file(each)][:1]:
        if _first_columns(earlier)[: len(COLUMNS)] != list(COLUMNS):
            raise InputError(
                f"{earlier} exists, and is no table of assignments. Choose another path."
            )


def _paths_of(text: Any) -> list[str]:
    """The paths, folders and patterns that `text` names. An iterator is left unread."""
    from dnmf._text.reading.finding import MayRepeat, Paths  # and with it pyarrow

    text = text.source if isinstance(text, MayRepeat) else text
    if isinstance(text, Paths):
        return text.paths
    if isinstance(text, list | tuple):
        return [os.fspath(each) for each in text if isinstance(each, os.PathLike)]
    return [os.fspath(text)] if isinstance(text, str | os.PathLike) else []


def _first_columns(file: File) -> list[str]:
    if not file.path.lower().endswith(".parquet"):
        return file.head().partition(b"\r")[0].decode(errors="replace").split(",")
    return parquet.column_names(file)
