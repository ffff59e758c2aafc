"""The table from a file's format to its reader, and the store that a reader fills."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dnmf._errors import InputError, UnclearFileError
from dnmf._files.files import File
from dnmf._files.formats import BY_CONTENT, MATRIX_FORMATS, format_by_content, matrix_format
from dnmf._inputs.matrix_files import coordinates, hdf5, npy, tables, ten_x
from dnmf._inputs.matrix_files.assembly import Allowed, Assembly, ReadOptions
from dnmf._matrix.source import Source
from dnmf._store.location import Location
from dnmf._store.matrices import new_matrix
from dnmf._types import MemoryLimit
from dnmf._workers.progress import progress_of, running_total
from dnmf._workers.resources import memory_budget, usable

_READERS: dict[str, Callable[[File, Assembly, ReadOptions], None]] = {
    "mtx": coordinates.read_market,
    "10x": ten_x.read_folder,
    "uci": coordinates.read_uci,
    "svmlight": coordinates.read_svmlight,
    "h5": hdf5.read_hdf5,
    "mat": hdf5.read_matlab,
    "npy": npy.read_npy,
    "npz": npy.read_npz,
    **dict.fromkeys(["table", "triples", "tabular"], tables.read_table),
}


def format_of(file: File, asked: str | None) -> str | None:
    """A file's format by its name, or else by its content. None for what may be a Zarr store."""
    if (kind := asked or matrix_format(file.path)) != BY_CONTENT:
        return kind
    head = file.head()
    file.refuse_if_no_text(head)
    if (kind := format_by_content(head)) != "tabular" or tables.is_table(file):
        return kind
    raise UnclearFileError(
        f"Neither the name nor the content of {file} tells its format. Pass format= (--format), "
        f"one of: {', '.join(MATRIX_FORMATS)}. Save a workbook as CSV. For text, use "
        "`dnmf vectorize`.",
        setting="format",
    )


@dataclass(frozen=True)
class Conversion:
    """The store that a conversion writes, and how."""

    target: Location
    allowed: Allowed
    transpose: bool = False
    dtype: np.dtype | None = None
    overwrite: bool = False
    memory_limit: MemoryLimit = None
    progress: bool | None = None
    keeps_metadata: bool = False

    def of_file(self, file: File, options: ReadOptions) -> None:
        kind = str(format_of(file, options.format))
        if options.layer is not None and kind not in ("h5", "mat", "npz", "10x"):
            raise InputError(f"{file} has no layers. Leave out `layer`.")
        size = file.ask(lambda system, path: system.size(path)) if kind != "10x" else None
        with self._assembly(size) as (out, show):
            _READERS[kind](replace(file, on_read=running_total(show)), out, options)

    def of_source(self, source: Source) -> None:
        size = source.matrix.layout.nbytes(source.matrix.dtype.itemsize)
        with self._assembly(size) as (out, _):
            source.missing(self.allowed.missing)
            out.copy(source)

    @contextmanager
    def _assembly(self, size: int | None) -> Iterator[tuple[Assembly, Callable[[int], None]]]:
        budget = usable(memory_budget(self.memory_limit))
        with ExitStack() as stack:
            writer = stack.enter_context(new_matrix(self.target, self.overwrite))
            show = stack.enter_context(progress_of(self.progress, "convert", size, "B"))
            out = Assembly(writer, stack, self.transpose, self.dtype, budget, self.allowed)
            out.keeps_metadata = self.keeps_metadata
            out.on_copied = lambda share: show(int(share * (size or 0)))
            yield out, show
