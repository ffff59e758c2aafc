"""Two large corpora: defaults against defaults, and the time to a given quality."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import dnmf
from benchmarks import datasets
from benchmarks.harness import quality, table, timed
from benchmarks.speed import peers

RANK = 50


def first_time(points, target):
    """A peer is credited with the earliest time at which it may have got there."""
    reached = [index for index, (_, found) in enumerate(points) if found >= target]
    if not reached:
        return None
    before, at = points[max(reached[0] - 1, 0)][0], points[reached[0]][0]
    return max(before, at / 1.05)


def stopped_at(V, path, r, target, history, seed=0):
    """The seconds of a whole call that is told to stop where `history` reached the target."""
    reached = [each.iteration for each in history if 1 - each.relative_error**2 >= target]
    for iterations in reached[:3]:
        call = partial(dnmf.fit, path, r, max_iter=iterations, tol=0, seed=seed)
        runs = [timed(call) for _ in range(3)]
        if quality(V, runs[0][1].W, runs[0][1].H) >= target:
            return float(np.median([seconds for seconds, _ in runs]))
    return None


def run(arguments):
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    V = datasets.load("gcide", None, arguments.work)
    title = f"GCIDE: {V.shape[0]:,} × {V.shape[1]:,}, {V.nnz:,} non-zeros"
    traces = compare(V, datasets.stored("gcide", V, arguments.work), title)
    for label, points in traces.items():
        seconds, found = np.transpose(points)
        ax.semilogx(seconds, np.sqrt(1 - found), ".-", markersize=5, label=label)
    best = max(found for points in traces.values() for _, found in points)
    ax.axhline(np.sqrt(1 - 0.99 * best), color="gray", linestyle=":", label="99% of the best")
    ax.set(title=title, xlabel="seconds", ylabel="relative error")
    ax.set_ylim(np.sqrt(1 - 1.02 * best), np.sqrt(1 - 0.6 * best))
    figure.legend(loc="outside right", frameon=False)
    figure.savefig(arguments.plots / "corpora.png", dpi=100)


def kernel(arguments):
    """Defaults alone, since a peer needs minutes."""
    V, path = datasets.load("kernel", None, arguments.work), datasets.kernel(arguments.work)
    dnmf.fit(path, RANK, max_iter=1)
    seconds, result = timed(lambda: dnmf.fit(path, RANK))

    def runs():
        yield "dnmf", seconds, quality(V, result.W, result.H)
        yield "RcppML", *peers.rcppml(V, RANK)
        yield "scikit-learn cd", *peers.traced(peers.coordinate_descent, V, RANK)[-1]

    rows = ((name, took, f"{found:.5f}", f"{took / seconds:.1f}×") for name, took, found in runs())
    table("KERNEL", ["", "seconds", "quality", "over dnmf's time"], rows)


def compare(V, path, title):
    dnmf.fit(path, RANK, max_iter=1)
    seconds, result = timed(lambda: dnmf.fit(path, RANK))
    ours = [(each.seconds, 1 - each.relative_error**2) for each in result.history]
    traces = {
        "dnmf": [*ours, (seconds, quality(V, result.W, result.H))],
        "scikit-learn cd": peers.traced(peers.coordinate_descent, V, RANK),
    }

    def target():
        return 0.99 * max(found for points in traces.values() for _, found in points)

    # Past this, another peer cannot be the fastest.
    of_cd = traces["scikit-learn cd"]
    budget = 1.5 * (first_time(of_cd, target()) or of_cd[-1][0])
    traces |= {name: peers.traced(peer, V, RANK, budget) for name, peer in peers.OTHERS.items()}
    traces["RcppML"] = [peers.rcppml(V, RANK)]
    times = {name: first_time(points, target()) for name, points in traces.items()}
    times["dnmf"] = stopped_at(V, path, RANK, target(), result.history)
    rows = [
        (name, points[-1][0], f"{points[-1][1]:.5f}", times[name] or "not reached")
        for name, points in traces.items()
    ]
    table(title, ["", "seconds", "quality", "seconds to 99% of the best"], rows)
    theirs = traces["scikit-learn cd"][-1]
    share = traces["dnmf"][-1][1] / theirs[1]
    fastest = min((t for name, t in times.items() if t and name != "dnmf"), default=np.inf)
    print(
        f"\nDefaults: {theirs[0] / seconds:.1f}× faster, at {share:.2%} "
        f"of the quality. To 99%: {fastest / (times['dnmf'] or np.inf):.1f}× faster. "
        f"The other peers had {budget:.0f} s."
    )
    return traces
