"""A new matrix appears whole or not at all, and replaces only what dnmf wrote."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from dnmf._errors import InputError
from dnmf._store.arrays import FORMAT, create_group
from dnmf._store.folders import flush, lock
from dnmf._store.frequencies import FREQUENCIES
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter
from dnmf._store.outputs import is_draft, read_manifest
from dnmf._store.preparation import PREPARED
from dnmf._types import Json

_MEMBERS = {
    "X": {"c", "indptr", "indices", "data"},
    "obs": {"_index", "_values"},
    "var": {"_index", "_values", "idf", FREQUENCIES, PREPARED},
}
_UNFINISHED = {"dnmf": {"format": FORMAT, "kind": "unfinished"}}


@contextmanager
def new_matrix(target: Location, overwrite: bool) -> Iterator[MatrixWriter]:
    """Give a writer for a matrix that appears only once it is whole.

    A folder is built as a draft and moved into place. An object store cannot move, so there the
    root is marked unfinished until the last write, and a finished one is never replaced.
    """
    existing = read_manifest(target, "matrix", "unfinished", "corpus")
    if existing and existing["kind"] == "corpus":
        raise InputError(
            f"{target} holds a corpus that grows, which is never replaced. Add to it with "
            "vectorize(append=True) (--append), or choose another path."
        )
    if existing and existing["kind"] == "matrix" and not (overwrite and target.folder):
        remedy = ", or pass overwrite=True (--overwrite)" if target.folder else ""
        raise InputError(f"{target} holds a matrix already. Choose another path{remedy}.")
    if existing:
        _refuse_additions(target, existing)
    if target.folder is None:
        create_group(target, _UNFINISHED)
        for name in _MEMBERS:
            (target / name).delete()
        yield MatrixWriter(target)
        return
    folder = target.folder.resolve()
    # A rename cannot leave a volume, so the draft of a volume's root goes inside it.
    is_inside = folder.is_dir() and (folder.is_mount() or not os.access(folder.parent, os.W_OK))
    home, prefix = (folder, ".matrix") if is_inside else (folder.parent, f".{folder.name}")
    _clear_abandoned(home, prefix)
    draft = home / f"{prefix}.{uuid4().hex[:12]}.partial"
    try:
        with lock(Location(str(draft))):
            create_group(Location(str(draft)), _UNFINISHED)
            yield MatrixWriter(Location(str(draft)))
            flush(draft)
            with target.reporting("write"):
                if folder.exists():
                    _replace_members(draft, folder)
                else:
                    os.rename(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _refuse_additions(target: Location, manifest: Json) -> None:
    for path, usual in {"": set(_MEMBERS), **_MEMBERS}.items():
        if manifest["kind"] == "unfinished" and path in ("obs", "var"):
            continue  # only a finished manifest lists the columns of metadata
        ours = {*usual, *manifest.get(f"{path}_columns", ())}
        for name in (target / path).children():
            if name not in ours and name != "zarr.json" and not is_draft(name):
                raise InputError(
                    f"{target} holds more than dnmf wrote there, such as {target / path / name}. "
                    "Choose another path."
                )


def _replace_members(draft: Path, folder: Path) -> None:
    """Move a draft's members into an existing folder, which keeps the system's files.

    The root's metadata is first to go and last to come, so no reader sees a mixture.
    """
    names = ["zarr.json", *_MEMBERS]
    old = draft / "old"
    create_group(Location(str(old / "unfinished")), _UNFINISHED)
    moves = [(folder / name, old / name) for name in names if (folder / name).exists()]
    moves.insert(bool(moves), (old / "unfinished/zarr.json", folder / "zarr.json"))
    moves += [(draft / name, folder / name) for name in reversed(names)]
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise
    flush(folder / "zarr.json")


def _clear_abandoned(home: Path, prefix: str) -> None:
    """Delete this target's drafts whose writers were killed, so that nobody holds their lock."""
    for draft in home.glob(".*.partial"):
        if draft.name.rsplit(".", 2)[0] == prefix and is_draft(draft.name):
            with suppress(OSError), lock(Location(str(draft))):
                shutil.rmtree(draft)
