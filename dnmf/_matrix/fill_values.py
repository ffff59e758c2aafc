"""Numbers that stand for a missing cell, by the CF conventions that xarray follows."""

import base64
import logging
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import zarr

log = logging.getLogger("dnmf")


# From netcdf.h. Bytes have one too, which readers are told not to assume.
NETCDF_DEFAULTS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}


@dataclass(frozen=True)
class FillValues:
    """The stored numbers that are no data, and how `_Unsigned` says to read the integers."""

    values: tuple[float, ...]
    names: str  # of the attributes that gave them
    integer_kind: str | None = None  # "u" or "i", whatever the stored type says

    @classmethod
    def of(cls, attributes: Mapping[str, Any], default: float | None = None) -> "FillValues | None":
        """Read the attributes of an array. `default` holds where there is no `_FillValue`."""
        found = {
            name: numbers
            for name in ("_FillValue", "missing_value", "fill_value")
            if (numbers := [x for x in _numbers(attributes.get(name)) if x == x])
        }
        if default is not None and "_FillValue" not in attributes:
            found["NetCDF's default"] = [default]
        values = tuple(x for numbers in found.values() for x in numbers)
        unsigned = attributes.get("_Unsigned")
        unsigned = unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)
        integer_kind = {"true": "u", "false": "i"}.get(unsigned.lower())
        return cls(values, " and ".join(found), integer_kind) if found or integer_kind else None

    def true_dtype(self, stored: np.dtype) -> np.dtype:
        if self.integer_kind is None or stored.kind not in "iu":
            return stored
        return np.dtype(f"{stored.str[0]}{self.integer_kind}{stored.itemsize}")

    @classmethod
    def of_array(cls, array: "zarr.Array") -> "FillValues | None":
        """Read a Zarr array's fill values.

        In Zarr 2, xarray keeps _FillValue as the array's own.
        """
        attributes = {**array.attrs, "fill_value": None}
        if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
            if array.fill_value == 0:
                log.warning("V's fill_value is 0, which xarray takes for missing. Here it is data.")
            else:
                attributes["fill_value"] = array.fill_value
        return cls.of(attributes)

    def __str__(self) -> str:
        return f"the fill value {' or '.join(f'{x:g}' for x in self.values)} of {self.names}"

    def cells(self, stored: NDArray) -> NDArray:
        """Which cells are missing. `stored` has its `true_dtype`."""
        if self.integer_kind and stored.dtype.kind in "iu":  # the attribute may have either sign
            wrapped = [int(x) % (1 << 8 * stored.itemsize) for x in self.values]
            return np.isin(stored, np.array(wrapped, np.uint64).astype(stored.dtype))
        with np.errstate(over="ignore"):  # the attribute has more digits than the array
            values = np.array(self.values, stored.dtype if stored.dtype.kind == "f" else None)
        return np.isin(stored, values)


def _numbers(value: Any) -> list[float]:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [number for each in value for number in _numbers(each)]
    if isinstance(value, str):
        with suppress(ValueError):
            return [float(value)]
        with suppress(ValueError, struct.error):  # xarray's spelling of a float in Zarr 3
            return list(struct.unpack("<d", base64.b64decode(value, validate=True)))
    return [value] if isinstance(value, int | float) else []
