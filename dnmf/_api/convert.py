"""Matrices in: `convert`."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._checks import check_choice
from dnmf._errors import InputError, warn
from dnmf._files.files import File
from dnmf._files.formats import MATRIX_FORMATS
from dnmf._inputs.matrix_files.assembly import Allowed, ReadOptions
from dnmf._inputs.matrix_files.conversion import Conversion, format_of
from dnmf._inputs.objects import is_instance
from dnmf._inputs.readers import LazySource, read
from dnmf._matrix.observed import MISSING, warn_of_repeats
from dnmf._matrix.source import Source, check_dtype
from dnmf._store.location import Location
from dnmf._store.metadata import read_frame
from dnmf._store.paths import Options
from dnmf._types import MemoryLimit
from dnmf._workers.resources import Resources


def convert(
    source: Any,
    target: str | os.PathLike[str],
    *,
    format: str | None = None,
    transpose: bool = False,
    layer: str | None = None,
    dtype: DTypeLike | None = None,
    missing: str | None = None,
    allow_negative: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    id_column: str | None = None,
    index_base: int | str | None = None,
    quoted: bool = True,
    overwrite: bool = False,
    memory_limit: MemoryLimit = None,
    progress: bool | None = None,
    storage_options: Options = None,
) -> str:
    """Write a matrix file, or anything that `fit` takes, as a Zarr store.

    An AnnData's `obs` and `var`, and a table's columns that are not numbers, are kept as metadata.
    The copy of a prepared matrix keeps its recipe, and hands it to its results.

    Parameters
    ----------
    source
        The path or URL of a matrix file, or anything that `fit` takes.
    target
        The path or URL of the store to write.
    format
        "mtx", "10x", "h5", "mat", "uci", "svmlight", "npy", "npz", "table" or "triples", where the
        file's name and content do not tell.
    transpose, dtype
        Whether to swap rows and columns; and the type to store, float32 or float64.
    layer
        The matrix to take from an AnnData ("counts", "raw"); the array from an .npz, HDF5, NetCDF
        or MATLAB file; or 10x's feature type, such as "Antibody Capture" or "all".
    missing, allow_negative
        As in `fit`: "nan" keeps empty cells, NA and fill values, as NaN. A zero that a sparse
        source stores is always kept.
    encoding, delimiter, decimal, header, id_column, quoted
        How a text file is written, where it does not show that. `id_column` is the column that
        names the rows, or "" if no column does.
    index_base
        0 or 1: where the indices of triples and svmlight start. "names" takes them as labels.
    overwrite
        Whether to replace a matrix that dnmf has written to `target`.
    memory_limit, progress, storage_options
        As in `fit`.

    Returns
    -------
    str
        `target`, which `fit` takes as V.

    Examples
    --------
    >>> import pandas as pd, dnmf
    >>> sales = pd.DataFrame({"shop": ["north", "south"], "tea": [3, 0], "coffee": [1, 4]})
    >>> sales.to_csv("sales.csv", index=False)
    >>> store = dnmf.convert("sales.csv", "sales.zarr")
    >>> dnmf.fit(store, 1).row_names.tolist()
    ['north', 'south']
    """
    if format is not None:
        check_choice("format", format, MATRIX_FORMATS)
    if index_base not in (None, 0, 1, "names"):
        raise InputError(f"index_base must be 0, 1 or 'names', not {index_base!r}.")
    dtype = None if dtype is None else check_dtype(dtype)
    place = Location.of(target, storage_options)
    if missing is not None:
        check_choice("missing", missing, MISSING)
    allowed = Allowed(missing, bool(allow_negative))
    conversion = Conversion(
        place,
        allowed,
        bool(transpose),
        dtype,
        overwrite,
        memory_limit,
        progress,
        keeps_metadata=True,
    )
    is_path = isinstance(source, str | os.PathLike)
    file = File(os.fspath(source), storage_options, encoding) if is_path else None
    if file and format_of(file, format):
        options = ReadOptions(
            format, layer, delimiter, decimal, header, id_column, index_base, quoted
        )
        conversion.of_file(file, options)
    elif isinstance(source, LazySource) and layer is None:
        with source.opened(Resources(memory_limit=memory_limit)) as prepared:
            conversion.of_source(prepared)
    else:
        conversion.of_source(_read_with_metadata(_with_layer(source, layer), storage_options))
    if missing == "absent":
        warn_of_repeats(read(place).matrix.added_repeats)
    return os.fspath(target)


def _read_with_metadata(source: Any, options: Options) -> Source:
    """Open the source. A pandas frame's columns that are not numbers become metadata."""
    if not is_instance(source, "pandas", "DataFrame"):
        return read(source, options)
    is_number = np.array([dtype.kind in "biuf" for dtype in source.dtypes], bool)
    if is_number.all() or not is_number.any():
        return read(source, options)
    others = source.loc[:, ~is_number]
    warn(f"Kept as metadata, not as numbers: column {', '.join(map(repr, others.columns[:10]))}.")
    return replace(read(source.loc[:, is_number]), metadata=(partial(read_frame, others),))


def _with_layer(source: Any, layer: str | None) -> Any:
    if layer in (None, "X"):
        return source
    if isinstance(source, str | os.PathLike):
        element = "raw/X" if layer == "raw" else layer if "/" in layer else f"layers/{layer}"
        return f"{os.fspath(source).rstrip('/')}/{element}"
    if layer not in getattr(source, "layers", ()):
        raise InputError(f"The source has no layer {layer!r}.")
    return type(source)(source.layers[layer], source.obs, source.var)
