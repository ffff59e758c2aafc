from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest

import dnmf


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def groups():
    """Gives the labels of the groups that `prevalence` makes of some values."""
    fitted = dnmf.fit(np.eye(3) + 1, 2)

    def of(values, **settings):
        result = replace(fitted, W=np.ones((len(values), 2)))
        return list(map(str, result.prevalence(values, **settings).index))

    return of


@pytest.fixture(scope="session")
def passing():
    """Gives the positions of the values that pass a filter."""

    def of(values, operator, bound, **settings):
        obs = pd.DataFrame({"x": values}).rename(index=str)
        V = anndata.AnnData(np.ones((len(obs), 2)), obs)
        kept = dnmf.prepare(V, filters=[("x", operator, bound)], **settings)
        return list(map(int, kept.row_names))

    return of
