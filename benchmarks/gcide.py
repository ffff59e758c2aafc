"""GCIDE at r=50: dnmf from Zarr, on threads and on two workers, against scikit-learn."""

from sklearn.decomposition import NMF

import dnmf
from benchmarks import datasets
from benchmarks.harness import begin, quality, table, timed, workers


def rows(V, path):
    model = NMF(50, random_state=0)
    baseline, W = timed(lambda: model.fit_transform(V))
    theirs = quality(V, W, model.components_)
    yield "scikit-learn", baseline, "1×", f"{theirs:.5f}", "100%"

    def ours(name, client):
        dnmf.fit(path, 50, max_iter=1, client=client, progress=False)  # loads the kernels
        seconds, result = timed(lambda: dnmf.fit(path, 50, client=client, progress=False))
        found = quality(V, result.W, result.H)
        return name, seconds, f"{baseline / seconds:.1f}×", f"{found:.5f}", f"{found / theirs:.2%}"

    yield ours("dnmf", None)
    with workers(2) as client:
        yield ours("dnmf, two worker processes", client)


if __name__ == "__main__":
    arguments = begin(__doc__)
    V = datasets.load("gcide", None, arguments.work)
    header = ["", "seconds", "faster", "quality", "of scikit-learn's"]
    table("GCIDE, defaults", header, rows(V, datasets.stored("gcide", V, arguments.work)))
