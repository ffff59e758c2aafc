"""V in a Zarr store, with the names and the vocabulary that lie beside it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import zarr

from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._matrix.fill_values import FillValues
from dnmf._matrix.sliced import sliced_matrix
from dnmf._matrix.source import Source, check_matrix
from dnmf._matrix.stored import DenseStored, SparseStored
from dnmf._store import annotations
from dnmf._store.arrays import StoredArray, manifest_at, manifest_of
from dnmf._store.frequencies import Frequencies
from dnmf._store.labels import loaded_axis
from dnmf._store.location import Location, Node
from dnmf._store.metadata import read_table
from dnmf._store.origin import Origin, stamp_of
from dnmf._store.preparation import PREPARED, Preparation
from dnmf._store.vectorizer import KnownVocabulary, Vectorizer
from dnmf._text.growing.reading import find_commit, read_corpus
from dnmf._types import Json

_SPARSE_ENCODINGS = {"csr_matrix": False, "csc_matrix": True}  # and whether it is by columns


def read_store(location: Location) -> Source:
    node = location.find()
    if node is not None:
        # The store can be read, so a 403 for a place beside it means that nothing is there.
        location = replace(location, forbids_missing=True)
    if node is None:
        exists = location.folder is not None and location.folder.exists()
        raise InputError(
            f"{location} is not a Zarr store. `dnmf convert` and `dnmf vectorize` make one."
            if exists
            else f"{location} does not exist, or holds no Zarr store. Check the path."
        )
    manifest = manifest_of(node, location)
    if manifest and manifest["kind"] == "unfinished":
        raise InputError(f"{location} was never finished. Write it again.")
    if manifest and manifest["kind"] in ("corpus", "commit"):
        return read_corpus(*find_commit(location, manifest))
    given = location
    if isinstance(node, zarr.Group) and node.attrs.get("encoding-type") not in _SPARSE_ENCODINGS:
        name, node = _matrix_in(location)
        location /= name
    matrix = _stored(node, location)
    root, rows, columns = annotations.names_around(location, node, matrix.layout.user_shape)
    columns = loaded_axis(*columns)
    written: Json = {}
    if root and location.split()[1] == "X" and (around := root.find()) is not None:
        about = manifest_of(around, root) or {}
        matrix.added_repeats = about.get("added_repeats", 0)
        written = _what_dnmf_wrote(root, about, matrix)
    shape = getattr(node, "shape", ())
    metadata = tuple(partial(read_table, each) for each in _tables_of(location, root))
    origin = Origin.of_store(given, stamp=_stamp(matrix, location))
    return Source.labelled(
        matrix, rows, columns, shape, anndata=root, metadata=metadata, origin=origin, **written
    )


def _stamp(matrix: Matrix, location: Location) -> str | None:
    if isinstance(matrix, DenseStored | SparseStored):
        return stamp_of(matrix.marks)
    cube = StoredArray(location)
    return stamp_of([cube.description(), *cube.stamps()])


def _what_dnmf_wrote(root: Location, manifest: Json, X: Matrix) -> Json:
    """The fields of a `Source` that only dnmf's own stores have."""
    written: Json = {"vectorizer": Vectorizer.read(manifest, root / "var/idf")}
    if about := manifest.get("frequencies"):
        values = root / ("X/data" if X.layout.sparse else "X")
        written["frequencies"] = partial(Frequencies.read, root, about, values)
    if "preparation" in manifest and (root / "var" / PREPARED).find() is not None:
        written["preparation"] = Preparation.read(manifest, root / "var" / PREPARED)
    return written


def _tables_of(matrix: Location, root: Location | None) -> list[Location]:
    """The tables of an AnnData that describe this matrix's rows and its columns."""
    if root is None:
        return []
    if matrix == root / "raw/X":
        return [root / "obs", root / "raw/var"]
    is_like_x = matrix == root / "X" or matrix.split()[0] == root / "layers"
    return [root / "obs", root / "var"] if is_like_x else []


def _matrix_in(group: Location) -> tuple[str, Node]:
    """AnnData's X, or the only matrix among xarray's variables."""
    if (node := (group / "X").find()) is not None and _is_matrix(node):
        return "X", node
    members = [(name, node) for name, node in _members(group, 1) if _is_matrix(node)]
    members = members or [each for each in _members(group, 1) if getattr(each[1], "ndim", 0) == 3]
    if len(members) == 1 and annotations.dimensions_of(members[0][1]):
        return members[0]
    raise _no_matrix(group)


def _members(group: Location, depth: int) -> Iterator[tuple[str, Node]]:
    """What lies below a group, without what this version of Zarr cannot read."""
    for name in group.children():
        with suppress(InputError):
            if (node := (group / name).find()) is not None:
                yield name, node
            if isinstance(node, zarr.Group) and depth > 1 and not _is_matrix(node):
                yield from ((f"{name}/{n}", x) for n, x in _members(group / name, depth - 1))


def matrices_in(group: Location) -> list[str]:
    return [name for name, node in _members(group, 1) if _is_matrix(node)]


def _is_matrix(node: Node) -> bool:
    if isinstance(node, zarr.Array):
        return node.ndim == 2
    return node.attrs.get("encoding-type") in _SPARSE_ENCODINGS


def _no_matrix(location: Location) -> InputError:
    members = list(_members(location, 3))
    arrays = [name for name, node in members if _is_matrix(node)]
    arrays = arrays or [name for name, node in members if isinstance(node, zarr.Array)]
    remedy = f"Add one of its arrays to the path: {', '.join(arrays[:40])}." if arrays else ""
    return InputError(f"{location} is a group without a matrix X. {remedy or 'It has no arrays.'}")


def _stored(node: Node, location: Location) -> Matrix:
    if isinstance(node, zarr.Array):
        if node.attrs.get("scale_factor", 1) != 1 or node.attrs.get("add_offset", 0) != 0:
            raise InputError(
                f"{location} holds packed values (scale_factor, add_offset). "
                "Open it with xarray, and pass the decoded array."
            )
        if node.ndim == 3:
            cube = sliced_matrix(StoredArray(location))
            cube.fill = FillValues.of_array(node)
            return cube
        check_matrix(node.shape, node.dtype)
        return DenseStored(StoredArray(location))
    shape: Any = node.attrs.get("shape")
    if not isinstance(shape, list | tuple) or not all(isinstance(size, int) for size in shape):
        raise InputError(f"The sparse group {location} has no valid `shape` attribute.")
    check_matrix(tuple(shape), StoredArray(location / "data").dtype)
    by_columns = _SPARSE_ENCODINGS[str(node.attrs["encoding-type"])]
    return SparseStored(location, (shape[0], shape[1]), by_columns)


def read_vocabulary(store: Location) -> KnownVocabulary | None:
    """The vocabulary of a matrix, a corpus, a result, or the latest result of a series."""
    manifest = manifest_at(store)
    if manifest.get("kind") in ("corpus", "commit"):
        return read_store(store).vocabulary
    if manifest.get("kind") == "series" and manifest["finished"]:
        return read_vocabulary(store / manifest["finished"][-1])
    if summary := manifest.get("result"):
        group = store / summary["path"]
        preparation = Preparation.read(summary, group)
        vectorizer = Vectorizer.read(summary, group / "idf")
        names = group / "column"
    else:
        preparation = Preparation.read(manifest, store / "var" / PREPARED)
        vectorizer = Vectorizer.read(manifest, store / "var/idf")
        names = store / "var/_index"
    if preparation:
        return preparation.vocabulary
    return KnownVocabulary(vectorizer, StoredArray(names)[:]) if vectorizer else None
