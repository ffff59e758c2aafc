"""`hierarchy`."""

import logging
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from sklearn.metrics import normalized_mutual_info_score as nmi

import dnmf
from dnmf._api.load import open_result
from dnmf._fitting.tree.families import apportion
from tests.steering.conftest import AREAS, SUBJECTS, TEXTS
from tests.support.prose import leading_topics, nested_prose, read, shares_of


def cells(n=600, seed=0):
    """Counts of two types of cell, each in three states."""
    rng = np.random.default_rng(seed)
    states = rng.integers(6, size=n)
    rates = np.hstack(
        [8 * np.eye(2)[states // 3].repeat(20, 1), 5 * np.eye(6)[states].repeat(8, 1)]
    )
    return rng.poisson(rates + 0.2).astype(float), states


def finds(tree, *labels):
    found = (shares_of(tree.level(k)).idxmax(axis=1) for k in range(len(labels)))
    return min(map(nmi, labels, found)) > 0.97


def test_it_finds_both_levels(tree):
    assert finds(tree, AREAS, SUBJECTS)
    top = tree.level(0)
    assert top.parents is None and sorted(tree.parents) == sorted(top.ids.repeat(3))
    assert not set(top.ids) & set(tree.ids)
    np.testing.assert_array_equal(top.level(-1).H, tree.H)


def test_the_factors_and_errors_mean_what_they_always_do(tree, V):
    X = read(V).to_numpy()
    best = [nnls(tree.H.T.astype(float), row)[0] for row in X[:20]]
    np.testing.assert_allclose(tree.W[:20], best, atol=1e-4)
    for level in (tree, tree.level(0)):
        error = np.linalg.norm(X - level.W @ level.H)
        assert level.relative_error == pytest.approx(error / np.linalg.norm(X), rel=1e-4)
        assert level.objective == pytest.approx(error**2 / 2, rel=1e-4)
        weights = np.linalg.norm(level.W, axis=0) * np.linalg.norm(level.H, axis=1)
        np.testing.assert_allclose(level.weights, weights, rtol=1e-4)
        np.testing.assert_allclose(level.transform(TEXTS[:30]), level.W[:30], atol=1e-4)


def test_a_parents_share_is_the_sum_of_its_childrens(tree):
    for leaves, top in (
        (shares_of(tree), shares_of(tree.level(0))),
        (tree.prevalence("desk"), tree.level(0).prevalence("desk")),
    ):
        np.testing.assert_allclose(
            leaves.T.groupby(tree.parents).sum().T[top.columns], top, atol=1e-5
        )


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array], ids=["dense", "by columns"])
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_cell_types_and_their_states(form, loss):
    V, states = cells()
    tree = dnmf.hierarchy(form(V), (2, 6), loss=loss)
    assert finds(tree, states // 3, states)
    error = np.linalg.norm(V - tree.W @ tree.H) / np.linalg.norm(V)
    assert tree.relative_error == pytest.approx(error, rel=1e-4)


def test_three_levels():
    texts, subjects = nested_prose(areas=4, subjects=2)
    words = {word: k for k, word in enumerate(sorted({*" ".join(texts).split()}))}
    V = np.array(
        [np.bincount([words[x] for x in text.split()], None, len(words)) for text in texts]
    )
    V = np.hstack([V, 3 * np.eye(2)[subjects // 4].repeat(10, 1)])
    tree = dnmf.hierarchy(V, (2, 4, 8))
    assert finds(tree, subjects // 4, subjects // 2, subjects)
    assert sorted(tree.level(1).parents) == [0, 0, 1, 1]
    assert not dnmf.hierarchy(V, (2, 4, 8), init=tree).level(1).changes["new"]


def test_children_are_in_proportion_to_rows():
    assert apportion(13, [800, 300, 3, 0], [0] * 4) == [8, 3, 1, 1]
    assert apportion(5, [2, 3], [0, 0]) == [2, 3]
    assert apportion(9, [490, 510], [0, 0]) == [4, 5]
    assert apportion(9, [490, 510], [5, 4]) == [5, 4]
    with pytest.raises(dnmf.InputError, match="too few rows"):
        apportion(6, [2, 3], [0, 0])


def test_the_next_night_keeps_the_ids_at_every_level(tree, tmp_path):
    texts, _ = nested_prose(400, seed=1)
    V = dnmf.vectorize(texts + TEXTS, tmp_path / "V", weighting="topics")
    later = dnmf.hierarchy(V, (3, 9), init=tree, seed=5)
    for k in (0, 1):
        now, then = (shares_of(x.level(k)).idxmax(axis=1) for x in (later, tree))
        assert now[400:].tolist() == then.tolist()
        assert later.level(k).changes == {"kept": sorted(set(then)), "new": [], "retired": []}
    wider = dnmf.hierarchy(V, (3, 10), init=later)
    assert min(wider.changes["new"]) == 12


def test_it_is_stored_and_pickled_whole(tree, tmp_path):
    tree.save(tmp_path / "tree")
    for copy in (dnmf.load(tmp_path / "tree"), pickle.loads(pickle.dumps(tree.level(0))).level(1)):
        np.testing.assert_array_equal(copy.parents, tree.parents)
        np.testing.assert_allclose(copy.level(0).W, tree.level(0).W)
    tree.level(0).save(tmp_path / "top")
    assert dnmf.load(tmp_path / "top").names == tree.level(0).names
    tree.transform(TEXTS[:5], output=tmp_path / "new")
    new = dnmf.load(tmp_path / "new").level(0)
    np.testing.assert_allclose(shares_of(new), shares_of(tree.level(0))[:5], atol=1e-4)


def test_a_large_levels_rows_stay_lazy(tree, tmp_path, monkeypatch):
    monkeypatch.setattr("dnmf._results.views.SMALL_H_BYTES", 0)
    tree.edit(hide=[3]).save(tmp_path / "tree")
    top = open_result(tmp_path / "tree").level(0)
    np.testing.assert_allclose(top.W[5:9, 1:].compute(), tree.level(0).W[5:9, 1:], rtol=1e-5)
    assert top.names == tree.edit(hide=[3]).level(0).names and "Distinctive" in top.report().html


class StopAt(logging.Handler):
    """Interrupts the call when a phase has ended."""

    def __init__(self, phase):
        super().__init__()
        self.phase = phase

    def emit(self, record):
        if self.phase in record.getMessage():
            raise KeyboardInterrupt


@pytest.mark.parametrize("phase", ["'deal rows'", "'fit families'"])
def test_it_resumes_and_then_finds_its_result(V, tree, tmp_path, caplog, phase):
    caplog.set_level(logging.INFO, "dnmf")
    output = tmp_path / "tree"
    logging.getLogger("dnmf").addHandler(stop := StopAt(phase))
    try:
        with pytest.raises(KeyboardInterrupt, match="resumes"):
            dnmf.hierarchy(V, (3, 9), output=output)
    finally:
        logging.getLogger("dnmf").removeHandler(stop)
    np.testing.assert_allclose(dnmf.hierarchy(V, (3, 9), output=output).H, tree.H, atol=1e-6)
    assert "Resuming from iteration" in caplog.text
    assert ("3 of 3 families" in caplog.text) == ("families" in phase)
    assert not [path for path in (output / "runs").iterdir() if path.is_dir()]
    np.testing.assert_array_equal(dnmf.hierarchy(V, (3, 9), output=output).parents, tree.parents)
    assert "holds the finished result" in caplog.text
    for other in (
        lambda: dnmf.hierarchy(V, (2, 9), output=output),
        lambda: dnmf.fit(V, 9, output=output),
    ):
        with pytest.raises(dnmf.InputError, match="a different ranks"):
            other()


@pytest.mark.parametrize(
    "inner_solves", ["workers", pytest.param("client", marks=pytest.mark.slow)]
)
def test_the_workers_fit_the_families(V, tree, tmp_path, client, caplog, inner_solves):
    caplog.set_level(logging.INFO, "dnmf")
    output = tmp_path / "tree" if inner_solves == "workers" else None
    there = dnmf.hierarchy(V, (3, 9), client=client, inner_solves=inner_solves, output=output)
    assert nmi(leading_topics(there), leading_topics(tree)) == pytest.approx(1)
    (families,) = (
        line for line in caplog.messages if "'fit families'" in line and "worker" in line
    )
    assert "slowest" in families
    split = there.edit(split={int(there.ids[0]): 2}, client=client)
    assert len(split.ids) == 10


def test_workers_that_do_not_see_the_output_leave_the_families_to_the_client(V, client, caplog):
    tree = dnmf.hierarchy(V, (3, 9), client=client, output="memory://steering/tree")
    assert finds(tree, AREAS, SUBJECTS)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        (9, {}, "each level's topics"),
        ((9, 3), {}, "must rise"),
        ((3, 9.5), {}, "positive integer"),
        ((3, 9000), {}, "Lower r"),
        ((3, 9), {"missing": "absent"}, "tree cannot serve missing"),
        ((3, 9), {"fixed": np.ones((1, 5))}, "tree cannot serve fixed"),
        ((3, 9), {"penalty": dnmf.Penalty(l1_w=1, l1_h=1)}, "tree cannot serve penalty"),
        ((3, 9), {"sead": 1}, "Did you mean seed"),
    ],
)
def test_refusals(V, ranks, options, message):
    with pytest.raises(dnmf.InputError, match=message):
        dnmf.hierarchy(V, ranks, **options)


def test_levels_that_are_not_there(tree, flat):
    np.testing.assert_array_equal(flat.level(0).H, flat.H)
    for result, k in ((tree, 2), (tree, "top"), (flat, 1)):
        with pytest.raises(dnmf.InputError, match="level"):
            result.level(k)


def test_a_lower_tree_keeps_the_ids_of_the_top_and_of_the_leaves(V):
    deep = dnmf.hierarchy(V, (3, 5, 9))
    low = dnmf.hierarchy(V, (3, 9), init=deep)
    assert low.level(0).changes["kept"] == sorted(deep.level(0).ids)
    assert len(low.changes["kept"]) >= 7 and not set(low.ids) & set(deep.level(1).ids)
