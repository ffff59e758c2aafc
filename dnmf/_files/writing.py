"""Files that appear whole or not at all."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO
from uuid import uuid4

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._store.location import Location
from dnmf._store.paths import Options, is_url, local_path


@contextmanager
def new_file(path: str, overwrite: bool, options: Options) -> Iterator[IO[bytes]]:
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    place = Location.of(path, options)
    system, name = File(path, options).system(retries_itself=True)
    with place.reporting("write"):
        if system.isdir(name) or (not overwrite and system.exists(name)):
            raise InputError(
                f"{place} exists. Choose another path, or for a file pass --overwrite."
            )
        if not is_url(path) and not local_path(path).parent.is_dir():
            raise InputError(f"The folder of {place} does not exist. Create it.")
        draft = name if is_url(path) else f"{name}.{uuid4().hex[:12]}.partial"
        file = system.open(draft, "wb", **({"autocommit": False} if is_url(path) else {}))
    try:
        with file:
            yield file
        with place.reporting("write"):
            if is_url(path):
                file.commit()
            else:
                os.replace(draft, name)
    except BaseException:
        if is_url(path):
            file.discard()
        else:
            local_path(draft).unlink(missing_ok=True)
        raise
