"""Source files by URL: retries, secrets, and servers that know no ranges or hide what they lack."""

import itertools
import logging
import shutil
import traceback

import h5py
import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr

import dnmf
from dnmf._store.retries import is_permanent
from tests.support.files import read_back
from tests.support.http import CUT_OFF, serve
from tests.support.matrices import counts, planted

V = planted(50, 6)
FRAME = pd.DataFrame(V, columns=list("abcdef"))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["V"] = V


WRITERS = {
    "V.csv": lambda path: FRAME.to_csv(path, index=False),
    "V.npy": lambda path: np.save(path, V),
    "V.npz": lambda path: np.savez(path, V=V),
    "V.parquet": FRAME.to_parquet,
    "V.h5": write_hdf5,
}
FILES = pytest.mark.parametrize("name", WRITERS)


def converted(url, folder, **options):
    return read_back(dnmf.convert(url, folder / "out", overwrite=True, **options))[0]


@FILES
@pytest.mark.parametrize("fault", [503, CUT_OFF])
def test_every_other_read_fails(fault, name, tmp_path):
    WRITERS[name](tmp_path / name)
    faults = itertools.cycle([fault, None])
    with serve(tmp_path, range_fault=lambda: next(faults)) as url:
        np.testing.assert_allclose(converted(f"{url}/{name}", tmp_path), V)


@FILES
def test_a_refused_read_is_named_and_keeps_the_signature_out(name, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    WRITERS[name](tmp_path / name)
    secret = "dummy" + "signature"
    with serve(tmp_path, range_fault=lambda: 403) as url:  # noqa: SIM117
        with pytest.raises(dnmf.InputError, match="403") as caught:
            converted(f"{url}/{name}?sig={secret}", tmp_path)
    assert secret not in "".join(traceback.format_exception(caught.value)) + caplog.text


@pytest.mark.parametrize("name", ["V.npy", "V.parquet"])
def test_a_large_file_from_a_server_without_ranges(name, tmp_path):
    large = planted(30_000, 30)  # more than one of fsspec's blocks
    np.save(tmp_path / "V.npy", large)
    pd.DataFrame(large).add_prefix("c").to_parquet(tmp_path / "V.parquet")
    with serve(tmp_path, ranges=False) as url:
        np.testing.assert_array_equal(converted(f"{url}/{name}", tmp_path), large)


def test_stores_where_a_missing_key_is_forbidden(tmp_path, caplog):
    holed = V.copy()
    holed[10:20] = 0
    for version in (2, 3):
        zarr.create_array(tmp_path / f"V{version}", data=holed, chunks=(10, 6), zarr_format=version)
    dnmf.convert(FRAME, tmp_path / "named")
    with serve(tmp_path, lambda path: not (tmp_path / path[1:]).is_file() and 403) as url:
        for version in (2, 3):
            np.testing.assert_array_equal(converted(f"{url}/V{version}", tmp_path), holed)
        assert list(dnmf.fit(f"{url}/named", 2).column_names) == list("abcdef")
        with pytest.raises(dnmf.InputError, match="403"):
            dnmf.fit(f"{url}/absent", 2)
    assert "read as the fill value" in caplog.text


def test_a_forbidden_chunk_is_not_taken_for_zeros(tmp_path):
    zarr.create_array(tmp_path / "V", data=V, chunks=(10, 6))
    with serve(tmp_path, lambda path: path.endswith("c/1/0") and 403) as url:  # noqa: SIM117
        with pytest.raises(dnmf.InputError, match="403"):
            dnmf.fit(f"{url}/V", 2)


@pytest.mark.parametrize("name", ["V.zarr", "V.csv"])
@pytest.mark.parametrize("status", [400, 401, pytest.param(503, marks=pytest.mark.slow)])
def test_s3_is_asked_again_by_dnmf_alone(status, name, tmp_path):
    asked = []
    with serve(tmp_path, lambda path: asked.append(path) or status) as url:
        options = {"key": "dummykey", "secret": "dummysecret", "endpoint_url": url}
        with pytest.raises(OSError if status == 503 else dnmf.InputError):
            dnmf.fit(f"s3://bucket/{name}", 2, storage_options=options)
    most = max(map(asked.count, asked))
    assert most == 5 if status == 503 else most <= 2


def test_the_refusals_of_google_are_final():
    assert is_permanent(OSError("Forbidden: b/bucket/o\nAnonymous caller has no access"))
    assert is_permanent(ValueError("Bad Request: b/bucket/o"))
    assert not is_permanent(OSError("Connection reset"))


@pytest.mark.parametrize("marker", ["{}/", "{}", "{}_$folder$"])
def test_folder_markers_are_no_files(marker, s3, tmp_path):
    bucket, options = s3
    system, name = s3fs.S3FileSystem(**options), bucket.removeprefix("s3://")
    for folder in ("texts", "texts/more", "V.parquet"):
        system.call_s3("put_object", Bucket=name, Key=marker.format(folder))
    system.pipe({f"{name}/texts/a.txt": b"red sky", f"{name}/texts/more/b.txt": b"red sea"})
    system.pipe(f"{name}/V.parquet/0.parquet", FRAME.to_parquet())
    corpus = dnmf.vectorize(f"{bucket}/texts", tmp_path / "T", min_df=1, storage_options=options)
    assert read_back(corpus)[1] == ["a.txt", "more/b.txt"]
    X = converted(f"{bucket}/V.parquet", tmp_path, storage_options=options)
    np.testing.assert_array_equal(X, V)


def test_a_marked_folder_can_be_an_output(s3):
    bucket, options = s3
    name = bucket.removeprefix("s3://")
    s3fs.S3FileSystem(**options).call_s3("put_object", Bucket=name, Key="out/")
    result = dnmf.fit(counts(), 2, output=f"{bucket}/out", storage_options=options)
    np.testing.assert_array_equal(dnmf.load(f"{bucket}/out", storage_options=options).H, result.H)


def test_a_chunk_that_is_cut_off_is_read_again(tmp_path):
    zarr.create_array(tmp_path / "V", data=V, chunks=V.shape)
    faults = [CUT_OFF, None]  # the first request only asks for its size
    with serve(tmp_path, lambda path: "/c/" in path and faults and faults.pop()) as url:
        np.testing.assert_array_equal(converted(f"{url}/V", tmp_path), V)


def test_a_zipped_store_behind_a_signed_url(tmp_path):
    shutil.make_archive(tmp_path / "V.zarr", "zip", dnmf.convert(V, tmp_path / "V"))
    with serve(tmp_path) as url:
        np.testing.assert_array_equal(converted(f"{url}/V.zarr.zip?sig=dummy", tmp_path), V)
