"""Where everything will live, decided from sizes alone.

V is cut along one side. The factor on that side is the *far* one: it is split like V, and may
live on the workers or in a store. The *near* factor is whole on the client. Unless V is wide or
stored by columns, the far factor is W.
"""

from dataclasses import dataclass
from typing import Literal

from dnmf._data.matrix import BlockLimits, Layout
from dnmf._errors import InputError

INTERPRETER_BYTES = 350_000_000  # Python, NumPy, Dask, Zarr and numba's compiler
_BLOCK_ROWS = 8192
_BLOCK_BYTES = (1 << 20, 32 << 20)
_BLOCKS_IN_FLIGHT = 4  # one in use, one read ahead, its compressed form and its decoder's copy
_SOLVER_BYTES = 48  # for each entry of a block's rows of the factor: A and float64 temporaries
_WORK_FOR_A_TASK = 8_000_000  # multiply-adds; below this a thread costs more than it gains


@dataclass(frozen=True)
class Demand:
    """What the routines will hold."""

    width: int  # columns multiplied with V in one pass
    held: int  # columns of each factor that are alive at once
    itemsize: int
    inner_solves: str = "auto"
    has_output: bool = False
    returns_far: bool = True


@dataclass(frozen=True)
class Resources:
    threads: int
    budget: int
    workers: int = 0
    worker_threads: int = 0
    worker_budget: int = 0


@dataclass(frozen=True)
class Plan:
    inner_solves: Literal["client", "workers"]
    far_home: Literal["client", "workers", "store"]
    tasks: int  # in each process that reads V
    limits: BlockLimits
    spare_bytes: int  # of such a process, for its rows of the far factor and for caching V
    far_row_bytes: int  # what each of those rows takes from that
    loads_whole: bool
    result_fits: bool  # whether the far factor can be returned in memory


def usable(budget: int) -> int:
    """A limit too small for the interpreter cannot be kept, but still bounds the arrays."""
    return max(budget - INTERPRETER_BYTES, budget // 2)


def make_plan(V: Layout, demand: Demand, resources: Resources) -> Plan:
    """The first home for the far factor in which everything fits. Raises if there is none."""
    n, m = V.shape
    row, stacked = demand.held * demand.itemsize, demand.width * demand.itemsize
    near = m * (row + 3 * stacked)  # with the old product, the new one and the stacked copy
    client, on_cluster = usable(resources.budget), resources.workers > 0
    processes = max(resources.workers, 1)
    result_fits = near + 2 * n * stacked <= client
    if near > client:
        raise _too_small(V, "near", near, resources.budget)

    far = "H" if V.transposed else "W"
    homes: list[Literal["client", "workers", "store"]] = ["client", "store"]
    if demand.inner_solves == "client":
        homes = ["client"]
    elif on_cluster:
        homes = ["client", "workers", "store"]
        homes = homes[demand.inner_solves == "workers" :]
    shortfall = _too_small(V, "far", near + n * (row + 2 * stacked * on_cluster), resources.budget)
    for home in homes:
        if not on_cluster:
            room, threads, row_bytes = client - near, resources.threads, row * (home == "client")
        else:
            if home == "client" and near + n * (row + 2 * stacked) > client:
                continue
            room = usable(resources.worker_budget) - 4 * m * stacked  # in, out and two merging
            threads = resources.worker_threads
            row_bytes = {"client": 2 * stacked, "workers": row, "store": 0}[home]
        rows_bytes = -(-n // processes) * row_bytes
        tasks, limits, working = _size_tasks(V, demand, room - rows_bytes, threads, processes)
        if rows_bytes + working > room:
            if on_cluster or home == "store":
                budget = resources.worker_budget or resources.budget
                shortfall = _too_small(
                    V, "task", usable(budget) - room + rows_bytes + working, budget
                )
            continue
        needs_store = home == "store" or (
            home == "workers" and demand.returns_far and not result_fits
        )
        if on_cluster and needs_store and not demand.has_output:
            raise InputError(
                f"{far} ({size(n * stacked)}, and {size(n * row)} while fitting) is too large to "
                "keep in memory. Pass `output`, a Zarr path that the workers can write."
            )
        spare = room - working
        if home == "store" and result_fits and demand.returns_far and not on_cluster:
            spare = max(spare - n * stacked, 0)  # it is read in while V's blocks are still held
        if not on_cluster and not V.in_memory:
            loads_whole = 2.5 * V.nbytes(max(demand.itemsize, 8)) <= spare - rows_bytes
        else:
            loads_whole = False
        on_client = home == "client" and demand.inner_solves != "workers"
        placement: Literal["client", "workers"] = "client" if on_client else "workers"
        return Plan(
            placement, home, tasks, limits, spare, row_bytes, loads_whole,
            result_fits or home == "client",
        )  # fmt: skip
    raise shortfall


def _size_tasks(
    V: Layout, demand: Demand, room: int, threads: int, processes: int
) -> tuple[int, BlockLimits, int]:
    """As many tasks as fit and are worth having, their blocks, and the memory that they use."""
    (n, m), itemsize = V.shape, demand.itemsize
    work = V.entries * (8 if V.sparse else 1) + n * demand.width  # per column of the factor
    # Each task also pays for a partial sum of its own.
    threads = max(min(threads, work * demand.width // _WORK_FOR_A_TASK, work // (8 * m)), 1)
    partial_sum = m * demand.width * itemsize * (1 if V.sparse else 2)
    block = min(max(room // (16 * threads), _BLOCK_BYTES[0]), _BLOCK_BYTES[1])
    rows = min(max(block // (demand.width * itemsize * 4) // 64 * 64, 64), _BLOCK_ROWS)
    solver = min(max(rows, V.chunk[0]), n) * demand.width * _SOLVER_BYTES
    # A whole strip of chunks is read once for both products; failing that, once for each.
    smallest = [0] if V.sparse else [V.chunk[0] * width * itemsize for width in (m, V.chunk[1])]
    for tasks in range(threads, 0, -1):
        for least in smallest[: 1 if V.in_memory else 2]:
            nbytes = max(block, least)
            reading = _BLOCKS_IN_FLIGHT * min(nbytes, V.nbytes(itemsize)) + 2 * V.chunk_bytes
            working = tasks * (partial_sum + solver + reading)
            if working <= room:
                return tasks, BlockLimits(rows, nbytes, tasks * processes), working
    return 1, BlockLimits(rows, nbytes, processes), working


def cache_bytes(plan: Plan, rows: int) -> int:
    """What a process that is given `rows` rows has left for V. Negative if they do not fit."""
    return plan.spare_bytes - rows * plan.far_row_bytes


def _too_small(V: Layout, part: str, needed: int, budget: int) -> InputError:
    far, near = ("H", "W") if V.transposed else ("W", "H")
    subject, remedy = {
        "near": (
            f"{near} and its products, which stay on the client,",
            "lower r" + (", or store V along its longer side" if V.shape[1] > V.shape[0] else ""),
        ),
        "far": ("W, H and their working copies", f'or let {far} leave with inner_solves="auto"'),
        "task": ("One task's block, chunks and partial sum", "lower r, or use smaller chunks"),
    }[part]
    limit = min(2 * needed, needed + INTERPRETER_BYTES)
    return InputError(
        f"{subject} need {size(needed)}, and a memory limit of {size(budget)} leaves "
        f"{size(usable(budget))}. Raise memory_limit above {size(limit)}, {remedy}."
    )


def size(nbytes: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= 0.9995 * scale:
            return f"{nbytes / scale:,.3g} {unit}"
    return f"{nbytes:.0f} B"
