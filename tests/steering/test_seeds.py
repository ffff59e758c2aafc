"""`seed_terms`."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.metrics import average_precision_score

import dnmf
from tests.steering.conftest import SUBJECTS, TEXTS
from tests.support.prose import area_words, nested_prose, read, shares_of, subject_words

SEEDS = {"four": subject_words(4)[:2], "eight": subject_words(8)[:2]}


def precision(result, subject, name, labels=SUBJECTS):
    shares = shares_of(result).iloc[:, result.names.index(name)]
    return average_precision_score(labels == subject, shares)


@pytest.mark.parametrize("init", [None, "sample", "nndsvd"])
def test_a_seeded_topic_learns_terms_and_takes_rows_without_seeds(V, init):
    result = dnmf.fit(V, 5, seed_terms=SEEDS, init=init)
    assert result.names[:2] == ["four", "eight"] and result.H.shape[0] == 5
    assert set(result.top_terms(8)[0]) <= {*subject_words(4), *area_words(1)}
    lacks_seeds = read(V)[SEEDS["four"]].sum(axis=1) == 0
    assert (lacks_seeds & (SUBJECTS == 4)).sum() > 20
    assert min(precision(result, 4, "four"), precision(result, 8, "eight")) > 0.98


@pytest.mark.parametrize("way", ["dense", "by columns", "kl", "workers"])
def test_the_topic_is_the_formula(V, way, request):
    frame = read(V).astype(float)
    X = frame.to_numpy()
    excess = [np.maximum(frame[x] @ X / frame[x].sum() - X.mean(axis=0), 0) for x in SEEDS["four"]]
    expected = sum(np.sqrt(each / np.linalg.norm(each)) for each in excess) ** 2
    given, options = frame, {}
    if way == "by columns":
        given = dnmf.prepare(frame.T.T.astype(pd.SparseDtype(float, 0)))
    elif way == "kl":
        options = {"loss": "kl"}
    elif way == "workers":
        given, options = V, {"client": request.getfixturevalue("client"), "inner_solves": "workers"}
    result = dnmf.fit(given, 4, seed_terms=SEEDS, **options)
    np.testing.assert_allclose(result.H[0], expected / np.linalg.norm(expected), atol=2e-4)


@pytest.mark.parametrize("phrases", [False, True])
def test_a_seed_may_be_a_phrase_or_part_of_one(tmp_path, phrases):
    said = {4: " Data Protection", 5: " data", 8: " cookies tracking"}
    texts = [
        text + said.get(k, "") * (i % 2)
        for i, (text, k) in enumerate(zip(TEXTS, SUBJECTS, strict=True))
    ]
    V = dnmf.vectorize(texts, tmp_path / "V", weighting="topics", phrases=phrases)
    result = dnmf.fit(V, 5, seed_terms={"law": ["data protection"], "web": ["Cookie"]})
    assert min(precision(result, 4, "law"), precision(result, 8, "web")) > 0.98


def test_unknown_seeds_are_named_and_their_topic_is_marked(V, flat, caplog):
    seeds = {"lava": ["volcano", "the", "?", f"{area_words(0)[0]} ash"]}
    with pytest.warns(UserWarning) as caught:
        result = dnmf.fit(V, 4, seed_terms=seeds)
    (message,) = (str(each.message) for each in caught)
    for words in (
        "'volcano', of 'lava', is not in the text",
        "is a stop word",
        "no word",
        "has 'ash'",
    ):
        assert words in message
    assert not result.W[:, 0].any() and "little or nothing on the seeded topic 0" in caplog.text
    assert result.relative_error == pytest.approx(flat.relative_error, rel=1e-3)
    assert ">not found<" in result.report().html


def test_seeds_keep_their_ids_by_name_and_may_come_later(V, tmp_path):
    free = dnmf.fit(V, 9)
    fourth = shares_of(free)[SUBJECTS == 4].mean().idxmax()
    one = dnmf.fit(V, 9, seed_terms={"four": SEEDS["four"]}, init=free)
    assert set(free.ids) - set(one.ids) <= {fourth}
    texts, subjects = nested_prose(300, seed=2)
    later = dnmf.vectorize(texts, tmp_path / "V", weighting="topics")
    both = dnmf.fit(later, 9, seed_terms=dict(reversed(SEEDS.items())), init=one)
    assert both.names[:2] == ["eight", "four"] and both.ids[1] == one.ids[0]
    assert precision(both, 4, "four", subjects) > 0.98


def test_a_tree_is_seeded_at_the_top(V):
    tree = dnmf.hierarchy(V, (3, 9), seed_terms={"last": area_words(2)[:3]})
    assert tree.level(0).names[0] == "last"
    leaves = shares_of(tree).idxmax(axis=1)
    assert set(leaves[SUBJECTS >= 6]) == set(tree.ids[tree.parents == tree.level(0).ids[0]])


def test_other_seeds_are_another_run(V, tmp_path):
    first = dnmf.fit(V, 4, seed_terms=SEEDS, output=tmp_path / "out")
    assert dnmf.fit(V, 4, seed_terms=SEEDS, output=tmp_path / "out").names == first.names
    with pytest.raises(dnmf.InputError, match="a different seed_terms"):
        dnmf.fit(V, 4, seed_terms={"four": SEEDS["four"]}, output=tmp_path / "out")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed_terms": ["a"]}, "must be a dict"),
        ({"seed_terms": {"a": "one"}}, "a list of terms"),
        ({"seed_terms": {"a": []}}, "a list of terms"),
        ({"r": 1}, "more than r=1"),
        ({"V": sp.eye_array(5)}, "names of V's columns"),
        ({"missing": "absent"}, "seed_terms cannot serve missing"),
        ({"fixed": np.ones((1, 5))}, "seed_terms cannot serve fixed"),
        ({"balance": 1}, "balance cannot serve seed_terms"),
    ],
)
def test_refusals(V, options, message):
    with pytest.raises(dnmf.InputError, match=message):
        dnmf.fit(**{"V": V, "r": 4, "seed_terms": SEEDS} | options)


def test_a_small_seeded_area_is_the_sum_of_its_children_and_is_found(V, tmp_path, command):
    seeds = (f'--seed-terms={{"{k}": ["{area_words(k)[0]}"]}}' for k in range(2))
    command("fit", V, "--rank", "3,9", *seeds, "--output", tmp_path / "tree")
    tree = dnmf.load(tmp_path / "tree")
    assert tree.level(0).names[:2] == ["0", "1"]
    for hidden in ([], tree.ids[tree.parents == 0][1:]):
        tree.edit(hide=hidden).save(tmp_path / "edited", overwrite=True)
        printed = command("topics", tmp_path / "edited")[1]
        shares = {int(k): float(x) for k, x in re.findall(r"(\d+) +([\d.]+)%", printed)}
        for area in tree.level(0).ids:
            children = sum(shares.get(k, 0) for k in tree.ids[tree.parents == area])
            assert shares[area] == pytest.approx(children, abs=0.25)
        assert "not found" not in printed
