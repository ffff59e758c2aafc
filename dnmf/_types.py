"""Names for the types that several layers pass on. Importing this imports no library."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import dask.array
    import distributed
    from numpy.typing import NDArray

Json: TypeAlias = dict[str, Any]
MemoryLimit: TypeAlias = str | int | None
ClientLike: TypeAlias = "distributed.Client | distributed.deploy.Cluster | str | None"
Array: TypeAlias = "NDArray | dask.array.Array | Any"  # or, within dnmf, a `LazyArray`
Names: TypeAlias = "Array | None"
