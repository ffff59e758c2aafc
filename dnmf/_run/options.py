"""The arguments that say where a call's result and its progress go."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

from dnmf._checks import check_number
from dnmf._errors import InputError
from dnmf._loop.state import Record
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.paths import Options


@dataclass(frozen=True)
class OutputOptions:
    """The store for the result and its checkpoints, and who is told of progress."""

    store: Output | None = None
    overwrite: bool = False
    checkpoint_every: float = math.inf  # seconds
    progress: bool | None = None
    callback: Callable[[Record], object] | None = None

    def __post_init__(self) -> None:
        check_number("checkpoint_every", self.checkpoint_every, infinite=True)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of one record, not {self.callback!r}.")


def output_at(path: str | os.PathLike[str] | None, storage_options: Options) -> Output | None:
    """The store that the argument `output` names. Raises if something else is there."""
    return None if path is None else Output(Location.of(path, storage_options))
