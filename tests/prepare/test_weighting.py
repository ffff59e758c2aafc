"""The prepared values, against scikit-learn, scanpy and cNMF."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer

import dnmf
from tests.support.matrices import counts, dense
from tests.support.processes import ROOT

PBMC = ROOT.parent / "shared/data/counts/pbmc_facs.npz"
pytestmark = pytest.mark.filterwarnings("ignore:.*rows of the prepared matrix are empty")


def log_normalized(V):
    return np.log1p(1e4 * V / np.maximum(V.sum(axis=1, keepdims=True), 1e-300))


def of_unit_variance(V):
    deviations = V.std(axis=0, ddof=1)
    return V / np.where(deviations > 0, deviations, 1)


@pytest.mark.parametrize("shape", [(70, 30), (30, 70)])
def test_every_kind_of_matrix_gets_the_same_values(form, written, shape):
    V = counts(*shape)
    rows = np.arange(shape[0]) % 4 > 0
    chosen = dense(V)[rows]
    kept = (chosen > 0).sum(axis=0) >= 3
    wanted = {
        "tfidf": dense(TfidfTransformer().fit_transform(chosen[:, kept])),
        "log-normalize": log_normalized(chosen)[:, kept],
        "unit-variance": of_unit_variance(chosen)[:, kept],
    }
    given = form(V)
    for weighting, values in wanted.items():
        found = written(dnmf.prepare(given, weighting=weighting, min_df=3, rows=rows))
        np.testing.assert_allclose(dense(found.X), values, rtol=1e-12)
        assert list(found.var_names) == list(map(str, np.flatnonzero(kept)))


@pytest.mark.parametrize(
    "settings",
    [{}, {"min_df": 4, "max_df": 0.3}, {"min_df": 0.05, "sublinear_tf": True}, {"max_features": 9}],
)
def test_stored_counts_give_what_tfidf_vectorizer_gives(settings, tmp_path, written):
    rows = counts(80, 60).toarray().astype(int)
    texts = [" ".join(f"w{k}" for k in np.repeat(np.arange(60), row)) for row in rows]
    options = {"weighting": "counts", "min_df": 1, "max_df": 1.0}
    raw = dnmf.vectorize(texts, tmp_path / "counts.zarr", **options)
    oracle = TfidfVectorizer(**settings)
    found = written(dnmf.prepare(raw, weighting="tfidf", **settings))
    np.testing.assert_allclose(dense(found.X), dense(oracle.fit_transform(texts)), rtol=1e-5)
    assert list(found.var_names) == list(oracle.get_feature_names_out())


def test_integers_are_weighted_in_float32_unless_more_is_asked_for(written):
    V = counts(dtype=np.int16)
    prepared = dnmf.prepare(V, weighting="tfidf")
    assert written(prepared).X.dtype == dnmf.fit(prepared, 2).H.dtype == np.float32
    wanted = dense(TfidfTransformer().fit_transform(V))
    np.testing.assert_allclose(dense(written(prepared, dtype="float64").X), wanted, rtol=1e-12)
    assert written(dnmf.prepare(V, min_df=2)).X.dtype.kind == "i"


def test_the_users_arrays_stay_as_they_are():
    V = counts()
    before = V.copy()
    dnmf.fit(dnmf.prepare(V, weighting="tfidf", sublinear_tf=True), 2)
    assert (V != before).nnz == 0


def test_missing_entries_stay_and_are_left_out_of_the_statistics(written):
    V = dense(counts(50, 12))
    V[::7, 3] = np.nan
    found = written(dnmf.prepare(V, weighting="unit-variance"), missing="nan").X
    deviations = np.nanstd(V, axis=0, ddof=1)
    np.testing.assert_allclose(found, V / np.where(deviations > 0, deviations, 1))


@pytest.mark.parametrize("weighting", ["tfidf", "log-normalize", "unit-variance"])
def test_scaled_data_gets_a_warning_and_counts_do_not(form, weighting):
    V = counts(60, 20, length=80)
    with pytest.warns(UserWarning, match="scaled already"):
        assert dnmf.prepare(form(V.log1p()), weighting=weighting).column_names is None
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert dnmf.prepare(form(V), weighting=weighting).column_names is None


@pytest.mark.filterwarnings("ignore:V looks scaled")
@pytest.mark.parametrize("weighting", ["counts", "tfidf", "log-normalize", "unit-variance"])
@pytest.mark.parametrize("kind", [np.array, sp.csr_array, sp.csc_array])
def test_a_negative_entry_is_refused_at_its_place_in_the_raw_matrix(kind, weighting):
    V = dense(counts(40, 20, length=200))
    V[33, 17] = -2
    with pytest.raises(dnmf.InputError, match=r"negative entry.* at row 33, column 17"):
        dnmf.fit(dnmf.prepare(kind(V), weighting=weighting, rows=range(20, 40), columns=[3, 17]), 1)


@pytest.mark.slow
def test_the_logarithm_is_scanpys(written):
    scanpy = pytest.importorskip("scanpy")
    cells = anndata.AnnData(sp.csr_matrix(counts()))
    found = written(dnmf.prepare(cells, weighting="log-normalize"))
    scanpy.pp.normalize_total(cells, target_sum=1e4)
    scanpy.pp.log1p(cells)
    np.testing.assert_allclose(dense(found.X), dense(cells.X), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["generated", "pbmc_facs"])
def test_genes_matrix_and_scores_are_those_of_cnmf(data, tmp_path, written):
    cnmf = pytest.importorskip("cnmf")
    if data == "pbmc_facs" and not PBMC.exists():
        pytest.skip("The real counts are not here.")
    V = counts(300, 500, length=900) if data == "generated" else sp.load_npz(PBMC)
    genes = 100 if data == "generated" else 2000
    cells = anndata.AnnData(sp.csr_matrix(V, dtype=np.float64))
    cells.write_h5ad(tmp_path / "counts.h5ad")
    model = cnmf.cNMF(str(tmp_path), "oracle")
    model.prepare(str(tmp_path / "counts.h5ad"), [5], 8, seed=0, num_highvar_genes=genes)
    model.factorize()
    model.combine()
    model.consensus(5, density_threshold=2.0, show_clustering=False, refit_usage=False)

    prepared = dnmf.prepare(cells, weighting="unit-variance", select="variable", max_features=genes)
    wanted = anndata.read_h5ad(model.paths["normalized_counts"])
    assert list(prepared.column_names) == list(wanted.var_names)
    np.testing.assert_allclose(dense(written(prepared).X), dense(wanted.X), rtol=1e-6)

    def table(kind):
        return pd.read_csv(model.paths[f"{kind}__txt"] % (5, "2_0"), sep="\t", index_col=0)

    result = dnmf.fit(prepared, 5, fixed=table("consensus_spectra").to_numpy())
    scores = table("gene_spectra_score").to_numpy()
    np.testing.assert_allclose(result.scores(cells), scores, atol=2e-3 * abs(scores).max())


def test_the_most_variable_columns_are_the_planted_ones(form):
    rng = np.random.default_rng(0)
    rates = np.tile(rng.uniform(0.5, 6, 60), (200, 1))
    planted = [3, 20, 41, 58]
    rates[:, planted] *= rng.choice([0.1, 3], (200, 4))
    prepared = dnmf.prepare(
        form(sp.csr_array(rng.poisson(rates))), select="variable", max_features=4
    )
    assert list(prepared.column_names) == list(map(str, planted))


def test_sublinear_tf_on_weighted_values_is_refused_by_name():
    V = TfidfTransformer().fit_transform(counts())
    with pytest.warns(UserWarning, match="scaled already"):
        prepared = dnmf.prepare(V, sublinear_tf=True)
    with pytest.raises(dnmf.InputError, match="sublinear_tf is for counts"):
        dnmf.fit(prepared, 2)
