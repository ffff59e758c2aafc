"""An HDF5 dataset as a matrix, decoded by the conventions of NetCDF and CF."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.base import Matrix
from dnmf._matrix.fill_values import NETCDF_DEFAULTS, FillValues
from dnmf._matrix.sliced import portable, sliced_matrix


def hdf5_matrix(dataset: Any, reverse: bool = False) -> Matrix:
    """An HDF5 dataset as a matrix.

    With `reverse` the axes are in Fortran's order, as MATLAB's are.
    """
    fill = FillValues.of(dataset.attrs, _default_fill(dataset))
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        return sliced_matrix(_Unpacked(dataset, fill), reverse)
    matrix = sliced_matrix(dataset, reverse)
    matrix.fill = fill
    return matrix


def scalar(attribute: Any) -> Any:
    """An attribute as a number, since NetCDF stores one as an array of one."""
    is_single = isinstance(attribute, np.ndarray) and attribute.shape == (1,)
    return attribute[0] if is_single else attribute


def _default_fill(dataset: Any) -> float | None:
    """What NetCDF leaves in the cells that were never written."""
    default = NETCDF_DEFAULTS.get(dataset.dtype.str[1:])
    if default is None or dataset.fillvalue == dataset.dtype.type(default):
        return default
    # The largest unsigned number is often data, such as a saturated pixel.
    is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    return default if is_netcdf and dataset.dtype.kind != "u" else None


class _Unpacked:
    """Slices of stored × scale_factor + add_offset, with NaN for the fill values."""

    def __init__(self, dataset: Any, fill: FillValues | None) -> None:
        self.dataset = dataset
        self.shape = dataset.shape
        self.chunks = dataset.chunks
        self.dtype = np.dtype(float)
        self._fill = fill
        self._scale = scalar(dataset.attrs.get("scale_factor", 1.0))
        self._offset = scalar(dataset.attrs.get("add_offset", 0.0))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"dataset": portable(self.dataset)}

    def __getitem__(self, key: Any) -> NDArray:
        stored = self.dataset[key]
        if self._fill is None:
            return stored.astype(float) * self._scale + self._offset
        stored = stored.view(self._fill.true_dtype(stored.dtype))
        values = stored.astype(float) * self._scale + self._offset
        return np.where(self._fill.cells(stored), np.nan, values)
