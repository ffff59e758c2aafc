"""Gene expression programs, from a 10x folder or an .h5ad of raw counts. Needs anndata.

python programs.py [COUNTS] [--rank 6] [--layer counts] [--output programs.h5ad]

Without COUNTS, cells are generated.
"""

import argparse
import tempfile

import anndata
import numpy as np
import scipy.sparse as sp

import dnmf


def generated_cells():
    rng = np.random.default_rng(0)
    rates = rng.dirichlet(np.full(6, 0.2), 2000) @ rng.dirichlet(np.full(3000, 0.1), 6)
    return anndata.AnnData(sp.csr_matrix(rng.poisson(1500 * rates), dtype=np.float32))


parser = argparse.ArgumentParser()
parser.add_argument("counts", nargs="?")
parser.add_argument("--rank", type=int, default=6)
parser.add_argument("--layer", help="of an .h5ad whose X is scaled already")
parser.add_argument("--output")
arguments = parser.parse_args()

if arguments.counts is None:
    cells = generated_cells()
elif arguments.counts.endswith(".h5ad"):
    cells = anndata.read_h5ad(arguments.counts)
else:
    with tempfile.TemporaryDirectory() as folder:
        cells = anndata.read_zarr(dnmf.convert(arguments.counts, f"{folder}/cells.zarr"))

counts = cells
if arguments.layer:
    counts = anndata.AnnData(cells.layers[arguments.layer], cells.obs, cells.var)

# For cells beyond memory, give `prepare` the path of the store instead.
genes = dnmf.prepare(counts, weighting="unit-variance", select="variable")
result = dnmf.consensus(genes, arguments.rank)

usages = result.W * result.H.sum(axis=1)
cells.obsm["usages"] = usages / np.maximum(usages.sum(axis=1, keepdims=True), 1e-30)
cells.varm["scores"] = result.scores(counts).T
cells.uns["stability"] = result.stability

for stability, scores in zip(result.stability, cells.varm["scores"].T, strict=True):
    print(f"stability {stability:.2f}:", *cells.var_names[np.argsort(-scores)[:8]])
if arguments.output:
    cells.write_h5ad(arguments.output)
