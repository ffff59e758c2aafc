"""The report in a browser."""

from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from playwright.sync_api import expect

import dnmf
from tests.support.browser import (
    CHROMIUM,
    PHONE,
    address_of,
    chromium,
    fits_the_screen,
    listed_ids,
    opened,
)
from tests.support.matrices import counts, planted
from tests.support.subjects import row_shares, topic_of

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH, or in $CHROMIUM")

HOSTILE = [
    "</script><script>alert(1)</script>",
    '"><img src=x onerror=alert(2)>',
    "<!--<script>",
    "javascript:alert(3)",
    "a&topic=1#b %zz +",
    "{{ 7 * 7 }} ${7} \\",
    "__proto__",
    "\u202eright\u2028left",
    "w" * 70,
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def report(folder, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    dnmf.load(folder / "topics").report(path)
    return path


def bars(page):
    return page.locator("#terms tbody th").all_text_contents()


def test_search_and_sort(browser, report, result):
    with opened(browser, report) as page:
        assert listed_ids(page) == list(np.argsort(-row_shares(result).mean().to_numpy()))
        for order in (np.argsort(-result.coherence()), np.argsort(result.coherence())):
            page.get_by_role("button", name="Coherence").click()
            assert listed_ids(page) == list(order)

        page.get_by_role("button", name="Share").click()
        page.get_by_label("Share of").select_option(label="region: north")
        north = result.prevalence("region").loc["north"]
        assert listed_ids(page) == list(north.sort_values(ascending=False).index)
        expect(page.locator("#topics .share").first).to_have_text(f"{north.max():.1%}")

        rank = 1 + result.top_terms(50)[topic_of(result, "tree")].index("tree24")
        for query in ("TREE24", "tree3, tree24", "the tree24."):
            page.get_by_role("searchbox").fill(query)
            assert listed_ids(page) == [topic_of(result, "tree")]
            expect(page.locator("#topics .match")).to_contain_text(f"tree24 is its {rank}")
        expect(page.locator("#map-window .passed-over")).to_have_count(2)
        page.get_by_role("searchbox").fill("tree3 bird3")
        expect(page.get_by_role("status")).to_contain_text("No topic has all of these.")


def test_a_topic_its_slider_and_its_links(browser, report, result):
    bird = topic_of(result, "bird")
    WH = result.W.astype(float) @ result.H
    with np.errstate(divide="ignore", invalid="ignore"):
        own, overall = np.log(result.H[bird] / result.H[bird].sum()), np.log(WH.sum(axis=0))
    with opened(browser, report) as page:
        page.locator("#topics").get_by_text("bird0", exact=True).click()
        expect(page.locator("#topic-title")).to_contain_text(f"Topic {bird}: bird0")
        assert address_of(page).endswith(f"#topic={bird}")
        assert bars(page) == result.top_terms(20)[bird]
        page.get_by_role("slider").fill("4")
        relevance = np.nan_to_num(own - 0.4 * overall, nan=-np.inf)
        assert bars(page) == list(result.column_names[np.argsort(-relevance)[:20]])

        first = result.top_documents(1, excerpts=True)[bird][0]
        expect(page.locator("#documents li").first).to_contain_text(first["excerpt"][:20])
        expect(page.locator("#documents li").first).to_contain_text("region: north")
        expect(page.locator("#course .reading")).to_contain_text("Highest: 202")
        by_region = page.locator("#groups section", has_text="Share by region")
        expect(by_region.locator("tbody th").first).to_have_text("north")

        page.locator("#neighbours a").first.click()
        expect(page.locator("#topic-title")).not_to_contain_text("bird0")
        page.go_back()
        page.locator("#terms").get_by_role("link", name="bird3", exact=True).click()
        expect(page.get_by_role("searchbox")).to_have_value("bird3")
        assert listed_ids(page) == [bird]
        page.locator("#map-window text").click()
        expect(page.locator("#topic-title")).to_contain_text("bird0")


def test_by_keyboard_alone(browser, report, result):
    with opened(browser, report, "#topic=99") as page:
        expect(page.get_by_role("status")).to_have_text("This result has no such topic.")
        page.keyboard.press("/")
        expect(page.get_by_role("searchbox")).to_be_focused()
        page.keyboard.type("fruit1\n")
        expect(page.locator("#topic-title")).to_be_focused()
        for _ in ("the edits", "the slider"):
            page.keyboard.press("Tab")
        page.keyboard.press("ArrowRight")
        expect(page.locator("#lambda")).to_have_text("λ = 0.9")
        page.keyboard.press("Escape")
        expect(
            page.locator(f"#topics a[href='#topic={topic_of(result, 'fruit')}']")
        ).to_be_focused()


def test_on_a_phone_in_dark_mode_and_without_scripts(browser, report):
    for fragment in ("", "#topic=1"):
        with opened(browser, report, fragment, color_scheme="dark", **PHONE) as page:
            expect(page.locator("#topic" if fragment else "#topics")).to_be_visible()
            expect(page.locator("body")).to_have_css("background-color", "rgb(20, 23, 28)")
            assert fits_the_screen(page)
    with opened(browser, report, java_script_enabled=False) as page:
        assert listed_ids(page) == [0, 1, 2]


def hostile_cells():
    n = 10 * len(HOSTILE)
    obs = pd.DataFrame(
        {"<b onclick='x'>": HOSTILE * 10, "excerpt": HOSTILE * 10},
        [f"{text} {k}" for k, text in enumerate(HOSTILE * 10)],
    )
    V = sp.csr_matrix(counts(n, len(HOSTILE), 3) + sp.random(n, len(HOSTILE), 0.3, random_state=0))
    return anndata.AnnData(V, obs, pd.DataFrame(index=HOSTILE))


def test_users_text_stays_text(browser, tmp_path):
    V = hostile_cells()
    H = np.eye(3, len(HOSTILE)) + 0.1
    dnmf.fit(V, 3, fixed=H).report(tmp_path / "page.html", V=V, title=HOSTILE[0] + "\ud800")
    with opened(browser, tmp_path / "page.html", **PHONE) as page:
        assert page.title().startswith(HOSTILE[0]) and fits_the_screen(page)
        assert page.locator("#topics tbody tr").first.locator(".terms bdi").count() == len(HOSTILE)
        for term in HOSTILE:
            page.evaluate("location.hash = 'topic=0'")
            expect(page.locator("#topic")).to_be_visible()
            page.locator("#terms a").nth(bars(page).index(term)).click()
            expect(page.locator("#overview")).to_be_visible()
            assert (
                page.get_by_role("searchbox").input_value() == term and len(listed_ids(page)) == 3
            )
        page.evaluate("location.hash = 'topic=0'")
        expect(page.locator("#topic")).to_be_visible()
        assert set(page.locator("#course tbody th").all_text_contents()) == set(HOSTILE)
        assert set(page.locator("#documents li > p:first-child").all_text_contents()) <= set(
            HOSTILE
        )
        assert fits_the_screen(page) and page.locator("script").count() == 2
        assert not page.locator("img, [onclick], a:not([href^='#'])").count()


def test_the_card_opens_the_same_view_in_a_sandbox(browser, result, tmp_path):
    (tmp_path / "notebook.html").write_text(f"<meta charset=utf-8>{result._repr_html_()}", "utf-8")
    with opened(browser, tmp_path / "notebook.html") as page:
        page.get_by_text("Explore all 3").click()
        inside = page.frame_locator("iframe")
        expect(inside.locator("#map-window circle")).to_have_count(3)
        inside.locator("#topics").get_by_text("tree0", exact=True).click()
        expect(inside.locator("#documents li")).to_have_count(10)
        inside.get_by_text("All topics").click()
        expect(inside.get_by_role("searchbox")).to_be_visible()
        assert address_of(page).endswith("notebook.html")


def smooth_cube():
    y, x, band = np.mgrid[:9, :12, :30]
    return np.exp(-((y - 3) ** 2 + (band - 9) ** 2) / 9) + np.exp(-((x - band / 3) ** 2) / 9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dnmf.fit(planted(), 1),
        lambda: dnmf.fit(smooth_cube(), 3),
        lambda: dnmf.consensus(planted(), 2, n_init=3),
        lambda: dnmf.fit(planted(), 4, penalty=dnmf.Penalty(l1_w=1e6, l1_h=1e6)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*zero")
def test_what_is_not_text_opens_too(browser, tmp_path, make):
    make().report(tmp_path / "page.html")
    with opened(browser, tmp_path / "page.html") as page:
        page.locator("#topics a").first.click()
        expect(page.locator("#topic-title")).to_contain_text("Component")
        for wrong in ("NaN", "undefined", "null", "document", "Share by"):
            assert wrong not in page.locator("main").inner_text()


@pytest.mark.slow
def test_a_thousand_topics(browser, result, tmp_path):
    rng = np.random.default_rng(0)
    W, H = (rng.random(shape, np.float32) ** 40 for shape in ((600, 1000), (1000, len(result.H.T))))
    replace(result, W=W, H=H, weights=np.ones(1000)).report(tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 12e6
    with opened(browser, tmp_path / "page.html") as page:
        expect(page.locator("#topics tbody tr:visible")).to_have_count(100)
        page.get_by_role("button", name="Show all 1,000").click()
        expect(page.locator("#topics tbody tr:visible")).to_have_count(1000)
        page.get_by_label("Zoom").fill("4")
        page.get_by_role("searchbox").fill("#987")
        page.keyboard.press("Enter")
        expect(page.locator("#topic-title")).to_contain_text("Topic 987")
