import shutil
from itertools import pairwise

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.metrics.pairwise import cosine_similarity

import dnmf
from dnmf._matrix.leaders import Leaders
from tests.support.matrices import planted
from tests.support.subjects import in_reverse, topic_of, vectorized
from tests.support.text import documents

BOILERPLATE = " ".join(f"moss{k}" for k in range(25))


def greedy(V, weights, k):
    """Each row in turn, unless it is near one that was taken."""
    taken = []
    for row in np.argsort(-weights, kind="stable"):
        if len(taken) < k and not (taken and cosine_similarity(V[[row]], V[taken]).max() > 0.9):
            taken.append(row)
    return taken


def with_copies(frame, count):
    texts = [f"{BOILERPLATE} {BOILERPLATE} any{k % 3}" for k in range(count)] + documents(
        9, 0, ["moss"]
    )
    ids = [f"c{k}" for k in range(count)] + [f"m{k}" for k in range(9)]
    return pd.concat([frame, pd.DataFrame({"id": ids, "text": texts})], ignore_index=True)


@pytest.mark.parametrize("seed", range(4))
def test_leaders_equal_a_stable_sort_however_the_rows_are_cut(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 4 * 10**seed, (300, 5)) * (rng.random((300, 5)) < [0, 0.01, 0.2, 1, 1.0])
    leaders = Leaders(7, 5)
    edges = [0, *np.unique(rng.integers(1, 300, 4)), 300]
    for first, stop in pairwise(edges):
        leaders.add(first, X[first:stop].astype(np.float32))
    for column, (rows, values) in zip(X.T, leaders.rankings(), strict=True):
        wanted = [row for row in np.argsort(-column, kind="stable")[:7] if column[row]]
        assert list(rows) == wanted and list(values) == list(column[wanted])


@pytest.mark.parametrize("copies", [60, 1500])
def test_near_copies_of_text_are_passed_over(frame, tmp_path, copies):
    result = dnmf.fit(vectorized(with_copies(frame, copies), tmp_path / "V", max_df=1.0), 4)
    V = anndata.read_zarr(tmp_path / "V").X
    topic = topic_of(result, "moss")
    assert all(name.startswith("c") for name in result.top_documents(5, distinct=False)[topic])
    found = result.top_documents(4)[topic]
    assert found == list(result.row_names[greedy(V, result.W[:, topic], 4)])
    assert sum(name.startswith("c") for name in found) == 1


def test_other_data_keeps_its_heaviest_rows_unless_asked(tmp_path, client):
    V = planted(300, 20, 3)
    result = dnmf.fit(dnmf.convert(V, tmp_path / "V"), 3)
    assert result.top_documents(3) == np.argsort(-result.W, axis=0)[:3].T.tolist()
    wanted = [greedy(V, weights, 3) for weights in result.W.T]
    assert wanted != result.top_documents(3)
    assert result.top_documents(3, distinct=True, client=client) == wanted
    by_columns = anndata.AnnData(sp.csc_matrix(V))
    assert result.top_documents(3, distinct=True, V=by_columns) == wanted


def test_metadata_and_excerpts_are_those_of_the_row(result, frame, folder):
    rows = frame.set_index("id").astype(object)
    rows = rows.where(rows.notna(), None)
    for V in (None, in_reverse(folder / "V")):
        found = result.top_documents(60, metadata="all", excerpts=True, V=V)
        for topic, leading in enumerate(found):
            for document in leading:
                row = rows.loc[document["name"]]
                assert document["excerpt"] == row["text"][:40]
                assert document["metadata"] == row.drop("text").to_dict()
                assert document["weight"] == result.W[int(document["name"][1:]), topic]
    (first,) = result.top_documents(1, metadata=["year"])[0]
    assert first.keys() == {"name", "weight", "metadata"} and first["metadata"].keys() == {"year"}


def test_what_v_lacks_is_refused_and_plain_names_need_no_v(frame, tmp_path, caplog):
    result = dnmf.fit(dnmf.vectorize(frame, tmp_path / "V"), 3)
    with pytest.raises(dnmf.InputError, match=r"vectorize\(excerpts=200\)"):
        result.top_documents(excerpts=True)
    with pytest.raises(dnmf.InputError, match="no column 'year'"):
        result.top_documents(metadata=["year"])
    shutil.rmtree(tmp_path / "V")
    assert result.top_documents(3) == result.top_documents(3, distinct=False)
    assert "some may be near copies" in caplog.text
    with pytest.raises(dnmf.InputError, match="cannot be opened"):
        result.top_documents(distinct=True)
