"""Gene expression programs and their usages, from an AnnData of counts.

python programs.py [counts.h5ad] [programs.h5ad]
"""

import sys

import anndata
import dask.array as da
import numpy as np
import scipy.sparse as sp

import dnmf

if sys.argv[1:]:
    cells = anndata.read_h5ad(sys.argv[1])
else:
    rng = np.random.default_rng(0)
    rates = rng.dirichlet(np.full(6, 0.2), 2000) @ rng.dirichlet(np.full(3000, 0.1), 6)
    cells = anndata.AnnData(sp.csr_matrix(rng.poisson(1500 * rates), dtype=np.float32))

# dnmf selects and scales nothing. As in cNMF, overdispersed genes get unit variance.
counts = da.from_array(sp.csr_matrix(cells.X), chunks=(1000, -1), asarray=False)
counts = counts.map_blocks(sp.csr_matrix.toarray, meta=np.empty((0, 0), counts.dtype))
mean, deviation = da.compute(counts.mean(axis=0), counts.std(axis=0))
dispersion = np.where(mean > 0.02, deviation**2 / (mean + mean**2 / 4 + 1e-9), 0)
genes = np.sort(np.argsort(-dispersion)[: min(2000, np.count_nonzero(dispersion))])
scaled = counts[:, genes] / deviation[genes]

result = dnmf.consensus(scaled, 6)

programs = np.zeros((cells.n_vars, 6), result.H.dtype)
programs[genes] = result.H.T
totals = programs.sum(axis=0)
usages = result.W * totals
cells.varm["programs"] = programs / totals
cells.obsm["usages"] = usages / np.maximum(usages.sum(axis=1, keepdims=True), 1e-30)
cells.uns["stability"] = result.stability
for stability, program in zip(result.stability, programs.T, strict=True):
    print(f"stability {stability:.2f}:", *cells.var_names[np.argsort(-program)[:8]])
if sys.argv[2:]:
    cells.write_h5ad(sys.argv[2])
