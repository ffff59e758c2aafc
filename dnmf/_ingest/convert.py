"""Matrices in: `convert`."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from dnmf._checks import check_choice
from dnmf._data.opening import check_dtype, open_any
from dnmf._display.progress import progress_of
from dnmf._engine.plan import usable
from dnmf._engine.resources import memory_budget
from dnmf._errors import InputError
from dnmf._ingest import binary, coordinates, tables
from dnmf._ingest.assembly import Assembly
from dnmf._ingest.files import File
from dnmf._ingest.formats import MATRIX_FORMATS, matrix_format, suffix
from dnmf._store.drafts import new_matrix
from dnmf._store.location import Location
from dnmf._store.paths import Options, is_url, local_path


def convert(
    source: Any,
    target: str | os.PathLike[str],
    *,
    format: str | None = None,
    transpose: bool = False,
    layer: str | None = None,
    dtype: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    id_column: str | None = None,
    index_base: int | str | None = None,
    quoted: bool = True,
    overwrite: bool = False,
    memory_limit: str | int | None = None,
    progress: bool | None = None,
    storage_options: Options = None,
) -> str:
    """Write a matrix file, or anything that `fit` takes, as a Zarr store. Returns `target`.

    Parameters
    ----------
    format
        "mtx", "10x", "h5", "uci", "svmlight", "npy", "npz", "table" or "triples", where the
        name and content do not tell.
    transpose, dtype
        Swap rows and columns; store as float32 or float64.
    layer
        The matrix to take from an AnnData ("counts", "raw"), or the array from an .npz.
    encoding, delimiter, decimal, header, id_column, quoted
        How a text file is written, where it does not show. `id_column` names the rows; "" says
        that no column does.
    index_base
        0 or 1: where the indices of triples and svmlight start. "names" takes them as labels.
    """
    if format is not None:
        check_choice("format", format, MATRIX_FORMATS)
    if index_base not in (None, 0, 1, "names"):
        raise InputError(f"index_base must be 0, 1 or 'names', not {index_base!r}.")
    dtype = None if dtype is None else check_dtype(dtype)
    budget, place = usable(memory_budget(memory_limit)), Location.of(target, storage_options)
    file, kind, size = None, None, None
    if isinstance(source, str | os.PathLike):
        file = File(os.fspath(source), storage_options, encoding)
        kind = format or matrix_format(file.path) or _sniff(file)
    with ExitStack() as stack:
        if file and kind:
            size = file.ask(lambda system, path: system.size(path)) if kind != "10x" else None
        else:
            V = open_any(_with_layer(source, layer), storage_options)
            size = V.matrix.layout.nbytes(V.matrix.dtype.itemsize)
        writer = stack.enter_context(new_matrix(place, overwrite))
        show = stack.enter_context(progress_of(progress, "convert", size, "B"))
        out = Assembly(writer, stack, bool(transpose), dtype, budget)

        def on_rows(share: float) -> None:
            show(int(share * (size or 0)))

        if file and kind:
            options = tables.TableOptions(
                format, delimiter, decimal, header, id_column, index_base, quoted
            )
            _read(kind, replace(file, on_read=counter(show)), out, layer, options, on_rows)
        else:
            out.copy(V, on_rows)
    return os.fspath(target)


def counter(show: Callable[[int], None]) -> Callable[[int], None]:
    total = 0

    def add(count: int) -> None:
        nonlocal total
        total += count
        show(total)

    return add


def _with_layer(source: Any, layer: str | None) -> Any:
    if layer in (None, "X"):
        return source
    if isinstance(source, str | os.PathLike):
        element = "raw/X" if layer == "raw" else layer if "/" in layer else f"layers/{layer}"
        return f"{os.fspath(source).rstrip('/')}/{element}"
    if layer not in getattr(source, "layers", ()):
        raise InputError(f"The source has no layer {layer!r}.")
    return type(source)(source.layers[layer], source.obs[[]], source.var[[]])


def _sniff(file: File) -> str | None:
    """For a local file whose name says nothing. None leaves it to be opened as Zarr."""
    if (
        is_url(file.path)
        or not local_path(file.path).is_file()
        or file.path.lower().endswith(".zip")
    ):
        return None
    with suppress(InputError):
        if "matrixmarket" in next(file.lines(), "").lower():
            return "mtx"
    raise InputError(
        f"The name of {file} does not tell its format. Pass format= (--format), one of: "
        f"{', '.join(MATRIX_FORMATS)}. Save a workbook as CSV. For text, use `dnmf vectorize`."
    )


def _read(
    kind: str, file: File, out: Assembly, layer: str | None, options: tables.TableOptions,
    on_rows: Callable[[float], None],
) -> None:  # fmt: skip
    if layer is not None and kind not in ("h5", "npz"):
        raise InputError(f"{file} has no layers. Leave out `layer`.")
    match kind:
        case "mtx":
            coordinates.read_market(file, out)
        case "10x":
            coordinates.read_10x_folder(file, out)
        case "uci":
            coordinates.read_uci(file, out)
        case "svmlight":
            coordinates.read_svmlight(file, out, options.index_base)
        case "h5":
            binary.read_hdf5(file, out, layer, on_rows)
        case "npy":
            binary.read_npy(file, out, on_rows)
        case "npz":
            binary.read_npz(file, out, layer, on_rows)
        case _ if suffix(file.path) in ("parquet", "pq"):
            tables.read_parquet(file, out, options)
        case _:
            tables.read_delimited(file, out, options)
