"""A fit on a Dask cluster, with checkpoints: run it again after a crash, and it resumes.

python examples/cluster.py FOLDER [SCHEDULER_ADDRESS]

Without an address it starts two workers here. Every worker must see FOLDER at the same path.
"""

import sys
from pathlib import Path

import dask.array as da
from distributed import Client, LocalCluster

import dnmf


def main(folder, address=None):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = address or LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
    with Client(cluster):  # fit uses the current client
        path = Path(folder) / "V.zarr"
        if not path.exists():
            rng = da.random.default_rng(0)
            V = rng.random((40_000, 8), chunks=(5000, 8)) ** 4 @ rng.random((8, 200)) ** 4
            dnmf.convert(V, path, dtype="float32")
        output = Path(folder) / "result.zarr"
        print(dnmf.fit(path, r=8, inner_solves="workers", output=output, checkpoint_every=10))


if __name__ == "__main__":  # worker processes import this file
    main(*sys.argv[1:])
