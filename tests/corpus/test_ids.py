"""Components keep their ids from fit to fit, and new subjects get new ones."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dnmf
from tests.support.matrices import assert_same_bits, planted, text
from tests.support.text import documents, json_lines

SUBJECTS = [f"s{letter}x" for letter in "abcdef"]
# The last subject is the rarest, and so the weakest.
OLD = documents(500, 0, [*SUBJECTS[:5] * 4, SUBJECTS[5]])
NEW = documents(90, 1, ["bird"])


def subjects_of(result):
    names = (terms[0].rstrip("0123456789") for terms in result.top_terms(1))
    return dict(zip(result.ids.tolist(), names, strict=True))


@pytest.fixture
def matrix(tmp_path):
    return lambda texts, **more: dnmf.vectorize(texts, tmp_path / "V.zarr", overwrite=True, **more)


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"solver": "bpp"}, {"missing": "nan"}])
def test_a_new_subject_takes_the_place_of_the_weakest(matrix, options):
    first = dnmf.fit(matrix(OLD), 6, **options)
    assert list(first.ids) == list(range(6)) and first.changes is None
    before = subjects_of(first)
    (weakest,) = (key for key, name in before.items() if name == SUBJECTS[5])

    second = dnmf.fit(matrix(OLD + NEW), 6, init=first, **options)
    del before[weakest]
    assert second.changes == {"kept": sorted(before), "new": [6], "retired": [weakest]}
    assert subjects_of(second) == before | {6: "bird"} and second.ids[weakest] == 6


def test_more_of_the_same_changes_nothing(matrix):
    texts = documents(400, 0, SUBJECTS)
    result = dnmf.fit(matrix(texts), 6)
    for night in range(1, 4):
        texts += documents(40, night, SUBJECTS)
        result = dnmf.fit(matrix(texts), 6, init=result)
        assert result.changes == {"kept": list(range(6)), "new": [], "retired": []}


def test_a_change_of_rank_keeps_what_it_can_and_no_id_comes_back(matrix, tmp_path):
    V = matrix(OLD)
    six = dnmf.fit(V, 6)
    five = dnmf.fit(V, 5, init=six, output=tmp_path / "five.zarr")
    assert five.changes["new"] == [] and subjects_of(five).items() < subjects_of(six).items()
    dnmf.load(tmp_path / "five.zarr").save(tmp_path / "saved.zarr")
    again = dnmf.fit(V, 6, init=dnmf.load(tmp_path / "saved.zarr"))
    assert again.changes == {"kept": sorted(five.ids), "new": [6], "retired": []}
    assert subjects_of(again)[6] == SUBJECTS[5]


@pytest.mark.parametrize("is_wide", [False, True])
def test_dense_components_that_all_overlap_are_told_apart(is_wide):
    rng = np.random.default_rng(0)
    n, m = (60, 400) if is_wide else (400, 60)
    H = 0.3 + (np.arange(m) * 5 // m == np.arange(5)[:, None])
    W = rng.gamma(0.3, 1, (n, 5))
    first = dnmf.fit((W * [1, 1, 1, 0.3, 0]) @ H, 4)
    second = dnmf.fit((W * [1, 1, 1, 0, 2]) @ H, 4, init=first)
    assert second.changes == {"kept": [0, 1, 2], "new": [4], "retired": [3]}
    assert second.relative_error < 0.02


@pytest.mark.slow
def test_a_calm_night_on_a_large_matrix_takes_two_passes(client):
    V = text(160_000, topics=30)
    first = dnmf.fit(V[:158_000], 30)
    for where in ({}, {"client": client, "inner_solves": "workers"}):
        second = dnmf.fit(V, 30, init=first, **where)
        assert second.passes == 2 and not second.changes["new"]
        assert second.relative_error == pytest.approx(dnmf.fit(V, 30).relative_error, rel=2e-3)


def test_a_pair_of_factors_stays_as_it_is_given():
    V = planted()
    first = dnmf.fit(V, 3)
    again = dnmf.fit(V, 3, init=(first.W, first.H))
    assert again.changes is None and list(again.ids) == [0, 1, 2]


def test_known_components_stay_first(matrix):
    first = dnmf.fit(matrix(OLD), 6)
    known = first.to_pandas()[1].iloc[:2]
    with pytest.warns(UserWarning, match="fixed lacks"):
        second = dnmf.fit(matrix(OLD + NEW), 6, init=first, fixed=known)
    assert list(second.ids[:2]) == [0, 1] and subjects_of(second)[6] == "bird"


@pytest.mark.parametrize("call", [dnmf.fit, dnmf.consensus])
def test_the_components_of_a_fixed_result_keep_their_ids(call, tmp_path):
    V = planted(60, 20, 4)
    known = replace(dnmf.fit(V, 2), _ids=(7, 3), _next_id=9)
    result = call(V, 4, fixed=known, n_init=2, output=tmp_path)
    assert list(result.ids) == list(dnmf.load(tmp_path).ids) == [7, 3, 9, 10]
    assert result.changes is None
    later = dnmf.fit(V, 4, fixed=known, init=result)
    assert list(later.ids) == [7, 3, 9, 10] and later.changes["kept"] == [3, 7, 9, 10]


def test_a_resumed_fit_and_a_cluster_give_the_same_changes(matrix, client, tmp_path):
    first = dnmf.fit(matrix(OLD), 6)
    V = matrix(OLD + NEW)
    options = {"init": first, "tol": 0, "max_iter": 6}
    calm = dnmf.fit(V, 6, **options)
    dnmf.fit(V, 6, output=tmp_path / "out", **options | {"max_iter": 2})
    resumed = dnmf.fit(V, 6, output=tmp_path / "out", **options)
    assert_same_bits(calm, resumed)
    assert resumed.changes == dnmf.fit(V, 6, client=client, **options).changes == calm.changes


def test_one_settings_file_goes_from_text_to_a_report(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text").mkdir()
    (tmp_path / "job.toml").write_text(
        'text = "text"\ninput = "corpus.zarr"\noutput = "topics"\nreport = "topics.html"\n'
        'rank = 6\ninit = "latest"\nlog_format = "json"\n'
        '[vectorize]\nmin-df = 3\nmetadata = "all"\n'
    )

    def night(run, *flags):
        code, out, errors = command("fit", "--config", "job.toml", "--run", run, *flags)
        assert code == 0, errors
        return json.loads(out)

    (tmp_path / "text/1.jsonl").write_text(json_lines(OLD, year=1))
    assert night("one")["changes"] is None
    (tmp_path / "text/2.jsonl").write_text(json_lines(NEW, year=2))
    summary = night("two")
    assert summary["changes"]["new"] == [6] and 6 in summary["ids"]
    assert (tmp_path / "topics.html").read_text().count('"mark new"') == 1

    (tmp_path / "text/3.jsonl").write_text(json_lines(NEW[:9], year=3))
    assert night("two")["shape"] == summary["shape"]  # a retry of a night that had ended

    printed = command("topics", "topics")[1]
    assert "(new) bird" in printed and f"retired: {summary['changes']['retired'][0]}" in printed
    table = pd.read_csv(io.StringIO(command("export", "topics")[1]))
    assert set(table.loc[table["change"] == "new", "component"]) == {6}
    assert "component_6" in command("export", "topics", "--what", "W")[1].splitlines()[0]
    W, H = dnmf.load("topics").to_pandas()
    assert list(W.columns) == list(H.index) == summary["ids"]
    assert night("three", "--rank", 7)["changes"] == {
        "kept": sorted(summary["ids"]),
        "new": [7],
        "retired": [],
    }
