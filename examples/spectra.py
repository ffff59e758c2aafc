"""Unmix noisy spectra with known uncertainties, dead pixels and one known component."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import dnmf

rng = np.random.default_rng(0)
nm = np.linspace(400, 800, 300)
bands = [[(470, 25), (690, 40)], [(540, 12), (610, 10)], [(505, 8), (580, 9), (750, 15)]]
pure = np.array([sum(np.exp(-(((nm - at) / width) ** 2)) for at, width in each) for each in bands])
amounts = rng.gamma(1, 1, (1500, 3)) * (rng.random((1500, 3)) < 0.7)

sigma = 0.2 * rng.lognormal(0, 1, (1500, 1)) * (1 + (nm / 700) ** 8)
V = amounts @ pure + sigma * rng.normal(size=sigma.shape)
V[rng.random(V.shape) < 0.02] = np.nan

result = dnmf.fit(V, 3, missing="nan", entry_weights=sigma**-2, allow_negative=True, fixed=pure[:1])
clipped = dnmf.fit(np.nan_to_num(V).clip(0), 3)
for name, each in {"clipped and unweighted": clipped, "as measured": result}.items():
    error = np.linalg.norm(each.W @ each.H - amounts @ pure) / np.linalg.norm(amounts @ pure)
    print(f"Error against the truth, {name}: {error:.3f}")

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.plot(nm, (result.H / result.H.max(axis=1, keepdims=True)).T, label=["known", "found", "found"])
ax.plot(nm, (pure / pure.max(axis=1, keepdims=True)).T, "k:", label=["true", "_", "_"])
ax.set(xlabel="wavelength, nm", ylabel="intensity")
figure.legend(loc="outside right upper")
figure.savefig(sys.argv[1] if sys.argv[1:] else "spectra.png")
