"""What starting from last night's result saves, as GCIDE gains a twentieth of itself each night."""

import numpy as np

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, table


def rows(work):
    entries = datasets.gcide_entries()
    entries, last = [entries[k] for k in np.random.default_rng(0).permutation(len(entries))], None
    for share in (0.85, 0.9, 0.95, 1.0):
        texts = entries[: int(share * len(entries))]
        path = dnmf.vectorize(texts, work / "night.zarr", min_df=3, max_df=0.2, overwrite=True)
        afresh = dnmf.fit(path, 50)
        if last is None:
            last = afresh
            continue
        warm = dnmf.fit(path, 50, init=last)
        kept = (
            sum(len({*a} & {*b}) >= 5 for a, b in zip(last.top_terms(), x.top_terms(), strict=True))
            for x in (afresh, warm)
        )
        qualities = (f"{1 - x.relative_error**2:.5f}" for x in (afresh, warm))
        yield (
            f"{warm.W.shape[0]:,} × {warm.H.shape[1]:,}",
            f"{afresh.n_iter} → {warm.n_iter}",
            " → ".join(qualities),
            " → ".join(map(str, kept)),
        )
        last = warm


if __name__ == "__main__":
    header = ["corpus", "iterations", "quality", "topics, of 50, that keep their number"]
    table("Afresh → from the night before", header, rows(begin(__doc__).work))
