import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import dnmf
from tests.support.matrices import planted, start

V = planted(noise=0.5)


@parametrize_with_checks([dnmf.NMF()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_has_scikit_learns_parameters_and_defaults():
    assert decomposition.NMF().get_params().items() <= dnmf.NMF().get_params().items()


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "mu"}, {"alpha_W": 0.01, "l1_ratio": 0.4}, {"alpha_W": 0.02, "alpha_H": 0.001}],
    ids=str,
)
def test_it_reaches_scikit_learns_solution(options):
    options = {"n_components": 5, "tol": 1e-9, "max_iter": 3000, "random_state": 0, **options}
    ours, theirs = dnmf.NMF(**options), decomposition.NMF(**options)
    fitted = [model.inverse_transform(model.fit_transform(V)) for model in (ours, theirs)]
    np.testing.assert_allclose(*fitted, atol=0.1)
    assert ours.reconstruction_err_ == pytest.approx(np.linalg.norm(V - fitted[0]))
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, rel=2e-3)


def test_a_custom_start_sets_the_rank():
    W, H = start(V.shape, 3)
    assert dnmf.NMF(init="custom").fit_transform(V, W=W, H=H).shape == (200, 3)


def test_grid_search_pickling_and_names():
    frame = pd.DataFrame(V).add_prefix("t")
    pipeline = make_pipeline(dnmf.NMF(random_state=0), LogisticRegression())
    search = GridSearchCV(pipeline, {"nmf__n_components": [1, 5]}, cv=2).fit(frame, V[:, 0] > 1)
    model = pickle.loads(pickle.dumps(search.best_estimator_[0])).set_output(transform="pandas")
    assert list(model.transform(frame).columns) == [f"nmf{k}" for k in range(5)]


def test_zarr_paths_and_dask_arrays(tmp_path):
    expected = dnmf.NMF(5, random_state=0).fit(V)
    for source in (dnmf.convert(V, tmp_path / "V"), da.from_array(V, 50)):
        model = dnmf.NMF(5, random_state=0).fit(source)
        np.testing.assert_allclose(model.transform(source), expected.transform(V), atol=1e-6)


@pytest.mark.parametrize("options", [{"shuffle": True}, {"init": "nndsvdar"}], ids=str)
def test_other_orders_and_starts_fit_as_well(options):
    plain, other = (dnmf.NMF(5, random_state=0, **each).fit(V) for each in ({}, options))
    assert other.reconstruction_err_ == pytest.approx(plain.reconstruction_err_, rel=0.05)
    assert not np.array_equal(other.components_, plain.components_)


def test_the_error_under_kl_is_scikit_learns():
    from sklearn.decomposition._nmf import _beta_divergence

    model = dnmf.NMF(5, solver="mu", beta_loss="kullback-leibler", alpha_W=1e-4)
    expected = _beta_divergence(V, model.fit_transform(V), model.components_, 1, square_root=True)
    assert model.reconstruction_err_ == pytest.approx(expected)


def test_a_mask_is_not_dropped():
    with pytest.raises(ValueError, match="masked"):
        dnmf.NMF(2).fit(np.ma.masked_greater(V, V.mean()))
