"""Compression around any format, NetCDF's conventions, and the odder spellings of triples."""

import bz2
import gzip
import lzma
import struct

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp
import xarray

import dnmf
from tests.support.files import read_back

V = np.array([[10.0, 200, 0], [130, 5, 255]])


def zstd_after_a_skippable_frame(data):
    return struct.pack("<III", 0x184D2A50, 4, 0) + pa.compress(data, "zstd", asbytes=True)


def zstd_with_a_long_window(data):
    header = b"\x28\xb5\x2f\xfd\x00" + bytes([(31 - 10) << 3])
    return header + (len(data) << 3 | 1).to_bytes(3, "little") + data


COMPRESSORS = [
    ("gz", gzip.compress),
    ("bz2", bz2.compress),
    ("xz", lzma.compress),
    ("zst", zstd_after_a_skippable_frame),
    ("zst", zstd_with_a_long_window),
]
WRITERS = {
    "V.h5ad": anndata.AnnData(V).write_h5ad,
    "V.npy": lambda path: np.save(path, V),
    "V.npz": lambda path: sp.save_npz(path, sp.csr_array(V)),
    "V.mat": lambda path: scipy.io.savemat(path, {"V": V}),
    "V.parquet": pd.DataFrame(V, columns=list("abc")).to_parquet,
    "V.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(V.astype(np.uint32))),
}


def converted(source, folder, **options):
    return read_back(dnmf.convert(source, folder / "out", overwrite=True, **options))[0]


@pytest.mark.parametrize("name", WRITERS)
def test_any_format_under_any_compression(name, tmp_path):
    WRITERS[name](tmp_path / name)
    for suffix, compress in COMPRESSORS:
        packed = compress((tmp_path / name).read_bytes())
        (path := tmp_path / f"{name}.{suffix}").write_bytes(packed)
        np.testing.assert_array_equal(converted(path, tmp_path), V)
        path.write_bytes(packed[:-9])
        with pytest.raises(dnmf.InputError, match="truncated"):
            converted(path, tmp_path)


@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5, "add_offset": 1.0}])
def test_unsigned_bytes_read_as_xarray_decodes_them(packing, tmp_path):
    attributes = {"_Unsigned": "true", "_FillValue": np.int8(-1), **packing}
    raw = xarray.DataArray(V.astype("u1").view("i1"), name="V", attrs=attributes)
    raw.to_netcdf(path := tmp_path / "V.nc", engine="h5netcdf")
    expected = xarray.load_dataarray(path, engine="h5netcdf")
    assert expected.max() > 100 and expected.isnull().sum() == 1
    with h5py.File(path) as file:
        sources = [path, file["V"]]
        if not packing:
            raw.to_zarr(tmp_path / "V.zarr", consolidated=False)
            sources += [raw, tmp_path / "V.zarr"]
        for source in sources:
            np.testing.assert_array_equal(converted(source, tmp_path, missing="nan"), expected)


@pytest.mark.parametrize(
    ("dtype", "default"), [("f4", 9.969209968386869e36), ("i2", -32767), ("u2", 65535)]
)
def test_cells_that_netcdf_never_wrote_are_missing(dtype, default, tmp_path):
    with h5py.File(path := tmp_path / "V.nc", "w") as file:
        file.create_dataset("V", (3, 3), dtype, fillvalue=default)[:2] = V
    X = converted(path, tmp_path, missing="nan")
    np.testing.assert_array_equal(X, np.vstack([V, np.full(3, np.nan)]))
    with pytest.raises(dnmf.InputError, match="NetCDF's default"):
        converted(path, tmp_path)


def test_a_saturated_pixel_is_data(tmp_path):
    with h5py.File(path := tmp_path / "V.h5", "w") as file:
        file["V"] = np.full((2, 2), 65535, "u2")
    assert converted(path, tmp_path).min() == 65535


@pytest.mark.parametrize("delimiter", [None, "::"])
def test_ratings_with_two_colons(delimiter, tmp_path):
    (path := tmp_path / "ratings.dat").write_text("1::2::5::978300760\n2::1::3::978302109\n")
    X = converted(path, tmp_path, format="triples", index_base=1, delimiter=delimiter)
    np.testing.assert_array_equal(X, [[0, 5], [3, 0]])


def test_repeated_ratings_get_a_warning_wherever_they_add_up(tmp_path):
    (path := tmp_path / "V.csv").write_text("user,item,rating\na,x,5\na,x,4\nb,y,3\n")
    with pytest.warns(UserWarning, match="1 repeated"):
        stored = dnmf.convert(path, tmp_path / "V", missing="absent")
    coo = sp.coo_array(([5.0, 4, 3], ([0, 0, 1], [0, 0, 1])))
    csr = sp.csr_array((coo.data, coo.col, [0, 2, 3]))
    for source in (path, stored, coo, csr):
        with pytest.warns(UserWarning, match="1 repeated"):
            dnmf.fit(source, 1, missing="absent")
