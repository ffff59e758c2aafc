"""Numbers that stand for a missing cell, by the CF conventions that xarray follows."""

import base64
import logging
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

log = logging.getLogger("dnmf")


@dataclass(frozen=True)
class FillValues:
    values: tuple[float, ...]
    names: str

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "FillValues | None":
        found = {
            name: numbers
            for name in ("_FillValue", "missing_value", "fill_value")
            if (numbers := [x for x in _numbers(attributes.get(name)) if x == x])
        }
        values = tuple(x for numbers in found.values() for x in numbers)
        return cls(values, " and ".join(found)) if found else None

    @classmethod
    def of_array(cls, array: zarr.Array) -> "FillValues | None":
        """In Zarr 2, xarray keeps its _FillValue as the array's own fill value."""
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
