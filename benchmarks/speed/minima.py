"""The default fit's minimum against the best of 20 starts, and against NNDSVD's alone."""

from functools import partial

import numpy as np

import dnmf
from benchmarks import datasets
from benchmarks.harness import quality, table, timed


def row(name, r, arguments):
    V = datasets.load(name, arguments.data, arguments.work)

    seeds = range(10 if name == "gcide" else 5)

    def fits(init):
        dnmf.fit(V, r, init=init, max_iter=1)
        runs = [timed(partial(dnmf.fit, V, r, init=init, seed=seed)) for seed in seeds]
        return float(np.median([t for t, _ in runs])), [quality(V, x.W, x.H) for _, x in runs]

    rivals = dnmf.fit(V, r, init="nndsvd", n_init=20)
    best, cells = quality(V, rivals.W, rivals.H), []
    for seconds, found in (fits(None), fits("nndsvd")):
        cells += f"{min(found) / best:.2%} to {max(found) / best:.2%}", seconds
    return name, r, *cells, f"{cells[1] / cells[3]:.1f}×"


def run(arguments):
    ranks = {**(datasets.PAPER_RANKS if arguments.data else {}), "gcide": 50}
    header = ["", "r", "default", "seconds", "`nndsvd`", "seconds", "the default's time over that"]
    table(
        "Quality over the best of 20 starts, for 5 seeds, and 10 on GCIDE",
        header,
        (row(*each, arguments) for each in ranks.items()),
    )
