"""Stores that are large in one respect: a W of many rows, and a corpus of many nights."""

import json
import logging
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import s3fs

from benchmarks.harness import table

NIGHTS = 365
LATENCY = 0.03  # seconds

_SLAB = """
import json, shutil, sys, time, warnings, numpy as np, dnmf
from pathlib import Path
from dnmf._matrix.factors import slabs
warnings.simplefilter("ignore")
path = Path(sys.argv[1])
V = np.random.default_rng(0).random((500_000, 32), np.float32)
dnmf.fit(V, 30, init="random", max_iter=1, output=path, progress=False)
huge = shutil.copytree(path, path / "huge")
about = json.loads((huge / "W/zarr.json").read_text())
(huge / "W/zarr.json").write_text(json.dumps(about | {"shape": [500_000_000, 30]}))
results = [dnmf.load(each, memory_limit="10MB") for each in (path, huge)]

def seconds(result):
    W = vars(result).get("W", result.W)  # as dnmf holds it
    began = time.perf_counter()
    count = sum(len(slab) for _, (_, slab) in zip(range(6), slabs(W)))
    return (time.perf_counter() - began) * 70_000 / count

print(*np.median([list(map(seconds, results)) for _ in range(20)], axis=0))
"""
_ONE_NIGHT = """
import sys, dnmf
texts = {f"doc-{k}": f"word{k % 17} word{k % 23}" for k in range(200)}
dnmf.vectorize(texts, sys.argv[1], append=True, progress=False)
"""
_FIT = """
import json, sys, dnmf
options = json.loads(sys.argv[2])
dnmf.fit("s3://nights/commits/000000001", 5, storage_options=options, progress=False)
print(flush=True)
dnmf.fit(sys.argv[1], 5, storage_options=options, progress=False)
"""


def _python(checkout, script, *arguments):
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def slab(checkouts, work):
    """Only W's first chunks exist, and only those are read."""

    def row(name):
        shutil.rmtree(work / "slab", ignore_errors=True)
        out, _ = _python(checkouts[name], _SLAB, work / "slab").communicate()
        few, many = (1e3 * float(seconds) for seconds in out.split())
        return name, few, many, many / few

    header = "", "of 500,000 rows, ms", "of 500 million", "ratio"
    table("70,000 rows of a stored W", header, map(row, checkouts))


class _SlowS3:
    """moto's S3, which waits before each answer and notes when the entries of V are first read.

    It answers for an object itself, since moto takes 10 ms of the machine's time for each.
    """

    def __init__(self, objects):
        from moto.server import DomainDispatcherApplication, create_backend_app

        self._objects = objects
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.latency = self.requests = 0
        self.is_reading = threading.Event()

    def __call__(self, request, respond):
        method, key = request["REQUEST_METHOD"], request["PATH_INFO"][1:]
        if method == "GET" and "/X/data/c/" in key:
            self.is_reading.set()
        self.requests += 1
        time.sleep(self.latency)
        if method == "PUT" or key not in self._objects or "HTTP_RANGE" in request:
            return self._moto(request, respond)
        respond("200 OK", [("Content-Length", str(len(self._objects[key])))])
        return [self._objects[key]] * (method == "GET")


@contextmanager
def _slow_s3(objects):
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, s3 := _SlowS3(objects), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    options = {"endpoint_url": f"http://127.0.0.1:{server.port}", "key": "a", "secret": "b"}
    try:
        system = s3fs.S3FileSystem(**options)
        system.mkdir("nights")
        system.pipe({key: content for key, content in objects.items() if "/parts/" not in key})
        yield s3, options
    finally:
        server.shutdown()


def _year_of(folder):
    """The files of a corpus of one night, and a second commit with a year of such segments.

    Real nights stay apart once each has 33 million entries. Small ones would be merged.
    """
    files = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    commit = json.loads(files[folder / "commits/000000001/zarr.json"])
    commit["attributes"]["dnmf"]["commit"]["number"] = 2
    segments = commit["attributes"]["dnmf"]["commit"]["segments"]
    first = folder / "parts" / segments[0]["name"]
    of_a_night = {x.relative_to(first): files[x] for x in files if x.is_relative_to(first)}
    for night in range(1, NIGHTS):
        segments.append(segments[0] | {"name": f"000000001-{night:012x}", "terms": 0})
        place = first.with_name(segments[-1]["name"])
        files |= {place / name: content for name, content in of_a_night.items()}
    files[folder / "commits/000000002/zarr.json"] = json.dumps(commit).encode()
    return {str(path.relative_to(folder.parent)): content for path, content in files.items()}


def nights(checkouts, work):
    """From the call of `fit` until it reads V's first entries."""

    def row(name):
        shutil.rmtree(folder := work / "nights", ignore_errors=True)
        _python(checkouts[name], _ONE_NIGHT, folder).communicate()
        with (
            _slow_s3(_year_of(folder)) as (s3, options),
            _python(checkouts[name], _FIT, "s3://nights", json.dumps(options)) as fit,
        ):
            fit.stdout.readline()
            s3.is_reading.clear()  # after a fit of the first night, which loads the kernels
            s3.latency, s3.requests, began = LATENCY, 0, time.perf_counter()
            while not s3.is_reading.wait(1):
                assert fit.poll() is None, "the fit has failed"
            figures = s3.requests, time.perf_counter() - began
            fit.kill()
        return name, *figures

    header = "", "requests", "seconds"
    table(f"Opening {NIGHTS} nights on S3", header, map(row, checkouts))
