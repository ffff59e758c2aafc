"""Tables as they are saved, and the files of single fields."""

import gzip
import io

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr

import dnmf
from tests.support.matrices import planted

V = np.round(planted(12, 5, 2) + 0.1, 3)
FRAME = pd.DataFrame(V, columns=list("abcde"))
IDS = [f"p{k}" for k in range(12)]


@pytest.fixture
def read(tmp_path):
    def converted(path, **options):
        store = dnmf.convert(path, tmp_path / "V.zarr", overwrite=True, **options)
        values = dnmf.open_matrix(store).compute()
        result = dnmf.fit(store, 1, max_iter=1, missing=options.get("missing"))
        W, H = result.to_pandas()
        values = values.todense() if hasattr(values, "todense") else values
        return pd.DataFrame(values, W.index, H.columns)

    return converted


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Stück Größe Höhe Tür"),
        ("cp1252", "país año niños España"),
        ("cp1252", "id µg/l °C €"),
        ("cp1252", "città a b Forlì"),
        ("cp1250", "Miasto Jabłka Łódź Gdańsk"),
        ("cp1251", "Город Яблоки Груши Москва"),
        ("koi8-r", "Город Яблоки Груши Москва"),
        ("cp1253", "Πόλη Μήλα Αχλάδια Αθήνα"),
        ("cp1254", "Şehir Ağırlık Yükseklik İstanbul"),
        ("cp932", "商品 価格 数量 りんご"),
        ("gb18030", "商品 价格 数量 苹果"),
    ],
)
def test_legacy_encodings(read, tmp_path, encoding, names):
    names = names.split()
    text = "{};{};{}\r\n{};1,5;2,25\r\nx;0,75;1\r\n".format(*names)
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}") as told:
        table = read(tmp_path / "t.csv")
    assert [*table.columns, table.index[0]] == names[1:] and table.iloc[0, 1] == 2.25
    assert sum("read as" in str(each.message) for each in told) == 1


def test_a_legacy_byte_far_down_and_damaged_utf_8(read, tmp_path):
    path, rows = tmp_path / "t.csv", b"id,a,b\r\n" + b"x" * 60 + b",1.5,2.5\r\n"
    path.write_bytes(rows + rows[8:] * 20_000 + "Größe,3,4\r\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="cp1252"):
        assert read(path).index[20_001] == "Größe"
    path.write_bytes("id,a,b\nGröße,1.5,2\nHöhe,3,4\n".encode() + b"T\xfcr,5,6\n")
    with pytest.raises(dnmf.InputError, match="line 4"):
        read(path)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_text_and_empty_columns_are_left_out(read, tmp_path, suffix):
    table = FRAME.assign(note=["see below", "", "5", "late"] * 3, more="x")
    table.insert(2, "empty", None)
    table.insert(0, "id", IDS)
    table.insert(0, "description", "a part")
    getattr(table, f"to_{suffix}")(path := tmp_path / f"t.{suffix}", index=False)
    with pytest.warns(UserWarning, match="'description', 'empty', 'note', 'more'"):
        assert read(path).equals(FRAME.set_axis(IDS))


def test_a_column_that_fills_late_is_not_dropped(read, tmp_path):
    table = pd.DataFrame({"a": 1.5, "late": [None] * 300 + [2.0], "c": 2.5, "d": 1.0})
    table.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(dnmf.InputError, match="line 2: an empty cell"):
        read(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("table.txt", lambda path: FRAME.to_csv(path, sep="\t", index=False)),
        ("counts.txt.gz", lambda path: FRAME.set_axis(IDS).to_csv(path, sep="\t")),
        (
            "r.txt",
            lambda path: FRAME.set_axis(IDS).to_csv(path, sep=" ", index_label=False, quoting=2),
        ),
        ("numpy.dat", lambda path: np.savetxt(path, V, "%10.3f", header="a b c d e")),
        ("export", lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False)),
        ("part-0", lambda path: FRAME.to_parquet(path)),
    ],
)
def test_a_table_is_known_by_its_content(read, tmp_path, name, write):
    write(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name), V)
    assert dnmf.fit(tmp_path / name, 2).H.shape == (2, 5)


def test_prose_is_sent_to_vectorize(tmp_path):
    (tmp_path / "notes.txt").write_text("In 1990 it rained, and then\nit did not rain at all.\n")
    with pytest.raises(dnmf.InputError, match="vectorize"):
        dnmf.fit(tmp_path / "notes.txt", 1)


@pytest.mark.parametrize("header", [False, ["customer", "product", "stars", "when"]])
@pytest.mark.parametrize("user", [int, "u{}".format])
def test_ratings_with_a_time_are_not_a_table(read, tmp_path, header, user):
    rows = [
        (user(u), i, 1 + u * i % 5, 1_600_000_000 + 97 * u + i) for u in range(9) for i in range(7)
    ]
    pd.DataFrame(rows).to_csv(path := tmp_path / "ratings.csv", header=header, index=False)
    with pytest.raises(dnmf.InputError, match=r"dnmf\.convert\(.*ratings\.csv.*=") as refusal:
        dnmf.fit(path, 2)
    assert "triples" in str(refusal.value)
    np.testing.assert_array_equal(
        read(path, format="triples"), 1 + np.outer(range(9), range(7)) % 5
    )


KINDS = ["Antibody Capture"] + ["Gene Expression"] * 3 + ["Antibody Capture"]
COUNTS = (9 * V).astype(int) + 1


def write_10x(folder, prefix="", counts=COUNTS):
    scipy.io.mmwrite(matrix := io.BytesIO(), sp.coo_array(counts.T))
    files = {
        "matrix.mtx": matrix.getvalue(),
        "features.tsv": "".join(f"F{k}\tf{k}\t{kind}\n" for k, kind in enumerate(KINDS)).encode(),
        "barcodes.tsv": "\n".join(IDS).encode(),
    }
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / f"{prefix}{name}.gz").write_bytes(gzip.compress(content))


def write_10x_h5(path):
    matrix = sp.csr_array(COUNTS)
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    parts |= {"shape": [5, 12], "barcodes": IDS, "features/feature_type": KINDS}
    with h5py.File(path, "w") as file:
        for name, values in {**parts, "features/name": [f"f{k}" for k in range(5)]}.items():
            file[f"matrix/{name}"] = values


@pytest.mark.parametrize("write", [write_10x, write_10x_h5])
def test_10x_feature_types(read, tmp_path, write):
    write(path := tmp_path / "sample")
    with pytest.warns(UserWarning, match="not 2 of Antibody Capture"):
        genes = read(path)
    assert list(genes) == ["f1", "f2", "f3"] and (genes == COUNTS[:, 1:4]).all(axis=None)
    np.testing.assert_array_equal(read(path, layer=KINDS[0], transpose=True), COUNTS[:, ::4].T)
    np.testing.assert_array_equal(read(path, layer="all"), COUNTS)


def test_one_of_several_10x_samples(read, tmp_path):
    write_10x(folder := tmp_path / "GSE", "GSM1_")
    write_10x(folder, "GSM11_", 2 * COUNTS)
    with pytest.raises(dnmf.InputError, match=r"several samples.*GSM1_matrix"):
        read(folder)
    table = read(folder / "GSM11_matrix.mtx.gz", format="10x", layer="all")
    assert list(table.index) == IDS and (table == 2 * COUNTS).all(axis=None)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/data", data=values, compression="gzip")
        file["run/energy"] = np.arange(5.0)


def write_matlab_7_3(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sp.issparse(values):
            group = file.create_group("V")
            group.update({"data": values.data, "ir": values.indices, "jc": values.indptr})
            group.attrs["MATLAB_sparse"] = values.shape[0]
        else:
            file["V"] = values.T
        file["V"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "V.h5": write_hdf5,
    "V.nc": lambda path, X: xr.DataArray(X, name="V").to_netcdf(path, engine="h5netcdf"),
    "old.mat": lambda path, X: scipy.io.savemat(path, {"V": X, "n": 3, "title": "x"}),
    "new.mat": write_matlab_7_3,
    "V.npy": np.save,
    "fortran.npy": lambda path, X: np.save(path, np.asfortranarray(X)),
}


@pytest.mark.parametrize("shape", [(12, 5), (3, 4, 5)])
@pytest.mark.parametrize("name", WRITERS)
def test_matrices_and_cubes(read, tmp_path, name, shape):
    WRITERS[name](tmp_path / name, V.reshape(shape))
    np.testing.assert_array_equal(read(tmp_path / name), V)
    if len(shape) == 3:
        assert dnmf.fit(tmp_path / name, 1).plot_images().images[0].get_size() == (3, 4)


@pytest.mark.parametrize("name", ["old.mat", "new.mat"])
def test_matlabs_sparse_matrices(read, tmp_path, name):
    WRITERS[name](tmp_path / name, sp.csc_matrix(V * (V > 1)))
    np.testing.assert_array_equal(read(tmp_path / name), V * (V > 1))


def test_netcdf_is_decoded_and_chosen_from(read, tmp_path):
    days, holes = pd.date_range("2020", periods=12, name="day"), np.where(V > 2, np.nan, V)
    variables = {"rain": (("day", "site"), holes), "snow": (("day", "site"), V)}
    packing = {
        "rain": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1, "_FillValue": -9999}
    }
    dataset = xr.Dataset(variables, {"day": days, "site": list("abcde")})
    dataset.to_netcdf(path := tmp_path / "V.nc", engine="h5netcdf", encoding=packing)
    with pytest.raises(dnmf.InputError, match=r"layer=.*rain.*snow"):
        read(path)
    table = read(path, layer="rain", missing="nan")
    assert list(table.index) == list(days) and list(table) == list("abcde")
    np.testing.assert_allclose(table, holes)


def test_a_dataset_past_the_limits_is_refused_at_once(read, tmp_path):
    with h5py.File(tmp_path / "V.h5", "w") as file:
        file.create_dataset("V", (3 * 10**9, 10**5), "f4", chunks=(100, 100))
    with pytest.raises(dnmf.InputError, match="past the limits"):
        read(tmp_path / "V.h5")


@pytest.mark.parametrize(("ids", "expected"), [("7 10", [7, 10]), ("007 10", ["007", "10"])])
def test_ids_written_as_integers_are_integers(read, tmp_path, ids, expected):
    (path := tmp_path / "t.csv").write_text("id,a,b\n{},1.5,2\n{},3.5,4\n".format(*ids.split()))
    assert list(read(path).index) == expected
    path.write_text("user,item,rating\n{},a,2\n{},b,4\n".format(*ids.split()))
    assert set(read(path, index_base="names").index) == set(expected)


def test_fit_shows_the_call_of_convert_that_would_read_an_unclear_file(tmp_path):
    (path := tmp_path / "layer=1.csv").write_text("row,column,value\n1,1,5\n2,2,3\n")
    with pytest.raises(dnmf.InputError, match=r"'V.zarr', index_base=\.\.\.\) or .*--index-base"):
        dnmf.fit(path, 1)
