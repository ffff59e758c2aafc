"""The threads and the memory that a call may use: by its arguments, or else by its container."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
from threadpoolctl import ThreadpoolController

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._errors import InputError
from dnmf._private_apis import worker_memory_limit, worker_threads
from dnmf._types import ClientLike, MemoryLimit

if TYPE_CHECKING:
    from distributed import Worker

_SHARE_OF_MACHINE = 0.75
SHARE_OF_WORKER = 0.65  # Dask starts to spill at 0.7 of a worker's limit
FAN = 4  # of the trees of workers: none passes on more copies than this, or adds more sums
INTERPRETER_BYTES = 350_000_000  # Python, NumPy, Dask, Zarr and numba's compiler

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # the parameters of glibc's mallopt
_DASKS_TRIM_BYTES = 1 << 16
# Left to itself, glibc raises its threshold from the first of these to the second.
_LEAST_MMAP_BYTES, _MOST_MMAP_BYTES = 128 << 10, 32 << 20


def _cgroups(controller: str, root: Path, membership: Path) -> set[Path]:
    """This process's cgroup and each one above it."""
    folders = {root, root / controller}
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders.update(root / controllers / each for each in (own, *own.parents))
    return folders


def _fields(folder: Path, *names: str) -> list[str]:
    files = (folder / name for name in names if os.access(folder / name, os.R_OK))
    return [field for file in files for field in file.read_text().split()]


def container_limits(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> tuple[float, float]:
    """Cores and bytes, from cgroups of either version; infinite where there is no limit."""
    cores = [math.inf]
    memory = [math.inf]
    for folder in _cgroups("cpu", root, membership):
        match _fields(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdigit():
                cores.append(int(quota) / int(period))
    for folder in _cgroups("memory", root, membership):
        sizes = _fields(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
        memory += [int(size) for size in sizes if size.isdigit()]
    return min(cores), min(memory)


@cache
def _limits() -> tuple[float, float]:
    cores, memory = container_limits()
    return cores, min(memory, psutil.virtual_memory().total)


def current_worker() -> "Worker | None":
    """The Dask worker, if this runs in one of its tasks."""
    with suppress(KeyError, ValueError, AttributeError):
        return sys.modules["distributed"].get_worker()
    return None


def thread_count() -> int:
    """Dask's `num_workers` setting, or else the cores that this process may run on."""
    import dask

    if current_worker():  # a task has one thread
        return 1
    if configured := dask.config.get("num_workers", None):
        return max(int(configured), 1)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _limits()[0]))


def parse_limit(memory_limit: MemoryLimit, name: str = "memory_limit") -> int | None:
    if memory_limit is None:
        return None
    from dask.utils import parse_bytes  # reading a result's topics does without Dask

    try:
        is_size = isinstance(memory_limit, str | Real) and not isinstance(memory_limit, bool)
        if is_size and (size := parse_bytes(memory_limit)) > 1:
            return size
    except (ValueError, OverflowError):
        pass
    raise InputError(f'{name} must be a size such as "4GB", not {memory_limit!r}.')


def memory_budget(memory_limit: MemoryLimit) -> int:
    share = _SHARE_OF_MACHINE * _limits()[1]
    if worker := current_worker():
        limit = worker_memory_limit(worker)
        share = (SHARE_OF_WORKER * limit if limit else share) / worker_threads(worker)
    return parse_limit(memory_limit) or int(share)


def worker_budget(dasks_limit: int, memory_limit: MemoryLimit) -> int:
    """The budget of a worker that has this limit from Dask, or 0 for none."""
    limits = [int(SHARE_OF_WORKER * dasks_limit), parse_limit(memory_limit)]
    return min(filter(None, limits), default=memory_budget(None))


class _ProcessSetting:
    """A context that changes the whole process, for as long as any thread is within it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


_thread_pools = cache(ThreadpoolController)


@_ProcessSetting
def serial_blas() -> AbstractContextManager[object]:
    """Keep BLAS to one thread while our tasks fill the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@_ProcessSetting
@contextmanager
def usual_malloc() -> Iterator[None]:
    """Undo the setting of glibc that Dask gives its workers, and restore it afterwards.

    Under that setting each array over 128 kB is mapped afresh, and the faults on its pages halve
    the speed of counting. A user's own setting is left alone.
    """
    is_dasks = os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASKS_TRIM_BYTES)
    is_dasks &= sys.platform == "linux" and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_dasks or not (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        yield
        return
    mallopt(_M_MMAP_THRESHOLD, _MOST_MMAP_BYTES)
    mallopt(_M_TRIM_THRESHOLD, 2 * _MOST_MMAP_BYTES)
    try:
        yield
    finally:
        mallopt(_M_MMAP_THRESHOLD, _LEAST_MMAP_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _DASKS_TRIM_BYTES)
        return_freed_memory()


def parallel_blas() -> AbstractContextManager[object]:
    """Let BLAS use all threads, for one large product between passes."""
    return ThreadpoolController().limit(limits=thread_count(), user_api="blas")


def return_freed_memory() -> None:
    """Have glibc give back what it keeps of freed blocks. Other allocators are left alone.

    It keeps them for the thread that made them, where they count against a limit and serve no
    other. After a long pass that is some hundred megabytes.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@dataclass(frozen=True)
class Resources:
    """The cluster and the memory that a call may use.

    They decide where things live. The memory limit also bounds the start's sample, and with missing
    values the kind of steps, so another limit may end in another local minimum.
    """

    client: ClientLike = None
    inner_solves: str = "auto"
    memory_limit: MemoryLimit = None
    wait_for_workers: int = 1
    cluster_timeout: float = 120.0
    is_local: bool = False  # for fits of a sample: on threads, whatever the client, and not logged
    is_for_a_sample: bool = False  # on the cluster, and not logged either
    threads: int | None = None  # of a local fit, if it may not have them all

    def __post_init__(self) -> None:
        check_choice("inner_solves", self.inner_solves, ("auto", "client", "workers"))
        check_integer("wait_for_workers", self.wait_for_workers)
        check_number("cluster_timeout", self.cluster_timeout, positive=True)
        parse_limit(self.memory_limit)


def usable(budget: int) -> int:
    """What a memory limit leaves for arrays.

    A limit too small for the interpreter cannot be kept, but still bounds the arrays.
    """
    return max(budget - INTERPRETER_BYTES, budget // 2)


def size(nbytes: float) -> str:
    """A number of bytes as a message shows it."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= 0.9995 * scale:
            return f"{nbytes / scale:,.3g} {unit}"
    return f"{nbytes:.0f} B"
