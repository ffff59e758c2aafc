"""A fault that passes is retried, and one that lasts is not."""

import shutil
from collections import Counter

import numpy as np
import pytest
import zarr

import dnmf
from tests.support.http import serve
from tests.support.matrices import assert_same_product, counts, planted
from tests.support.stores import write_dense

V = planted()
V[50:100] = 0  # a chunk that is left out


def fit(matrix):
    return dnmf.fit(matrix, 3, max_iter=3)


@pytest.mark.parametrize("options", [{}, {"shards": (100, 60)}], ids=["chunks", "shards"])
def test_every_other_request_fails(options, tmp_path):
    write_dense(tmp_path / "V", V, (50, 60), **options)
    asked = Counter()

    def fault(path):
        asked[path] += 1
        return 503 if asked[path] % 2 and "/V/" in path else None

    with serve(tmp_path, fault) as url:
        assert_same_product(fit(f"{url}/V"), fit(V))


@pytest.mark.parametrize("name", ["V", "V.csv", "V.zarr.zip"])
@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_is_final_and_named(status, name, tmp_path, caplog):
    with serve(tmp_path, lambda path: status) as url:  # noqa: SIM117
        with pytest.raises(dnmf.InputError, match=str(status)):
            fit(f"{url}/{name}")
    assert "retrying" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["V", "V.csv"])
def test_a_server_that_stays_down_is_worth_a_retry(name, tmp_path, command):
    with serve(tmp_path, lambda path: 503) as url:
        assert command("fit", f"{url}/{name}", "-r", 2, "-o", tmp_path / "out")[0] == 1


@pytest.mark.parametrize("ranges", [True, False])
def test_shards_and_archives_with_and_without_ranges(ranges, tmp_path):
    write_dense(tmp_path / "V", V, (10, 60), shards=(100, 60))
    shutil.make_archive(tmp_path / "V.zarr", "zip", tmp_path / "V")
    shutil.make_archive(tmp_path / "S.zarr", "zip", dnmf.convert(counts(), tmp_path / "S"))
    with serve(tmp_path, ranges=ranges) as url:
        for name in ("V", "V.zarr.zip"):
            np.testing.assert_array_equal(dnmf.open_matrix(f"{url}/{name}"), V)
            assert_same_product(fit(f"{url}/{name}"), fit(V))
        assert_same_product(fit(f"{url}/S.zarr.zip/X"), fit(counts()))


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="needs Zarr 3.2")
def test_rectilinear_chunks(tmp_path):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        zarr.create_array(tmp_path, shape=V.shape, chunks=[[30, 170], [20, 40]], dtype="f8")[:] = V
        assert_same_product(fit(tmp_path), fit(V))
    with pytest.raises(dnmf.InputError, match="rectilinear_chunks"):
        fit(tmp_path)
