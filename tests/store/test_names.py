"""Names belong to their rows and columns."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import dnmf
from tests.support.matrices import planted

V, COLUMNS = planted(20, 6, 2), list("abcdef")


@pytest.mark.parametrize("folder", ["raw", "layers", "obsm", "X", "raw/X", "layers/raw"])
def test_a_stores_own_name_does_not_matter(folder, tmp_path):
    data = anndata.AnnData(V, var=pd.DataFrame(index=COLUMNS), layers={"X": V})
    data.raw = data
    data[:, :5].copy().write_zarr(tmp_path / folder)
    for element, count in {"": 5, "X": 5, "layers/X": 5, "raw": 6, "raw/X": 6}.items():
        assert list(dnmf.fit(tmp_path / folder / element, 2).column_names) == COLUMNS[:count]


@pytest.mark.parametrize("suffix", ["zarr", "h5ad"])
def test_a_missing_category_borrows_no_name(suffix, tmp_path):
    path, var = (
        tmp_path / f"V.{suffix}",
        pd.DataFrame(index=pd.CategoricalIndex([*"ab", None, *"def"])),
    )
    getattr(anndata.AnnData(V), f"write_{suffix}")(path)
    if suffix == "zarr":
        anndata.io.write_elem(zarr.open_group(path, use_consolidated=False), "var", var)
    else:
        with h5py.File(path, "a") as file:
            anndata.io.write_elem(file, "var", var)
    assert list(dnmf.fit(path, 2).column_names) == ["a", "b", "nan", "d", "e", "f"]


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarrays_coordinates_are_names(zarr_format, tmp_path):
    array = xarray.DataArray(V, {"day": pd.date_range("2020", periods=20), "term": COLUMNS})
    array.to_dataset(name="counts").to_zarr(tmp_path, zarr_format=zarr_format, consolidated=False)
    for path in (tmp_path, tmp_path / "counts"):
        result = dnmf.fit(path, 2)
        assert list(result.column_names) == COLUMNS
        np.testing.assert_array_equal(result.row_names, dnmf.fit(array, 2).row_names)


def test_long_names_get_short_chunks_and_stay_in_their_store(tmp_path, monkeypatch):
    wanted = [str(k).zfill(20_000 if 70_000 < k < 71_000 else 1) for k in range(72_000)]
    path = dnmf.vectorize(dict.fromkeys(wanted, "pear"), tmp_path / "V", max_df=1.0)
    stored = zarr.open_array(tmp_path / "V/obs/_index")
    assert stored[:].tolist() == wanted and 100 < stored.chunks[0] < 1000
    monkeypatch.setattr("dnmf._store.lazy._MOST_BYTES_IN_MEMORY", 10_000_000)
    lazy = dnmf.prepare(path, rows=[wanted[70_500], "3"]).row_names
    assert lazy.compute().tolist() == [wanted[70_500], "3"]
