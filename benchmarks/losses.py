"""The β losses and the online update, beside scikit-learn. Needs --data with counts/*.npz."""

import numpy as np
import scipy.signal
import scipy.sparse as sp
from sklearn.decomposition import NMF, MiniBatchNMF

import dnmf
from benchmarks import datasets, large
from benchmarks.harness import begin, iteration_time, quality, table, timed
from benchmarks.speed import peers

COUNTS = {"newsgroups": 20, "pbmc_facs": 6}


def counts(name, arguments):
    if name == "KERNEL":
        return datasets.read_sparse(datasets.kernel(arguments.work, "counts"))
    return sp.load_npz(arguments.data / "counts" / f"{name}.npz").tocsr().astype(np.float32)


def kl(V, W, H):
    """In float64, and without any of dnmf's code."""
    V, W, Y = V.tocoo(), np.asarray(W, float), np.asarray(H, float).T.copy()
    fitted = np.maximum(np.einsum("ik,ik->i", W[V.row], Y[V.col]), 1e-30)
    return V.data @ (np.log(V.data / fitted) - 1) + W.sum(axis=0) @ Y.sum(axis=0)


def itakura_saito(V, W, H):
    ratios = V / (np.asarray(W, float) @ H)
    return (ratios - np.log(ratios) - 1).sum()


def spectrogram(seconds=180, rate=16_000):
    """The power of decaying harmonic notes in noise."""
    rng, t = np.random.default_rng(0), np.arange(rate) / rate
    sound = 0.01 * rng.standard_normal(seconds * rate)
    for start in rng.integers(0, len(sound) - rate, 5 * seconds):
        pitch = 110 * 2 ** (rng.integers(24) / 12)
        note = sum(np.sin(2 * np.pi * pitch * k * t) / k for k in range(1, 12))
        sound[start : start + rate] += rng.random() * note * np.exp(-4 * t)
    power = scipy.signal.spectrogram(sound, nperseg=1024, noverlap=512, window="hann")[2]
    return np.ascontiguousarray(power.T / power.mean() + 1e-6, np.float32)


def against_scikit_learn(name, V, r, loss, divergence):
    dnmf.fit(V, r, loss=loss, max_iter=1)
    runs = [timed(lambda: dnmf.fit(V, r, loss=loss)) for _ in range(3)]
    ours, result = sorted(runs, key=lambda run: run[0])[1]
    model = NMF(r, solver="mu", beta_loss={"kl": 1, "is": 0}[loss], random_state=0)
    theirs, W = timed(lambda: model.fit_transform(V))
    target = divergence(V, W, model.components_)
    reached = next((each.seconds for each in result.history if each.objective <= target), np.inf)
    losses = f"{divergence(V, result.W, result.H):,.0f}", f"{target:,.0f}"
    return name, ours, theirs, f"{theirs / ours:.1f}×", *losses, f"{theirs / reached:.1f}×"


def defaults(arguments):
    def rows():
        for name, r in COUNTS.items():
            yield against_scikit_learn(f"{name}, KL", counts(name, arguments), r, "kl", kl)
        yield against_scikit_learn("spectrogram, IS", spectrogram(), 20, "is", itakura_saito)

    header = ["", "seconds", "scikit-learn's", "faster", "divergence", "scikit-learn's"]
    table("Defaults against defaults", [*header, "faster to its divergence"], rows())


def iteration(arguments):
    def row(name, r):
        V, options = counts(name, arguments), {"init": "random", "max_iter": 7, "tol": 0}
        ways = {}, {"loss": "kl"}, {"loss": "kl", "solver": "mu"}
        plain, *others = (iteration_time(dnmf.fit(V, r, **options, **way)) for way in ways)
        return name, plain, *(f"{each / plain:.1f}×" for each in others)

    rows = (row(*each) for each in {**COUNTS, "KERNEL": 50}.items())
    table("An iteration", ["", "Frobenius, s", "KL, e-mu", "KL, mu"], rows)


def online(arguments):
    V = datasets.load("gcide", None, arguments.work)
    seconds, result = timed(lambda: dnmf.fit(V, 50))
    full = quality(V, result.W, result.H)

    def row(name, model):
        batches = (V[first : first + 1024] for first in range(0, V.shape[0], 1024))
        seconds, _ = timed(lambda: [model.partial_fit(batch) for batch in batches])
        return name, seconds, f"{quality(V, *peers.best_w(V, model.components_)) / full:.1%}"

    models = {"dnmf": dnmf.MiniBatchNMF, "scikit-learn": MiniBatchNMF}
    rows = (row(name, model(50, random_state=0)) for name, model in models.items())
    title = f"One pass of partial_fit over GCIDE, whose full fit takes {seconds:.1f} s"
    table(title, ["", "seconds", "of the full fit's quality"], rows)


def kernel(arguments):
    path = datasets.kernel(work := arguments.work.absolute(), "counts")
    checkouts = {"dnmf": large.HERE, "baseline": arguments.baseline}
    runs = ((name, large.run(at, path, work, loss="kl")) for name, at in checkouts.items() if at)
    rows = ((name, x["seconds"], x["passes"], f"{x['objective']:,.0f}") for name, x in runs)
    table("KL on KERNEL's counts", ["", "seconds", "passes", "divergence"], rows)


def memory(arguments):
    path = datasets.large_sparse(5_200_000, work := arguments.work.absolute())
    options = {"loss": "kl", "memory_limit": "1GB", "max_iter": 2, "stores": True}
    seconds, reads, _, peak = large.fit(large.HERE, path, work, **options)
    header = ["seconds", "reads of V", "peak RSS, MB"]
    table("Two KL iterations on 5.6 GB under 1 GB", header, [(seconds, reads, peak)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (defaults, kernel, iteration, online, memory)}
    arguments = begin(__doc__, list(parts))
    for name in arguments.only:
        parts[name](arguments)
