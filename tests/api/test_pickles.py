"""What the release 102368e pickled still loads and works."""

import pickle
import zipfile

import numpy as np
import pytest

import dnmf
from dnmf._solvers import SOLVERS
from tests.store.test_formats import FIXTURES, V
from tests.support.matrices import assert_same_bits, true_error


def old(name):
    with zipfile.ZipFile(FIXTURES / "pickles-102368e.zip") as archive:
        return pickle.loads(archive.read(name))


def test_a_result(tmp_path):
    result = old("result")
    assert result.relative_error == pytest.approx(true_error(V, result))
    assert result.history[-1]["iteration"] == result.n_iter and "dnmf card" in result._repr_html_()
    assert (
        list(result.to_pandas()[1]) == list("abcdefgh") and result.top_terms(1)[0][0] in "abcdefgh"
    )
    np.testing.assert_allclose(result.transform(V), result.W, atol=0.1)
    assert dnmf.fit(V, 3, init=result).relative_error <= result.relative_error
    result.save(tmp_path / "out")
    assert_same_bits(dnmf.load(tmp_path / "out"), result)


def test_an_estimator():
    model = old("estimator")
    error = np.linalg.norm(V - model.inverse_transform(model.transform(V)))
    assert error == pytest.approx(model.reconstruction_err_)
    assert model.fit(V).reconstruction_err_ == pytest.approx(error, rel=0.01)


def test_solvers_a_penalty_and_a_selection():
    assert old("penalty") == dnmf.Penalty(l1_w=0.1, l2_h=0.2)
    for name, solver in old("solvers").items():
        assert solver == SOLVERS[name]
        assert dnmf.fit(V, 2, solver=solver, penalty=old("penalty"), max_iter=2).n_iter == 2
    selection = old("selection")
    assert selection.plot() and len(selection.table) == 3 and "rank" in selection._repr_html_()
