"""What the readers of binary formats share. Their arrays are read a slice at a time."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._inputs.matrix_files.assembly import Assembly, check_size
from dnmf._matrix.in_memory import SparseInMemory
from dnmf._matrix.source import check_matrix

Node = Any  # of h5py, which has no types
_DAMAGE = OSError, ValueError, KeyError, EOFError, SyntaxError, zipfile.BadZipFile


@contextmanager
def parsing(file: File, kind: str, *also: type[Exception]) -> Iterator[None]:
    errors: tuple[type[Exception], ...] = (*_DAMAGE, *also)
    try:
        yield
    except InputError:
        raise
    except errors as error:
        if getattr(error, "errno", None):
            raise
        raise file.error(None, f"not a whole {kind} file ({error}). It may be truncated.") from None


def compressed(group: Node, shape: Any, by_columns: bool) -> SparseInMemory:
    n, m = map(int, shape)
    check_matrix((n, m), group["data"].dtype)
    check_size("V", (n, m), len(group["data"]))
    arrays = group["indptr"][:], group["indices"], group["data"]
    return SparseInMemory(*arrays, (m, n) if by_columns else (n, m), by_columns)


def choose_array(file: File, shapes: dict[str, tuple[int, ...]], layer: str | None) -> str:
    """The name of the array that was asked for, or of the only matrix or cube."""
    names = [name for name, shape in shapes.items() if len(shape) in (2, 3)]
    proper = [name for name in names if sum(size > 1 for size in shapes[name]) > 1] or names
    if layer is None and len(proper) == 1:
        return proper[0]
    if layer is not None and layer.lstrip("/") in names:
        return layer.lstrip("/")
    if not names:
        raise file.error(None, "there is no matrix of numbers in it, and no cube.")
    listed = ", ".join(f"{name} {shapes[name]}" for name in proper[:30])
    raise file.error(None, f"choose an array with layer= (--layer): {listed}.", setting="layer")


def check_loadable(file: File, nbytes: int, out: Assembly, remedy: str) -> None:
    if 2 * nbytes > out.budget:
        raise file.error(
            None, f"its array can only be read whole, which memory_limit forbids. {remedy}."
        )
