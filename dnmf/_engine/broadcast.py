"""The factors that every task of a pass needs whole, and the form in which they travel."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._kernels.mostly_zero import nonzeros_if_few
from dnmf._kernels.packing import Packed, packed, unpacked


class Broadcast:
    """`stacked` has the factors of all updates, side by side.

    `others` has the factor of each step, by its job's number.
    """

    def __init__(
        self, stacked: NDArray | None = None, others: dict[int, NDArray] | None = None
    ) -> None:
        self.stacked = stacked
        self.others = others or {}
        self._nonzeros: dict[int | None, Csr | None] = {}
        self._lock = threading.Lock()

    def nonzeros(self, job: int | None = None) -> Csr | None:
        """Those of a step's factor or of `stacked`, if they are few. All tasks share one copy."""
        with self._lock:
            if job not in self._nonzeros:
                Y = self.stacked if job is None else self.others.get(job)
                self._nonzeros[job] = None if Y is None else nonzeros_if_few(Y)
            return self._nonzeros[job]

    def to_send(self, pack: bool) -> "SentBroadcast":
        form = packed if pack else np.asarray
        stacked = None if self.stacked is None else form(self.stacked)
        return SentBroadcast(stacked, {job: form(Y) for job, Y in self.others.items()})


@dataclass(frozen=True)
class SentBroadcast:
    """A `Broadcast` on its way to the workers, each of which opens it once."""

    stacked: NDArray | Packed | None
    others: dict[int, NDArray | Packed]

    def __reduce__(self) -> tuple[Any, ...]:
        return SentBroadcast, (self.stacked, self.others)

    @property
    def nbytes(self) -> int:
        return sum(Y.nbytes for Y in (self.stacked, *self.others.values()) if Y is not None)

    @cached_property
    def opened(self) -> Broadcast:
        stacked = None if self.stacked is None else unpacked(self.stacked)
        return Broadcast(stacked, {job: unpacked(Y) for job, Y in self.others.items()})
