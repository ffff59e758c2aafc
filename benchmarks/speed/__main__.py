"""dnmf beside its peers and beside the machine's own limits, in one run."""

from benchmarks.harness import begin
from benchmarks.speed import corpora, minima, passes, small, startup

PARTS = {
    "startup": startup.run,
    "products": passes.products,
    "dense": passes.dense_iteration,
    "small": small.run,
    "minima": minima.run,
    "streamed": passes.streamed,
    "workers": passes.on_workers,
    "gcide": corpora.run,
    "kernel": corpora.kernel,
}

if __name__ == "__main__":
    arguments = begin(__doc__, list(PARTS))
    for name in arguments.only:
        PARTS[name](arguments)
