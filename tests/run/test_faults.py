"""Things die. Each case ends in the right result, or in a clear error and a whole checkpoint."""

import json
import os
import random
import signal
import threading
import time
from contextlib import closing

import pytest

import dnmf
from tests.support.forks import Fork
from tests.support.matrices import assert_same_bits, assert_same_product, planted
from tests.support.processes import Cluster, cache_count, wait_until
from tests.support.stores import write

V = planted(3000, 40, 4, noise=2)
PLACEMENTS = pytest.mark.parametrize("placement", ["client", "workers"])
EXECUTORS = pytest.mark.parametrize(
    "placement", [None, pytest.param("client", marks=pytest.mark.slow), "workers"]
)
ITERATIONS = 12


def fit(matrix=V, **options):
    options = {"solver": "hals", "max_iter": ITERATIONS, "tol": 0, **options}
    return dnmf.fit(matrix, 4, init="random", **options)


def once_at(iteration, action):
    pending = [action]
    return lambda record: record.iteration == iteration and pending and pending.pop()()


def checkpointed(output):
    """The newest checkpoint's iteration, as the manifest gives it."""
    try:
        run = json.loads((output / "zarr.json").read_text())["attributes"]["dnmf"]["run"]
    except FileNotFoundError:
        return -1
    return run["checkpoints"][0]["states"][0]["iteration"] if run else -1


class Job:
    """The same fit as a command and as a call."""

    def __init__(self, folder, processes, cluster, placement):
        self.path, self.output, self.processes = (
            write(folder / "V", V, 300),
            folder / "out",
            processes,
        )
        self.where = {"client": cluster.address, "inner_solves": placement} if placement else {}
        self.iterations = ITERATIONS

    def arguments(self):
        settings = {
            "rank": 4, "output": self.output, "solver": "hals", "init": "random", "tol": 0,
            "max_iter": self.iterations, "checkpoint_every": 0, **self.where,
        }  # fmt: skip
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
        return ["fit", self.path, *flags]

    def start(self, beyond=0):
        process = self.processes.fork("dnmf", *self.arguments())
        wait_until(lambda: checkpointed(self.output) > beyond or process.poll() is not None)
        return process

    def assert_resumes(self):
        seen, saved = [], checkpointed(self.output)
        options = {"max_iter": self.iterations, **self.where}
        result = fit(self.path, output=self.output, callback=seen.append, **options)
        assert saved > 0 and len(seen) == self.iterations - saved
        assert_same_bits(result, fit(self.path, **options))


@pytest.fixture
def job(tmp_path, processes, placement, request):
    return Job(tmp_path, processes, placement and request.getfixturevalue("cluster"), placement)


@PLACEMENTS
@pytest.mark.parametrize("has_output", [False, True])
def test_a_worker_is_killed_in_a_pass(cluster, client, placement, has_output, tmp_path):
    def kill_soon():
        cluster.workers[-1].send_signal(signal.SIGSTOP)  # so that the pass cannot end first
        threading.Timer(0.3, cluster.kill_worker).start()

    saving = {"output": tmp_path / "out", "checkpoint_every": 0.05} if has_output else {}
    result = fit(client=client, inner_solves=placement, callback=once_at(5, kill_soon), **saving)
    assert len(client.nthreads()) == 1 and result.n_iter == ITERATIONS
    if placement == "client":
        assert_same_product(result, fit())
    else:  # its rows were solved for again, which only helps
        assert result.objective <= 1.001 * fit().objective


@PLACEMENTS
def test_all_workers_are_replaced(cluster, client, placement, tmp_path):
    def replace_them():
        cluster.kill_worker()
        cluster.kill_worker()
        cluster.add_worker()

    options = {"output": tmp_path / "out", "checkpoint_every": 0, "inner_solves": placement}
    result = fit(client=client, callback=once_at(5, replace_them), **options)
    if placement == "client":
        assert_same_product(result, fit())
    assert result.objective <= 1.001 * fit().objective


@PLACEMENTS
def test_a_worker_joins_and_is_given_work(cluster, client, placement):
    def join():
        cluster.staff(3)
        time.sleep(1.1)  # a fit looks for new workers once a second

    def watch(record, joining=once_at(3, join)):  # noqa: B008
        joining(record)
        if record.iteration == 4:  # the fit does not wait while it loads its libraries
            wait_until(lambda: all(client.run(cache_count).values()))

    tall = planted(48_000, 10, 4, noise=2)  # enough blocks for three
    result = fit(tall, client=client, inner_solves=placement, callback=watch)
    assert_same_product(result, fit(tall))
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count > 3).values())


@EXECUTORS
def test_the_client_is_killed_at_seeded_moments(job):
    """With a checkpoint after every iteration, nearly every moment is in the middle of one."""
    moments, job.iterations = random.Random(1), 20
    for _ in range(3):
        process = job.start(beyond=max(checkpointed(job.output), 0))
        time.sleep(moments.uniform(0, 0.1))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    job.assert_resumes()


@EXECUTORS
def test_sigterm_checkpoints_and_exits_non_zero(job):
    process = job.start()
    process.send_signal(signal.SIGTERM)
    assert "resumes" in process.errors() and process.wait() == 143
    job.assert_resumes()


@PLACEMENTS
def test_the_scheduler_is_lost(placement, processes, tmp_path):
    with closing(Cluster(workers=1)) as cluster:
        job = Job(tmp_path, processes, cluster, placement)
        process = job.start()
        cluster.scheduler.kill()
        errors = process.errors()
    assert process.wait() == 1 and "Lost the Dask scheduler" in errors, errors
    seen = []
    assert_same_product(fit(job.path, output=job.output, callback=seen.append), fit())
    assert seen[0].iteration > 1


@EXECUTORS
def test_a_second_run_on_the_same_output_is_turned_away(job):
    process = job.start()
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(OSError, match="Another run is writing"):
        fit(job.path, output=job.output, **job.where)
    process.send_signal(signal.SIGCONT)
    assert process.wait() == 0
    assert_same_bits(dnmf.load(job.output), fit(job.path, **job.where))


@EXECUTORS
def test_the_output_fills_up(job, placement, request):
    """A limit on the size of files makes writes fail part way, as a full disk does."""
    import psutil

    process = job.start()
    writers = [process, *(request.getfixturevalue("cluster").workers if placement else ())]
    limited = [psutil.Process(writer.pid) for writer in writers]
    before = limited[0].rlimit(psutil.RLIMIT_FSIZE)
    for each in limited:
        each.rlimit(psutil.RLIMIT_FSIZE, (8000, before[1]))
    errors = process.errors()
    for each in limited[1:]:
        each.rlimit(psutil.RLIMIT_FSIZE, before)
    assert process.wait() == 1 and "Cannot write" in errors and "Traceback" not in errors
    job.assert_resumes()


@EXECUTORS
def test_a_read_only_output(job):
    fit(job.path, output=job.output, max_iter=5, **job.where)
    os.chmod(job.output, 0o555)
    process = Fork("dnmf", *job.arguments(), privileged=False)
    errors = process.errors()
    os.chmod(job.output, 0o755)
    assert process.wait() == 2 and "Permission denied" in errors, errors
    job.assert_resumes()
