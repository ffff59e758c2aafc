"""Finding a stored result, and reading single arrays of it without loading any numerics."""

from dataclasses import replace

from dnmf._errors import InputError
from dnmf._store.arrays import manifest_at, manifest_of
from dnmf._store.location import Location
from dnmf._store.names import open_names
from dnmf._types import Json, Names


def locate(location: Location) -> tuple[Location, Json]:
    """The group and the summary of a stored result, or of the latest of a series."""
    node = location.find()
    manifest = {} if node is None else manifest_of(node, location) or {}
    if node is None and manifest_at(location / "runs").get("kind") == "series":
        return locate(location / "runs")  # as in the folder of `discover`
    if manifest.get("kind") == "series" and manifest["finished"]:
        return locate(location / manifest["finished"][-1])
    if manifest.get("kind") not in ("result", "series"):
        problem = "does not exist, or is no Zarr store" if node is None else "is not a dnmf result"
        raise InputError(f"{location} {problem}. Give the `output` of a fit.")
    if not (summary := manifest.get("result")):
        raise InputError(
            f"{location} holds no finished result yet. Run its fit again to resume it."
        )
    return location / summary["path"], summary


def root_of(group: Location, summary: Json) -> Location:
    """The result that `locate` found this group in."""
    return replace(group, path=group.path.removesuffix(summary["path"]).strip("/"))


def open_side_names(group: Location, summary: Json, side: str) -> Names:
    return open_names(group / side) if side in summary["names"] else None
