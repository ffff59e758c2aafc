"""What earlier releases pickled still loads and works.

An archive is written once, with that release's dnmf first on the path:
`python -m tests.api.test_pickles COMMIT`.
"""

import pickle
import sys
import zipfile
from contextlib import suppress

import anndata
import fsspec
import numpy as np
import pandas as pd
import pytest

import dnmf
from dnmf._moved import _MOVED
from dnmf._solvers import SOLVERS
from tests.store.test_formats import FIXTURES, FRAME, HOLES, SHORT_TEXTS, V
from tests.support.matrices import assert_same_bits, true_error
from tests.support.processes import run

NAMED = pd.DataFrame(V, columns=list("abcdefgh"))
ONLINE_LOSSES = ["frobenius", "kullback-leibler"]
later_releases = pytest.mark.parametrize("release", ["9b9d540", "b385a17"])


def old(name, release="102368e"):
    with zipfile.ZipFile(FIXTURES / f"pickles-{release}.zip") as archive:
        return pickle.loads(archive.read(name))


def raised(call):
    with pytest.raises((Exception, KeyboardInterrupt)) as caught:
        call()
    caught.value.__context__ = None
    return caught.value.with_traceback(None)  # which would name this machine's files


def interrupt(record):
    raise KeyboardInterrupt


def everything_that_users_can_pickle():
    objects = {
        "labelled": dnmf.fit(FRAME, 3),
        "kl": dnmf.fit(NAMED, 3, loss="kl"),
        "missing": dnmf.fit(HOLES, 3, missing="nan"),
        "consensus": dnmf.consensus(FRAME, 2, n_init=4),
        "selection": dnmf.select_rank(V, [1, 2, 3]),
        "solvers": SOLVERS,
        "penalty": dnmf.Penalty(l1_w=0.1, l2_h=0.2),
        "estimator": dnmf.NMF(3, random_state=0).fit(NAMED),
        "functions": [dnmf.fit, dnmf.consensus, dnmf.select_rank, dnmf.load, dnmf.convert],
        "more functions": [dnmf.vectorize, dnmf.open_matrix, dnmf.non_negative_factorization],
        "refusal": raised(lambda: dnmf.fit(-V, 2)),
        "warning": dnmf.ConvergenceWarning("stopped"),
        "interrupt": raised(lambda: dnmf.fit(V, 2, callback=interrupt)),
    }
    for loss in ONLINE_LOSSES:
        model = dnmf.MiniBatchNMF(3, beta_loss=loss, random_state=0)
        objects[f"online {loss}"] = model.partial_fit(NAMED[:6]).partial_fit(NAMED[6:])
    return objects | with_text_and_metadata()


def stored_counts():
    """The matrix that the pickled result "prepared" looks for, at a path that any machine has."""
    with suppress(FileNotFoundError):
        fsspec.filesystem("memory").rm("/pickled", recursive=True)
    frame = pd.DataFrame({"text": SHORT_TEXTS, "year": [1, 2, 3, 4]})
    return dnmf.vectorize(frame, "memory://pickled/counts", weighting="counts", metadata="all")


def with_text_and_metadata():
    counts = stored_counts()
    recent = [("year", ">", 1)]
    cells = anndata.AnnData(V, pd.DataFrame({"year": range(12)}, list(map(str, range(12)))))
    return {
        "text": dnmf.fit(counts, 2),
        "prepared": dnmf.fit(dnmf.prepare(counts, weighting="tfidf", filters=recent), 2),
        "lazy stack": dnmf.prepare([cells, cells], weighting="tfidf", filters=recent),
        "prepare": dnmf.prepare,
    }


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


def test_every_name_that_has_moved_is_found_by_a_new_process():
    names = [(module, name) for module, own in _MOVED.items() for name in own]
    pickles = [f"cdnmf.{module}\n{name}\n.".encode() for module, name in names]
    code = f"import pickle; print(*(pickle.loads(each).__name__ for each in {pickles}))"
    assert run(sys.executable, "-c", code).stdout.split() == [name for _, name in names]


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


@later_releases
def test_results_with_labels_and_other_losses(tmp_path, release):
    for name in ("labelled", "consensus"):
        result = old(name, release)
        result.save(tmp_path / name)
        for W, H in (result.to_pandas(), dnmf.load(tmp_path / name).to_pandas()):
            assert W.index.equals(FRAME.index) and H.columns.equals(FRAME.columns)
    assert result.plot_consensus().images
    for name, matrix in {"kl": NAMED.iloc[:, ::-1], "missing": HOLES}.items():
        result = old(name, release)
        np.testing.assert_allclose(
            result.transform(matrix) @ result.H, result.W @ result.H, atol=0.5
        )


@later_releases
@pytest.mark.parametrize("loss", ONLINE_LOSSES)
def test_an_online_model_goes_on(loss, release):
    model = old(f"online {loss}", release)
    before = model.components_.copy()
    model.partial_fit(NAMED)
    assert model.n_steps_ == 3 and not np.array_equal(model.components_, before)
    fitted = model.inverse_transform(model.transform(NAMED))
    assert np.linalg.norm(V - fitted) < 0.5 * np.linalg.norm(V)


@later_releases
def test_everything_else(release):
    assert old("solvers", release) == SOLVERS
    assert old("penalty", release) == dnmf.Penalty(l1_w=0.1, l2_h=0.2)
    assert len(old("selection", release).spread) == 3
    assert list(old("estimator", release).feature_names_in_) == list(NAMED)
    for function in old("functions", release) + old("more functions", release):
        assert function is getattr(dnmf, function.__name__)
    assert isinstance(old("refusal", release), dnmf.InputError)
    assert isinstance(old("warning", release), dnmf.ConvergenceWarning)
    assert old("interrupt", release).result.stop_reason == "interrupted"


def test_results_with_a_vectorizer_a_preparation_and_an_origin():
    counts = stored_counts()
    text = old("text", "b385a17")
    np.testing.assert_allclose(text.transform(SHORT_TEXTS), text.W, atol=1e-3)
    prepared = old("prepared", "b385a17")
    np.testing.assert_allclose(prepared.transform(counts)[1:], prepared.W, atol=1e-3)
    assert list(prepared.prevalence("year").index) == [2, 3, 4]


def test_a_prepared_stack_keeps_its_metadata(tmp_path):
    assert old("prepare", "b385a17") is dnmf.prepare
    stack = old("lazy stack", "b385a17")
    copy = anndata.read_zarr(dnmf.convert(stack, tmp_path / "copy.zarr"))
    assert list(copy.obs["year"]) == 2 * list(range(2, 12))


if __name__ == "__main__":
    with zipfile.ZipFile(FIXTURES / f"pickles-{sys.argv[1]}.zip", "x", zipfile.ZIP_DEFLATED) as new:
        for name, value in everything_that_users_can_pickle().items():
            new.writestr(name, pickle.dumps(value))
