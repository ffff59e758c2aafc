"""One process of a measured cluster: `scheduler`, `worker`, many `workers`, or `client`.

It runs as a script beside any checkout of dnmf, and so imports nothing from the benchmarks. It adds
up the bytes of its sockets in the file that $METER names. A client takes steps from standard input.
"""

import asyncio
import json
import logging
import mmap
import os
import sys
import time
import warnings
from pathlib import Path

from tornado.iostream import IOStream

RANK = 30
TEXT = {"id_column": "id", "metadata": ["date", "category"], "excerpts": 100}
TEXT |= {"min_df": 5, "max_features": 50_000}  # so that only the rows differ between two corpora


def meter_sockets():
    with open(os.environ["METER"], "r+b") as file:
        total = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")

    def metered(transfer):
        def call(stream, buffer):
            count = transfer(stream, buffer)
            total[0] += count or 0
            return count

        return call

    IOStream.read_from_fd = metered(IOStream.read_from_fd)
    IOStream.write_to_fd = metered(IOStream.write_to_fd)


def take_step(step, text, out, client):
    import dnmf
    from dnmf._cli.main import main

    V, topics = out / "V.zarr", out / "topics.zarr"
    solves = {"inner_solves": "workers"} if client else {}
    if step == "vectorize":
        dnmf.vectorize(text, V, client=client, progress=False, **TEXT)
    elif step == "append":
        dnmf.vectorize(
            text, out / "corpus.zarr", append=True, client=client, progress=False, **TEXT
        )
    elif step == "filter":
        filters = [("date", ">=", "2018-01-01"), ("category", "!=", "arch")]
        return dnmf.prepare(V, filters=filters, client=client).shape[0]
    elif step == "fit":
        take_step.result = dnmf.fit(V, RANK, output=topics, client=client, progress=False, **solves)
        return take_step.result.passes
    elif step == "report":
        take_step.result.report(out / "report.html", client=client)
    elif step == "transform":
        take_step.result.transform(V, output=out / "new.zarr", client=client)
    elif step == "export":
        has_parts = (Path(dnmf.__file__).parent / "_files/exports.py").exists()
        flags = ["--what", "W", "--output", f"{out}/W/" if has_parts else f"{out}/W.parquet"]
        flags += ["--client", client.scheduler.address] if client and has_parts else []
        assert main(["export", str(topics), *flags]) == 0
    return None


def fit(path, options, out, client):
    """Prints a line after each iteration. Gives the quality, the passes, and those times."""
    import dnmf

    ends = []

    def note(record):
        ends.append(time.time())
        print(flush=True)

    options = {"inner_solves": "workers", "client": client, "progress": False} | options
    result = dnmf.fit(path, output=out, callback=note, **options)
    return {"quality": 1 - result.relative_error**2, "passes": result.passes, "ends": ends}


async def serve_many_workers(address, count):
    """So many workers would not fit one machine as processes."""
    from distributed import Worker

    own = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    workers = [Worker(address, nthreads=1, memory_limit=0, **own) for _ in range(int(count))]
    await asyncio.gather(*workers)
    await workers[0].finished()


def serve_steps(address=None, workers=0):
    warnings.simplefilter("ignore")
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("dnmf").setLevel(logging.INFO)
    client = None
    if address:
        from distributed import Client

        client = Client(address, timeout=300)
        client.wait_for_workers(int(workers))
    for line in sys.stdin:
        step, text, out = json.loads(line)
        if isinstance(step, dict):
            answer = fit(text, step, Path(out), client)
        else:
            answer = take_step(step, text, Path(out), client)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    meter_sockets()
    if sys.argv[1] == "client":
        serve_steps(*sys.argv[2:])
    elif sys.argv[1] == "workers":
        asyncio.run(serve_many_workers(*sys.argv[2:]))
    else:
        from dask.__main__ import main

        main()
