"""The arguments that say where a call runs."""

from dataclasses import dataclass

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._engine.machine import parse_limit
from dnmf._types import ClientLike, MemoryLimit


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
    threads: int | None = None  # of such a fit, if it may not have them all

    def __post_init__(self) -> None:
        check_choice("inner_solves", self.inner_solves, ("auto", "client", "workers"))
        check_integer("wait_for_workers", self.wait_for_workers)
        check_number("cluster_timeout", self.cluster_timeout, positive=True)
        parse_limit(self.memory_limit)
