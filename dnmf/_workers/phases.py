"""The phases of a job, as an operator sees them: in the log, in its summary and in Dask's spans."""

import logging
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field

from dnmf._types import Json
from dnmf._workers.progress import Show, progress_of

log = logging.getLogger("dnmf")

_UNSHOWN_SECONDS = 1.0  # a shorter step shows no progress, unless the user has asked for it


@dataclass
class _Phase:
    """What is known of the phase that is under way."""

    name: str
    progress: bool | None
    nbytes: int = 0
    busy: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # seconds by worker

    def figures(self, seconds: float) -> Json:
        figures = {"phase": self.name, "seconds": round(seconds, 3), "bytes": int(self.nbytes)}
        if not self.busy:
            return figures
        slowest = max(self.busy, key=self.busy.__getitem__)
        return figures | {
            "slowest_worker": slowest,
            "slowest_worker_seconds": round(self.busy[slowest], 3),
            "workers": len(self.busy),
        }


_CURRENT = ContextVar[_Phase | None]("phase", default=None)
_RECORD = ContextVar[list[Json] | None]("phases", default=None)


@contextmanager
def phase(name: str, progress: bool | None = False) -> Iterator[None]:
    """Run one phase of a job, and log its figures. A phase within another counts towards that.

    The maps within it show their progress, as `progress_of` takes that argument.
    """
    if _CURRENT.get():
        yield
        return
    current = _Phase(name, progress)
    token = _CURRENT.set(current)
    began = time.monotonic()
    try:
        with span(f"dnmf {name}"):
            yield
    finally:
        _CURRENT.reset(token)
        figures = current.figures(time.monotonic() - began)
        if (record := _RECORD.get()) is not None:
            record.append(figures)
    log.info("%s", _in_words(figures), extra={"fields": figures})


@contextmanager
def without_phases() -> Iterator[None]:
    """Keep the phases of a fit that is only one part of a map out of the log."""
    token = _CURRENT.set(_Phase("", progress=False))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _in_words(figures: Json) -> str:
    from dnmf._workers.resources import size  # and with it Dask, which `dnmf --help` does without

    words = f"The phase {figures['phase']!r} took {figures['seconds']:.2f} s"
    if figures["bytes"]:
        words += f" for {size(figures['bytes'])}"
    if "slowest_worker" not in figures:
        return f"{words}."
    return (
        f"{words}. The slowest of {figures['workers']} worker(s) was {figures['slowest_worker']}, "
        f"with {figures['slowest_worker_seconds']:.2f} s."
    )


def span(tag: str) -> AbstractContextManager[object]:
    """Give the tasks that are submitted within this context a span of Dask's."""
    distributed = sys.modules.get("distributed")
    return distributed.span(tag) if distributed else nullcontext()


@contextmanager
def recording(phases: list[Json]) -> Iterator[None]:
    """Add to this list the figures of each phase that ends, whether it ends well or not."""
    token = _RECORD.set(phases)
    try:
        yield
    finally:
        _RECORD.reset(token)


def count_bytes(nbytes: float) -> None:
    """Note that the phase has gone through so many bytes of text, or of decoded arrays."""
    if current := _CURRENT.get():
        current.nbytes += int(nbytes)


def count_busy(address: str, seconds: float) -> None:
    """Note that the phase has waited so long for this worker."""
    if current := _CURRENT.get():
        current.busy[address] += seconds


@contextmanager
def showing_parts(step: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function that shows how many parts of one step of the phase are done."""
    current = _CURRENT.get()
    if current is None or current.progress is False or total < 2:
        yield lambda done: None
        return
    began = time.monotonic()
    show: Show | None = None

    def advance(done: int) -> None:
        nonlocal show
        if show is None and (current.progress or time.monotonic() - began > _UNSHOWN_SECONDS):
            meter = progress_of(current.progress, f"{current.name} ({step})", total, "part")
            show = stack.enter_context(meter)
        if show:
            show(done)

    with ExitStack() as stack:
        yield advance
