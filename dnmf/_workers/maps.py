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
- **A notice.** What a part on a cluster warns of is told once, by the caller's process.
- **An error.** The error of the earliest part that fails is raised.

Work that must run on a certain worker, as a pass over cached blocks does, uses `pinned.py` instead.
"""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence, Sized
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from functools import reduce as fold
from itertools import pairwise
from typing import Any, Self, TypeVar, cast

from dnmf._checks import optional
from dnmf._errors import ClusterError, WorkerLostError
from dnmf._types import MemoryLimit
from dnmf._workers.phases import showing_parts
from dnmf._workers.resources import memory_budget, usable

T = TypeVar("T")
Check = Callable[[], None]  # raises once the caller wants to stop
# Starts a part that was started so often before, or gives None while no worker is free.
Start = Callable[[Any, int], Future | None]
# The futures whose parts must start again, and whether each counts as a loss.
GivenUp = dict[Future, bool]

POLL_SECONDS = 0.3
_MOST_LOSSES = 5
_PARTS_FOR_A_THREAD = 2  # of work that is divided evenly; each part costs a scheduler some ms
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


class _Window:
    """The parts of one map that are under way, or that have ended and wait for their turn."""

    def __init__(self, start: Start, show: Callable[[int], None]) -> None:
        self._start = start
        self._show = show
        self._done = 0
        self.tasks: deque[_Task] = deque()
        self.started: dict[Future, _Task] = {}
        self._waiting: deque[_Task] = deque()  # for a worker

    def add(self, part: Any) -> None:
        self.tasks.append(_Task(part))
        self._waiting.append(self.tasks[-1])
        self.start_waiting()

    def start_waiting(self) -> None:
        while self._waiting:
            task = self._waiting[0]
            task.future = self._start(task.part, task.starts)
            if task.future is None:
                return
            task.starts += 1
            self.started[task.future] = self._waiting.popleft()

    def start_again(self, future: Future, is_loss: bool) -> None:
        task = self.started.pop(future)
        task.start_again(is_loss)
        self._waiting.appendleft(task)

    def remove_first(self) -> None:
        del self.started[cast(Future, self.tasks.popleft().future)]
        self.start_waiting()
        self._done += 1
        self._show(self._done)

    @property
    def futures(self) -> list[Future]:
        """In the order of their parts."""
        return [task.future for task in self.tasks if task.future]

    def clear(self) -> None:
        for held in (self.tasks, self.started, self._waiting):
            held.clear()


class Workers(ABC):
    """Whatever runs parts: the threads of this process, other processes, or a cluster."""

    share_memory = True  # with the caller, so that nothing is pickled
    _fan = 2  # of a reduce's tree
    _longest_span = 8  # units, which a stop waits for and a loss repeats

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
    def threads(self) -> int:
        """How many parts run at the same time."""

    @abstractmethod
    def _window(self, is_a_stream: bool) -> float:
        """How many parts may be under way, or finished and waiting for their turn."""

    @abstractmethod
    def _starting(self, work: Callable, name: str, keep: bool) -> AbstractContextManager[Start]:
        """Give the function that starts the parts of one map."""

    @abstractmethod
    def _wait(self, first: Future | None, started: Collection[Future], seconds: float) -> GivenUp:
        """Wait at most so long for the first of a map's parts, or for a worker to become free."""

    def _result(self, future: Future) -> Any:
        """The result of a part that has ended well. It may raise `WorkerLostError`."""
        return future.result()

    def _drop(self, futures: list[Future]) -> None:
        """Give up these parts, which are in the order of the map."""
        for future in futures:
            future.cancel()

    def budget(self, memory_limit: MemoryLimit) -> int:
        """The bytes that each of their processes has for arrays, under the user's limit."""
        return usable(memory_budget(memory_limit))

    def task_budget(self, memory_limit: MemoryLimit) -> int:
        """What each running part has of that."""
        return self.budget(memory_limit) // self.threads

    def spans(self, length: int, unit: int | None = 1) -> list[tuple[int, int]]:
        """Divide a range among the workers, at multiples of the unit, into few spans.

        The unit is a piece of work, such as a chunk's rows. With None, a span may have any length.
        """
        unit = unit or max(-(-length // (_PARTS_FOR_A_THREAD * self.threads)), 1)
        units = -(-length // unit)
        count = min(max(_PARTS_FOR_A_THREAD * self.threads, units // self._longest_span), units)
        edges = [units * number // count * unit for number in range(count)]
        return list(pairwise([*edges, length]))

    def map(
        self,
        work: Callable[[Any], T],
        parts: Iterable[Any],
        *,
        name: str | None = None,
        keep: bool = False,
        runs_alone: Callable[[Any], bool] = lambda part: False,
    ) -> Generator[T, None, None]:
        """Give `work(part)` for each part, in order. Close the generator if you leave it early.

        Dask's dashboard and the phase's progress show the map by its `name`. With `keep`, a cluster
        leaves each result on its worker and gives a handle instead, which can be a part of a later
        map or stand in a part that is a tuple. A part that `runs_alone` may take all the memory.
        """
        total = len(parts) if name and isinstance(parts, Sized) else 0
        with (
            showing_parts(name or "", total) as show,
            self._starting(work, name or "part", keep) as start,
        ):
            yield from self._results(parts, _Window(start, show), runs_alone)

    def _results(
        self, parts: Iterable[Any], window: _Window, runs_alone: Callable[[Any], bool]
    ) -> Generator[Any, None, None]:
        is_a_stream = not isinstance(parts, Sized)  # whose next part may be long in coming
        tasks = window.tasks
        try:
            for part in parts:
                is_alone = runs_alone(part)
                while is_alone and tasks:
                    yield self._next_result(window)
                window.add(part)
                most = 1 if is_alone else self._window(is_a_stream)
                while len(tasks) >= most or (is_a_stream and tasks and tasks[0].has_ended):
                    yield self._next_result(window)
            while tasks:
                yield self._next_result(window)
        finally:
            self._drop(window.futures)
            window.clear()  # since an error's traceback may be kept for long

    def run(self, work: Callable[[], T], name: str) -> T:
        """Have one of the workers do some work that cannot be divided."""
        (result,) = self.map(partial(_without_part, work), [None], name=name)
        return result

    def reduce(
        self,
        work: Callable[[Any], T],
        parts: Sequence[Any],
        combine: Callable[[T, T], T],
        *,
        name: str | None = None,
    ) -> T:
        """Combine the parts' results, in order, in a tree whose shape depends on their number.

        So sums have the same bits in every run. On a cluster only the total comes to the client,
        and `combine` must leave its arguments as they are, since Dask may run it again.
        """
        results = list(self.map(work, parts, name=name, keep=len(parts) > 1))
        while len(results) > 1:
            firsts = range(0, len(results), self._fan)
            groups = [tuple(results[first : first + self._fan]) for first in firsts]
            results = list(self.map(partial(fold, combine), groups, keep=len(groups) > 1))
        return results[0]

    def _next_result(self, window: _Window) -> Any:
        """Keep the window's parts running until the first has ended, and take that one out."""
        first = window.tasks[0]
        while True:
            self.check()
            window.start_waiting()
            has_ended = first.has_ended
            given_up = self._wait(first.future, window.started, 0 if has_ended else POLL_SECONDS)
            for future, is_loss in given_up.items():
                window.start_again(future, is_loss)
            if has_ended and first.future:
                if first.future.exception():
                    raise _earliest_error(window.futures)
                try:
                    result = self._result(first.future)
                except WorkerLostError:
                    window.start_again(first.future, is_loss=True)
                else:
                    window.remove_first()
                    return result


def _without_part(work: Callable[[], T], part: None) -> T:
    return work()


def _earliest_error(futures: list[Future]) -> BaseException:
    """The first error that is not merely the effect of a later part's error."""
    errors = (future.exception() for future in futures)
    return next(error for error in errors if error and not isinstance(error, _NoLongerWanted))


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
    def threads(self) -> int:
        return self.count

    def reduce(
        self,
        work: Callable[[Any], T],
        parts: Sequence[Any],
        combine: Callable[[T, T], T],
        *,
        name: str | None = None,
    ) -> T:
        """More parts than threads are combined as they come, so that few results are held."""
        if len(parts) <= self.count:
            return super().reduce(work, parts, combine, name=name)
        with closing(self.map(work, parts, name=name)) as results:
            return fold(combine, results)

    def _window(self, is_a_stream: bool) -> float:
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

    def _wait(self, first: Future | None, started: Collection[Future], seconds: float) -> GivenUp:
        if first and seconds:
            wait([first], seconds)
        return {}

    def _drop(self, futures: list[Future]) -> None:
        # The next map gets a new event at once, since a second Ctrl-C may end the wait below.
        self._is_ending.set()
        self._is_ending = threading.Event()
        unfinished = [future for future in futures if not future.done()]
        # Each of the first has a thread. They may wait for each other, so all of them must run.
        super()._drop(unfinished[self.count :])
        wait([future for future in unfinished if not future.cancelled()])


class Here(Workers):
    """The calling thread alone, for work that is small or that no other thread may do."""

    threads = 1

    def __init__(self) -> None:
        super().__init__(never_stop)

    def close(self) -> None:
        """Do nothing, since there is nothing to give back."""

    def _window(self, is_a_stream: bool) -> float:
        return 1

    def _starting(self, work: Callable, name: str, keep: bool) -> AbstractContextManager[Start]:
        def start(part: Any, starts: int) -> Future:
            future: Future = Future()
            future.set_result(work(part))
            return future

        return nullcontext(start)

    def _wait(self, first: Future | None, started: Collection[Future], seconds: float) -> GivenUp:
        return {}


class Processes(Workers):
    """Other processes of this machine, for work in Python. loky's need no `__main__` guard."""

    share_memory = False

    def __init__(self, count: int, check: Check = never_stop) -> None:
        super().__init__(check)
        self._count = count
        self._loky = optional("joblib.externals.loky.process_executor", "text")
        self._executor = self._loky.ProcessPoolExecutor(count)

    def close(self) -> None:
        self._executor.shutdown()

    @property
    def threads(self) -> int:
        return self._count

    def _window(self, is_a_stream: bool) -> float:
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

    def _wait(self, first: Future | None, started: Collection[Future], seconds: float) -> GivenUp:
        wait([first] if first else [], seconds)
        errors = {future: future.exception() for future in started if future.done()}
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
