"""Files as people save them, and files with random damage."""

import random
from contextlib import suppress

import numpy as np
import pytest
import scipy.io

import dnmf
from tests.support.files import read_back

TABLE = "name,größe,b,c\nÅsa,1.5,2,0\nBo,0.25,1200,3\nCy,4,5,6.125\n"
CORPUS = 'id,text\na,"café, noir"\nb,"café\n""crème"""\nc,noir crème\n'
MARKET = "%%MatrixMarket matrix coordinate real general\n% note\n3 4 3\n1 1 1.5\n3 4 2e1\n2 2 7\n"
SVMLIGHT = "1 1:1.5 3:2\n0 2:7 # note\n-1 4:1\n"

ANY_TEXT = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "empty rows": lambda text: (text.replace("\n", "\n\n", 1) + "\n\n").encode(),
}
ANY_CSV = {
    **ANY_TEXT,
    "title": lambda text: f"Export of Monday\n\n{text}".encode(),
    "rows of commas": lambda text: f"{text},\n".encode(),
    "other case": lambda text: text.replace("id,text", "ID,Text").encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "Excel's hint": lambda text: f"sep=,\n{text}".encode(),
}


def read(name, data, folder, **options):
    (folder / name).write_bytes(data)
    reader = dnmf.vectorize if name == "corpus.csv" else dnmf.convert
    X, *names = read_back(reader(folder / name, folder / "V", overwrite=True, **options))
    return X.tolist(), *names


@pytest.mark.parametrize(
    ("name", "text", "form"),
    [
        *(("table.csv", TABLE, form) for form in ANY_CSV),
        *(("corpus.csv", CORPUS, form) for form in ANY_CSV),
        *(("a.mtx", MARKET, form) for form in ANY_TEXT),
        *(("a.svm", SVMLIGHT, form) for form in ANY_TEXT),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_a_saved_form_reads_as_the_clean_file(name, text, form, tmp_path):
    assert read(name, ANY_CSV[form](text), tmp_path) == read(name, text.encode(), tmp_path)


def test_the_clean_files(tmp_path):
    assert read("table.csv", TABLE.encode(), tmp_path) == (
        [[1.5, 2, 0], [0.25, 1200, 3], [4, 5, 6.125]], ["Åsa", "Bo", "Cy"], ["größe", "b", "c"],
    )  # fmt: skip
    assert read("corpus.csv", CORPUS.encode(), tmp_path)[1:] == (
        ["a", "b", "c"], ["café", "crème", "noir"],
    )  # fmt: skip


@pytest.mark.parametrize(("name", "text"), [("table.csv", TABLE), ("corpus.csv", CORPUS)])
def test_a_code_page_is_detected_or_named(name, text, tmp_path):
    with pytest.raises(dnmf.InputError, match=r"line \d.*--encoding cp1252"):
        read(name, text.encode("cp1252"), tmp_path, encoding="utf-8")
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert (
            read(name, text.encode("cp1252"), tmp_path)[1:]
            == read(name, text.encode(), tmp_path)[1:]
        )
    named = read(name, text.encode("cp1252"), tmp_path, encoding="cp1252")
    assert named == read(name, text.encode(), tmp_path)


def test_thousands_set_apart_by_no_break_spaces(tmp_path):
    french = ANY_CSV["semicolons"](TABLE).replace(b"1200", "1\u202f200".encode())
    assert read("table.csv", french, tmp_path) == read("table.csv", TABLE.encode(), tmp_path)


def test_a_last_row_of_sums_is_left_out_and_a_term_of_that_name_is_kept(tmp_path):
    with pytest.warns(UserWarning, match="line 5: the row 'Total' is left out"):
        found = read("table.csv", f"{TABLE}Total,5.75,1207,9.13\n".encode(), tmp_path)
    assert found == read("table.csv", TABLE.encode(), tmp_path)
    with pytest.warns(UserWarning, match="is kept"):
        assert read("table.csv", f"{TABLE}total,1,0,2\n".encode(), tmp_path)[1][-1] == "total"


def test_a_last_column_of_sums_is_left_out(tmp_path):
    with pytest.warns(UserWarning, match="the column 'Total' is left out"):
        found = read("a.csv", b"n,a,b,Total\nx,1,2,3\ny,4,5,9\n", tmp_path)
    assert found == ([[1, 2], [4, 5]], ["x", "y"], ["a", "b"])


@pytest.mark.parametrize("names", ["2019,2020,2021", "400.5,413,420", "1,5,10"])
def test_a_header_of_numbers_is_not_taken_for_data(names, tmp_path):
    data = f"{names}\n0.5,2.5,1.25\n3.5,0.1,0.2\n".encode()
    with pytest.raises(dnmf.InputError, match="--header"):
        read("a.csv", data, tmp_path)
    assert read("a.csv", data, tmp_path, header=True)[2] == names.split(",")


def test_ids_that_are_numbers_are_not_values(tmp_path):
    table = read("a.csv", b"CustomerID,a,b,c\n1001,1,2,3\n1002,4,5,6\n", tmp_path)
    assert table[:2] == ([[1, 2, 3], [4, 5, 6]], ["1001", "1002"])
    ratings = b"userId,movieId,rating,timestamp\n1,1,4.0,964982703\n2,2,3.5,964982224\n"
    with pytest.raises(dnmf.InputError, match="--format"):
        read("a.csv", ratings, tmp_path)
    assert read("a.csv", ratings, tmp_path, format="triples", index_base=1)[0] == [[4, 0], [0, 3.5]]


def test_a_row_of_units_is_not_taken_for_the_header(tmp_path):
    with pytest.raises(dnmf.InputError, match=r"line 2.*line 1 looks like a header"):
        read("table.csv", TABLE.replace("\n", "\n,cm,kg,s\n", 1).encode(), tmp_path)


def test_triples_with_a_further_column_are_not_taken_for_a_table(tmp_path):
    data = b"row,col,value,note\n0,1,2.5,a\n1,0,4,b\n"
    with pytest.raises(dnmf.InputError, match="--format"):
        read("a.csv", data, tmp_path)
    assert read("a.csv", data, tmp_path, format="triples")[0] == [[0, 2.5], [4, 0]]


def mutate(data, rng):
    pieces = [b"", b"\n", b"\r", b" ", b",", b";", b'"', b"-", b".", b":", b"%", b"0", b"9", b"e"]
    pieces += [b"\xff", b"\0", b"nan", b"99999999999999999999", "²".encode(), "٣".encode()]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data))
        data = data[:at] + rng.choice(pieces) + data[at + rng.choice([0, 1, 1, 8]) :]
    return data


FUZZED = {
    "table.csv": TABLE,
    "triples.csv": "row,col,value\n0,1,2.5\n2,0,1\n1,1,4\n",
    "corpus.csv": CORPUS,
    "a.mtx": MARKET,
    "array.mtx": "%%MatrixMarket matrix array integer symmetric\n2 2\n1\n2\n3\n",
    "docword.a.txt": "2\n3\n2\n1 1 4\n2 3 1\n",
    "a.svm": SVMLIGHT,
}


@pytest.mark.parametrize("name", FUZZED)
def test_random_damage_gives_a_valid_matrix_or_an_input_error(name, tmp_path, seeds=range(60)):
    for seed in seeds:
        with suppress(dnmf.InputError):
            X = np.array(
                read(name, mutate(FUZZED[name].encode(), random.Random(seed)), tmp_path)[0]
            )
            assert np.isfinite(X).all() and X.min() >= 0, seed
            if name == "a.mtx" and (tmp_path / name).read_bytes().endswith(b"\n"):
                with suppress(ValueError):  # SciPy reads fewer forms
                    assert X.tolist() == scipy.io.mmread(tmp_path / name).toarray().tolist(), seed
