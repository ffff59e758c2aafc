"""Running independent work: an ordered map and a reduce over parts.

`Threads`, `Processes` and `Cluster` only start parts and wait for them. The rules are the same for
all three, and `Workers.map` has them:

- **Order and progress.** Results come in the order of their parts, and each comes once, however
  often its part was run. So whatever the caller has received is its progress. Only a window of
  parts is under way, so the parts may be a stream that does not fit in memory.
- **A lost worker.** Its parts go to other workers. A part that has lost five workers is probably
  what kills them, and ends the map with a `ClusterError`.
- **A stop.** The caller's `check` is called while waiting, and raises to stop. However a map ends,
  no further part begins, and the threads of this process are waited for.
- **An error.** The error of the earliest part that fails is raised.

Work that must run on a certain worker, as a pass over cached blocks does, uses `pinned.py` instead.
"""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

from dnmf._checks import optional
from dnmf._errors import ClusterError, WorkerLostError

T = TypeVar("T")
Check = Callable[[], None]  # raises once the caller wants to stop
# Starts a part that was started so often before, or gives None while no worker is free.
Start = Callable[[Any, int], Future | None]
# The futures whose parts must start again, and whether each counts as a loss.
GivenUp = dict[Future, bool]

POLL_SECONDS = 0.3
_MOST_LOSSES = 5
_END: Any = object()


def never_stop() -> None:
    """The `Check` of a caller that does not stop."""


class _NoLongerWanted(Exception):
    """Ends a part whose result is no longer wanted."""


@dataclass
class _Task:
    """A part in the window. It has no future while it waits for a worker."""

    part: Any
    future: Future | None = None
    starts: int = 0
    losses: int = 0

    @property
    def has_ended(self) -> bool:
        return self.future is not None and self.future.done()

    def start_again(self, is_loss: bool) -> None:
        self.future = None
        self.losses += is_loss
        if self.losses == _MOST_LOSSES:
            raise ClusterError(
                f"Workers were lost {_MOST_LOSSES} times with the same part of the work. See their "
                "logs; if they ran out of memory, lower memory_limit."
            )


class Workers(ABC):
    """Whatever runs parts: the threads of this process, other processes, or a cluster."""

    def __init__(self, check: Check) -> None:
        self.check = check

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None:
        """Give back the threads or processes."""

    @property
    @abstractmethod
    def _window(self) -> int:
        """How many parts may be under way, or finished and waiting for their turn."""

    @abstractmethod
    def _starting(self, work: Callable, name: str, keep: bool) -> AbstractContextManager[Start]:
        """Give the function that starts the parts of one map."""

    @abstractmethod
    def _wait(self, futures: list[Future], seconds: float) -> GivenUp:
        """Wait at most so long for the first of these, or for a worker to become free."""

    def _result(self, future: Future) -> Any:
        """The result of a part that has ended well. It may raise `WorkerLostError`."""
        return future.result()

    def _drop(self, futures: list[Future]) -> None:
        """Give up these parts, which are in the order of the map."""
        for future in futures:
            future.cancel()

    def map(
        self,
        work: Callable[[Any], T],
        parts: Iterable[Any],
        *,
        name: str = "part",
        keep: bool = False,
        runs_alone: Callable[[Any], bool] = lambda part: False,
    ) -> Generator[T, None, None]:
        """Give `work(part)` for each part, in order. Close the generator if you leave it early.

        Dask's dashboard shows the tasks under `name`. With `keep`, a cluster leaves each result on
        its worker and gives a handle instead, which can be a part of a later map or stand in a part
        that is a tuple. A part that `runs_alone` may take all the memory.
        """
        is_a_stream = not isinstance(parts, Sized)  # whose next part may be long in coming
        with self._starting(work, name, keep) as start:
            window: deque[_Task] = deque()
            try:
                for part in parts:
                    is_alone = runs_alone(part)
                    while is_alone and window:
                        yield self._next_result(window, start)
                    window.append(_Task(part))
                    _start_waiting(window, start)
                    most = 1 if is_alone else self._window
                    while len(window) >= most or (is_a_stream and window and window[0].has_ended):
                        yield self._next_result(window, start)
                while window:
                    yield self._next_result(window, start)
            finally:
                self._drop([task.future for task in window if task.future])
                window.clear()  # since an error's traceback may be kept for long

    def reduce(
        self, work: Callable[[Any], T], parts: Sequence[Any], combine: Callable[[T, T], T]
    ) -> T:
        """Combine the parts' results in a tree whose shape depends only on their number.

        So sums have the same bits in every run. On a cluster only the total comes to the client.
        """
        results = list(self.map(work, parts, keep=len(parts) > 1))
        while len(results) > 1:
            pairs = zip(results[::2], results[1::2], strict=False)
            combined = self.map(partial(_of_pair, combine), pairs, keep=len(results) > 2)
            results = [*results[len(results) // 2 * 2 :], *combined]
        return results[0]

    def _next_result(self, window: deque[_Task], start: Start) -> Any:
        """Keep the window's parts running until the first has ended, and take that one out."""
        first = window[0]
        while True:
            self.check()
            _start_waiting(window, start)
            has_ended = first.has_ended
            futures = [task.future for task in window if task.future]
            given_up = self._wait(futures, 0 if has_ended else POLL_SECONDS)
            for task in window if given_up else ():
                if task.future in given_up:
                    task.start_again(is_loss=given_up[task.future])
            if has_ended and first.future:
                if first.future.exception():
                    raise _earliest_error(futures)
                try:
                    result = self._result(first.future)
                except WorkerLostError:
                    first.start_again(is_loss=True)
                else:
                    window.popleft()
                    _start_waiting(window, start)
                    return result


def _start_waiting(window: deque[_Task], start: Start) -> None:
    for task in window:
        if task.future is None:
            task.future = start(task.part, task.starts)
            if task.future is None:
                return
            task.starts += 1


def _earliest_error(futures: list[Future]) -> BaseException:
    """The first error that is not merely the effect of a later part's error."""
    errors = (future.exception() for future in futures)
    return next(error for error in errors if error and not isinstance(error, _NoLongerWanted))


def _of_pair(combine: Callable[[T, T], T], pair: tuple[T, T]) -> T:
    return combine(*pair)


class Threads(Workers):
    """Threads of this process, for work that releases the GIL. They run one map at a time."""

    def __init__(self, count: int, check: Check = never_stop) -> None:
        super().__init__(check)
        self.count = count
        self.executor = ThreadPoolExecutor(count, "dnmf")
        self._is_ending = threading.Event()  # of the map that is running, or else of the next

    def close(self) -> None:
        self.executor.shutdown()

    def check_for_parts(self) -> Check:
        """A check for the long parts of the next map. It also raises once that map is ending."""
        is_ending = self._is_ending

        def check() -> None:
            self.check()
            if is_ending.is_set():
                raise _NoLongerWanted

        return check

    @property
    def _window(self) -> int:
        return 2 * self.count + 1

    def _starting(self, work: Callable, name: str, keep: bool) -> AbstractContextManager[Start]:
        is_ending = self._is_ending

        def run(part: Any) -> Any:
            try:
                return work(part)
            except BaseException:
                is_ending.set()
                raise

        return nullcontext(lambda part, starts: self.executor.submit(run, part))

    def _wait(self, futures: list[Future], seconds: float) -> GivenUp:
        if seconds:
            wait(futures[:1], seconds)
        return {}

    def _drop(self, futures: list[Future]) -> None:
        # The next map gets a new event at once, since a second Ctrl-C may end the wait below.
        self._is_ending.set()
        self._is_ending = threading.Event()
        unfinished = [future for future in futures if not future.done()]
        # Each of the first has a thread. They may wait for each other, so all of them must run.
        super()._drop(unfinished[self.count :])
        wait([future for future in unfinished if not future.cancelled()])


class Processes(Workers):
    """Other processes of this machine, for work in Python. loky's need no `__main__` guard."""

    def __init__(self, count: int, check: Check = never_stop) -> None:
        super().__init__(check)
        self._count = count
        self._loky = optional("joblib.externals.loky.process_executor", "text")
        self._executor = self._loky.ProcessPoolExecutor(count)

    def close(self) -> None:
        self._executor.shutdown()

    @property
    def _window(self) -> int:
        return 2 * self._count

    def _starting(self, work: Callable, name: str, keep: bool) -> AbstractContextManager[Start]:
        return nullcontext(partial(self._submit, work))

    def _submit(self, work: Callable, part: Any, starts: int) -> Future:
        try:
            return self._executor.submit(work, part)
        except BrokenExecutor:  # one process that dies takes all the others with it
            self._executor.shutdown()
            self._executor = self._loky.ProcessPoolExecutor(self._count)
            return self._executor.submit(work, part)

    def _wait(self, futures: list[Future], seconds: float) -> GivenUp:
        wait(futures[:1], seconds)
        errors = {future: future.exception() for future in futures if future.done()}
        death = self._loky.TerminatedWorkerError
        return {future: True for future, error in errors.items() if isinstance(error, death)}


@contextmanager
def one_ahead(items: Iterator[T]) -> Iterator[Iterator[T]]:
    """Give the same items, while a thread makes the next one. It begins with the first at once.

    The context ends that thread. If the garbage collector did so after an error, it might be inside
    the start of another thread, and both would wait for ever.
    """

    def taken(coming: Future) -> Iterator[T]:
        while (item := coming.result()) is not _END:
            coming = reader.submit(next, items, _END)
            yield item

    with ThreadPoolExecutor(1, "dnmf-read") as reader:
        yield taken(reader.submit(next, items, _END))
