import anndata
import scipy.sparse as sp


def read_back(path):
    """A store's dense matrix and names, as anndata reads them."""
    data = anndata.read_zarr(path)
    X = data.X.toarray() if sp.issparse(data.X) else data.X
    return X, list(data.obs_names), list(data.var_names)
