"""The papers' matrices: time to 99.9% of the quality of 200 scikit-learn iterations.

The target is one local minimum's, and a fit may end in another, so several seeds are run.
"""

import numpy as np
from sklearn.decomposition import NMF

import dnmf
from benchmarks import datasets
from benchmarks.harness import median_time, quality, table
from benchmarks.speed import peers
from benchmarks.speed.corpora import stopped_at

SEEDS = range(5)


def race(V, path, r, seed):
    """Each side's seconds, where None is a miss, and dnmf's share of the quality after 200."""

    def scikit_learn(iterations):
        NMF(r, tol=0, max_iter=iterations, random_state=seed).fit(V)

    qualities = []
    with peers.after_cd_iterations(lambda W, H: qualities.append(quality(V, W, H))):
        scikit_learn(200)
    target = 0.999 * qualities[-1]
    needed = 1 + int(np.argmax(np.array(qualities) >= target))
    theirs = median_time(lambda: scikit_learn(needed), 3)
    result = dnmf.fit(path, r, tol=0, max_iter=200, seed=seed)
    ours = stopped_at(V, path, r, target, result.history, seed)
    return theirs, ours, quality(V, result.W, result.H) / qualities[-1]


def rows(arguments, medians):
    for name, r in datasets.PAPER_RANKS.items():
        V = datasets.load(name, arguments.data, arguments.work)
        path = datasets.stored(name, V, arguments.work)
        theirs, ours, shares = zip(*(race(V, path, r, seed) for seed in SEEDS), strict=True)
        ratios = [a / b if b else 0 for a, b in zip(theirs, ours, strict=True)]
        medians.append(np.median(ratios))
        each = ", ".join(f"{ratio:.1f}" if ratio else "miss" for ratio in ratios)
        spread = f"{min(shares):.2%} to {max(shares):.2%}"
        yield name, r, float(np.median(theirs)), each, f"{medians[-1]:.1f}×", spread


def run(arguments):
    if arguments.data is None:
        print("\nThe papers' matrices are left out: pass --data.")
        return
    header = ["", "r", "scikit-learn, s", "times faster, by seed", "median", "quality after 200"]
    medians = []
    table("Time to 99.9%; a miss counts as 0", header, rows(arguments, medians))
    print(f"\nGeometric mean of the medians: {np.prod(medians) ** (1 / len(medians)):.1f}×")
