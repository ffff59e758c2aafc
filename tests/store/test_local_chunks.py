"""The short cut to local chunks, against Zarr's own reading."""

import numcodecs
import numpy as np
import pyarrow as pa
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

from dnmf._store.arrays import StoredArray, create_array
from dnmf._store.location import Location
from dnmf._store.text_chunks import read_texts, write_texts

FORMS = {
    "zstd": ({}, True),
    "raw": ({"compressors": None}, True),
    "blosc and checksum": ({"compressors": [BloscCodec(), Crc32cCodec()]}, True),
    "format 2": ({"zarr_format": 2, "compressors": numcodecs.Blosc()}, True),
    "format 2, Fortran": ({"zarr_format": 2, "order": "F"}, False),
    "format 2, filtered": ({"zarr_format": 2, "filters": numcodecs.Delta("<i4")}, False),
    "gzip": ({"compressors": GzipCodec()}, False),
    "big-endian": ({"serializer": BytesCodec(endian="big")}, False),
    "transposed": ({"filters": TransposeCodec(order=(1, 0))}, False),
    "sharded": ({"shards": (14, 20)}, False),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("width", [10, 20])
def test_any_window_equals_what_was_written(form, width, tmp_path):
    options, is_direct = FORMS[form]
    rng = np.random.default_rng(0)
    V = rng.integers(1, 99, (30, 20), np.int32)
    V[21:28] = 0  # these chunks are left out
    zarr.create_array(str(tmp_path), data=V, chunks=(7, width), **options)
    array = StoredArray(Location.of(tmp_path))
    assert (array.local is not None and array.local.read(np.s_[:9, :]) is not None) == is_direct
    for _ in range(20):
        window = tuple(slice(*sorted(rng.integers(0, side + 5, 2))) for side in V.shape)
        np.testing.assert_array_equal(array[window], V[window])


def test_texts_pass_between_arrow_and_zarr(tmp_path):
    rng = np.random.default_rng(0)
    texts = ["é\0字x" * count for count in rng.choice([0, 1, 50, 20_000], 250)]
    array = create_array(Location(str(tmp_path)), [250], [100], str)
    for first in range(0, 250, 100):
        write_texts(array, first, pa.array(texts, pa.large_string())[first : first + 100])
    assert zarr.open_array(tmp_path)[:].tolist() == texts
    for first, stop in ((0, 100), (130, 170), (200, 250)):
        assert read_texts(array, first, stop).to_pylist() == texts[first:stop]
    for content in (b"\x01\0\0\0\xff\xff\xff\xffa", b"\x01\0\0\0\x01\0\0\0\xff", b"\x01\0\0\0"):
        array.local.write_texts(0, content)
        assert read_texts(array, 0, 1) is None
