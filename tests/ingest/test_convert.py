"""Matrix files, written by the libraries that own their formats."""

import gzip
import os

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

import dnmf
from tests.support.files import read_back
from tests.support.matrices import assert_same_product, counts
from tests.support.processes import DNMF, wait_until
from tests.support.stores import snapshot, write

D = counts(30, 12, length=20).toarray() + np.eye(30, 12)[::-1, ::-1]
S, SQUARE = sp.csr_array(D), D.T @ D
ROWS, COLUMNS = [f"r{i:02}" for i in range(30)], [f"é{j:02}" for j in range(12)]
FRAME = pd.DataFrame(D, ROWS, COLUMNS)
ENTRIES = S.tocoo()
TRIPLES = pd.DataFrame({"row": ENTRIES.row, "col": ENTRIES.col, "value": ENTRIES.data})
TRIPLES = TRIPLES.sample(frac=1, random_state=0)
LABELLED = TRIPLES.assign(row=np.take(ROWS, TRIPLES.row), col=np.take(COLUMNS, TRIPLES.col))


def market(matrix, **options):
    def save(path):
        with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as file:
            scipy.io.mmwrite(file, matrix, **options)

    return save


def ten_x_folder(path):
    path.mkdir()
    market(S.T.astype(int))(path / "matrix.mtx.gz")
    (path / "barcodes.tsv").write_text("\n".join(ROWS))
    (path / "features.tsv").write_text("".join(f"ENSG\t{name}\tGene\n" for name in COLUMNS))


def ten_x_file(path):
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(S, name)
        file["matrix/shape"], file["matrix/barcodes"] = (12, 30), ROWS
        file["matrix/features/name"] = COLUMNS


def uci(path):
    lines = [f"{i + 1} {j + 1} {v:.0f}" for i, j, v in TRIPLES.itertuples(index=False)]
    path.write_text("\n".join(["30", "12", str(len(lines)), *lines]))
    path.with_name("vocab.x.txt").write_text("\n".join(COLUMNS))


def h5ad(X):
    return lambda path: anndata.AnnData(X, FRAME[[]], FRAME.T[[]]).write_h5ad(path)


def svmlight(**options):
    return lambda path: dump_svmlight_file(D, np.arange(30), str(path), **options)


# name: (how it is saved, the matrix, whether its rows and columns have names)
FILES = {
    "real.mtx": (market(S / 4), D / 4, ""),
    "integer.mtx.gz": (market(S.astype(int)), D, ""),
    "pattern.mtx": (market(S, field="pattern"), D > 0, ""),
    "array.mtx": (market(D), D, ""),
    "symmetric.mtx": (market(sp.coo_array(SQUARE), symmetry="symmetric"), SQUARE, ""),
    "symmetric-array.mtx": (market(SQUARE, symmetry="symmetric"), SQUARE, ""),
    "10x": (ten_x_folder, D, "rc"),
    "10x.h5": (ten_x_file, D, "rc"),
    "dense.h5ad": (h5ad(D), D, "rc"),
    "csr.h5ad": (h5ad(sp.csr_matrix(S)), D, "rc"),
    "csc.h5ad": (h5ad(sp.csc_matrix(S)), D, "rc"),
    "docword.x.txt": (uci, D, "c"),
    "zero.svm": (svmlight(comment="a note"), D, ""),
    "one.svm": (svmlight(zero_based=False, query_id=np.arange(30)), D, ""),
    "c.npy": (lambda path: np.save(path, D.astype(">u2")), D, ""),
    "f.npy": (lambda path: np.save(path, np.asfortranarray(D)), D, ""),
    "dense.npz": (lambda path: np.savez_compressed(path, V=D), D, ""),
    "csr.npz": (lambda path: sp.save_npz(path, S), D, ""),
    "csc.npz": (lambda path: sp.save_npz(path, S.tocsc()), D, ""),
    "coo.npz": (lambda path: sp.save_npz(path, ENTRIES), D, ""),
    "table.csv": (FRAME.to_csv, D, "rc"),
    "table.tsv.gz": (lambda path: FRAME.to_csv(path, sep="\t"), D, "rc"),
    "bare.csv": (lambda path: np.savetxt(path, D, delimiter=","), D, ""),
    "table.parquet": (FRAME.to_parquet, D, "rc"),
    "triples.csv": (lambda path: TRIPLES.to_csv(path, index=False), D, ""),
    "triples.parquet": (TRIPLES.to_parquet, D, ""),
    "labelled.csv.xz": (lambda path: LABELLED.iloc[:, ::-1].to_csv(path, index=False), D, "rc"),
}


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_every_format(name, transpose, tmp_path):
    save, expected, named = FILES[name]
    save(tmp_path / name)
    X, *names = read_back(dnmf.convert(tmp_path / name, tmp_path / "V.zarr", transpose=transpose))
    np.testing.assert_array_equal(X.T if transpose else X, expected)
    rows, columns = names[::-1] if transpose else names
    assert (rows == ROWS, columns == COLUMNS) == ("r" in named, "c" in named)


@pytest.mark.parametrize("name", sorted(FILES.keys() - {"10x", "zero.svm", "one.svm"}))
def test_a_truncated_file_is_an_error(name, tmp_path):
    FILES[name][0](tmp_path / name)
    data = (tmp_path / name).read_bytes()
    middle = len(data) // 2
    # Plain tables declare no length, so there only a cut inside a record can show.
    cut = data.index(b"\n", middle) + 2 if name.endswith(".csv") else middle
    (tmp_path / name).write_bytes(data[:cut])
    with pytest.raises(dnmf.InputError, match=name):
        dnmf.convert(tmp_path / name, tmp_path / "V.zarr")
    assert not list(tmp_path.glob("*V.zarr*"))


@pytest.mark.parametrize("source", [D, S.tocsc(), FRAME.T, da.from_array(D, 7)], ids=type)
def test_whatever_fit_takes(source, tmp_path):
    expected = source.toarray() if sp.issparse(source) else np.asarray(source)
    first = dnmf.convert(source, tmp_path / "first")
    np.testing.assert_array_equal(read_back(dnmf.convert(first, tmp_path / "second"))[0], expected)


def test_a_layer_is_chosen_by_name(tmp_path):
    data = anndata.AnnData(D - 1, layers={"counts": sp.csr_matrix(S)})
    data.write_h5ad(tmp_path / "a.h5ad")
    data.write_zarr(tmp_path / "a.zarr")
    for index, source in enumerate([data, tmp_path / "a.h5ad", tmp_path / "a.zarr"]):
        path = dnmf.convert(source, tmp_path / str(index), layer="counts")
        np.testing.assert_array_equal(read_back(path)[0], D)


def test_fit_converts_a_file_and_says_so(tmp_path, caplog):
    FRAME.to_csv(tmp_path / "table.csv")
    result = dnmf.fit(tmp_path / "table.csv", 3)
    assert "temporary Zarr store" in caplog.text and list(result.column_names) == COLUMNS
    assert_same_product(result, dnmf.fit(D, 3))


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "text", "match"),
    [
        ("a.mtx", BANNER + "2 2 2\n1 1 1\n% note\n2 2 -3\n", "line 5: a negative.*row 2, column 2"),
        ("a.mtx", BANNER + "2 2 2\n1 1 1\n3 1 1\n", "line 4: .*outside"),
        ("a.mtx", BANNER + "2 2 2\n1 1 1\n1 x 1\n", "line 4: expected"),
        ("a.mtx", BANNER + "2 2 1\n1 1 1\n2 1 1\n", "line 4: more entries"),
        ("a.mtx", BANNER + "99999999999 2 1\n1 1 1\n", "past the limits"),
        ("a.mtx", BANNER + "2000000000 2 1\n1 1 1\n", "for only 1 entries"),
        ("a.mtx", BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        ("a.svm", "1 1:2\n1 2:x\n", "line 2: expected"),
        ("a.csv", "a,b\n1,2\n3\n4,5\n", "line 3: 1 fields where 2"),
        ("a.csv", "a,b\n1,2\n3,\n", "line 3: an empty cell"),
        ("a.csv", "a,b\n1,2\n3,nan\n", "line 3: a NaN"),
        ("a.csv", "a;b\n1,500;2\n3;4\n", "line 2: 1,500 could be.*--decimal"),
        ("a.csv", "1,1,5\n2,1,3\n", "--format"),
        ("a.csv", "row,col,value\n1,1,5\n2,1,3\n", "--index-base"),
        ("a.csv", "", "empty"),
        ("a.dat", "1 2 3", "--format"),
    ],
)
def test_what_is_broken_or_ambiguous_is_named(name, text, match, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(dnmf.InputError, match=match):
        dnmf.convert(tmp_path / name, tmp_path / "V.zarr")


def test_an_existing_store_is_never_harmed(tmp_path):
    ours, theirs = dnmf.convert(D, tmp_path / "ours"), write(tmp_path / "theirs", D)
    before = snapshot(tmp_path)
    for source, target, overwrite in ((S, ours, False), (-D, ours, True), (S, theirs, True)):
        with pytest.raises(dnmf.InputError):
            dnmf.convert(source, target, overwrite=overwrite)
    assert snapshot(tmp_path) == before
    np.testing.assert_array_equal(read_back(dnmf.convert(ours, ours, overwrite=True))[0], D)


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    """A million entries in no order, some of them twice."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("shuffled") / "big.mtx"
    places = rng.integers(0, [[30_000], [500]], (2, 10**6))
    matrix = sp.coo_array((rng.integers(1, 9, 10**6), tuple(places)))
    scipy.io.mmwrite(path, matrix)
    return path, matrix.tocsr()


def test_entries_are_sorted_outside_memory(shuffled, tmp_path):
    path = dnmf.convert(shuffled[0], tmp_path / "V", memory_limit="20MB")
    assert (anndata.read_zarr(path).X != shuffled[1]).nnz == 0


def test_a_killed_conversion_leaves_nothing_that_fit_accepts(shuffled, tmp_path, processes):
    process = processes.start(*DNMF, "convert", shuffled[0], tmp_path / "V.zarr")
    (draft,) = wait_until(lambda: [each.parent for each in tmp_path.glob(".*/obs")])
    process.kill()
    process.wait()
    for path in (tmp_path / "V.zarr", draft):
        with pytest.raises(dnmf.InputError, match=r"does not exist|never finished"):
            dnmf.fit(path, 2)
    dnmf.convert(D, tmp_path / "V.zarr")
    assert os.listdir(tmp_path) == ["V.zarr"]
