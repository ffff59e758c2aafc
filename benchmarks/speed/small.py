"""The papers' matrices: time to 99.9% of the quality of 200 scikit-learn iterations."""

import numpy as np
from sklearn.decomposition import NMF

import dnmf
from benchmarks import datasets
from benchmarks.harness import median_time, quality, table
from benchmarks.speed.corpora import stopped_at


def scikit_learn(V, r, iterations, seed=0):
    model = NMF(r, tol=0, max_iter=iterations, random_state=seed)
    return model.fit_transform(V), model.components_


def fewest_iterations(V, r, target):
    low, high = 0, 200
    while high - low > 1:
        middle = (low + high) // 2
        reached = quality(V, *scikit_learn(V, r, middle)) >= target
        low, high = (low, middle) if reached else (middle, high)
    return high


def seeds_that_reach(V, r, target):
    """The target is one local minimum's, and other seeds may end in others."""
    results = (dnmf.fit(V, r, tol=0, max_iter=200, seed=seed) for seed in range(1, 6))
    ours = sum(quality(V, each.W, each.H) >= target for each in results)
    theirs = sum(quality(V, *scikit_learn(V, r, 200, seed)) >= target for seed in range(1, 6))
    return f"with 5 other seeds dnmf reaches it {ours} times, scikit-learn {theirs}"


def rows(arguments, ratios):
    for name, r in datasets.PAPER_RANKS.items():
        V = datasets.load(name, arguments.data, arguments.work)
        path, final = datasets.stored(name, V, arguments.work), quality(V, *scikit_learn(V, r, 200))
        count = fewest_iterations(V, r, 0.999 * final)
        theirs = median_time(lambda V=V, r=r, count=count: scikit_learn(V, r, count), 3)
        result = dnmf.fit(path, r, tol=0, max_iter=200)
        ours, iterations = stopped_at(V, path, r, 0.999 * final, result.history)
        share = f"{quality(V, result.W, result.H) / final:.2%}"
        if ours:
            ratios.append(theirs / ours)
            mine = f"{ours:.3f} ({iterations})", f"{theirs / ours:.1f}×"
        else:
            mine = "not reached", seeds_that_reach(V, r, 0.999 * final)
        yield name, r, f"{theirs:.3f} ({count})", *mine, share


def run(arguments):
    if arguments.data is None:
        print("\nThe papers' matrices are left out: pass --data.")
        return
    header, ratios = ["", "r", "scikit-learn", "dnmf", "faster", "quality after 200"], []
    table("Seconds (iterations) to 99.9%", header, rows(arguments, ratios))
    print(f"\nGeometric mean of the {len(ratios)} reached: {np.exp(np.log(ratios).mean()):.1f}×")
