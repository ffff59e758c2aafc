import gc
import logging
import os
import signal
import warnings
from contextlib import closing
from uuid import uuid4

import pytest

from dnmf._cli.main import main
from tests.support.processes import Cluster, Processes

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "agg"
for name in [name for name in os.environ if name.startswith(("DNMF_", "DASK_SCHEDULER_"))]:
    del os.environ[name]


def pytest_collection_finish():
    gc.freeze()  # so that no collection walks the imported libraries again


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A shell's background job inherits an ignored SIGINT."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture
def processes():
    with closing(Processes()) as started:
        yield started


@pytest.fixture(scope="session")
def shared_cluster():
    with closing(Cluster()) as started:
        yield started


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.staff(2)
    return shared_cluster


@pytest.fixture
def client(cluster):
    with cluster.client() as connected:
        yield connected


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_endpoint):
    """A new bucket's URL, and the storage options that reach it."""
    import s3fs

    options = {"endpoint_url": s3_endpoint, "key": "testing-key", "secret": "testing-secret"}
    bucket = f"s3://bucket-{uuid4().hex}"
    s3fs.S3FileSystem(**options).mkdir(bucket)
    return bucket, options


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs `dnmf` in this process, and undoes what it does to signals and logging."""
    handler = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(logging.root, "handlers", [])

    def call(*arguments):
        capsys.readouterr()
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            return main(list(map(str, arguments))), *capsys.readouterr()

    yield call
    signal.signal(signal.SIGTERM, handler)
    logging.getLogger("dnmf").setLevel(logging.NOTSET)
