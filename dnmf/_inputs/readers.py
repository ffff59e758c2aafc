"""The one table from a kind of input to its reader."""

import logging
import os
import shlex
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import zarr

from dnmf._errors import InputError, UnclearFileError, UnseenStoreError
from dnmf._files.files import File
from dnmf._files.formats import is_matrix_file
from dnmf._inputs import objects
from dnmf._inputs.matrix_files.assembly import Allowed
from dnmf._inputs.stores import read_store
from dnmf._matrix.source import Source
from dnmf._private_apis import has_peer_to_peer_step
from dnmf._store.arrays import manifest_at
from dnmf._store.corpus import CorpusStore
from dnmf._store.lazy import in_memory
from dnmf._store.location import Location
from dnmf._store.origin import SAME_ID_AGAIN, Origin
from dnmf._store.paths import Options
from dnmf._workers.connection import connect
from dnmf._workers.resources import Resources

log = logging.getLogger("dnmf")


class LazySource(ABC):
    """A V that may need a pass over its data before it can be read, as a prepared matrix does."""

    @abstractmethod
    def opened(self, resources: Resources) -> AbstractContextManager[Source]:
        """Give the source, and make that pass with these resources if it is yet to be made."""

    @abstractmethod
    def with_parts(self, change: Callable[[object], object]) -> "LazySource":
        """The same matrix of other states of its corpora. `change` gives each part's."""


def at_commits(V: object, commits: dict[str, int], options: Options) -> object:
    """V as it was at these commits, if it is of those corpora and they still have them."""
    waiting: dict[str, list[int]] = {}
    for key, number in commits.items():
        waiting.setdefault(key.rstrip(SAME_ID_AGAIN), []).append(number)
    return _at_next_commits(V, waiting, options)


def _at_next_commits(V: object, waiting: dict[str, list[int]], options: Options) -> object:
    """The parts of a stack take their commits in turn, since copies of a corpus have one id."""
    take = partial(_at_next_commits, waiting=waiting, options=options)
    if isinstance(V, LazySource):
        return V.with_parts(take)
    if isinstance(V, list | tuple) and all(
        isinstance(x, str | os.PathLike | LazySource) for x in V
    ):
        return list(map(take, V))
    if not isinstance(V, str | os.PathLike) or is_matrix_file(os.fspath(V)):
        return V
    location = Location.of(V, options)
    manifest = manifest_at(location)
    if manifest.get("kind") != "corpus" or not (numbers := waiting.get(manifest["id"])):
        return V
    number = numbers.pop(0) if len(numbers) > 1 else numbers[0]
    place = CorpusStore(location, manifest["id"]).place_of(number)
    return V if place.find() is None else place


def _of(module: str, name: str) -> Callable[[object], bool]:
    return partial(objects.is_instance, module=module, name=name)


_READERS: list[tuple[Callable[[object], bool], Callable[[Any], Source]]] = [
    (lambda V: isinstance(V, Source), lambda V: V),
    (lambda V: isinstance(V, Location), read_store),
    (lambda V: isinstance(V, zarr.Array | zarr.Group), lambda V: read_store(Location.of_node(V))),
    (_of("anndata", "AnnData"), objects.read_anndata),
    (_of("pandas", "DataFrame"), objects.read_pandas),
    (_of("dask.dataframe", "DataFrame"), objects.read_dask),
    (objects.is_other_frame, objects.read_other),
    (_of("xarray", "DataArray"), objects.read_xarray),
    (lambda V: True, objects.read_array),
]


def read(V: object, options: Options = None) -> Source:
    """Open anything that can be read in blocks as it is, which a matrix file cannot."""
    V = Location.of(V, options) if isinstance(V, str | os.PathLike) else V
    return next(reader for accepts, reader in _READERS if accepts(V))(V)


@contextmanager
def open_source(
    V: object,
    options: Options,
    resources: Resources,
    allowed: Allowed | None = None,
    keeps_metadata: bool = False,
) -> Iterator[Source]:
    """Open anything that a call takes as V.

    A matrix file is first written to a temporary store, which lasts as long as this context.
    """
    if isinstance(V, LazySource):
        with V.opened(resources) as source:
            yield source
        return
    if "distributed" in sys.modules and hasattr(V, "__dask_graph__"):
        with _persisted_where_needed(V, resources) as collection:
            yield read(collection, options)
        return
    if not (isinstance(V, str | os.PathLike) and is_matrix_file(os.fspath(V))):
        yield read(V, options)
        return
    from dnmf._inputs.matrix_files.assembly import ReadOptions
    from dnmf._inputs.matrix_files.conversion import Conversion

    file = File(os.fspath(V), options)

    def convert(target: Location) -> None:
        log.warning(
            "Converting %s to a temporary Zarr store. `dnmf convert` makes one to keep.", file
        )
        how = Conversion(
            target,
            allowed or Allowed(),
            memory_limit=resources.memory_limit,
            progress=False,
            keeps_metadata=keeps_metadata,
        )
        with _advising_convert(file):
            how.of_file(file, ReadOptions())

    with temporary_store(convert, str(file), "convert") as source:
        yield replace(_with_names_in_memory(source), origin=Origin.of_path(file.path, options))


def _with_names_in_memory(source: Source) -> Source:
    """A result keeps the names, which must then outlast a temporary store."""
    rows, columns = (
        None if names is None else in_memory(names)
        for names in (source.row_names, source.column_names)
    )
    down, across = (
        replace(each, values=in_memory(each.values)) if each and each.values is not None else each
        for each in source.labels
    )
    return replace(source, row_names=rows, column_names=columns, labels=(down, across))


@contextmanager
def temporary_store(write: Callable[[Location], None], subject: str, call: str) -> Iterator[Source]:
    """A matrix that `write` makes, and that lasts as long as this context.

    `call` is the function with which the user could make a lasting one of the `subject`.
    """
    with tempfile.TemporaryDirectory(prefix="dnmf-") as folder:
        target = Location(os.path.join(folder, "V.zarr"))
        write(target)
        try:
            yield replace(read_store(target), origin=None)
        except UnseenStoreError as error:
            if folder not in str(error):
                raise
            raise unseen_temporary_store(subject, call) from None


def unseen_temporary_store(subject: str, call: str) -> InputError:
    return InputError(
        f"{subject} was converted to a temporary store, which the workers cannot see. "
        f"Use `dnmf.{call}` to write it where all can reach it, and give that store."
    )


@contextmanager
def _persisted_where_needed(V: Any, resources: Resources) -> Iterator[Any]:
    """A Dask collection whose persisted blocks are ready, waited for no longer than for workers."""
    from dnmf._matrix.dask_array import futures_in, persisted_if_peer_to_peer

    futures = futures_in(V)
    if not futures and not has_peer_to_peer_step(V):
        yield V
        return
    client = futures[0].client if futures else resources.client
    with connect(replace(resources, client=client, is_local=False)) as connection:
        V = persisted_if_peer_to_peer(V, connection and connection.client)
        if connection:
            connection.wait_for_persisted(futures_in(V))
        yield V


@contextmanager
def _advising_convert(file: File) -> Iterator[None]:
    """Add the call of `convert` to an error that asks for a setting, since `fit` has none."""
    try:
        yield
    except UnclearFileError as error:
        call = f"dnmf.convert({str(file)!r}, 'V.zarr', {error.setting}={error.value or '...'})"
        flag = error.setting.replace("_", "-")
        command = f"dnmf convert {shlex.quote(str(file))} V.zarr --{flag} ..."
        raise InputError(f"{error} Give that to {call} or `{command}`, and fit V.zarr.") from None
