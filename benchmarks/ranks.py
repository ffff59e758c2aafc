"""Hundreds of topics on KERNEL, and a million terms. Each fit has a process of its own."""

import dnmf
from benchmarks import datasets, large
from benchmarks.harness import begin, table

RANKS = (50, 200, 500, 1000)
BASELINE_RANKS = (50, 200, 500)  # an earlier checkout may need hours beyond these


def growth(arguments):
    work = arguments.work.absolute()
    path = datasets.kernel(work)

    def rows():
        first = None
        for r in RANKS:
            seconds, _, found, peak = large.fit(large.HERE, path, work, r=r)
            first = first or seconds
            row = r, seconds, f"{seconds / first:.1f}×", f"{found:.5f}", peak
            if arguments.baseline and r in BASELINE_RANKS:
                theirs, _, their_quality, _ = large.fit(arguments.baseline, path, work, r=r)
                row += theirs, f"{found / their_quality:.2%}"
            yield row

    header = ["r", "seconds", "over r = 50", "quality", "peak RSS, MB"]
    header += ["baseline's seconds", "of its quality"] * bool(arguments.baseline)
    table("Default fits of KERNEL", header, rows())


def terms(arguments):
    work = arguments.work.absolute()
    path = work / "kernel-bigrams.zarr"
    if not path.exists():
        settings = datasets.KERNEL_TERMS | {"min_df": 5, "max_features": 1_000_000}
        documents = datasets.kernel_documents()
        dnmf.vectorize(documents, path, ngram_range=(1, 2), progress=False, **settings)
    seconds, reads, found, peak = large.fit(large.HERE, path, work, r=500, memory_limit="8GB")
    shape = " × ".join(f"{side:,}" for side in dnmf.open_matrix(path).shape)
    header = ["", "seconds", "reads of V", "quality", "peak RSS, MB"]
    table("With bigrams at r = 500, under 8 GB", header, [(shape, seconds, reads, found, peak)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, terms)}
    arguments = begin(__doc__, list(parts))
    for name in arguments.only:
        parts[name](arguments)
