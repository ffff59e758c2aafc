"""Opening tables of metadata. pyarrow is imported only then, since a fit opens none."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import zarr

from dnmf._store.arrays import manifest_at
from dnmf._store.location import Location

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table

TableOpener = Callable[[], "Table"]


def read_frame(frame: Any) -> "Table":
    """The columns of a pandas frame."""
    return read_arrays({str(name): series for name, series in frame.items()}, len(frame))


def read_arrays(arrays: dict[str, Any], length: int) -> "Table":
    from dnmf._metadata.tables import OfArrays

    return OfArrays(arrays, length)


def read_table(place: Location) -> "Table":
    """AnnData's `obs` or `var` in a Zarr store."""
    from dnmf._store.stored_tables import ZarrTable

    if not isinstance(group := place.find(), zarr.Group):
        return read_arrays({}, 0)
    root, name = place.split()
    return ZarrTable(place, group.attrs, manifest_at(root) if root else {}, name)


def read_hdf5(table: Any) -> "Table":
    """AnnData's `obs` or `var` in an open HDF5 file."""
    from dnmf._store.stored_tables import Hdf5Table

    if hasattr(table, "keys"):
        return Hdf5Table(table)
    # Before anndata 0.7 a table was a record array, whose first field is the index.
    return read_arrays({name: table[name] for name in table.dtype.names[1:]}, len(table))
