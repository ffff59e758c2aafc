"""`dnmf edit`, which changes a stored result in its place."""

import logging
from itertools import chain
from typing import Any

from dnmf._cli.inputs import result_to_read
from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._fitting.tree.editing import edit_in_place
from dnmf._results.edits import Edits
from dnmf._store.location import Location
from dnmf._store.paths import Options

log = logging.getLogger("dnmf")


def edit(
    result: str,
    name: list[tuple[int, str]] | None = None,
    merge: list[list[int]] | None = None,
    hide: list[list[int]] | None = None,
    split: list[tuple[int, str]] | None = None,
    file: str | None = None,
    reset: bool = False,
    storage_options: Options = None,
    **where: Any,
) -> None:
    """Prints all edits that the result then has, as a file that `--file` and a job take."""
    counts = {number: int(x) if x.isdecimal() else x for number, x in split or ()}
    edits = Edits.checked(dict(name or ()), merge, list(chain(*hide or ())), counts)
    if file is not None:
        if edits.ids:
            raise InputError(
                "--file has all edits, so leave out --name, --merge, --hide and --split."
            )
        edits, reset = Edits.read(File(file, storage_options)), True
    stored, reading = result_to_read(result, storage_options, **where)
    if edits.ids or reset:
        location = Location.of(result, storage_options)
        stored = edit_in_place(location, edits, reading, reset, is_from_a_file=file is not None)
        log.info(
            "Reports, models and tables that are already written do not change. Repeat the "
            "command that wrote them, such as dnmf discover, which does not fit again."
        )
    print(stored.presentation.edits.as_toml)
