"""Real processes, which listen on loopback only."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from distributed import Client

from tests.support.forks import Fork

ROOT = Path(__file__).parents[2]
DNMF = [sys.executable, "-m", "dnmf"]
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def environment(**more):
    own = {k: v for k, v in os.environ.items() if not k.startswith(("DNMF_", "DASK_", "AWS_"))}
    return {**own, "PYTHONPATH": str(ROOT), "AWS_EC2_METADATA_DISABLED": "true", **more}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def run(*command, cwd=None, **env):
    command = list(map(str, command))
    return subprocess.run(command, cwd=cwd, env=environment(**env), capture_output=True, text=True)


class Processes(list):
    """Kills whatever is left when it is closed."""

    def start(self, *command, cwd=None, output=None, **env):
        streams = {"stdout": output, "stderr": output, "text": True}
        command = list(map(str, command))
        self.append(subprocess.Popen(command, cwd=cwd, env=environment(**env), **streams))
        return self[-1]

    def fork(self, *command):
        self.append(Fork(*command))
        return self[-1]

    def close(self):
        for process in self:
            process.kill()
            process.wait()


class Cluster:
    """`dask scheduler` and `dask worker`, without nannies, so that a kill is final."""

    def __init__(self, workers=2):
        self.processes, self.port = Processes(), free_port()
        self.address, self.workers = f"tcp://127.0.0.1:{self.port}", []
        self.start_scheduler()
        self.staff(workers)

    def start_scheduler(self):
        self.scheduler = self.processes.fork("dask", "scheduler", "--port", self.port, *LOOPBACK)

    def add_worker(self, threads=1, **options):
        flags = [
            self.address,
            "--nthreads",
            threads,
            "--no-nanny",
            "--memory-limit",
            "4GB",
            *LOOPBACK,
        ]
        self.workers.append(
            self.processes.start(*DASK, "worker", *flags, **options)
            if options
            else self.processes.fork("dask", "worker", *flags)
        )

    def client(self):
        return Client(self.address, timeout=90, set_as_default=False)

    def staff(self, count):
        """Bring the cluster to this many live workers."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) > count:
            self.kill_worker()
        while len(self.workers) < count:
            self.add_worker()
        with self.client() as client:

            def states():
                return [each["status"] for each in client.scheduler_info(-1)["workers"].values()]

            wait_until(lambda: states() == ["running"] * count)

    def kill_worker(self):
        worker = self.workers.pop()
        worker.kill()
        worker.wait()

    def close(self):
        self.processes.close()


def cache_count():
    from dnmf._engine.cluster.worker import CACHES

    return len(CACHES)
