import logging
from itertools import combinations

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

import dnmf
from tests.support.matrices import counts, dense

COUNTS = counts(300, 80, 4)
TERMS = [f"t{j}" for j in range(80)]


def npmi(V, topics):
    """Straight from the definition."""
    holds = dense(V) > 0

    def of_pair(a, b):
        both = np.mean(holds[:, a] & holds[:, b])
        return (
            np.log(both / holds[:, a].mean() / holds[:, b].mean()) / -np.log(both) if both else -1
        )

    return [np.mean([of_pair(*pair) for pair in combinations(terms, 2)]) for terms in topics]


def named(X):
    return anndata.AnnData(sp.csr_matrix(X), var=pd.DataFrame(index=TERMS))


@pytest.fixture(scope="module")
def of_counts():
    return dnmf.fit(COUNTS, 4)


@pytest.mark.parametrize("k", [2, 10])
def test_it_equals_gensims_with_a_window_over_each_document(result, frame, k):
    gensim = pytest.importorskip("gensim")
    texts = [text.split() for text in frame["text"]]
    oracle = gensim.models.CoherenceModel(
        topics=result.top_terms(k),
        texts=texts,
        dictionary=gensim.corpora.Dictionary(texts),
        coherence="c_npmi",
        window_size=100,
        topn=k,
        processes=1,
    )
    np.testing.assert_allclose(result.coherence(k=k), oracle.get_coherence_per_topic(), atol=1e-7)


def in_chunks(folder, chunks):
    return zarr.create_array(folder / "V", data=dense(COUNTS), chunks=chunks)


def with_repeats_and_zeros(folder):
    rows, columns, values = sp.find(COUNTS)
    pointers = 2 * np.searchsorted(rows, np.arange(301)) + np.arange(301)
    places = np.searchsorted(rows, np.arange(300)) * 2
    columns, values = (np.insert(np.repeat(X, 2), places, 0) for X in (columns, values / 2))
    return sp.csr_array((values, columns, pointers), COUNTS.shape)


@pytest.mark.parametrize(
    "form",
    [
        lambda folder: COUNTS,
        lambda folder: COUNTS.tocsc(),
        lambda folder: np.where(dense(COUNTS) > 0, dense(COUNTS), np.nan),
        lambda folder: in_chunks(folder, (7, 16)),
        lambda folder: dnmf.prepare([COUNTS[:100], COUNTS[100:]], weighting="tfidf"),
        with_repeats_and_zeros,
    ],
)
def test_every_form_of_v_gives_the_definitions_value(of_counts, tmp_path, form):
    found = of_counts.coherence(form(tmp_path), 25)
    np.testing.assert_allclose(found, npmi(COUNTS, of_counts.top_terms(25)))


@pytest.mark.parametrize("orient", [sp.csr_array, sp.csc_array])
def test_many_blocks_on_threads_and_on_a_cluster(client, tmp_path, orient, caplog):
    V = counts(20_000, 80, 4, length=8)
    V = orient(V if orient is sp.csr_array else V.T)
    anndata.AnnData(V).write_zarr(tmp_path / "V")
    result = dnmf.fit(tmp_path / "V", 4, max_iter=3)
    wanted = npmi(V, [list(map(int, terms)) for terms in result.top_terms()])
    with caplog.at_level(logging.INFO, "dnmf"):
        np.testing.assert_allclose(result.coherence(client=client), wanted)
    assert "2 worker(s)" in caplog.text
    np.testing.assert_allclose(result.coherence(memory_limit="30MB"), wanted)


def test_another_corpus_is_matched_by_its_terms():
    result = dnmf.fit(named(COUNTS), 4, loss="kl")
    other = counts(200, 80, 4, length=90)
    topics = [list(map(TERMS.index, terms)) for terms in result.top_terms(by="distinctive")]
    found = result.coherence(named(other)[:, ::-1].copy(), by="distinctive")
    np.testing.assert_allclose(found, npmi(other, topics))

    first = result.top_terms(1)[0][0]
    with pytest.warns(UserWarning, match="lacks . of the topics' terms"):
        found = result.coherence(named(other)[:, [x != first for x in TERMS]].copy(), 2)
    assert found[0] == -1


def test_the_ends_of_the_scale():
    H = np.array([[1, 1, 0, 0, 0], [1, 0, 1, 0, 0], [0, 0, 0, 1, 1], [0, 0, 1, 0, 0.0]])
    V = np.array([[1, 1, 0, 1, 1], [1, 1, 0, 1, 1], [0, 0, 1, 1, 1], [0, 0, 1, 1, 1.0]])
    result = dnmf.fit(V, 4, fixed=H)
    np.testing.assert_allclose(result.coherence(V), [1, -1, 0, np.nan])
    with pytest.raises(dnmf.InputError, match="k must be an integer of at least 2"):
        result.coherence(V, 1)


@pytest.mark.filterwarnings("ignore:The held-out error")
@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"by_columns": True}])
def test_select_rank_shows_it_for_sparse_terms(folder, result, options):
    V = anndata.read_zarr(folder / "V")
    if options.get("by_columns"):
        V.X, options = V.X.tocsc(), {}
    selection = dnmf.select_rank(V, [1, 3], **options)
    assert selection.coherence[1] == pytest.approx(result.coherence().mean(), abs=0.05)
    assert selection.coherence[0] < selection.coherence[1]
    assert list(selection.to_pandas()["coherence"]) == selection.coherence
    for shown in (repr(selection), selection._repr_html_()):
        assert "coherence" in shown and f"{selection.coherence[1]:.3f}" in shown
    assert list(selection.plot().figure.axes[1].lines[1].get_ydata()) == selection.coherence


@pytest.mark.filterwarnings("ignore:The held-out error")
def test_select_rank_leaves_it_out_for_other_matrices():
    for V in (COUNTS, pd.DataFrame(dense(COUNTS), columns=TERMS)):
        selection = dnmf.select_rank(V, [2], max_iter=3)
        assert selection.coherence is None and "coherence" not in repr(selection)


def test_chosen_rows_of_the_raw_counts_get_the_fits_columns():
    V = np.random.default_rng(0).poisson(0.7, (60, 12)).astype(float)
    result = dnmf.fit(dnmf.prepare(V, max_features=8), 3)
    some = dnmf.prepare(V, rows=range(30))
    np.testing.assert_allclose(result.coherence(some, k=4), result.coherence(V[:30], k=4))
