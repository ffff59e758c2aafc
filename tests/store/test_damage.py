"""Bytes that are not the data are never fitted."""

import os
import shutil

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, GzipCodec

import dnmf
from dnmf._store.careful import CarefulStore
from tests.support.matrices import counts, planted
from tests.support.stores import write, write_dense, write_sparse

NOISE = np.random.default_rng(0).integers(0, 256, (400, 100)).astype("u1")
FORMS = {
    "Blosc": {"compressors": BloscCodec(cname="lz4")},
    "Blosc in Zarr 2": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "Blosc, Fortran": {"zarr_format": 2, "compressors": numcodecs.Blosc(), "order": "F"},
    "Blosc behind gzip": {"compressors": [GzipCodec(), BloscCodec()]},
    "shards": {"compressors": BloscCodec(), "shards": (200, 100)},
    "shards, index first": {"shards": {"shape": (200, 100), "index_location": "start"}},
    "zstd": {},
    "raw": {"compressors": None},
    "gzip": {"compressors": GzipCodec()},
    **{n: {"zarr_format": 2, "compressors": {"id": n}} for n in ("zlib", "lz4", "bz2", "lzma")},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("share", [0, 0.0005, 0.5, 0.999])
def test_a_truncated_chunk_is_damage(form, share, tmp_path):
    path = write_dense(tmp_path, NOISE, (100, 100), **FORMS[form])
    assert dnmf.open_matrix(path).sum().compute() == NOISE.sum()
    chunk = tmp_path / ("1.0" if "zarr_format" in FORMS[form] else "c/1/0")
    os.truncate(chunk, int(share * chunk.stat().st_size))
    with pytest.raises(dnmf.InputError, match="damaged"):
        dnmf.fit(path, 2)


@pytest.mark.parametrize("memory_limit", [None, "3MB"])
@pytest.mark.parametrize("is_ours", [True, False])
def test_a_lost_chunk_of_indices_is_damage(is_ours, memory_limit, tmp_path):
    path = (
        (dnmf.convert(counts(), tmp_path) + "/X") if is_ours else write_sparse(tmp_path, counts())
    )
    os.remove(f"{path}/indices/c/0")
    with pytest.raises(dnmf.InputError, match=r"damaged.*missing"):
        dnmf.fit(path, 2, memory_limit=memory_limit)


def test_an_absent_chunk_of_sparse_values_is_mentioned(tmp_path, caplog):
    os.remove(f"{write_sparse(tmp_path, counts())}/data/c/1")
    dnmf.fit(tmp_path, 2)
    assert "no chunk for entry 1000" in caplog.text


def test_zarr_has_no_way_to_read_that_goes_round_the_guard():
    """When this fails, see that the new method is built on `get`, and list it here."""
    known = """
        _abc_impl _check_writable _ensure_open _get_bytes _get_bytes_sync _get_json _get_json_sync
        _get_many _open _set_many clear close delete delete_dir exists get get_partial_values
        get_ranges get_ranges_sync getsize getsize_prefix is_empty list list_dir list_prefix open
        read_only set set_if_not_exists supports_consolidated_metadata supports_deletes
        supports_listing supports_partial_writes supports_writes with_read_only
    """
    assert {name for name in dir(Store) if not name.startswith("__")} <= set(known.split())
    protocols = {name for name in dir(zarr.abc.store) if name.startswith("Supports")}
    assert protocols <= {f"Supports{x}" for x in ("GetSync", "SetSync", "DeleteSync", "SyncStore")}
    assert CarefulStore.__bases__ == (Store,) and not hasattr(CarefulStore, "get_sync")


@pytest.mark.parametrize("memory_limit", [None, "60MB"], ids=["kept", "streamed"])
@pytest.mark.parametrize("way", ["convert", "in place", "another shape"])
def test_a_matrix_that_is_replaced_during_a_fit(way, memory_limit, tmp_path):
    V, path = planted(8000, 500), tmp_path / "V"
    dnmf.convert(V, path) if way == "convert" else write(path, V, 200)

    def replace_it(record):
        if record.iteration == 1 and way == "convert":
            dnmf.convert(V[::-1], path, overwrite=True)
        elif record.iteration == 1 and way == "in place":
            zarr.open_array(path)[-1, -1] = 7
        elif record.iteration == 1:
            shutil.rmtree(path)
            write(path, V[:, :9], 200)

    options = {"memory_limit": memory_limit, "output": tmp_path / "out", "max_iter": 3}
    with pytest.raises(dnmf.InputError, match="replaced or changed during the fit"):
        dnmf.fit(path, 2, init="random", callback=replace_it, **options)
    with pytest.raises(dnmf.InputError, match="no finished result"):
        dnmf.load(tmp_path / "out")


def test_a_dask_array_whose_store_changes_between_passes(tmp_path):
    array = zarr.open_array(write(tmp_path, planted(4000, 300), 200))

    def change(record):
        array[-1, -1] = record.iteration

    with pytest.raises(dnmf.InputError, match="changed during the fit"):
        dnmf.fit(da.from_zarr(array), 2, init="random", memory_limit="20MB", callback=change)


@pytest.mark.parametrize("save", [lambda path, V: dnmf.convert(V, path), write])
def test_a_worker_with_another_matrix_at_the_same_path(client, save, tmp_path, monkeypatch):
    # /proc/self/cwd leads somewhere else in each process, like a node's own disk.
    for seed, name in enumerate(["client", "worker"]):
        save(tmp_path / name / "V", planted(seed=seed))
    monkeypatch.chdir(tmp_path / "client")
    before = client.run(os.getcwd)
    for number, address in enumerate(sorted(before)):
        client.run(os.chdir, tmp_path / ["worker", "client"][number], workers=[address])
    try:
        with pytest.raises(dnmf.InputError, match="worker has a different matrix"):
            dnmf.fit("/proc/self/cwd/V", 3, client=client)
    finally:
        client.run(os.chdir, next(iter(before.values())))


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("name", ["_FillValue", "missing_value"])
@pytest.mark.parametrize(
    ("dtype", "fill"), [("float32", 9.96921e36), ("uint16", 65535), ("i2", -9)]
)
def test_fill_values_are_refused_as_nan_is(dtype, fill, name, zarr_format, tmp_path):
    V = np.round(100 * planted())
    encoding = {"V": {"dtype": dtype, name: np.dtype(dtype).type(fill).item()}}

    def stored(folder):
        data = xarray.Dataset({"V": (("y", "x"), V)})
        data.to_zarr(folder, zarr_format=zarr_format, encoding=encoding, consolidated=False)
        return folder

    assert dnmf.fit(stored(tmp_path / "whole"), 5).relative_error < 0.02
    V[3, 4] = np.nan
    raw = xarray.open_zarr(stored(tmp_path / "V"), mask_and_scale=False, consolidated=False).V
    for source in (tmp_path / "V", raw):
        for use in (lambda x: dnmf.fit(x, 2), lambda x: dnmf.convert(x, tmp_path / "copy")):
            with pytest.raises(dnmf.InputError, match=r"fill value.*row 3, column 4"):
                use(source)
