"""The one map and reduce keep the same rules on threads, on processes and on a cluster."""

import operator
import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import count, islice, pairwise
from pathlib import Path

import pytest

from dnmf._errors import ClusterError
from dnmf._workers.cluster import Cluster
from dnmf._workers.connection import connect
from dnmf._workers.maps import Processes, Threads, never_stop, one_ahead
from dnmf._workers.resources import Resources
from tests.support import processes

OTHER_PROCESSES = ["processes", "cluster"]
everywhere = pytest.mark.parametrize("kind", ["threads", *OTHER_PROCESSES])


@contextmanager
def on_cluster(client, check=never_stop, at_once=None):
    with connect(Resources(client), check) as connection:
        yield Cluster(connection, at_once)


@pytest.fixture
def open_workers(kind, request):
    def opened(check=never_stop):
        if kind == "cluster":
            return stack.enter_context(on_cluster(request.getfixturevalue("client"), check))
        return stack.enter_context((Threads if kind == "threads" else Processes)(2, check))

    with ExitStack() as stack:
        yield opened


def by_value(function):
    """A copy that is pickled whole, so that no worker has to import this file."""
    copy = type(function)(function.__code__, function.__globals__)
    copy.__qualname__ = "<by value>"
    return copy


@by_value
def timed(seconds):
    began = time.time()
    time.sleep(seconds)
    return began, time.time()


@by_value
def dies_once(mark, part):
    if part == 3 and not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return part


@everywhere
def test_results_come_in_order_and_sums_in_a_fixed_tree(open_workers):
    workers = open_workers()
    slower_first = workers.map(lambda k: time.sleep(0.05 * (k % 3 == 0)) or k * k, range(20))
    assert list(slower_first) == [k * k for k in range(20)]
    trees = [workers.reduce(str, range(n), lambda a, b: f"({a}{b})") for n in (1, 2, 3, 5)]
    is_wide = not isinstance(workers, Processes)
    assert trees == ["0", "(01)", "((01)2)", "((((01)2)3)4)" if is_wide else "(((01)(23))4)"]
    assert workers.reduce(lambda k: [k], range(70), operator.add) == list(range(70))


@everywhere
def test_an_endless_stream_is_read_only_a_window_ahead(open_workers):
    parts = count()
    with closing(open_workers().map(operator.neg, parts)) as results:
        assert list(islice(results, 30)) == [-k for k in range(30)]
    assert next(parts) <= 30 + 8


@everywhere
def test_the_earliest_error_is_raised_after_the_results_before_it(open_workers):
    def work(part):
        time.sleep(0.2 * (part == 2))
        return {0: 0, 1: 1}[part]

    found = []
    with pytest.raises(KeyError, match="2"):
        found.extend(open_workers().map(work, range(5)))
    assert found == [0, 1]


@everywhere
def test_a_part_can_run_alone(open_workers):
    seconds = [0.1, 0.1, 0.11, 0.1, 0.1]
    spans = list(open_workers().map(timed, seconds, runs_alone=lambda part: part > 0.1))
    assert max(end for _, end in spans[:2]) <= spans[2][0]
    assert spans[2][1] <= min(began for began, _ in spans[3:])


@everywhere
def test_a_stop_begins_no_further_part(open_workers, tmp_path):
    def check():
        if any(tmp_path.iterdir()):
            raise KeyboardInterrupt

    workers = open_workers(check)
    with pytest.raises(KeyboardInterrupt):
        list(workers.map(Path.touch, [tmp_path / str(k) for k in range(100)]))
    assert len(list(tmp_path.iterdir())) <= 10


@pytest.mark.parametrize("kind", OTHER_PROCESSES)
def test_a_lost_workers_parts_go_to_another(open_workers, tmp_path):
    work = partial(dies_once, tmp_path / "died")
    assert list(open_workers().map(work, range(12))) == list(range(12))
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize("kind", ["processes"])
def test_a_part_that_kills_every_worker_ends_the_map(open_workers):
    with pytest.raises(ClusterError, match="lost 5 times"):
        list(open_workers().map(os._exit, [1]))


def test_a_failure_ends_the_other_threads_before_it_is_raised():
    has_begun, has_ended = threading.Event(), threading.Event()

    def work(part):
        if part:
            has_begun.wait()
            raise ValueError("the second part")
        try:
            has_begun.set()
            while True:
                check()
        finally:
            has_ended.set()

    with Threads(2) as threads:
        check = threads.check_for_parts()
        with pytest.raises(ValueError, match="second"):
            threads.reduce(work, [0, 1], operator.add)
        assert has_ended.is_set()
        assert threads.reduce(abs, [-1, 2], operator.add) == 3


def test_threads_serve_again_after_a_second_interrupt():
    may_end = threading.Event()

    def interrupt_twice(part):
        for _ in range(2):
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        may_end.wait()

    with Threads(2) as threads:
        with pytest.raises(KeyboardInterrupt):
            list(threads.map(interrupt_twice, [0]))
        may_end.set()
        check = threads.check_for_parts()
        assert list(threads.map(lambda part: check() or part, [1, 2])) == [1, 2]


def test_work_that_a_process_cannot_unpickle_is_no_lost_worker(tmp_path):
    class Unreadable:
        def __reduce__(self):
            return open, (tmp_path / "missing",)

    with Processes(2) as workers, pytest.raises(BrokenExecutor) as caught:
        list(workers.map(str, [Unreadable()]))
    assert "missing" in str(caught.value.__cause__)


def test_a_map_that_fails_leaves_nothing_on_the_workers(client):
    def parts():
        yield from range(6)
        raise ValueError("a broken file")

    with on_cluster(client) as workers, pytest.raises(ValueError, match="broken") as kept:
        list(workers.map(str, parts(), name="doomed"))
    processes.wait_until(lambda: "doomed" not in str(list(client.who_has())), 10)
    assert kept.value.__traceback__


def test_kept_results_are_made_again_after_their_worker_is_lost(cluster, client):
    with on_cluster(client) as workers:
        kept = list(workers.map(lambda k: [k] * 3, range(8), keep=True))
        assert len({at for holders in client.who_has(kept).values() for at in holders}) == 2
        cluster.kill_worker()
        pairs = [("plain", *pair) for pair in pairwise(kept)]
        joined = workers.map(lambda part: part[1] + part[2], pairs)
        assert list(joined) == [[k] * 3 + [k + 1] * 3 for k in range(7)]


@pytest.mark.slow
def test_a_worker_runs_no_more_parts_at_once_than_fit():
    with closing(processes.Cluster(0)) as cluster, cluster.client() as client:
        cluster.add_worker(threads=3)
        with on_cluster(client, at_once=1) as workers:
            spans = sorted(workers.map(timed, [0.2] * 3))
    assert all(one[1] <= following[0] for one, following in pairwise(spans))


def test_reading_stays_one_item_ahead():
    made = []
    with one_ahead(made.append(k) or k for k in range(9)) as items:
        assert [next(items), next(items)] == [0, 1]
    assert made == [0, 1, 2]
