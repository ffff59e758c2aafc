"""S3, as moto serves it on loopback."""

import logging
import traceback

import numpy as np
import pytest
import s3fs
import zarr
from zarr.storage import LocalStore, WrapperStore

import dnmf
from tests.support.matrices import assert_same_bits, assert_same_product, counts
from tests.support.stores import write

V = counts()


def fit(matrix, **options):
    return dnmf.fit(matrix, 4, **{"solver": "hals", "max_iter": 4, "tol": 0, **options})


def test_input_output_and_checkpoints_without_a_trace_of_credentials(s3, caplog):
    caplog.set_level(logging.INFO, "dnmf")
    bucket, options = s3
    path = dnmf.convert(V, f"{bucket}/V.zarr", storage_options=options)
    where, seen = {"output": f"{bucket}/out.zarr", "storage_options": options}, []
    fit(path, max_iter=2, **where)
    fit(path, callback=seen.append, **where)
    assert len(seen) == 2
    assert_same_bits(dnmf.load(where["output"], storage_options=options), fit(V))
    system = s3fs.S3FileSystem(**options, use_listings_cache=False)
    stored = b"".join(system.cat(system.find(bucket)).values())
    assert b"testing-" not in stored and "testing-" not in caplog.text


@pytest.mark.slow
def test_workers_read_and_write_it_themselves(s3, client):
    bucket, options = s3
    path = dnmf.convert(V, f"{bucket}/V.zarr", storage_options=options)
    fit(
        path, output=f"{bucket}/out", storage_options=options, client=client, inner_solves="workers"
    )
    assert_same_product(dnmf.load(f"{bucket}/out", storage_options=options), fit(V))


def test_files_by_url(s3):
    bucket, options = s3
    system = s3fs.S3FileSystem(**options)
    system.pipe(
        {f"{bucket}/texts/{i}.txt": b"red green" if i % 2 else b"blue sky" for i in range(4)}
    )
    path = dnmf.vectorize(f"{bucket}/texts", f"{bucket}/V", storage_options=options)
    assert dnmf.open_matrix(path, storage_options=options).shape == (4, 4)
    system.pipe(f"{bucket}/table.csv", b"a,b\n1,2\n2,4.5\n")
    assert dnmf.fit(f"{bucket}/table.csv", 1, storage_options=options).relative_error < 0.05


def test_a_run_that_is_taken_over_stops_and_leaves_the_other_whole(s3):
    where = {"output": f"{s3[0]}/out", "storage_options": s3[1], "checkpoint_every": 0}
    with pytest.raises(OSError, match="taken over"):
        fit(V, callback=lambda record: record.iteration == 2 and fit(V, **where), **where)
    assert_same_bits(dnmf.load(where["output"], storage_options=s3[1]), fit(V))


@pytest.mark.slow
def test_errors_keep_credentials_out(s3):
    bucket, options = s3
    for path in (f"{bucket}/absent", "s3://testing-key:testing-secret@absent/V.zarr"):
        with pytest.raises((dnmf.InputError, OSError)) as caught:
            fit(path, storage_options=options)
        assert "testing-" not in "".join(traceback.format_exception(caught.value, limit=0))


class Flaky(WrapperStore):
    """Drops the connection the first time that each chunk is asked for."""

    def __init__(self, store):
        super().__init__(store)
        self.asked = set()

    async def get(self, key, prototype, byte_range=None):
        if "/c/" in key and key not in self.asked:
            self.asked.add(key)
            raise ConnectionResetError
        return await self._store.get(key, prototype, byte_range)


def test_transient_read_errors_are_retried(tmp_path, caplog):
    store = Flaky(LocalStore(write(tmp_path / "V", V), read_only=True))
    np.testing.assert_array_equal(fit(zarr.open(store, mode="r")).H, fit(V).H)
    assert "retrying" in caplog.text
