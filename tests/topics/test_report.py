"""What a report holds, read from its embedded data."""

import base64
import io
import json
import re
import shutil
from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from PIL import Image
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_similarity

import dnmf
from tests.support.matrices import counts, planted
from tests.support.subjects import row_shares, topic_of
from tests.support.text import documents


def data_of(page):
    page = getattr(page, "html", page)
    return json.loads(re.search('id="data">(.*?)</script>', page, re.S)[1])


def field(data, name):
    return [topic[name] for topic in data["topics"]]


def images_of(page):
    found = re.findall(r'base64,([^"]+)"', page.html)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(each)))) for each in found]


def test_its_figures_are_those_of_the_methods(result):
    data = data_of(result.report(freq="Y"))
    np.testing.assert_allclose(field(data, "coherence"), result.coherence(), rtol=1e-3)
    np.testing.assert_allclose(field(data, "share"), row_shares(result).mean(), rtol=1e-3)
    assert [[x["name"] for x in own] for own in field(data, "documents")] == result.top_documents()
    assert [x["column"] for x in data["groupings"]] == ["date", "year", "region", "score"]
    for grouping, freq in zip(data["groupings"], ("Y", None, None, 0.05), strict=True):
        wanted = result.prevalence(grouping["column"], freq=freq)
        np.testing.assert_allclose(np.array(grouping["shares"]).T / 1e4, wanted, atol=1e-4)
        assert grouping["labels"][-1] == "missing"
    cosines = cosine_similarity(result.H)
    for own, neighbours in zip(cosines, field(data, "neighbours"), strict=True):
        for place, cosine in neighbours:
            assert cosine == pytest.approx(own[place], rel=1e-3)


def test_the_search_knows_every_term(result):
    data = data_of(result.report())
    searched = {term for terms in field(data, "terms") for term in terms["searched"]}
    assert searched == set(result.column_names[result.H.any(axis=0)]) and data["is_search_complete"]


def test_columns_that_divide_nothing_are_left_out_and_rare_values_pooled():
    n = 3000
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {
            "title": [f"title {k}" for k in range(n)],
            "same": "x",
            "nothing": np.nan,
            "author": [f"a{k}" for k in rng.zipf(1.3, n)],
            "stars": rng.integers(1, 6, n),
            "hour": [f"2020-01-01T{k % 24:02d}:30" for k in range(n)],
            "day": ["0001-01-01", *pd.date_range("2020", periods=n - 1, freq="h").astype(str)],
        },
        index=map(str, range(n)),
    )
    V = anndata.AnnData(sp.csr_matrix(counts(n, 30, 3)), obs)
    shown = data_of(dnmf.fit(V, 3).report(V=V))["groupings"]
    labels = {grouping["column"]: grouping["labels"] for grouping in shown}
    assert list(labels) == ["hour", "day", "author", "stars"]
    assert labels["hour"][1] == "2020-01-01 01:00" and labels["day"][2] == "2020-01-02"
    assert len(labels["author"]) == 101 and labels["author"][-1] == "all others"
    assert labels["stars"] == list("12345")


def test_weak_and_nearly_equal_topics_are_marked(result):
    junk = np.isin(result.column_names, ["fruit9", "tree9", "bird9"])
    twin = result.H[0] * np.linspace(0.8, 1.2, result.H.shape[1])
    H = np.vstack([result.H, junk, twin, 0 * twin]).astype(np.float32)
    W = np.hstack([result.W, result.W[:, [1, 0]], 0 * result.W[:, :1]])
    marks = field(data_of(replace(result, W=W, H=H, weights=np.ones(6)).report()), "marks")
    is_one_word = 2 * H.max(axis=1) ** 2 > np.square(H).sum(axis=1)
    labels = [[mark["label"] for mark in own] for own in marks]
    assert ["one word" in own for own in labels] == is_one_word.tolist()
    assert [[label for label in own if label != "one word"] for own in labels] == [
        *(["nearly equal to 4"], ["twin of 3"], []),
        *(["weak", "twin of 1"], ["nearly equal to 0"], ["weak"]),
    ]
    assert "seldom occur together" in marks[3][0]["reason"] and "empty" in marks[5][0]["reason"]


def test_the_map_keeps_families_of_topics_together():
    rng = np.random.default_rng(0)
    families = rng.permutation(np.arange(30) % 5)
    H = np.hstack([np.eye(30), np.eye(5)[families] * rng.uniform(0.4, 0.7, (30, 1))])
    result = dnmf.fit(rng.random((60, 30)) @ H, 30, fixed=H)
    places = field(data_of(result.report()), "place")
    nearest = np.argsort(cdist(places, places), axis=1)[:, 1]
    assert (families[nearest] == families).all()


def blobs(height, width, count=4):
    y, x = np.mgrid[:height, :width]
    centres = np.random.default_rng(0).random((count, 2)) * (height, width)
    return np.stack([np.exp(-((y - a) ** 2 + (x - b) ** 2) / 12) for a, b in centres])


@pytest.mark.parametrize("form", ["cube", "guessed", "given by columns"])
def test_images_are_shown_upright(form):
    parts = blobs(12, 18)
    mixes = np.random.default_rng(1).random((4, 37)) ** 4
    flat = parts.reshape(4, -1, order="F" if form == "given by columns" else "C")
    result = dnmf.fit((flat.T @ mixes).reshape(12, 18, -1) if form == "cube" else mixes.T @ flat, 4)
    given = {"image_shape": (12, 18), "image_order": "F"} if form == "given by columns" else {}
    page = result.report(**given)
    assert ("shape is a guess" in page.html) == (form == "guessed")
    images = np.array(images_of(page))
    assert images.shape == (4, 12, 18)
    assert cosine_similarity(images.reshape(4, -1), parts.reshape(4, -1)).max(axis=0).min() > 0.95


def test_spectra_are_curves_and_other_numbers_are_neither():
    peaks = np.exp(-((np.arange(400) - np.array([[80], [200], [330]])) ** 2) / 800)
    V = np.random.default_rng(0).random((50, 3)) ** 3 @ peaks
    page = dnmf.fit(V, 3).report(V=V)
    (curves,) = data_of(page)["curves"]
    tops = sorted(int(curves["labels"][np.argmax(levels)]) for levels in curves["levels"])
    np.testing.assert_allclose(tops, [80, 200, 330], atol=4)
    assert not images_of(page) and "Coherence" not in page.html

    page = dnmf.fit(planted(100, 64), 5).report()
    assert not images_of(page) and not data_of(page)["curves"]


def test_without_v_one_line_says_what_is_lacking(folder, tmp_path, command):
    shutil.copytree(folder / "V", tmp_path / "secret-place")
    dnmf.fit(tmp_path / "secret-place", 3, output=tmp_path / "out")
    (tmp_path / "secret-place").rename(tmp_path / "V")
    code, page, errors = command("report", tmp_path / "out", "-o", "-")
    assert code == 0 and "secret-place" in errors and "secret-place" not in page
    assert page.count('role="note"') == 1 and "no coherence, excerpts or metadata" in page
    assert "Coherence" not in page and len(field(data_of(page), "documents")[0]) == 10
    page = command("report", tmp_path / "out", "-o", "-", "--matrix", tmp_path / "V")[1]
    assert "Coherence" in page and 'role="note"' not in page


def section(page, name):
    found = re.search(f'<div id="{name}">(.*?)</div>', page, re.S)[1]
    return " ".join(re.sub("<.*?>", "", found).split())


@pytest.mark.parametrize("start", [["--init", "latest"], []])
def test_a_series_opens_with_its_changes(command, tmp_path, start):
    corpus, series = tmp_path / "corpus", tmp_path / "series"
    nights = {
        "monday": documents(400, 0, ["fruit"] * 8 + ["tree"] * 8 + ["bird"] * 8 + ["moss"]),
        "tuesday": documents(300, 1, ["fruit"] * 4 + ["tree"] * 2 + ["ship"] * 2),
    }
    for run, texts in nights.items():
        dnmf.vectorize(texts, corpus, append=True)
        assert command("fit", corpus, "-r", 4, "-o", series, "--run", run, *start)[0] == 0
    assert "Since" not in command("report", series / "monday", "-o", "-")[1]
    page = command("report", series, "-o", "-")[1]
    assert page.index("Since the last run, <bdi>monday") < page.index('id="topics"')
    assert "its share of the 300 new ones" in page
    assert "ship0" in section(page, "new") and "moss0" in section(page, "retired")
    assert "fruit0" in section(page, "rising") and "bird0" not in section(page, "rising")
    assert "bird0" in section(page, "falling") and "ship0" not in section(page, "rising")

    shutil.rmtree(series / "monday")
    page = command("report", series, "-o", "-")[1]
    assert ("is not at hand" in page) == bool(start) and "Rising" not in page


def test_a_series_of_other_rows_compares_whole_runs(command, tmp_path):
    for run, birds in (("a", 1), ("b", 3)):
        texts = documents(400, birds, ["fruit", "tree", *["bird"] * birds])
        V = dnmf.vectorize({f"{run}{k}": x for k, x in enumerate(texts)}, tmp_path / run)
        command("fit", V, "-r", 3, "-o", tmp_path / "series", "--run", run, "--init", "latest")
    before, after = (dnmf.load(tmp_path / "series" / run) for run in "ab")
    shares = (row_shares(each).mean().iloc[topic_of(each, "bird")] for each in (before, after))
    assert section(after.report().html, "rising").endswith("{:.1%} → {:.1%}".format(*shares))


def test_a_card_reads_no_large_matrix_and_no_lazy_factor(folder, result):
    assert "Share of" in result._repr_html_()
    lazy = dnmf.load(folder / "topics", memory_limit="4kB")._repr_html_()
    assert "<iframe" not in lazy and "result.report()" in lazy


def test_whole_short_texts_are_shown_whole(tmp_path):
    texts = ["rain and wind now", "wind, then rain", "a team won, match", "a match for team"]
    page = dnmf.discover(texts, 2, output=tmp_path).report()
    assert [len(own[0]["excerpt"]) for own in field(data_of(page), "documents")] == [17, 17]
