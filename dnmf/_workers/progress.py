"""Progress: a bar in a terminal or a notebook, and log lines elsewhere."""

import html
import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

log = logging.getLogger("dnmf")
Show = Callable[..., None]  # (amount done, a note, fields for a structured log)
_LOG_SECONDS = 10.0
_NOTEBOOK_SECONDS = 0.2


@contextmanager
def progress_of(wanted: bool | None, title: str, total: float | None, unit: str) -> Iterator[Show]:
    """Give a function that shows progress, in the way that suits where this runs.

    With `wanted=None`, lines go only to the `dnmf` logger. With True they are always seen.
    """
    if wanted is False:
        yield lambda done, note="", **fields: None
        return
    kind = _Notebook if _in_notebook() else _Terminal if _is_terminal() else _Lines
    meter = kind(title, total, unit, bool(wanted))
    try:
        yield meter.update
    finally:
        meter.close()


@dataclass(frozen=True)
class FitProgress:
    """Shows the records of a fit as progress."""

    show: Show
    field: str  # of the records, that the fit lowers

    def phase(self, note: str) -> None:
        """Show what is being done before the first iteration."""
        self.show(0, note)

    def iteration(self, record: Mapping[str, Any]) -> None:
        value = record[self.field]
        note = f"objective {value:.7g}" if self.field == "objective" else f"error {value:.6f}"
        self.show(record["iteration"], note, **record)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class _Lines:
    """Progress as a log line every few seconds."""

    interval = _LOG_SECONDS

    def __init__(self, title: str, total: float | None, unit: str, insist: bool) -> None:
        self.title = title
        self.total = total
        self.unit = unit
        self.insist = insist
        self._began = time.monotonic()
        self._shown = -float("inf")
        self._pending: Any = None

    def update(self, done: float, note: str = "", **fields: Any) -> None:
        self._pending = done, note, fields
        if time.monotonic() - self._shown >= self.interval:
            self.close()

    def close(self) -> None:
        if self._pending:
            done, note, fields = self._pending
            self._pending = None
            self._shown = time.monotonic()
            amount = f"{done / 1e6:,.1f} MB" if self.unit == "B" else f"{self.unit} {done:,}"
            amount += f" of {self.total:,}" if self.unit == "part" else ""
            seconds = self._shown - self._began
            parts = [amount if done else "", note, f"{seconds:.1f} s"]
            if self.unit == "B" and self.total and 0 < done < self.total and seconds >= 1:
                parts.append(f"about {seconds * (self.total / done - 1):,.0f} s left")
            self._show(done, f"{self.title}: {', '.join(filter(None, parts))}", fields)
            self._shown = self._shown if done else -float("inf")

    def _show(self, done: float, line: str, fields: dict[str, Any]) -> None:
        if self.insist and not (log.isEnabledFor(logging.INFO) and log.hasHandlers()):
            print(line, file=sys.stderr, flush=True)
        else:
            log.info("%s", line, extra={"fields": fields})


class _Notebook(_Lines):
    """Progress as plain HTML that is updated in place, which needs no widget extension."""

    interval = _NOTEBOOK_SECONDS
    _handle: Any = None

    def _show(self, done: float, line: str, fields: dict[str, Any]) -> None:
        ipython = sys.modules["IPython"].display
        bar = f'<progress value="{done}" max="{self.total}"></progress> ' if self.total else ""
        content = ipython.HTML(f"{bar}<code>{html.escape(line)}</code>")
        if self._handle:
            self._handle.update(content)
        else:
            self._handle = ipython.display(content, display_id=True)


class _Terminal:
    """Progress as a bar."""

    def __init__(self, title: str, total: float | None, unit: str, insist: bool) -> None:
        from tqdm import tqdm

        # A fit seldom runs to max_iter, so an estimate of the time left would mislead.
        layout = "{desc}: {bar} {n_fmt} of at most {total_fmt} [{elapsed}{postfix}]"
        self._bar = tqdm(
            desc=title,
            total=total,
            unit=unit,
            unit_scale=unit == "B",
            delay=0 if insist else 0.5,
            bar_format=layout if unit == "iteration" else None,
            dynamic_ncols=True,
        )

    def update(self, done: float, note: str = "", **fields: Any) -> None:
        self._bar.set_postfix_str(note, refresh=bool(note) and not done)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def running_total(show: Callable[[int], None]) -> Callable[[int], None]:
    """A function that adds up the amounts it is given, and shows their total."""
    total = 0

    def add(count: int) -> None:
        nonlocal total
        total += count
        show(total)

    return add
