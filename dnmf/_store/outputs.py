"""A run's output store. Nothing in it counts until the root's metadata, one write, names it.

A run writes only under `runs/<its own random name>-…` until it has a result, so the late tasks
of a dead attempt can harm nothing.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any
from uuid import uuid4

import zarr

from dnmf._errors import DamagedStoreError, InputError, OutputBusyError
from dnmf._store import origin, preparation
from dnmf._store.arrays import FORMAT, create_group, manifest_of
from dnmf._store.bulk import copy_all, delete_all, flush_all
from dnmf._store.crew import Crew
from dnmf._store.lazy import load_before_deleting
from dnmf._store.location import Location
from dnmf._store.locks import flush, lock
from dnmf._store.vectorizer import LEARNED
from dnmf._types import Json

RESULT_ARRAYS = (
    *("W", "H", "row", "column", "row_values", "column_values", "history", "cosines", "idf"),
    *preparation.ARRAYS,
    origin.ROWS,
    LEARNED,
)
_OURS = re.compile(r"[0-9a-f]{12}-\d+")
_CHECKPOINTS_KEPT = 2


def is_draft(name: str) -> bool:
    """Whether a file is what a killed write leaves, Zarr's or ours."""
    return bool(re.fullmatch(r".*\.([0-9a-f]{12}|[0-9a-f]{32})\.partial", name))


def read_manifest(location: Location, *kinds: str) -> Json | None:
    """The manifest of an output; None if the place is free. Anything else there is refused."""
    node = location.find()
    manifest = None if node is None else manifest_of(node, location)
    if manifest and manifest["kind"] in kinds:
        return manifest
    is_file = location.folder is not None and location.folder.is_file()
    if is_file or not all(map(is_draft, location.children())):
        raise InputError(
            f"{location} exists and is not a dnmf {kinds[0]}, so dnmf will not write there, "
            "even with overwrite. Choose another path."
        )
    return None


class Output:
    """The store at a call's `output`, with its manifest as it was last read or written."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._owner = uuid4().hex[:12]
        self._numbers = count()
        self.commits: dict[str, int] = {}  # of the corpora that the run reads
        self.crew = Crew.alone()  # unless the workers hold the rows
        self._manifest = self._read()

    def _read(self) -> Json:
        blank = {"format": FORMAT, "kind": "result", "owner": None, "result": None, "run": None}
        return read_manifest(self.location, "result") or blank

    @property
    def result(self) -> Json | None:
        return self._manifest["result"]

    @property
    def run(self) -> Json | None:
        return self._manifest["run"]

    @property
    def is_claimed(self) -> bool:
        """Whether this attempt has become the owner."""
        return self._manifest["owner"] == self._owner

    @contextmanager
    def locked(self) -> Iterator[None]:
        with lock(self.location):
            self._manifest = self._read()
            yield

    def refuse_if_taken(self, overwrite: bool) -> None:
        if (self.result or self.run) and not overwrite:
            raise InputError(
                f"{self.location} holds a run. Pass overwrite=True (--overwrite) to replace it."
            )

    def claim(self) -> None:
        """Become the owner. An earlier run that is still alive stops at its next commit."""
        self._root_arrays()  # refuses now, not after the fit
        self._write(owner=self._owner)
        create_group(self.location / "runs")

    def new_place(self) -> Location:
        return self.location / "runs" / f"{self._owner}-{next(self._numbers)}"

    def discard(self, place: Location) -> None:
        """Delete what `new_place` gave, in this attempt or an earlier one."""
        delete_all(place, self.crew)

    def commit_checkpoint(
        self, identity: Any, place: Location, states: Any, adds: bool = False
    ) -> None:
        """Name a written checkpoint in the manifest.

        It replaces the oldest checkpoint, unless it `adds` to the earlier ones.
        """
        earlier = self.run["checkpoints"] if self.run and self.run["identity"] == identity else []
        entry = {"path": self._relative(place), "states": states}
        flush_all(place, self.crew)
        kept = [entry, *earlier][: None if adds else _CHECKPOINTS_KEPT]
        if_any = {"adds": adds, "commits": self.commits}
        self._commit(
            run={"identity": identity, "checkpoints": kept} | {k: v for k, v in if_any.items() if v}
        )
        self._sweep(also=[each["path"] for each in earlier])

    def drop_checkpoint(self, path: str) -> None:
        assert self.run
        kept = [each for each in self.run["checkpoints"] if each["path"] != path]
        self._commit(run={**self.run, "checkpoints": kept})

    def commit_result(
        self, write: Callable[[Location], Json], keep_checkpoint: bool = False
    ) -> None:
        """Write a result and name it in the manifest. `write` fills a group and gives the summary.

        The arrays belong at the root. If a result is there already, the new one is first committed
        from a side group, so that there is a whole result at every moment.
        """
        self._check_owner()
        run = self.run if keep_checkpoint else None
        run = run and {**run, "checkpoints": run["checkpoints"][: None if run.get("adds") else 1]}
        if self.result is None or self.result["path"]:
            self._clear_root()
            summary = write(self.location)
        else:
            side = self.new_place()
            create_group(side)
            summary = write(side)
            flush_all(side, self.crew)
            self._commit(result={**summary, "path": self._relative(side)}, run=run)
            self._clear_root()
            for name in set(RESULT_ARRAYS) & set(side.children()):
                copy_all(side / name, self.location / name, self.crew)
        for name in RESULT_ARRAYS:
            flush_all(self.location / name, self.crew)
        self._commit(result={**summary, "path": ""}, run=run)
        self.tidy()

    def amend_result(self, **entries: Any) -> None:
        """Change some entries of the committed result's summary. Its arrays stay as they are."""
        assert self.result
        self._commit(result=self.result | entries)

    def tidy(self) -> None:
        """Delete this run's working rows, and whatever else no manifest names."""
        self._sweep(also=[f"runs/{name}" for name in (self.location / "runs").children()])

    def delete(self) -> None:
        """Delete what dnmf wrote. A user's own files stay, and with them the folder."""
        if self.location.find() is None:
            return
        self._write(result=None, run=None)
        self.tidy()
        for place in (self.location / name for name in RESULT_ARRAYS):
            if _is_our_array(place):
                place.delete()
        for group in (self.location / "runs", self.location):
            if set(group.children()) <= {"zarr.json"}:
                group.delete()

    def _root_arrays(self) -> list[Location]:
        """What a new result will replace. Raises if any of it is somebody else's."""
        places = [self.location / n for n in self.location.children() if n in RESULT_ARRAYS]
        for place in places:
            if not _is_our_array(place):
                raise InputError(f"{place} was not written by dnmf. Move it out of the output.")
        return places

    def _clear_root(self) -> None:
        for place in self._root_arrays():
            load_before_deleting(place)
            place.delete()

    def _sweep(self, also: list[str]) -> None:
        """Delete what earlier attempts left, and `also`, except what the manifest names."""
        named = {each["path"] for each in (self.run or {}).get("checkpoints", [])}
        named.add((self.result or {}).get("path"))
        for name in filter(_OURS.fullmatch, (self.location / "runs").children()):
            path = f"runs/{name}"
            if path not in named and (path in also or not name.startswith(self._owner)):
                self.discard(self.location / path)

    def _relative(self, place: Location) -> str:
        return place.path.removeprefix(self.location.path).strip("/")

    def _check_owner(self) -> None:
        if self._read()["owner"] != self._owner:
            raise OutputBusyError(
                f"Another run has taken over {self.location}, so this one stops. "
                "Give runs at the same time an output each."
            )

    def _commit(self, **changes: Any) -> None:
        self._check_owner()
        self._write(**changes)

    def _write(self, **changes: Any) -> None:
        manifest = {**self._manifest, **changes, "format": FORMAT}
        create_group(self.location, {"dnmf": manifest})
        flush((self.location / "zarr.json").folder)
        self._manifest = manifest


def _is_our_array(place: Location) -> bool:
    """Whether dnmf wrote the array here, be it whole, damaged or half-written."""
    if place.folder and (place.folder.is_file() or place.folder.is_symlink()):
        return False
    if not all(n in ("c", "zarr.json") or is_draft(n) for n in place.children()):
        return False
    try:
        node = place.find()
    except DamagedStoreError:
        return True
    if node is None and place.folder is None and not place.children():
        return place.stamp() is None  # an object of that very name
    return node is None or (isinstance(node, zarr.Array) and bool(manifest_of(node, place)))
