"""A folder of named runs, such as one for each night, that knows which have finished."""

import re
from contextlib import suppress

from dnmf._errors import InputError
from dnmf._store.arrays import FORMAT, create_group
from dnmf._store.location import Location
from dnmf._store.outputs import Output, read_manifest
from dnmf._types import Json

_RUN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,199}")


class Series:
    """A series of runs and its manifest.

    `finished` lists runs in the order of their finishing. `started` gives each unfinished run the
    result that it started from, so that a retry starts from the same one.
    """

    def __init__(self, location: Location) -> None:
        self.location = location

    def _read(self) -> Json:
        blank = {"format": FORMAT, "kind": "series", "finished": [], "started": {}}
        return read_manifest(self.location, "series") or blank

    def _write(self, manifest: Json) -> None:
        create_group(self.location, {"dnmf": {**manifest, "format": FORMAT}})

    @property
    def finished(self) -> list[str]:
        return self._read()["finished"]

    def before(self, name: str) -> str | None:
        """The run that finished last before this finished one."""
        earlier = self.finished[: self.finished.index(name)]
        return earlier[-1] if earlier else None

    def run(self, name: str) -> Location:
        if not _RUN_NAME.fullmatch(name) or name == "zarr.json":
            raise InputError(f"A run's name is letters, digits and _.:+- only, not {name!r}.")
        return self.location / name

    def start(self, name: str) -> str | None:
        """Note the run, and return the finished one that it follows."""
        self.run(name)
        manifest = self._read()
        earlier = [each for each in manifest["finished"] if each != name]
        if name not in manifest["started"] or manifest["started"][name] not in earlier:
            manifest["started"][name] = earlier[-1] if earlier else None
            self._write(manifest)
        return manifest["started"][name]

    def finish(self, name: str, keep: int | None) -> list[str]:
        """Make the run the latest, and prune to `keep` finished ones. Returns the pruned."""
        manifest = self._read()
        finished = manifest["finished"]
        started = manifest["started"]
        if name not in finished:
            finished.append(name)
        order = list(started)
        abandoned = order[: order.index(name)] if name in order else []
        started.pop(name, None)
        pruned = [] if keep is None else [*finished[:-keep], *abandoned]
        # Unlisted first and deleted afterwards, so that no reader is sent to half a result.
        manifest["finished"] = [each for each in finished if each not in pruned]
        manifest["started"] = {**dict.fromkeys(pruned), **started}
        self._write(manifest)
        if pruned:
            for each in pruned:
                with suppress(InputError):  # a run that was refused: the place is not ours
                    Output(self.run(each)).delete()
                del manifest["started"][each]
            self._write(manifest)
        return pruned
