"""A scheduler, a client and one-thread workers as processes, with what each of them spends."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import peak_rss

SLOWED_SHARE = 0.1  # of a core
_LOOK_SECONDS = 0.01
_MOST_CREDIT = 0.002  # CPU seconds that an idle process may save up
_LOOPBACK = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
_SETTINGS = {
    # Dask's own watching costs an idle process a twentieth of a core, half of a slowed one.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "1h",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__TICK__LIMIT": "1h",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "1s",
}
_AS_UNDER_A_NANNY = {
    "MALLOC_TRIM_THRESHOLD_": "65536",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


class StepFailed(SystemExit):
    """The client has ended with an error."""


class Spent(NamedTuple):
    """What a step has cost."""

    seconds: float
    client: float  # CPU seconds, as are the next two
    scheduler: float
    workers: float
    nbytes: int  # through the sockets and files of the client and the scheduler

    def __add__(self, other):
        return Spent(*map(sum, zip(self, other, strict=True)))

    def __sub__(self, other):
        return self + Spent(*(-each for each in other))

    @property
    def cpu(self):
        return self.client + self.scheduler + self.workers

    @property
    def off_workers(self):
        return self.client + self.scheduler


class _Node:
    def __init__(self, arguments, checkout, log, stack, environment):
        self._meter = stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
        self._meter.truncate(8)
        environment = os.environ | _SETTINGS | environment
        environment |= {"PYTHONPATH": str(checkout), "METER": self._meter.name}
        command = [sys.executable, "-P", Path(__file__).with_name("node.py"), *arguments]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}
        self.process = subprocess.Popen(list(map(str, command)), env=environment, **pipes)
        stack.enter_context(self.process)
        stack.callback(self.process.kill)

    def cpu_seconds(self):
        return time.clock_gettime((~self.process.pid << 3) | 2)  # Linux's clock of that process

    def nbytes(self):
        lines = Path(f"/proc/{self.process.pid}/io").read_text().splitlines()
        of_files = sum(int(line.split()[1]) for line in lines[:2])
        return of_files + int.from_bytes(Path(self._meter.name).read_bytes(), sys.byteorder)


class Rig:
    """A client on a checkout, with so many workers, or on its own threads."""

    def __init__(self, checkout, workers, work, stack, limit="16GB", in_one_process=False):
        self._out = work / "job"
        log = stack.enter_context((work / "scaling.log").open("a"))
        stack.callback(shutil.rmtree, self._out, ignore_errors=True)

        def start(*arguments, **environment):
            return _Node(arguments, checkout, log, stack, environment)

        self._schedulers, self._workers = [], []
        if not workers:
            self._client = start("client")
            return
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        address = f"tcp://127.0.0.1:{port}"
        self._schedulers = [start("scheduler", "--port", port, *_LOOPBACK)]
        flags = "--nthreads", 1, "--no-nanny", "--memory-limit", limit, *_LOOPBACK
        folder = "--local-directory", stack.enter_context(tempfile.TemporaryDirectory(dir=work))
        self._start_worker = partial(start, "worker", address, *flags, *folder, **_AS_UNDER_A_NANNY)
        if in_one_process:
            self._workers = [start("workers", address, workers, **_AS_UNDER_A_NANNY)]
        else:
            self._workers = [self._start_worker() for _ in range(workers)]
        self._client = start("client", address, workers)

    @property
    def client_peak(self):
        return peak_rss(self._client.process.pid)

    @property
    def worker_peak(self):
        return max(peak_rss(node.process.pid) for node in self._workers)

    def signal_worker(self, index, number):
        self._workers[index].process.send_signal(number)

    def replace_worker(self, index):
        self._workers[index] = self._start_worker()

    def _spent_so_far(self):
        groups = [self._client], self._schedulers, self._workers
        seconds = (sum(node.cpu_seconds() for node in group) for group in groups)
        nbytes = sum(node.nbytes() for node in (self._client, *self._schedulers))
        return Spent(time.perf_counter(), *seconds, nbytes)

    def job(self, text, steps, is_slowed=False):
        """What each of these steps costs on this text."""
        with self._afresh(is_slowed):
            return {step: self._take(step, text)[0] for step in steps}

    def fit(self, path, is_slowed=False, after_an_iteration=lambda: None, **options):
        """What a fit of this matrix costs, and what the client tells of it."""
        with self._afresh(is_slowed):
            return self._take(options, path, after_an_iteration)

    def iterations(self, path, **options):
        """What an iteration after the first costs, on average."""
        marks = []
        with self._afresh(is_slowed=False):
            self._take(options, path, lambda: marks.append(self._spent_so_far()))
        return Spent(*(each / (len(marks) - 1) for each in marks[-1] - marks[0]))

    def idle(self, seconds):
        before = self._spent_so_far()
        time.sleep(seconds)
        return self._spent_so_far() - before

    def _afresh(self, is_slowed):
        shutil.rmtree(self._out, ignore_errors=True)
        self._out.mkdir()
        os.sync()
        nodes = [self._client, *self._schedulers, *self._workers]
        return _slowed(nodes) if is_slowed else nullcontext()

    def _take(self, step, path, after_an_iteration=lambda: None):
        client = self._client.process
        before = self._spent_so_far()
        print(json.dumps([step, str(path), str(self._out)]), file=client.stdin, flush=True)
        while (answer := client.stdout.readline()) == "\n":
            after_an_iteration()
        if not answer:
            raise StepFailed(f"{step} failed. See {self._out.with_name('scaling.log')}.")
        return self._spent_so_far() - before, json.loads(answer)


@contextmanager
def rig(checkout, workers, work, **options):
    with ExitStack() as stack:
        yield Rig(checkout, workers, work.absolute(), stack, **options)


@contextmanager
def _slowed(nodes):
    """Hold each process to its share of a core, by stopping it while it is over that."""
    is_over = threading.Event()

    def watch():
        allowed = [node.cpu_seconds() for node in nodes]
        stopped = [False] * len(nodes)
        then = time.perf_counter()
        while not is_over.wait(_LOOK_SECONDS):
            now = time.perf_counter()
            for at, node in enumerate(nodes):
                used = node.cpu_seconds()
                allowed[at] = min(allowed[at] + SLOWED_SHARE * (now - then), used + _MOST_CREDIT)
                if stopped[at] != (used > allowed[at]):
                    stopped[at] = not stopped[at]
                    os.kill(node.process.pid, signal.SIGSTOP if stopped[at] else signal.SIGCONT)
            then = now

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()
        for node in nodes:
            node.process.send_signal(signal.SIGCONT)
